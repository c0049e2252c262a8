"""What step 2 ends with: patterns, their coefficients, and the hurdles that they passed."""

from collections.abc import Sequence
from typing import NamedTuple

from lbp_cvx.families.base import Response
from lbp_cvx.inference.selection import Hurdle
from lbp_cvx.terms.risk_factors import Entry
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.numbering import count_patterns


class Found(NamedTuple):
    """``coef`` has the unpenalised columns' coefficients, and then those of the ``entries``."""

    entries: Sequence[Entry]
    coef: Array
    hurdles: Sequence[Hurdle] = ()


def n_candidates(n_factors: int, order: int, response: Response) -> float:
    """The patterns up to this order, counted once in each set of predictors that is selected apart."""
    return max(float(count_patterns(n_factors, order)), 1.0) * (response.n_predictors // response.width)
