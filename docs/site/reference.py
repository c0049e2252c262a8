"""The reference pages, which list the public names for Sphinx to fill in from their docstrings."""

import inspect
from collections.abc import Iterator

import lbp_cvx as lc


def _entry(owner: object, prefix: str, name: str) -> str:
    value = getattr(owner, name)
    if not inspect.isclass(value):
        return f".. autofunction:: {prefix}.{name}\n"
    ours = [base for base in value.__mro__ if base.__module__.startswith("lbp_cvx.")]
    methods = {key for base in ours for key, own in vars(base).items() if inspect.isfunction(own) and key[0] != "_"}
    members = "".join(f"\n   .. automethod:: {method}\n" for method in sorted(methods))
    return f".. autoclass:: {prefix}.{name}\n{members}"


def _page(title: str, *parts: str) -> str:
    return "\n".join([title, "=" * len(title), "", *parts])


def pages() -> Iterator[tuple[str, str]]:
    """Each page's name and text: one for each model and each module, and one for the other names."""
    others = []
    for name in lc.__all__:
        value = getattr(lc, name)
        if inspect.ismodule(value):
            entries = (_entry(value, value.__name__, own) for own in value.__all__)
            yield name, _page(f"lc.{name}", f".. automodule:: {value.__name__}\n", *entries)
        elif name.startswith(("LBP", "COSSO", "LPS")):
            yield name, _page(name, _entry(lc, "lbp_cvx", name))
        else:
            others.append(_entry(lc, "lbp_cvx", name))
    yield "functions", _page("Functions and types", *others)
