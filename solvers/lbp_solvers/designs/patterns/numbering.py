"""Numbers the patterns: by order, and within an order lexicographically."""

from math import comb

import numpy as np

from lbp_solvers.arrays import Array


def count_patterns(n_factors: int, max_order: int) -> int:
    return sum(comb(n_factors, order) for order in range(1, min(max_order, n_factors) + 1))


class Numbering:
    """A pattern is a row of ``max_order`` rising factor numbers, padded with ``n_factors``."""

    def __init__(self, n_factors: int, max_order: int) -> None:
        self.n_factors = n_factors
        self.max_order = max_order
        self._choose = np.array(
            [[comb(m, k) for m in range(n_factors + 1)] for k in range(max_order + 1)], dtype=np.int64
        )
        self.edges = np.cumsum([0, *self._choose[1:, -1]])
        """Patterns of order ``k`` have the numbers from ``edges[k - 1]`` up to ``edges[k]``."""

    def numbers(self, patterns: Array) -> Array:
        used = patterns < self.n_factors
        orders = used.sum(axis=1)
        left = np.where(used, orders[:, None] - np.arange(self.max_order), 0)
        later = self._choose[left, np.where(used, self.n_factors - 1 - patterns, 0)]
        return np.asarray(self.edges[orders] - 1 - (later * used).sum(axis=1))

    def patterns(self, numbers: Array) -> Array:
        patterns = np.full((numbers.size, self.max_order), self.n_factors)
        orders = np.searchsorted(self.edges, numbers, side="right")
        later = self.edges[orders] - 1 - numbers
        for left in range(self.max_order, 0, -1):
            rows = np.flatnonzero(orders >= left)
            after = np.searchsorted(self._choose[left], later[rows], side="right") - 1
            patterns[rows, orders[rows] - left] = self.n_factors - 1 - after
            later[rows] -= self._choose[left, after]
        return patterns
