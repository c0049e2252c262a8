"""The dictionaries of likelihood basis pursuit: models (5) to (8) of the paper, or the user's own matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lbp_cvx.dictionaries.axes import fit_axes
from lbp_cvx.dictionaries.kernels import Periodic
from lbp_cvx.dictionaries.layout import Layout
from lbp_cvx.dictionaries.pieces import Dictionary, Factor, Piece
from lbp_cvx.dictionaries.table import Table
from lbp_solvers.arrays import Array

MAIN_KINDS = ("pi", "s")
INTERACTION_KINDS = ("pipi", "pis", "ss")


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


def _crossed(left: Factor, right: Factor) -> tuple[Factor, Factor]:
    """Every function of one factor times every function of the other."""
    return (
        Factor(left.variable, left.shape, np.repeat(left.anchors, right.anchors.size)),
        Factor(right.variable, right.shape, np.tile(right.anchors, left.anchors.size)),
    )


def _main_effect(layout: Layout, j: int) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    for kind, factor in (("pi", _straight(layout, j)), ("pi", _parametric(layout, j)), ("s", _smooth(layout, j))):
        if factor:
            yield kind, (factor,)


def _interaction(layout: Layout, a: int, b: int) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    if (left := _parametric(layout, a)) and (right := _parametric(layout, b)):
        yield "pipi", _crossed(left, right)
        if layout.needs_line(a) or layout.needs_line(b):
            yield "pipi", _crossed(_straight(layout, a) or left, _straight(layout, b) or right)
    for one, other in ((a, b), (b, a)):
        if (smooth := _smooth(layout, one)) and (parametric := _parametric(layout, other)):
            if layout.axes[other].kind == "continuous":
                yield "pis", (smooth, Factor(other, "line", layout.anchors(other)))
            else:
                yield "pis", _crossed(smooth, parametric)
    if (left := _smooth(layout, a)) and (right := _smooth(layout, b)):
        yield "ss", (left, right)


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
