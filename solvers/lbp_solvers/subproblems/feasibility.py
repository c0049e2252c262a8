"""Whether a point meets a rescaled cone program's constraints, and the least move that makes it."""

import clarabel
import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, norm
from lbp_solvers.subproblems.cones import run_clarabel
from lbp_solvers.subproblems.programs import Restriction

_SOUGHT = 1e-12  # a violation, relative to the row's terms, that needs no repair
_ACCEPTED = 1e-9  # one that will do if the repair fails
_NOISE = 1e-10  # what Clarabel leaves in a row whose terms all vanish
_LONGEST_REPAIR = 1e4  # as a multiple of the violation; rows with more slack than that are left out
_PASSES = 8  # a second-order cone is met through its tangents, one a pass


class Violation:
    """By how much ``x`` breaks each linear row, and each second-order cone's nearest tangent."""

    def __init__(self, cone: Restriction, x: Array) -> None:
        self.cone = cone
        self.x = x
        self.matrix = cone.by_rows
        bound = cone.bound
        slack = bound - self.matrix @ x
        terms = np.abs(bound) + abs(self.matrix) @ np.abs(x)
        auxiliary = np.bincount(cone.matrix.row, cone.matrix.col >= cone.k, bound.size) > 0
        # Row `i` of the cone program enters tangent `self._tangent[i]` with the factor `self._factor[i]`.
        self._tangent = np.arange(cone.n_plain)
        self._factor = np.ones(cone.n_plain)
        for number, rows in enumerate(cone.second_order, start=cone.n_linear):
            tail = slack[rows][1:]
            self._tangent[rows] = number
            self._factor[rows] = np.append(1.0, -tail / max(norm(tail), 1e-300))
        self.excess = -self._gather(self._factor, slack)
        self.terms = self._gather(np.abs(self._factor), terms)
        self.size = np.where(np.arange(self.excess.size) < cone.zero, np.abs(self.excess), self.excess)
        # A small bound must be met in its own right, however large the data are beside it.
        self._noise = _NOISE * np.abs(bound[bound != 0]).min(initial=1.0)
        self.broken = self.size > _SOUGHT * self.terms + self._noise * (self._gather(1.0, auxiliary) > 0)

    def _gather(self, factor: Array | float, values: Array) -> Array:
        return np.bincount(self._tangent, factor * values[: self._tangent.size])

    def acceptable(self) -> bool:
        return bool((self.size <= _ACCEPTED * self.terms + self._noise).all())

    def tangents(self) -> sparse.csr_array:
        """The matrix of the linear rows, followed by one tangent for each second-order cone."""
        rows = np.arange(self._tangent.size)
        gather = sparse.csr_array((self._factor, (self._tangent, rows)), (self.excess.size, self.cone.bound.size))
        return gather @ self.matrix

    def projected(self, movable: Array) -> Array | None:
        """The nearest feasible point. It is found on the scale of the violation, where rounding does not hide it."""
        worst = self.size[self.broken].max()
        zero = self.cone.zero
        near = np.flatnonzero((self.size > -_LONGEST_REPAIR * worst) | (np.arange(self.size.size) < zero))
        matrix = self.tangents()[near][:, movable]
        # Rows that hold to rounding need only stay as they are; they may depend on each other.
        slack = np.where(self.broken | (self.size < 0), -self.excess, 0.0)[near] / worst
        cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(near.size - zero)]
        identity = sparse.csc_matrix(sparse.eye_array(movable.size))
        origin = np.zeros(movable.size)
        result = run_clarabel(identity, origin, sparse.csc_matrix(matrix), slack, cones)
        if "Solved" not in str(result.status) or np.abs(result.x).max() > _LONGEST_REPAIR:
            return None
        x = self.x.copy()
        x[movable] += worst * np.array(result.x)
        x[np.abs(x) < 1e-6 * np.abs(self.x)] = 0.0  # all that is left of these is the projection's own error
        return x


def restore(cone: Restriction, x: Array) -> Array | None:
    """A feasible point near ``x``, or None if none is found. Zeros stay, unless a constraint forbids them."""
    movable = (x != 0) | (np.arange(x.size) >= cone.k)
    state = Violation(cone, x)
    for _ in range(_PASSES):
        if not state.broken.any():
            break
        moved = state.projected(np.flatnonzero(movable)) if movable.any() else None
        if moved is not None:
            state = Violation(cone, moved)
        elif state.acceptable() or movable.all():
            break
        else:
            involved = abs(state.tangents()).T @ state.broken > 0
            movable |= involved if (involved & ~movable).any() else True
    return state.x if state.acceptable() else None
