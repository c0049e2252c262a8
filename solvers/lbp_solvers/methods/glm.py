"""Small generalised linear models on explicit columns."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.interior import minimise_pinball
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.methods.loop import TOLERANCE, minimise
from lbp_solvers.penalties import Penalty


def fit_glm(columns: Array, loss: Loss, start: Array | None = None, penalty: Penalty | None = None) -> Solution:
    """Minimise the loss over all columns, with no penalty unless one is given.

    Where no minimum exists, as under separation, the coefficients stop once the gradient has vanished.
    """
    size = columns.shape[1]
    begin = None if start is None else (np.arange(size), start)
    design = DenseDesign(columns)
    chosen = penalty or Penalty.none(size)
    if isinstance(loss, Pinball):
        return minimise_pinball(lambda smooth, at: minimise(design, smooth, chosen, at), loss, begin, TOLERANCE, None)
    return minimise(design, loss, chosen, begin)
