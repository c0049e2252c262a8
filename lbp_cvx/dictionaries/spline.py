"""The dictionaries of likelihood basis pursuit: models (5) to (8) of the paper, or the user's own matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from lbp_cvx.dictionaries.axes import fit_axes
from lbp_cvx.dictionaries.kernels import Periodic
from lbp_cvx.dictionaries.layout import Layout
from lbp_cvx.dictionaries.pieces import Dictionary, Factor, Piece
from lbp_cvx.dictionaries.table import Table
from lbp_solvers.arrays import Array


def _kind(order: int, n_smooth: int) -> str:
    return "pi" * (order - n_smooth) + "s" * n_smooth


def kinds_of(layout: Layout) -> tuple[str, ...]:
    """Every kind of column that terms of these orders can have."""
    orders = sorted({len(variables) for variables in layout.terms.values()})
    return tuple(_kind(order, n_smooth) for order in orders for n_smooth in range(order + 1))


def spline_dictionary(layout: Layout) -> Dictionary:
    pieces = [
        Piece(term, kind, factors)
        for term, variables in layout.terms.items()
        for kind, factors in (_main_effect if len(variables) == 1 else _interaction)(layout, *variables)
    ]
    return Dictionary(layout.axes, tuple(pieces), layout.kernels)


def _parametric(layout: Layout, j: int) -> Factor | None:
    """``k1(x)``, or the contrasts of a categorical variable. A constant gets one column of zeros."""
    axis = layout.axes[j]
    if axis.kind == "constant" and axis.column.levels is not None:
        return Factor(j, "level", np.zeros(1))
    if axis.kind == "categorical":
        return Factor(j, "contrast", np.arange(1.0, axis.heights.size))
    if axis.kind == "continuous" and isinstance(layout.kernels[j], Periodic):
        return None
    return Factor(j, "linear", np.zeros(1))


def _straight(layout: Layout, j: int) -> Factor | None:
    return Factor(j, "straight", np.ones(1)) if layout.needs_line(j) else None


def _smooth(layout: Layout, j: int) -> Factor | None:
    return Factor(j, "smooth", layout.anchors(j)) if layout.axes[j].kind == "continuous" else None


def _crossed(aligned: Sequence[Factor], other: Factor) -> tuple[Factor, ...]:
    """Every product of the ``aligned`` factors times every function of ``other``."""
    count = aligned[0].anchors.size if aligned else 1
    repeated = (replace(factor, anchors=np.repeat(factor.anchors, other.anchors.size)) for factor in aligned)
    return *repeated, replace(other, anchors=np.tile(other.anchors, count))


def _main_effect(layout: Layout, j: int) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    for kind, factor in (("pi", _straight(layout, j)), ("pi", _parametric(layout, j)), ("s", _smooth(layout, j))):
        if factor:
            yield kind, (factor,)


def _interaction(layout: Layout, *variables: int) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    """A piece for each choice of the variables that enter smoothly; its kind counts both sorts."""
    for n_smooth in range(len(variables) + 1):
        for chosen in combinations(variables, n_smooth):
            smooth = [factor for j in chosen if (factor := _smooth(layout, j))]
            plain = [factor for j in variables if j not in chosen and (factor := _parametric(layout, j))]
            if len(smooth) + len(plain) < len(variables):
                continue
            kind = _kind(len(variables), n_smooth)
            # Beside a kernel, a line is taken at the same basis point.
            lines = [f for f in plain if smooth and layout.axes[f.variable].kind == "continuous"]
            aligned = (*smooth, *(Factor(f.variable, "line", layout.anchors(f.variable)) for f in lines))
            yield kind, reduce(_crossed, [f for f in plain if not any(f is line for line in lines)], aligned)
            if not smooth and any(map(layout.needs_line, variables)):
                yield kind, reduce(_crossed, [_straight(layout, f.variable) or f for f in plain], aligned)


def labelled_dictionary(table: Table, weights: Array, terms: Any) -> Dictionary:
    """The table's own columns, all of kind ``pi``, gathered by their term labels."""
    labels = [] if isinstance(terms, str) or not np.iterable(terms) else [str(label) for label in terms]
    if len(labels) != len(table.columns):
        raise ValueError(f"terms must give one label for each of the {len(table.columns)} columns of X.")
    if text := [column.name for column in table.columns if column.levels is not None]:
        raise ValueError(f"With terms=, X is the dictionary itself, so column {text[0]!r} must hold numbers.")
    rank = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    order = sorted(range(len(labels)), key=lambda j: rank[labels[j]])
    pieces = tuple(Piece(labels[j], "pi", (Factor(j, "raw", np.zeros(1)),)) for j in order)
    return Dictionary(fit_axes(table, weights, "range"), pieces, {})
