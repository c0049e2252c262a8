"""What step 2 ends with: patterns, their coefficients, and the hurdles that they passed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from lbp_cvx.families.base import Response
from lbp_cvx.inference.selection import Hurdle
from lbp_cvx.terms.risk_factors import Entry
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.numbering import count_patterns

_LEVEL = 0.01  # the chance that noise pays for a pattern of one order, by Bonferroni's bound


class Found(NamedTuple):
    """``coef`` has the unpenalised columns' coefficients, and then those of the ``entries``."""

    entries: Sequence[Entry]
    coef: Array
    hurdles: Sequence[Hurdle] = ()


def n_candidates(n_factors: int, order: int, response: Response) -> float:
    """The patterns up to this order, counted once in each set of predictors that is selected apart."""
    return max(float(count_patterns(n_factors, order)), 1.0) * (response.n_predictors // response.width)


def bic_cost(response: Response) -> float:
    return response.freedom * float(np.log(max(response.total, 3.0)))


def search_cost(n_factors: int, order: int, response: Response) -> float:
    """The deviance that the best pattern up to this order would seldom gain by chance; never less than BIC's cost."""
    chance = _LEVEL / n_candidates(n_factors, order, response)
    return max(float(chdtri(response.freedom, chance)), bic_cost(response))
