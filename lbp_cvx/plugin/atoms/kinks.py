"""``norm1``, ``abs``, ``tv`` of a vector, ``pos`` and ``neg``."""

from lbp_cvx.plugin.atoms.base import Use, per_run
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.values import Inputs, is_exactly
from lbp_solvers.atoms.kinks import Kinks


def read(term: Summand, inputs: Inputs) -> Use | None:
    if term.kind == "abs":
        return Use(Kinks, term.argument, per_run(term.argument.size, term.weight, term.weight))
    if term.rest is not None and not term.rest.parts and is_exactly(term.rest.offset, 0.0):
        return Use(Kinks, term.argument, per_run(term.argument.size, term.weight, 0.0))
    return None
