"""``normNuc(X)``, which is also ``norm(X, "nuc")``."""

import cvxpy as cp

from lbp_cvx.plugin.affine import read_affine
from lbp_cvx.plugin.atoms.base import Use, per_run
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.values import Inputs
from lbp_solvers.atoms.nuclear import Nuclear

NUCLEAR = type(cp.normNuc(cp.Variable((2, 2))))


def read(term: Summand, inputs: Inputs) -> Use | None:
    if type(term.node) is not NUCLEAR or (matrix := term.node.args[0]).ndim != 2:
        return None
    return Use(Nuclear, read_affine(matrix, inputs), per_run(1, term.weight), matrix.size, matrix.shape)
