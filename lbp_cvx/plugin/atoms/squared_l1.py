"""The square, or the sum of squares, of ``norm1(x)`` or ``sum(abs(x))``, whole or along an axis."""

from lbp_cvx.plugin.affine import SUM
from lbp_cvx.plugin.atoms.base import Use, per_run, without_abs
from lbp_cvx.plugin.summands import NORM1, Summand, in_runs, squared
from lbp_cvx.plugin.values import Inputs
from lbp_solvers.atoms.squared_l1 import SquaredL1


def read(term: Summand, inputs: Inputs) -> Use | None:
    node, weight = squared(term.node, term.weight, inputs)
    if type(node) not in (NORM1, SUM):
        return None
    argument = in_runs(node, node.args[0] if type(node) is NORM1 else without_abs(node.args[0]), inputs)
    width = argument.size // node.size
    return Use(SquaredL1, argument, per_run(node.size, weight), width, (width,))
