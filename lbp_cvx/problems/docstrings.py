"""Each parameter is described once, and every public class that takes it shows that description in full."""

import re
from collections.abc import Collection, Iterator
from inspect import cleandoc, signature
from typing import Any

_SECTION = re.compile(r"^(\w+)\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)", re.MULTILINE | re.DOTALL)
_ENTRY = re.compile(r"^(\w+(?:, \w+)*).*(?:\n .*)*", re.MULTILINE)


def _sections(cls: type) -> dict[str, str]:
    return dict(_SECTION.findall(cleandoc(cls.__doc__ or "")))


def _entries(title: str, sources: list[type], wanted: Collection[str] | None = None) -> Iterator[str]:
    """The first description of each name."""
    seen: set[str] = set()
    for source in sources:
        for entry in _ENTRY.finditer(_sections(source).get(title, "")):
            names = set(entry[1].split(", ")) - seen
            if names and (wanted is None or names.issubset(wanted)):
                seen |= names
                yield entry[0]


def complete_docstring(cls: Any, sources: list[type], parameters_only: list[type]) -> None:
    """Adds the parameters that ``cls`` takes, and the attributes, from the NumPy-style docstrings of other classes."""
    sections = {
        "Parameters": "\n".join(_entries("Parameters", [cls, *sources, *parameters_only], signature(cls).parameters)),
        "Attributes": "\n".join(_entries("Attributes", [cls, *sources])),
        "Examples": _sections(cls).get("Examples", ""),
    }
    opening = _SECTION.sub("", cleandoc(cls.__doc__ or "")).strip()
    cls.__doc__ = "\n\n".join([opening, *(f"{title}\n{'-' * len(title)}\n{body}" for title, body in sections.items())])
