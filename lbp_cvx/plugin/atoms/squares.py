"""``sum_squares`` and ``quad_form``, where they are neither the loss nor a ridge."""

from lbp_cvx.plugin.atoms.base import Use, per_run
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.values import Inputs
from lbp_solvers.atoms.squares import Squares


def read(term: Summand, inputs: Inputs) -> Use | None:
    if term.kind not in ("square", "quadratic"):
        return None
    return Use(Squares, term.argument, per_run(term.argument.size, term.weight))
