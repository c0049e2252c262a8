"""A row's loss that is written as several kinked terms, such as the two sides of a quantile or of a dead zone."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lbp_solvers.arrays import Array

_UNEVEN = (
    "The terms of this loss share their rows, but not their predictor or their row weights, so it "
    "has no scores. Write it as one term, or give lc.tune a criterion of your own."
)


class Piece(NamedTuple):
    """``share * kind(sign * (f - y) + offset)``."""

    kind: str
    share: float = 1.0
    sign: float = 1.0
    offset: float = 0.0


def kinked_rows(pieces: tuple[Piece, ...], tilt: float, y: cp.Expression, f: cp.Expression) -> cp.Expression:
    """Each row's loss: the sum of the pieces, and a linear term."""
    total = tilt * (f - y)
    for kind, share, sign, offset in pieces:
        argument = sign * (f - y) + offset
        bent = cp.abs(argument) if kind == "abs" else cp.pos(argument)
        total += share * (cp.square(bent) if kind == "squared_hinge" else bent)
    return total


def count_distinct(residuals: list[Array]) -> int:
    """The number of the terms' residuals that differ by more than a sign and a constant."""
    steps = [np.abs(np.diff(values) if values.size > 1 else values) for values in residuals]
    return len({step.astype(np.float32).tobytes() for step in steps})


def as_pieces(kinds: list[str], predictors: Array, weights: Array, shifts: Array) -> tuple[tuple[Piece, ...], Array]:
    """The pieces and the response of terms on the same rows. The arrays have a row for each term."""
    signs = np.where(predictors @ predictors[0] < 0, -1.0, 1.0)
    y = -(signs @ shifts) / signs.size
    shares = weights.sum(axis=1) / weights[0].sum()
    is_same_fit = np.allclose(signs[:, None] * predictors, predictors[0])
    if not is_same_fit or not np.allclose(weights, np.outer(shares, weights[0]), 1e-9, 0.0):
        raise ValueError(_UNEVEN)
    return tuple(map(Piece, kinds, shares, signs, shifts[:, 0] + signs * y[0])), y
