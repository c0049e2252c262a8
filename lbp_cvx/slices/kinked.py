"""A row's loss that is written as several kinked terms, such as the two sides of a quantile or of a dead zone."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lbp_solvers.arrays import Array

_UNEVEN = (
    "The terms of this loss do not add up to one function of each row's residual, so it has no scores. Write it as "
    "one term, or give lc.tune a criterion of your own."
)


class Term(NamedTuple):
    """A kinked term's entries in the solver's predictor, their values at some coefficients, weights and shifts."""

    kind: str
    entries: Array
    predictor: Array
    weight: Array
    shift: Array


class Piece(NamedTuple):
    """``share * kind(sign * (f - y) + offset)``."""

    kind: str
    share: float
    sign: float
    offset: float


def kinked_rows(pieces: tuple[Piece, ...], tilt: float, y: cp.Expression, f: cp.Expression) -> cp.Expression:
    """Each row's loss: the sum of the pieces, and a linear term."""
    total = tilt * (f - y)
    for kind, share, sign, offset in pieces:
        argument = sign * (f - y) + offset
        bent = cp.abs(argument) if kind == "abs" else cp.pos(argument)
        total += share * (cp.square(bent) if kind == "squared_hinge" else bent)
    return total


def as_pieces(terms: list[Term]) -> tuple[tuple[Piece, ...], Array, Array, Array]:
    """The pieces of a row's loss; each row's response and weight; and the entries, with a row for each piece.

    Terms whose residuals differ only by a sign and a constant are on the same rows. Each such set is a stratum.
    """
    strata: dict[bytes, list[Term]] = {}
    for term in terms:
        residuals = term.predictor + term.shift
        steps = np.abs(np.diff(residuals) if residuals.size > 1 else residuals)
        strata.setdefault(steps.astype(np.float32).tobytes(), []).append(term)
    pieces, ys, weights, entries = zip(*map(_of_stratum, strata.values()), strict=True)
    if not all(_are_alike(pieces[0], other) for other in pieces):
        raise ValueError(_UNEVEN)
    return pieces[0], np.concatenate(ys), np.concatenate(weights), np.hstack(entries)


def _of_stratum(terms: list[Term]) -> tuple[tuple[Piece, ...], Array, Array, Array]:
    kinds, entries, predictors, weights, shifts = map(np.array, zip(*terms, strict=True))
    signs = np.where(predictors @ predictors[0] < 0, -1.0, 1.0)
    y = -(signs @ shifts) / signs.size
    offsets = shifts[:, 0] + signs * y[0]
    # A row's weight is the change of slope at its first kink, which is the same in every spelling.
    bends = np.where(kinds == "abs", 2.0, 1.0) * np.isclose(signs * offsets, offsets[0])
    weight = bends @ weights
    shares = weights.sum(axis=1) / (weight.sum() or 1.0)
    is_same_fit = np.allclose(signs[:, None] * predictors, predictors[0])
    if not is_same_fit or not np.allclose(weights, np.outer(shares, weight), 1e-9, 0.0):
        raise ValueError(_UNEVEN)
    return tuple(map(Piece, kinds, shares if kinds.size > 1 else 1 / bends, signs, offsets)), y, weight, entries


def _are_alike(first: tuple[Piece, ...], second: tuple[Piece, ...]) -> bool:
    same_kinds = [piece.kind for piece in first] == [piece.kind for piece in second]
    return same_kinds and np.allclose([piece[1:] for piece in first], [piece[1:] for piece in second])
