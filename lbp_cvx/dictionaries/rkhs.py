"""COSSO's dictionary: each term's kernel at the basis points, whitened so that its RKHS norm is Euclidean."""

from dataclasses import replace

import numpy as np

from lbp_cvx.dictionaries.kernels import Periodic, k1
from lbp_cvx.dictionaries.layout import Layout
from lbp_cvx.dictionaries.memory import require_memory
from lbp_cvx.dictionaries.pieces import Dictionary, Factor, Piece
from lbp_solvers.arrays import Array

KIND = "tau2"


def kernel_dictionary(layout: Layout) -> Dictionary:
    """``R_alpha(x, x_j*)`` for each term and basis point, as in (3.6). A term's kernel is the sum of its pieces."""
    pieces = []
    for term, (j, *others) in layout.terms.items():
        if not others and layout.needs_line(j):
            pieces.append(Piece(term, KIND, (Factor(j, "straight", layout.axes[j].straight(layout.points[:, j])),)))
        pieces.append(Piece(term, KIND, tuple(_factor(layout, k) for k in (j, *others))))
    return Dictionary(layout.axes, tuple(pieces), layout.kernels)


def _factor(layout: Layout, j: int) -> Factor:
    axis, anchors = layout.axes[j], layout.anchors(j)
    if axis.column.levels is not None:
        return Factor(j, "level", anchors)
    if axis.kind == "continuous":
        return Factor(j, "smooth" if isinstance(layout.kernels[j], Periodic) else "sobolev", anchors)
    return Factor(j, "line", 0.5 + 4 * k1(anchors))  # 4 k1(s) k1(t) is the kernel of two levels


def require_room(layout: Layout, n_rows: int) -> None:
    """Refuse a basis whose kernel matrices would not fit in memory."""
    n_basis, n_terms = len(layout.points), len(layout.terms)
    require_memory(
        n_basis * n_basis * (4 * n_terms + 8),
        f"A basis of {n_basis:,} points for {n_terms:,} terms on {n_rows:,} rows",
        "Lower n_basis; 50 to 200 points fit as well as the full basis.",
    )


def rkhs_dictionary(layout: Layout, rank: int | None = None) -> Dictionary:
    """The whitened dictionary. ``rank`` keeps only that many leading directions a variable in each term."""
    raw = kernel_dictionary(layout)
    pieces = []
    for piece in raw.pieces:
        points, (first, *others) = layout.points, piece.factors
        if first.shape == "straight":
            pieces.append(replace(piece, factors=(replace(first, anchors=np.ones(1)),)))
            continue
        most = rank and rank * len(piece.factors) ** 2
        if first.shape == "sobolev" and not others:
            # The line is orthogonal to the smooth part, and has a column of its own so that it is exact.
            pieces.append(replace(piece, factors=(Factor(first.variable, "linear", np.zeros(1)),)))
            piece, most = replace(piece, factors=(replace(first, shape="smooth"),)), rank and rank - 1
            if most == 0:
                continue
        if first.shape == "level" and not others:
            # All levels, whether or not a basis point has them.
            levels = np.arange(float(layout.axes[first.variable].heights.size))
            piece = replace(piece, factors=(replace(first, anchors=levels),))
            points = np.broadcast_to(levels[:, None], (levels.size, len(layout.axes)))
        smooth = all(factor.shape != "level" for factor in piece.factors)
        mixing = whitening(raw.piece_matrix(piece, points), piece.term, most if smooth else None)
        pieces.append(replace(piece, mixing=mixing))
    return replace(raw, pieces=tuple(pieces))


def whitening(gram: Array, term: str, most: int | None) -> Array:
    values, vectors = np.linalg.eigh(gram)
    size = np.abs(values).max()
    if values[0] < -1e-8 * size or np.abs(gram - gram.T).max() > 1e-8 * size:
        raise ValueError(f"The kernel of {term!r} is not symmetric and positive semidefinite, so it has no RKHS norm.")
    kept = np.flatnonzero(values > 1e-12 * size)[::-1][:most]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept])) if kept.size else np.zeros((values.size, 1))
