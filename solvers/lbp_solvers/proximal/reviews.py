"""When and how a splitting method changes its step length and its model of the loss."""

import numpy as np

from lbp_solvers.arrays import Array, norm

MOST_CHANGE = 10.0
"""Of a length or a curvature, at one time. Far out, an exponential loss shows a curvature that is of no use."""

_WORTH_A_CHANGE = 1.5  # a factor on either that repays a new factorisation, and the loss of Anderson's memory
_SHORTEST_ROUND = 6  # iterations, in which acceleration has begun to work
_ROUND_SHARE = 0.25  # of the iterations so far: changes must grow rare for the method to converge


def next_review(iterations: int) -> int:
    return iterations + _SHORTEST_ROUND + int(_ROUND_SHARE * iterations)


def length_factor(primal: Array, dual: Array) -> float:
    """The factor on the length, from the last round's moves of the entries and of their dual times that length.

    It goes halfway, on a log scale, to the length at which the two are of one size. It is 1 if that is not worthwhile.
    """
    factor = np.sqrt((norm(primal) + 1e-300) / (norm(dual) + 1e-300))
    return float(np.clip(factor, 1 / MOST_CHANGE, MOST_CHANGE)) if max(factor, 1 / factor) > _WORTH_A_CHANGE else 1.0


def is_stale(old: Array, new: Array) -> bool:
    """Whether the rows' curvatures have changed by enough to form the model again."""
    return norm(new - old) > (_WORTH_A_CHANGE - 1) * norm(new)
