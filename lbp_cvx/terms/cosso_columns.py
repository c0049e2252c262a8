"""COSSO's dictionary: each term's kernel at the basis points, whitened so that its RKHS norm is Euclidean."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from lbp_cvx.memory import FLOATS_A_COLUMN
from lbp_cvx.terms.base import Term
from lbp_cvx.terms.binned import BinnedTerm
from lbp_cvx.terms.kernels import whitening
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.pieces import Dictionary, Factor, Piece
from lbp_solvers.arrays import Array, require_memory

KIND = "tau2"


def kernel_dictionary(layout: Layout) -> Dictionary:
    """``R_alpha(x, x_j*)`` for each term and basis point, as in (3.6). A term's kernel is the sum of its pieces."""
    pieces = []
    mains = layout.binned
    factors = {j: _with_missing(layout, main.kernel_factor(layout.anchors(main))) for j, main in mains.items()}
    for name, (j, *others) in layout.terms.items():
        if j not in mains:
            continue
        if not others and mains[j].axis.line is not None:
            places = np.nan_to_num(mains[j].axis.straight(layout.points[:, j]))
            pieces.append(Piece(name, KIND, (Factor(j, "straight", places),)))
        pieces.append(Piece(name, KIND, tuple(factors[k] for k in (j, *others))))
    return replace(layout.sample.empty, pieces=tuple(pieces))


def _with_missing(layout: Layout, factor: Factor) -> Factor:
    """The kernel extended to be one between two missing values, and zero between a missing and a known one."""
    absent = np.isnan(layout.points[:, factor.variable])
    if not absent.any():
        return factor
    return replace(factor, mixing=np.vstack([absent, np.zeros(absent.size), np.diag(~absent)]))


def require_room(layout: Layout, n_rows: int) -> None:
    """Refuse a basis whose kernel matrices would not fit in memory."""
    n_basis = len(layout.points)
    n_terms = len(layout.terms)
    require_memory(
        n_basis * (n_basis * (2 * n_terms + 8) + FLOATS_A_COLUMN * n_terms),
        f"A basis of {n_basis:,} points for {n_terms:,} terms on {n_rows:,} rows",
        "Lower n_basis, as 50 to 200 points fit as well as the full basis, or name fewer interactions.",
    )


def rkhs_dictionary(layout: Layout, rank: int | None = None) -> Dictionary:
    """The whitened dictionary. ``rank`` keeps only that many leading directions a variable in each term."""
    raw = kernel_dictionary(layout)
    pieces = [piece for main in layout.mains.values() for piece in _main_effect(main, layout, rank)]
    at_points: dict[int, Array] = {}
    for piece in (piece for piece in raw.pieces if len(piece.factors) > 1):
        for factor in piece.factors:
            if factor.variable not in at_points:
                at_points[factor.variable] = raw.factor_matrix(factor, layout.points[:, factor.variable])
        gram = reduce(np.multiply, [at_points[factor.variable] for factor in piece.factors])
        smooth = all(factor.formula != "level" for factor in piece.factors)
        most = rank * len(piece.factors) ** 2 if rank and smooth else None
        pieces.append(replace(piece, mixing=whitening(gram, piece.term, most)))
    return layout.without_adjustment(pieces)


def _main_effect(main: Term, layout: Layout, rank: int | None) -> Iterator[Piece]:
    """Its whitened pieces. The line in the user's units and the mark of a missing value are orthogonal to the rest."""
    if not isinstance(main, BinnedTerm):
        yield from (Piece(main.name, KIND, (factor,)) for factor in main.rkhs_factors(rank))
        return
    straight = None if main.axis.line is None else main.factor("straight", 1)
    yield from (Piece(main.name, KIND, (factor,)) for factor in (straight, main.missing_factor) if factor)
    rank = main.bound - bool(straight) if main.bound else rank
    points = layout.points[:, main.position]
    anchors = layout.anchors(main)
    if np.isnan(points).any():
        points = np.where(np.isnan(points), main.axis.at(anchors), points)
    yield from (Piece(main.name, KIND, (factor,), mixing) for factor, mixing in main.whitened(points, anchors, rank))
