"""Two to four yes/no endpoints that may depend on each other (Dai, Ding and Wahba 2013)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from lbp_cvx import checks
from lbp_cvx.families.base import Response
from lbp_cvx.families.binomial import Bernoulli
from lbp_cvx.families.softmax import SoftmaxFamily
from lbp_solvers.arrays import Array

MOST_ENDPOINTS = 4  # five would have 31 predictors
_PSEUDO_ROWS = 0.5  # Haldane's correction, for a combination that never occurs


def subsets(n_endpoints: int) -> list[tuple[int, ...]]:
    """The endpoints of each predictor: each one alone, then the pairs, and so on."""
    return [subset for size in range(1, n_endpoints + 1) for subset in combinations(range(n_endpoints), size)]


def outcomes(n_endpoints: int) -> Array:
    """Every combination of zeros and ones, in binary order with the first endpoint highest."""
    return np.asarray(np.arange(2**n_endpoints)[:, None] >> np.arange(n_endpoints)[::-1] & 1)


class MultivariateBernoulli(SoftmaxFamily):
    """``y`` becomes the product of the endpoints in each of `subsets`.

    With the other endpoints at zero, one endpoint's predictor is its log odds, and a pair's is its log odds ratio.
    """

    name = "multivariate_bernoulli"
    fixes_variance = True
    selects_together = False

    def __init__(self, endpoints: Sequence[str] = ()) -> None:
        self._endpoints = endpoints  # their names, for warnings

    def cells(self, n_predictors: int) -> Array:
        every = outcomes(n_predictors.bit_length())
        return np.column_stack([every[:, subset].prod(axis=1) for subset in subsets(every.shape[1])]).astype(float)

    def read(self, y: Any, weights: Array, offset: Array | None) -> Response:
        table = np.asarray(y)
        if table.ndim != 2 or not 2 <= table.shape[1] <= MOST_ENDPOINTS:
            raise ValueError(
                f"y must have 2 to {MOST_ENDPOINTS} columns of yes/no endpoints, but it has shape {table.shape}. "
                "Fit further endpoints apart."
            )
        codes = np.zeros(weights.size, dtype=np.int64)
        size = 2 ** table.shape[1]
        for column in table.T:
            values = checks.numbers("y", column, weights.size)
            Bernoulli().check(values[weights > 0])
            codes = 2 * codes + (values == 1)
        shares = self._completed(np.eye(size)[codes], weights, "No row of y")
        return self._response(shares, weights, offset, size - 1)

    def part(self, response: Response, rows: Array) -> Response:
        weights = response.weights * rows
        shares = self._completed(self.shares(response.y), weights, "In one part of the rows, none")
        return replace(response, y=shares @ self.cells(response.n_predictors), weights=weights)

    def _completed(self, shares: Array, weights: Array, message_start: str) -> Array:
        """Each row's shares of the combinations, with half a row, spread over all, for any that never occurs."""
        if not (empty := weights @ shares == 0).any():
            return shares
        every = outcomes(empty.size.bit_length() - 1)
        names = self._endpoints or tuple(f"y{k}" for k in range(every.shape[1]))
        warnings.warn(
            f"{message_start} has the combination {checks.listing(map(tuple, every[empty].tolist()))} of the endpoints "
            f"{checks.listing(names)}, so a log odds ratio would be infinite. Each is given half a row. "
            "If one endpoint implies or excludes another, fit their combinations as classes instead.",
            stacklevel=6,
        )
        extra = _PSEUDO_ROWS * empty / weights.sum()
        return np.asarray((shares + extra) / (1 + extra.sum()))
