"""``norm2``, whole or along an axis, and ``tv`` of a matrix."""

from lbp_cvx.plugin.atoms.base import Use, per_run
from lbp_cvx.plugin.blocks import shortened
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.values import Inputs
from lbp_solvers.atoms.euclidean import Euclidean


def read(term: Summand, inputs: Inputs) -> Use | None:
    if term.kind != "norm":
        return None
    count = term.argument.size // term.width
    argument = shortened(term.argument) if count == 1 else term.argument
    return Use(Euclidean, argument, per_run(count, term.weight), argument.size // count)
