"""How a term goes on beyond the range of the training values, at whose ends its columns are held."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lbp_cvx.terms.pieces import KERNEL_FORMULAS, Dictionary
from lbp_solvers.arrays import Array

_GOING_ON = ("straight", "linear", "line", "wave", "curve", *KERNEL_FORMULAS)  # a step or a pattern stays level
_INWARD = np.array([0, 1, 2, 3, 6]) / 6  # places on [0, 1], from an end, at which a curve is read


def continuation(
    term: Dictionary, values: Array, summed: Callable[[Sequence[int], Array], Array], n_random: int
) -> Iterator[tuple[Array, Array]]:
    """Rows beyond an end, and what they add to the term. ``summed`` adds up the pieces at some positions on some rows.

    A fit goes on along its slope at that end or over the whole range, whichever is gentler; where they have opposite
    signs it stays level. ``n_random`` is as in `Function`.
    """
    for j, pieces in _going_on(term).items():
        axis = term.axes[j]
        for side, outside in enumerate((values[:, j] < axis.knots[0], values[:, j] > axis.knots[-1])):
            if (rows := np.flatnonzero(outside)).size:
                places = axis.at(1 - _INWARD if side else _INWARD)
                heights = np.array([summed(pieces, _moved(values[rows], j, place)) for place in places])
                gaps = values[rows, j, None] - places[0]
                yield rows, _drawn(places, heights, gaps, n_random) if n_random else _fitted(places, heights, gaps)


def _going_on(term: Dictionary) -> dict[int, list[int]]:
    """For each variable that has ends, the pieces that are curves in it."""
    found: dict[int, list[int]] = {}
    for position, piece in enumerate(term.pieces):
        for j in {factor.variable for factor in piece.factors if factor.formula in _GOING_ON}:
            axis = term.axes[j]
            if axis.kind == "continuous" and axis.period is None and not axis.extends:
                found.setdefault(j, []).append(position)
    return found


def _moved(values: Array, variable: int, place: float) -> Array:
    moved = values.copy()
    moved[:, variable] = place
    return moved


def _slope(places: Array, heights: Array, to: int) -> Array:
    return np.asarray((heights[to] - heights[0]) / (places[to] - places[0]))


def _fitted(places: Array, heights: Array, gaps: Array) -> Array:
    near, whole = (_slope(places, heights, k) for k in (1, -1))
    return np.asarray(gaps * near.clip(np.minimum(whole, 0), np.maximum(whole, 0)))


def _drawn(places: Array, heights: Array, gaps: Array, count: int) -> Array:
    """Each draw goes on along its slope at the end. The last ones bend as much as the nearer half of the curve may.

    The mean's slope is drawn toward that over the whole range, as far as noise could explain their difference.
    """
    slopes = np.diff(heights[:-1], axis=0) / np.diff(places[:-1])[:, None, None]
    bends = 2 * np.diff(slopes, axis=0) / (places[2:-1] - places[:-3])[:, None, None]
    bend = np.linalg.norm(bends.reshape(*bends.shape[:2], count, -1), axis=-1).max(axis=0)
    near, whole = (own.reshape(len(gaps), count, -1) for own in (slopes[0], _slope(places, heights, -1)))
    squares = (near - whole) ** 2
    doubt = (noise := squares[..., 1:].sum(axis=-1)) / (np.maximum(squares[..., 0], noise) + 1e-300)
    added = gaps[..., None] * near
    added[..., 0] += gaps * doubt * (whole - near)[..., 0]
    added[..., -count:] += (bend * gaps * (gaps + places[0] - places[1]) / 2)[..., None] * np.eye(count)
    return added.reshape(len(gaps), -1)
