"""COSSO's dictionary: each term's kernel at the basis points, whitened so that its RKHS norm is Euclidean."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from lbp_cvx.dictionaries.kernels import Periodic, k1
from lbp_cvx.dictionaries.pieces import Dictionary, Factor, Piece
from lbp_cvx.memory import FLOATS_A_COLUMN, require_memory
from lbp_cvx.problems.adjusted import missing_indicator, without_adjustment
from lbp_cvx.terms.layout import Layout
from lbp_solvers.arrays import Array

KIND = "tau2"


def kernel_dictionary(layout: Layout) -> Dictionary:
    """``R_alpha(x, x_j*)`` for each term and basis point, as in (3.6). A term's kernel is the sum of its pieces."""
    pieces, factors = [], [_with_missing(layout, _factor(layout, j)) for j in range(len(layout.axes))]
    for term, (j, *others) in layout.terms.items():
        if not others and layout.needs_line(j):
            places = np.nan_to_num(layout.axes[j].straight(layout.points[:, j]))
            pieces.append(Piece(term, KIND, (Factor(j, "straight", places),)))
        pieces.append(Piece(term, KIND, tuple(factors[k] for k in (j, *others))))
    return Dictionary(layout.axes, tuple(pieces), layout.kernels)


def _factor(layout: Layout, j: int) -> Factor:
    axis, anchors = layout.axes[j], layout.anchors(j)
    if axis.column.levels is not None:
        return Factor(j, "level", anchors)
    if axis.kind == "continuous":
        return Factor(j, "smooth" if isinstance(layout.kernels[j], Periodic) else "sobolev", anchors)
    return Factor(j, "line", 0.5 + 4 * k1(anchors))  # 4 k1(s) k1(t) is the kernel of two levels


def _with_missing(layout: Layout, factor: Factor) -> Factor:
    """The kernel is one between two missing values, and zero between a missing and a known one."""
    absent = np.isnan(layout.points[:, factor.variable])
    if not absent.any():
        return factor
    return replace(factor, mixing=np.vstack([absent, np.zeros(absent.size), np.diag(~absent)]))


def require_room(layout: Layout, n_rows: int) -> None:
    """Refuse a basis whose kernel matrices would not fit in memory."""
    n_basis, n_terms = len(layout.points), len(layout.terms)
    require_memory(
        n_basis * (n_basis * (2 * n_terms + 8) + FLOATS_A_COLUMN * n_terms),
        f"A basis of {n_basis:,} points for {n_terms:,} terms on {n_rows:,} rows",
        "Lower n_basis, as 50 to 200 points fit as well as the full basis, or name fewer interactions.",
    )


def rkhs_dictionary(layout: Layout, rank: int | None = None) -> Dictionary:
    """The whitened dictionary. ``rank`` keeps only that many leading directions a variable in each term."""
    raw, pieces = kernel_dictionary(layout), list[Piece]()
    at_points: dict[int, Array] = {}
    for piece in raw.pieces:
        if len(piece.factors) == 1:
            pieces += _main_effect(raw, piece, layout, rank)
            continue
        for factor in piece.factors:
            if factor.variable not in at_points:
                at_points[factor.variable] = raw.factor_matrix(factor, layout.points[:, factor.variable])
        gram = reduce(np.multiply, [at_points[factor.variable] for factor in piece.factors])
        smooth = all(factor.formula != "level" for factor in piece.factors)
        most = rank * len(piece.factors) ** 2 if rank and smooth else None
        pieces.append(replace(piece, mixing=whitening(gram, piece.term, most)))
    return without_adjustment(replace(raw, pieces=tuple(pieces)), layout)


def _main_effect(raw: Dictionary, piece: Piece, layout: Layout, most: int | None) -> Iterator[Piece]:
    """The lines and the mark of a missing value are orthogonal to the rest; columns of their own make them exact."""
    factor, j = piece.factors[0], piece.factors[0].variable
    if factor.formula == "straight":
        yield replace(piece, factors=(replace(factor, anchors=np.ones(1)),))
        return
    if indicator := missing_indicator(layout, j):
        yield replace(piece, factors=(indicator,))
    points, factor = layout.points[:, j], replace(factor, mixing=None)
    if np.isnan(points).any():
        points = np.where(np.isnan(points), layout.axes[j].at(layout.anchors(j)), points)
    if factor.formula == "sobolev":
        yield replace(piece, factors=(Factor(j, "linear", np.zeros(1)),))
        factor, most = replace(factor, formula="smooth"), most and most - 1
    elif factor.formula == "level":  # all levels, whether or not a basis point has them
        points, most = np.arange(float(layout.axes[j].heights.size)), None
        factor = replace(factor, anchors=points)
    if most != 0:
        yield replace(piece, factors=(factor,), mixing=whitening(raw.factor_matrix(factor, points), piece.term, most))


def whitening(gram: Array, term: str, most: int | None) -> Array:
    values, vectors = np.linalg.eigh(gram)
    size = np.abs(values).max()
    if values[0] < -1e-8 * size or np.abs(gram - gram.T).max() > 1e-8 * size:
        raise ValueError(f"The kernel of {term!r} is not symmetric and positive semidefinite, so it has no RKHS norm.")
    kept = np.flatnonzero(values > 1e-12 * size)[::-1][:most]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept])) if kept.size else np.zeros((values.size, 1))
