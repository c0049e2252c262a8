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
    return "pi" * (order - n_smooth) + "s" * n_smooth


def kinds_of(layout: Layout) -> tuple[str, ...]:
    """Every kind of column that terms of these orders can have."""
    orders = sorted({len(variables) for variables in layout.terms.values()})
    return tuple(_kind(order, n_smooth) for order in orders for n_smooth in range(order + 1))


def lbp_dictionary(layout: Layout, every_level: bool) -> Dictionary:
    """With ``every_level``, the first of three or more levels has a contrast too, so that no level's name matters."""
    factors = _factors(layout, every_level)

    def columns(term: TermKey) -> Iterable[tuple[str, tuple[Factor, ...]]]:
        if len(term) > 1:
            return _interaction(*(factors[j] for j in term))
        if term[0] not in factors:
            return ((kind, (factor,)) for kind, factor in layout.mains[term[0]].lbp_columns())
        return _main_effect(_bounded(layout.binned[term[0]], factors[term[0]]))

    return layout.without_adjustment(
        Piece(name, kind, own) for name, term in layout.terms.items() for kind, own in columns(term)
    )


def _factors(layout: Layout, every_level: bool) -> dict[int, PaperFactors]:
    own = ((main, main.lbp_factors(layout.anchors(main), every_level)) for main in layout.binned.values())
    return {main.position: factors._replace(missing=main.missing_factor) for main, factors in own}


def _bounded(main: BinnedTerm, own: PaperFactors) -> PaperFactors:
    """A main effect of limited size has basis points of its own, evenly spread."""
    if not (main.bound and own.smooth):
        return own
    count = main.bound - bool(own.straight) - bool(own.parametric)
    return own._replace(smooth=replace(own.smooth, anchors=(np.arange(count) + 0.5) / count) if count else None)


def _crossed(aligned: Sequence[Factor], other: Factor) -> tuple[Factor, ...]:
    """Every product of the ``aligned`` factors times every function of ``other``."""
    count = aligned[0].anchors.size if aligned else 1
    if count == other.anchors.size == 1:
        return *aligned, other
    repeated = (replace(factor, anchors=np.repeat(factor.anchors, other.anchors.size)) for factor in aligned)
    return *repeated, replace(other, anchors=np.tile(other.anchors, count))


def _main_effect(own: PaperFactors) -> Iterator[tuple[str, tuple[Factor, ...]]]:
    for kind, factor in (("pi", own.straight), ("pi", own.parametric), ("pi", own.missing), ("s", own.smooth)):
        if factor:
            yield kind, (factor,)


def _interaction(*variables: PaperFactors) -> Iterator[tuple[str, tuple[Factor, ...]]]:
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


def _plain_choices(own: PaperFactors) -> list[_Plain]:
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


def lbp_width(layout: Layout) -> int:
    """About how many columns `lbp_dictionary` would have."""
    factors = _factors(layout, True)
    plain = {j: sum(choice.factor.width for choice in _plain_choices(own)) for j, own in factors.items()}
    either = {j: plain[j] + bool(own.smooth) for j, own in factors.items()}
    total, parametric = (sum(prod(w.get(j, 1) for j in t) for t in layout.terms.values()) for w in (either, plain))
    return parametric + (total - parametric) * len(layout.points)
