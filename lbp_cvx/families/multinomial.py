"""One of several classes, with a predictor for each, so that no class is a reference."""

from typing import Any

import numpy as np

from lbp_cvx import checks
from lbp_cvx.families.base import Response
from lbp_cvx.families.labels import classes_of, one_column
from lbp_cvx.families.softmax import SoftmaxFamily
from lbp_solvers.arrays import Array


class Multinomial(SoftmaxFamily):
    """``y`` becomes a column of zeros and ones for each class, in sorted order."""

    name = "multinomial"
    fixes_variance = True

    def cells(self, n_predictors: int) -> Array:
        return np.eye(n_predictors)

    def identified(self, table: Array) -> Array:
        """What is added to every class changes no probability, so each is reported against the mean of all."""
        return np.asarray(table - table.mean(axis=-1, keepdims=True))

    def read(self, y: Any, weights: Array, offset: Array | None) -> Response:
        classes, codes = classes_of(one_column(y, weights.size))
        few = (np.bincount(codes, weights > 0) < 2) & (np.bincount(codes, weights) < 2)
        if few.any():
            raise ValueError(
                f"y has only one row, or none with weight, of class {checks.listing(classes[few].tolist())}, which is "
                "too few to fit. Merge such a class with another or drop it. If y is continuous, use the regressor."
            )
        return self._response(np.eye(classes.size)[codes], weights, offset, classes.size)
