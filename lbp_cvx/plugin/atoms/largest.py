"""``norm_inf(x)`` and ``max(abs(x))``, whole or along an axis."""

from lbp_cvx.plugin.atoms.base import Use, per_run, without_abs
from lbp_cvx.plugin.summands import MAX, NORM_INF, Summand, in_runs
from lbp_cvx.plugin.values import Inputs
from lbp_solvers.atoms.largest import Largest


def read(term: Summand, inputs: Inputs) -> Use | None:
    node = term.node
    if type(node) not in (NORM_INF, MAX):
        return None
    argument = in_runs(node, node.args[0] if type(node) is NORM_INF else without_abs(node.args[0]), inputs)
    width = argument.size // node.size
    return Use(Largest, argument, per_run(node.size, term.weight), width, (width,))
