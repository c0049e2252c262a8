"""The dictionaries of likelihood basis pursuit: models (5) to (8) of the paper, or the user's own matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lbp_cvx.data.table import Table, require_free_names
from lbp_cvx.dictionaries.axes import fit_axes
from lbp_cvx.dictionaries.kernels import Periodic
from lbp_cvx.dictionaries.pieces import Dictionary, Factor, Piece
from lbp_cvx.problems.adjusted import missing_indicator, without_adjustment
from lbp_cvx.terms.layout import Layout
from lbp_solvers.arrays import Array


def _kind(order: int, n_smooth: int) -> str:
    return "pi" * (order - n_smooth) + "s" * n_smooth


def kinds_of(layout: Layout) -> tuple[str, ...]:
    """Every kind of column that terms of these orders can have."""
    orders = sorted({len(variables) for variables in layout.terms.values()})
    return tuple(_kind(order, n_smooth) for order in orders for n_smooth in range(order + 1))


class _Factors(NamedTuple):
    """What one variable brings to its terms. ``line`` is the parametric factor taken at each basis point."""

    straight: Factor | None
    parametric: Factor | None
    smooth: Factor | None
    line: Factor | None
    missing: Factor | None


def spline_dictionary(layout: Layout) -> Dictionary:
    factors = [_factors(layout, j) for j in range(len(layout.axes))]
    pieces = [
        Piece(term, kind, own)
        for term, variables in layout.terms.items()
        for kind, own in (_main_effect if len(variables) == 1 else _interaction)(*(factors[j] for j in variables))
    ]
    return without_adjustment(Dictionary(layout.axes, tuple(pieces), layout.kernels), layout)


def _factors(layout: Layout, j: int) -> _Factors:
    smooth = _smooth(layout, j)
    line = smooth and replace(smooth, formula="line")
    return _Factors(_straight(layout, j), _parametric(layout, j), smooth, line, missing_indicator(layout, j))


def _parametric(layout: Layout, j: int) -> Factor | None:
    """``k1(x)``, or the contrasts of a categorical variable. A constant gets one column of zeros."""
    axis = layout.axes[j]
    if axis.kind == "constant" and axis.column.levels is not None:
        return Factor(j, "level", np.zeros(1))
    if axis.kind == "categorical":
        first = 0.0 if layout.every_level and axis.heights.size > 2 else 1.0
        return Factor(j, "contrast", np.arange(first, axis.heights.size))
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
    if count == other.anchors.size == 1:
        return *aligned, other
    repeated = (replace(factor, anchors=np.repeat(factor.anchors, other.anchors.size)) for factor in aligned)
    return *repeated, replace(other, anchors=np.tile(other.anchors, count))


def _main_effect(own: _Factors) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    for kind, factor in (("pi", own.straight), ("pi", own.parametric), ("pi", own.missing), ("s", own.smooth)):
        if factor:
            yield kind, (factor,)


def _interaction(*variables: _Factors) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    """Pieces for each choice of the variables that enter smoothly; their kind counts both sorts."""
    for n_smooth in range(len(variables) + 1):
        for chosen in combinations(range(len(variables)), n_smooth):
            smooth = [factor for k in chosen if (factor := variables[k].smooth)]
            others = [own for k, own in enumerate(variables) if k not in chosen]
            for plain in product(*map(_plain_choices, others)) if len(smooth) == n_smooth else ():
                yield from ((_kind(len(variables), n_smooth), factors) for factors in _products(smooth, plain))


class _Plain(NamedTuple):
    """A parametric factor, what stands for it beside a kernel, and its counterpart in the user's units."""

    factor: Factor
    line: Factor | None = None
    straight: Factor | None = None


def _plain_choices(own: _Factors) -> list[_Plain]:
    choices = [_Plain(own.parametric, own.line, own.straight)] if own.parametric else []
    return [*choices, _Plain(own.missing)] if own.missing else choices


def _products(smooth: list[Factor], plain: Sequence[_Plain]) -> Iterator[tuple[Factor, ...]]:
    if smooth:  # beside a kernel, a line is taken at the same basis point
        aligned = (*smooth, *(own.line for own in plain if own.line))
        yield reduce(_crossed, [own.factor for own in plain if not own.line], aligned)
        return
    yield reduce(_crossed, [own.factor for own in plain], ())
    if any(own.straight for own in plain):
        yield reduce(_crossed, [own.straight or own.factor for own in plain], ())


def spline_width(layout: Layout) -> int:
    """About how many columns `spline_dictionary` would have."""
    factors = [_factors(layout, j) for j in range(len(layout.axes))]
    plain = [sum(choice.factor.width for choice in _plain_choices(own)) for own in factors]
    either = [width + bool(own.smooth) for width, own in zip(plain, factors, strict=True)]
    total, parametric = (sum(prod(w[j] for j in term) for term in layout.terms.values()) for w in (either, plain))
    return parametric + (total - parametric) * len(layout.points)


def labelled_dictionary(table: Table, weights: Array, terms: Any) -> Dictionary:
    """The table's own columns, all of kind ``pi``, gathered by their term labels."""
    labels = [] if isinstance(terms, str) or not np.iterable(terms) else [str(label) for label in terms]
    if len(labels) != len(table.columns):
        raise ValueError(f"terms must give one label for each of the {len(table.columns)} columns of X.")
    require_free_names(labels, "terms has a label")
    if text := [column.name for column in table.columns if column.levels is not None]:
        raise ValueError(f"With terms=, X is the dictionary itself, so column {text[0]!r} must hold numbers.")
    rank = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    order = sorted(range(len(labels)), key=lambda j: rank[labels[j]])
    pieces = tuple(Piece(labels[j], "pi", (Factor(j, "raw", np.zeros(1)),)) for j in order)
    return Dictionary(fit_axes(table, weights, "range"), pieces, {})
