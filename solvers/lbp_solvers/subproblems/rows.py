"""Linear inequalities on the coefficients alone. Where they are many, a working set stands for all."""

from typing import Any

import numpy as np

from lbp_solvers.arrays import Array

_FEW = 100  # so many rows cost less than the rounds that would choose among them
_COARSE = 16  # evenly spaced rows that are always held, so that no first answer is wild
_ACROSS_A_RUN = 6  # rows taken from a run of violated neighbours, besides its worst
_NEIGHBOURS = np.array([-16, -4, -1, 0, 1, 4, 16])  # where a curve that touched its bound at a row may touch next
_MET = 1e-8  # violation relative to a row's terms; second differences on a fine grid are rounded a tenth as much


class Rows:
    """``matrix @ coef <= bound``, with a sparse matrix by rows.

    Rows are chosen fastest if neighbours are alike, as along a grid, but any order gives the same optimum.
    """

    def __init__(self, matrix: Any, bound: Array) -> None:
        self.matrix, self.bound, self._sizes = matrix, bound, abs(matrix)
        self._width = np.unique(matrix.indices).size
        self.all = np.arange(bound.size)

    def first(self, binding: Array | None) -> Array:
        """The working set to begin with, given the rows that bound the last solution."""
        if self.all.size <= max(_FEW, 2 * self._width):
            return self.all
        near = np.zeros(0, dtype=np.int64) if binding is None else np.add.outer(binding, _NEIGHBOURS).ravel()
        coarse = np.linspace(0, self.all.size - 1, _COARSE).astype(np.int64)
        return np.union1d(coarse, near.clip(0, self.all.size - 1))

    def violated(self, held: Array, coef: Array, doubt: Array) -> Array:
        """Rows to add to ``held``; none only if all others hold at ``coef``, give or take ``doubt`` in each entry."""
        if held.size == self.all.size:
            return held[:0]
        allowed = self._sizes @ (_MET * np.abs(coef) + doubt) + _MET * np.abs(self.bound)
        excess = self.matrix @ coef - self.bound
        excess[held] = 0.0
        broken = np.flatnonzero(excess > allowed)
        if not broken.size:
            return broken
        excess[broken] /= np.maximum(allowed[broken], 1e-300)
        runs = np.split(broken, np.flatnonzero(np.diff(broken) > 1) + 1)
        runs.sort(key=lambda run: -excess[run].max())
        shares = (np.arange(_ACROSS_A_RUN) + 0.5) / _ACROSS_A_RUN
        picks = [[run[excess[run].argmax()], *run[(shares * run.size).astype(np.int64)]] for run in runs]
        return np.unique(picks[: max(_COARSE, self._width)])
