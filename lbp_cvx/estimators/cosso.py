"""COSSO: with weights from the evidence or from a pilot, as it stands, or by the paper's algorithm."""

import pandas as pd

from lbp_cvx.estimators.base import documented
from lbp_cvx.estimators.causes import with_competing_risks
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.smooth import SmoothEstimator
from lbp_cvx.estimators.survival import Survival
from lbp_cvx.methods.base import options
from lbp_cvx.methods.cosso.procedure import COSSO
from lbp_cvx.problems.cosso import COSSOProblem


@options
class COSSOEstimator(SmoothEstimator, COSSO):
    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._summary()
        if hasattr(self, "theta_"):
            table.insert(1, "theta", self.theta_)
        return table, notes


@documented(COSSOProblem)
@options
class COSSOClassifier(Classifier, COSSOEstimator):
    """COSSO for two or more classes, or for several yes/no endpoints.

    The component selection and smoothing operator fits a smooth function for each term, under a penalty that sets
    whole terms to zero. The nonzero terms are the selected ones.

    Examples
    --------
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> model = lc.COSSOClassifier().fit(data.X, data.y)
    >>> sorted(model.p_values_.index[model.p_values_ < 0.05])
    ['x1', 'x3', 'x6', 'x8']
    """


@documented(COSSOProblem)
@options
class COSSORegressor(Regressor, COSSOEstimator):
    """COSSO for a numeric response.

    The component selection and smoothing operator fits a smooth function for each term, under a penalty that sets
    whole terms to zero. The nonzero terms are the selected ones.

    Examples
    --------
    >>> import numpy as np
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> y = np.random.default_rng(1).normal(data.logit)
    >>> model = lc.COSSORegressor().fit(data.X, y)
    >>> sorted(model.p_values_.index[model.p_values_ < 0.05])
    ['x1', 'x3', 'x6', 'x8']
    """


@documented(COSSOProblem)
@with_competing_risks
@options
class COSSOSurvival(Survival, COSSOEstimator):
    """COSSO for times to an event, by Cox's model.

    The component selection and smoothing operator fits a smooth function for each term, under a penalty that sets
    whole terms to zero. The nonzero terms are the selected ones.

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
    >>> model = lc.COSSOSurvival().fit(data.X, y)
    >>> sorted(model.p_values_.index[model.p_values_ < 0.05])
    ['x1', 'x3', 'x6', 'x8']
    """
