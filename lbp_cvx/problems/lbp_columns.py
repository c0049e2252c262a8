"""The dictionaries of likelihood basis pursuit: models (5) to (8) of the paper, or the user's own matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np

from lbp_cvx.dictionaries.pieces import Dictionary, Factor, Piece
from lbp_cvx.terms.binned import PaperFactors
from lbp_cvx.terms.layout import Layout


def _kind(order: int, n_smooth: int) -> str:
    return "pi" * (order - n_smooth) + "s" * n_smooth


def kinds_of(layout: Layout) -> tuple[str, ...]:
    """Every kind of column that terms of these orders can have."""
    orders = sorted({len(variables) for variables in layout.terms.values()})
    return tuple(_kind(order, n_smooth) for order in orders for n_smooth in range(order + 1))


def spline_dictionary(layout: Layout, every_level: bool) -> Dictionary:
    """With ``every_level``, the first of three or more levels has a contrast too, so that no level's name matters."""
    factors = _factors(layout, every_level)
    return layout.without_adjustment(
        Piece(name, kind, own)
        for name, term in layout.terms.items()
        for kind, own in (_main_effect if len(term) == 1 else _interaction)(*(factors[j] for j in term))
    )


def labelled_dictionary(layout: Layout) -> Dictionary:
    """The table's own columns, all of kind ``pi``."""
    pieces = (Piece(main.name, "pi", (Factor(j, "raw", np.zeros(1)),)) for main in layout.mains for j in main.variables)
    return replace(layout.sample.empty, pieces=tuple(pieces))


def _factors(layout: Layout, every_level: bool) -> list[PaperFactors]:
    own = ((main, main.lbp_factors(layout.anchors(main), every_level)) for main in layout.binned)
    return [factors._replace(missing=main.missing_factor) for main, factors in own]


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


def spline_width(layout: Layout) -> int:
    """About how many columns `spline_dictionary` would have."""
    factors = _factors(layout, True)
    plain = [sum(choice.factor.width for choice in _plain_choices(own)) for own in factors]
    either = [width + bool(own.smooth) for width, own in zip(plain, factors, strict=True)]
    total, parametric = (sum(prod(w[j] for j in term) for term in layout.terms.values()) for w in (either, plain))
    return parametric + (total - parametric) * len(layout.points)
