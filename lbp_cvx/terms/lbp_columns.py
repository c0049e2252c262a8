"""The dictionaries of likelihood basis pursuit: models (5) to (8) of the paper, or the user's own matrix."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np

from lbp_cvx.terms.base import TermKey
from lbp_cvx.terms.binned import BinnedTerm, PaperFactors
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.pieces import Dictionary, Factor, Piece


def _kind(order: int, n_smooth: int) -> str:
    """The paper's subscript of a column's lambda: "pi" for each parametric factor, and "s" for each smooth one."""
    return "pi" * (order - n_smooth) + "s" * n_smooth


def kinds_of(layout: Layout) -> tuple[str, ...]:
    """Every kind of column that terms of these orders can have."""
    orders = sorted({len(variables) for variables in layout.terms.values()})
    return tuple(_kind(order, n_smooth) for order in orders for n_smooth in range(order + 1))


def lbp_dictionary(layout: Layout, every_level: bool) -> Dictionary:
    """LBP's penalised columns.

    With ``every_level``, the first of three or more levels has a contrast too, so that no level's name matters.
    """
    factors = _factors(layout, every_level)

    def columns(term: TermKey) -> Iterable[tuple[str, tuple[Factor, ...]]]:
        if len(term) > 1:
            return _interaction(*(factors[j] for j in term))
        if term[0] not in factors:
            return ((kind, (factor,)) for kind, factor in layout.mains[term[0]].lbp_columns())
        return _main_effect(_bounded(layout.binned[term[0]], factors[term[0]]))

    return layout.without_adjustment(
        Piece(name, kind, multiplied) for name, term in layout.terms.items() for kind, multiplied in columns(term)
    )


def _factors(layout: Layout, every_level: bool) -> dict[int, PaperFactors]:
    return {
        j: main.lbp_factors(layout.anchors(main), every_level)._replace(missing=main.missing_factor)
        for j, main in layout.binned.items()
    }


def _bounded(main: BinnedTerm, factors: PaperFactors) -> PaperFactors:
    """The factors within the term's bound, if it has one: its kernel is then taken at evenly spread places."""
    if not (main.bound and factors.smooth):
        return factors
    count = main.bound - bool(factors.straight) - bool(factors.parametric)
    smooth = replace(factors.smooth, anchors=(np.arange(count) + 0.5) / count) if count else None
    return factors._replace(smooth=smooth)


def _crossed(aligned: Sequence[Factor], other: Factor) -> tuple[Factor, ...]:
    """Every product of the ``aligned`` factors times every function of ``other``."""
    count = aligned[0].anchors.size if aligned else 1
    if count == other.anchors.size == 1:
        return *aligned, other
    repeated = (replace(factor, anchors=np.repeat(factor.anchors, other.anchors.size)) for factor in aligned)
    return *repeated, replace(other, anchors=np.tile(other.anchors, count))


def _main_effect(factors: PaperFactors) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    for factor in (factors.straight, factors.parametric, factors.missing):
        if factor:
            yield "pi", (factor,)
    if factors.smooth:
        yield "s", (factors.smooth,)


def _interaction(*variables: PaperFactors) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    """Pieces for each choice of the variables that enter smoothly; their kind counts both sorts."""
    for n_smooth in range(len(variables) + 1):
        for chosen in combinations(range(len(variables)), n_smooth):
            smooth = [factor for k in chosen if (factor := variables[k].smooth)]
            if len(smooth) < n_smooth:  # a chosen variable has no smooth part
                continue
            others = [variable for k, variable in enumerate(variables) if k not in chosen]
            for plain in product(*map(_plain_choices, others)):
                yield from ((_kind(len(variables), n_smooth), factors) for factors in _products(smooth, plain))


class _Plain(NamedTuple):
    """A parametric factor, what stands for it beside a kernel, and its counterpart in the user's units."""

    factor: Factor
    line: Factor | None = None
    straight: Factor | None = None


def _plain_choices(factors: PaperFactors) -> list[_Plain]:
    """The ways in which a variable can enter a product without its kernel."""
    choices = []
    if factors.parametric:
        choices.append(_Plain(factors.parametric, factors.line, factors.straight))
    if factors.missing:
        choices.append(_Plain(factors.missing))
    return choices


def _products(smooth: list[Factor], plain: Sequence[_Plain]) -> Iterator[tuple[Factor, ...]]:
    if smooth:  # beside a kernel, a line is taken at the same basis point
        aligned = (*smooth, *(choice.line for choice in plain if choice.line))
        yield reduce(_crossed, [choice.factor for choice in plain if not choice.line], aligned)
        return
    yield reduce(_crossed, [choice.factor for choice in plain], ())
    if any(choice.straight for choice in plain):
        yield reduce(_crossed, [choice.straight or choice.factor for choice in plain], ())


def lbp_width(layout: Layout) -> int:
    """About how many columns `lbp_dictionary` would have."""
    variables = _factors(layout, True)
    plain = {j: sum(choice.factor.width for choice in _plain_choices(factors)) for j, factors in variables.items()}
    either = {j: plain[j] + bool(factors.smooth) for j, factors in variables.items()}
    total = sum(prod(either.get(j, 1) for j in term) for term in layout.terms.values())
    parametric = sum(prod(plain.get(j, 1) for j in term) for term in layout.terms.values())
    return parametric + (total - parametric) * len(layout.points)
