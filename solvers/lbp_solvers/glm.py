"""Small generalised linear models on explicit columns."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs import DenseDesign
from lbp_solvers.losses import Loss
from lbp_solvers.newton import minimise
from lbp_solvers.penalties import Penalty
from lbp_solvers.solution import Solution


def fit_glm(columns: Array, loss: Loss, start: Array | None = None, penalty: Penalty | None = None) -> Solution:
    """Minimise the loss over all columns, with no penalty unless one is given.

    Where no minimum exists, as under separation, the coefficients stop once the gradient has vanished.
    """
    size = columns.shape[1]
    begin = None if start is None else (np.arange(size), start)
    return minimise(DenseDesign(columns), loss, penalty or Penalty.none(size), begin)
