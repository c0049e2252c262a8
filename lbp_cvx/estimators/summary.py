"""The table that ``summary()`` returns."""

from html import escape
from math import ceil, floor, log10
from typing import Any, ClassVar

import pandas as pd

_NUMBER = "{:.4g}".format
_P_VALUES = ("p_value", "joint_p_value")


def p_text(p: float, least: float) -> str:
    """A p-value to two figures, or as a bound if it is no more than ``least``."""
    if p > least * (1 + 1e-9):
        return f"{p:.2g}"
    digits = -floor(log10(least))
    return f"< {ceil(least * 10**digits - 1e-9) / 10**digits:.{digits}f}"


class Summary(pd.DataFrame):
    """A DataFrame that prints whole, under a few lines of notes."""

    _metadata: ClassVar[list[str]] = ["notes", "least_p"]
    notes: tuple[str, ...] = ()
    least_p: float = 1e-4
    """P-values up to this print as a bound."""

    def _p_value(self, p: float) -> str:
        return p_text(p, self.least_p)

    @property
    def _formats(self) -> dict[str, Any]:
        return {"float_format": _NUMBER, "formatters": dict.fromkeys(_P_VALUES, self._p_value)}

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def __repr__(self) -> str:
        table = self.to_string(**self._formats) if len(self) else "(no terms)"
        return "\n".join([*self.notes, "", table])

    def _repr_html_(self) -> str:
        notes = "<br>".join(map(escape, self.notes))
        # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{notes}</p>{self.to_html(**self._formats)}</div>'
