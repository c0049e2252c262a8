"""Likelihood basis pursuit: fit, tune by GACV, rank by norm, and select by a test."""

import numpy as np

from lbp_cvx.estimators.base import documented
from lbp_cvx.estimators.causes import with_competing_risks
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.smooth import SmoothEstimator
from lbp_cvx.estimators.survival import Survival
from lbp_cvx.methods.base import options
from lbp_cvx.methods.lbp.procedure import LBP
from lbp_cvx.problems.lbp import LBPProblem


@options
class LBPEstimator(SmoothEstimator, LBP):
    def _least_p(self) -> float:
        floor = 1 / (len(self.null_norms_) + 1)
        return floor if floor < 1 and np.isclose(self.p_values_, floor).any() else super()._least_p()


@documented(LBPProblem)
@options
class LBPClassifier(Classifier, LBPEstimator):
    """Likelihood basis pursuit for two or more classes, or for several yes/no endpoints.

    Each term is a sum of splines under an l1 penalty, and a test selects the terms. Predictions use every nonzero
    term, selected or not.

    Examples
    --------
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> model = lc.LBPClassifier().fit(data.X, data.y)
    >>> sorted(model.selected_)
    ['x1', 'x3', 'x6', 'x8']
    """


@documented(LBPProblem)
@options
class LBPRegressor(Regressor, LBPEstimator):
    """Likelihood basis pursuit for a numeric response.

    Each term is a sum of splines under an l1 penalty, and a test selects the terms. Predictions use every nonzero
    term, selected or not.

    Examples
    --------
    >>> import numpy as np
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> y = np.random.default_rng(1).normal(data.logit)
    >>> model = lc.LBPRegressor().fit(data.X, y)
    >>> sorted(model.selected_)
    ['x1', 'x3', 'x6', 'x8']
    """


@documented(LBPProblem)
@with_competing_risks
@options
class LBPSurvival(Survival, LBPEstimator):
    """Likelihood basis pursuit for times to an event, by Cox's model.

    Each term is a sum of splines under an l1 penalty, and a test selects the terms. Predictions use every nonzero
    term, selected or not.

    ``y`` is a frame with ``time`` and ``event``, or scikit-survival's structured array. It may also have ``entry``,
    after which a row is at risk, and ``strata``, each with a baseline of its own. For competing risks, code
    ``event`` as 0 for censored and 1, 2, ... for the causes.

    Examples
    --------
    >>> import numpy as np
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> time = np.random.default_rng(1).exponential(np.exp(-data.logit))
    >>> y = {"time": time.clip(max=5), "event": time < 5}
    >>> model = lc.LBPSurvival().fit(data.X, y)
    >>> sorted(model.selected_)
    ['x1', 'x3', 'x6', 'x8']
    """
