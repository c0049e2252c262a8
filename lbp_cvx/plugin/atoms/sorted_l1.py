"""``dotsort(abs(x), weights)`` and ``sum_largest(abs(x), k)``."""

from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.affine import read_affine
from lbp_cvx.plugin.atoms.base import Use, without_abs
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.values import Inputs, lift
from lbp_solvers.arrays import Array
from lbp_solvers.atoms.sorted_l1 import SortedL1

_DOTSORT = type(cp.dotsort(cp.Variable(2), [1, 2]))
_SUM_LARGEST = type(cp.sum_largest(cp.Variable(2), 1))


def read(term: Summand, inputs: Inputs) -> Use | None:
    node = term.node
    if type(node) not in (_DOTSORT, _SUM_LARGEST) or node.size > 1:
        return None
    argument = read_affine(without_abs(node.args[0]), inputs)
    size = argument.size

    def falling(factor: Any, weights: Any) -> Array:
        return np.asarray(factor * np.pad(np.sort(np.ravel(weights))[::-1], (0, size - np.size(weights)))[None], float)

    if type(node) is _DOTSORT:
        weights = inputs.constant(node.args[1])
    else:
        weights = lift(lambda k: np.clip(k - np.arange(size), 0, 1), inputs.constant(cp.Constant(0) + node.k))
    return Use(SortedL1, argument, lift(falling, term.weight, weights), size, (size,))
