"""Likelihood basis pursuit: fit, tune by GACV, rank by norm, and select by the bootstrap test."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.estimators.base import documented, options
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.smooth import SmoothEstimator, SmoothResults
from lbp_cvx.estimators.training import Training
from lbp_cvx.problems.lbp import lbp_model
from lbp_cvx.selection.bootstrap import bootstrap_test
from lbp_cvx.tuning.tune import Tuning

Statistic: TypeAlias = Literal["largest", "same"]


@dataclass(frozen=True, kw_only=True)
class LBPResults(SmoothResults):
    p_values_: pd.Series
    threshold_: float
    null_norms_: pd.DataFrame


@options
class LBPEstimator(SmoothEstimator):
    """Further parameters and results of the LBP estimators.

    Parameters
    ----------
    n_basis, terms
        As in `LBPProblem`.
    n_bootstrap : int
        Samples in each step of the test. With 0 there is no test, and the nonzero terms are selected.
    level : float
        The significance level of the test.
    statistic : "largest" or "same"
        What a term's norm is compared with in the bootstrap fits: the largest remaining norm, or, as in the
        paper, its own. The second selects noise far more often than ``level``.

    Attributes
    ----------
    p_values_ : Series
        NaN without a test.
    threshold_ : float
        The norm of the last selected term; infinite if none is selected.
    null_norms_ : DataFrame
        The bootstrap norms that each tested term was compared with, one column a term.
    """

    n_basis: int = 50
    terms: ArrayLike | None = None
    n_bootstrap: int = 50
    level: float = 0.05
    statistic: Statistic = "largest"

    def _tuning(self, data: Training, seed: int) -> Tuning:
        layout = self._layout_options(data, seed, self.n_basis)
        return self._tune(
            lbp_model(data.table, data.response, layout, self.terms, self.penalty, self.constraints), data, seed
        )

    def _untested(self, data: Training, seed: int) -> SmoothResults:
        return self._results_of(self._tuning(data, seed), data)

    def _fit(self, data: Training, seed: int) -> LBPResults:
        n_samples = checks.whole_number("n_bootstrap", self.n_bootstrap, 0)
        checks.one_of("statistic", self.statistic, get_args(Statistic))
        if n_samples and 1 / (n_samples + 1) > checks.positive("level", self.level, below=1.0):
            raise ValueError(
                f"With n_bootstrap={n_samples} no p-value can reach level={self.level}. "
                f"Use at least {int(np.ceil(1 / self.level - 1))} samples, or 0 to skip the test."
            )
        tuned = self._tuning(data, seed)
        results = self._results_of(tuned, data)
        importances, selected, names = (
            results.importances_,
            results.selected_,
            np.array(list(results.terms), dtype=object),
        )
        p_values, null_norms = pd.Series(np.nan, importances.index), pd.DataFrame()
        if n_samples:
            test = bootstrap_test(
                tuned.slices,
                tuned.fit,
                importances[names].to_numpy(),
                n_samples=n_samples,
                level=self.level,
                statistic=self.statistic,
                norm=self.norm,
                seed=seed,
                n_jobs=self.n_jobs,
                verbose=self.verbose,
            )
            p_values = pd.Series(test.p_values, list(names))[importances.index]
            null_norms = pd.DataFrame(test.null_norms.T, columns=list(names[test.order[: len(test.null_norms)]]))
            selected = names[test.order[: test.n_selected]].tolist()
        return LBPResults(
            **vars(replace(results, selected_=selected)),
            p_values_=p_values.rename("p_value"),
            threshold_=float(importances[selected[-1]]) if selected else np.inf,
            null_norms_=null_norms,
        )

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._summary()
        if self.p_values_.notna().any():
            table.insert(1, "p_value", self.p_values_)
        return table, notes


@documented
@options
class LBPClassifier(Classifier, LBPEstimator):
    """Likelihood basis pursuit for a response with two classes."""


@documented
@options
class LBPRegressor(Regressor, LBPEstimator):
    """Likelihood basis pursuit for a numeric response."""
