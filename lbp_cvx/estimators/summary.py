"""The table that ``summary()`` returns."""

from html import escape
from typing import Any, ClassVar

import pandas as pd

_NUMBER = "{:.4g}".format


class Summary(pd.DataFrame):
    """A DataFrame that prints whole, under a few lines of notes."""

    _metadata: ClassVar[list[str]] = ["notes"]
    notes: tuple[str, ...] = ()

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def __repr__(self) -> str:
        table = self.to_string(float_format=_NUMBER) if len(self) else "(no terms)"
        return "\n".join([*self.notes, "", table])

    def _repr_html_(self) -> str:
        notes = "<br>".join(map(escape, self.notes))
        # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{notes}</p>{self.to_html(float_format=_NUMBER)}</div>'
