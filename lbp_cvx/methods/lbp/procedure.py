"""Likelihood basis pursuit: tune the lambdas (Section 3), rank the terms, and test them (Section 4)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.data.training import Training
from lbp_cvx.families.base import Response
from lbp_cvx.methods.base import options
from lbp_cvx.methods.endpoints import tested_by_predictor
from lbp_cvx.methods.lbp.bootstrap import bootstrap_test
from lbp_cvx.methods.smooth import Estimate, SmoothMethod, SmoothResults
from lbp_cvx.problems.lbp import LBPProblem, lbp_model
from lbp_cvx.problems.spellings import ignores_coding
from lbp_cvx.terms.base import TermKey
from lbp_cvx.terms.choices import N_BASIS, sizes_of
from lbp_cvx.tuning.evidence.mode import BlockFit
from lbp_cvx.tuning.evidence.tuner import evidence_fit
from lbp_cvx.tuning.tune import Tuning
from lbp_cvx.types import Sizes

_AS_GOOD = 10.0  # of AIC: the customary end of the models that have any support

Statistic: TypeAlias = Literal["auto", "score", "largest", "same"]


@dataclass(frozen=True, kw_only=True)
class LBPResults(SmoothResults):
    threshold_: float
    null_norms_: pd.DataFrame


class _Test(NamedTuple):
    """What a test of the terms found. ``null_norms`` is empty unless it drew bootstrap samples."""

    p_values: pd.Series
    selected: list[str]
    null_norms: pd.DataFrame


@options
class LBP(SmoothMethod):
    """Further parameters and results of the LBP estimators.

    Parameters
    ----------
    n_bootstrap : int
        Samples in each step of a bootstrap test. With 0 there is no test at all, and the nonzero terms are selected.
    level : float
        The significance level of the test.
    statistic : "auto", "score", "largest" or "same"
        ``"score"`` weighs each term's score against its own noise, and does not trust the family's variance.
        The other two are the sequential bootstrap, which does. They compare a term's norm with the largest remaining
        norm or, as in the paper, with its own; that selects noise far more often than ``level``.
        ``"auto"`` is ``"score"``, or ``"largest"`` with a loss of your own that is not smooth.

    Attributes
    ----------
    threshold_ : float
        The norm of the last selected term; infinite if none is selected. It is no critical value.
    null_norms_ : DataFrame
        The norms under the null that each tested term was compared with, one column a term. They come from the
        bootstrap; the score test draws none, and leaves this empty.
    """

    n_basis: Sizes = N_BASIS
    terms: ArrayLike | None = None
    n_bootstrap: int = 50
    level: float = 0.05
    statistic: Statistic = "auto"

    _problem = LBPProblem

    def _estimate(self, data: Training, seed: int) -> Estimate:
        evidence, data = self._find_evidence(data, seed, terms=self.terms, **sizes_of(self.n_basis, N_BASIS))
        declare = partial(lbp_model, evidence.layout, data.response, self.penalty, self.constraints)
        model = declare(every_level=True)
        if not ignores_coding(model):  # the user's penalty or constraints count on the paper's columns
            model = declare(every_level=False)
        return self._by_search(model, data, seed, evidence)

    def _reference(self, estimate: Estimate) -> BlockFit | None:
        """The evidence's fit among LBP's nonzero terms, unless its fit among all terms is much better.

        The two may have chosen different ones of some near copies, and the test should speak of LBP's.
        """
        layout, candidates, best, significant = estimate.evidence
        nonzero = estimate.results.function.centres

        def is_nonzero(term: TermKey) -> bool:
            return layout.name(term) in nonzero

        if candidates is None or best is None or all(is_nonzero(block.term) for block in best.penalised):
            return best
        restricted = evidence_fit(candidates, best.response, self.verbose, admits=is_nonzero, significant=significant)
        extra_deviance = 2 * (best.response.at(restricted.f).value - best.point.value) / best.dispersion
        extra_aic = extra_deviance + 2 * (restricted.df - best.df)
        return restricted if extra_aic < _AS_GOOD else best

    def _chosen_statistic(self, response: Response) -> str | None:
        """``statistic`` with "auto" decided, or None for no test. Raises ValueError if the test cannot work."""
        statistic = checks.one_of("statistic", self.statistic, get_args(Statistic))
        n_samples = checks.whole_number("n_bootstrap", self.n_bootstrap, 0)
        if not n_samples:
            return None
        level = checks.positive("level", self.level, below=1.0)
        if response.family.has_curvature and statistic in ("auto", "score"):
            return "score"
        if statistic == "score":
            raise ValueError("statistic='score' needs a smooth loss. Use 'largest'.")
        if response.groups is not None or response.sampled:
            raise ValueError(
                "The bootstrap test allows for neither groups nor sampling weights. Use statistic='score' with a "
                "smooth loss, or n_bootstrap=0."
            )
        if 1 / (n_samples + 1) > level:
            raise ValueError(
                f"With n_bootstrap={n_samples} no p-value can reach level={level}. "
                f"Use at least {int(np.ceil(1 / level - 1))} samples, or 0 to skip the test."
            )
        return "largest" if statistic == "auto" else statistic

    def _fit(self, data: Training, seed: int) -> LBPResults:
        return self._fit_to_select(data, seed)

    def _fit_to_select(self, data: Training, seed: int) -> LBPResults:
        statistic = self._chosen_statistic(data.response)
        estimate = self._estimate(data, seed)
        results = self._with_inference(estimate, data)
        sizes = results.importances_
        layout = estimate.evidence.layout
        adjusted = [layout.name(term) for term in layout.adjusted]
        if statistic is None:
            test = _Test(sizes * np.nan, results.selected_, pd.DataFrame())
        elif statistic == "score":
            test = self._score_test(cast(pd.Series, results.p_values_).drop(adjusted))
        else:
            test = self._bootstrap_test(cast(Tuning, estimate.tuning), sizes.drop(adjusted), statistic, seed)
        return self._with_random_effects(self._with_test(results, test, adjusted, statistic), estimate)

    def _with_test(self, results: SmoothResults, test: _Test, adjusted: list[str], statistic: str | None) -> LBPResults:
        """The results in which the test's terms and the adjusted columns are the selected ones."""
        sizes = results.importances_
        selected = sizes.index[sizes.index.isin([*test.selected, *adjusted])].tolist()
        by_predictor = results.by_predictor_
        if by_predictor is not None:
            by_predictor = tested_by_predictor(by_predictor, selected, self.level if statistic else None)
        p_values = test.p_values.reindex(sizes.index).rename("p_value")
        p_values[adjusted] = cast(pd.Series, results.p_values_)[adjusted]
        results = replace(results, selected_=selected, p_values_=p_values, by_predictor_=by_predictor)
        threshold = float(sizes[test.selected].min()) if test.selected else np.inf
        return LBPResults(**vars(results), threshold_=threshold, null_norms_=test.null_norms)

    def _score_test(self, p_values: pd.Series) -> _Test:
        return _Test(p_values, p_values.index[p_values <= self.level].tolist(), pd.DataFrame())

    def _bootstrap_test(self, tuning: Tuning, sizes: pd.Series, statistic: str, seed: int) -> _Test:
        columns = tuning.fit.model.columns
        names = np.array(list(columns.terms), dtype=object)
        test = bootstrap_test(
            tuning.slices,
            tuning.fit,
            sizes.reindex(names, fill_value=0.0).to_numpy(),
            kept=np.flatnonzero(np.isin(names, list(columns.free.terms))),
            n_samples=self.n_bootstrap,
            level=self.level,
            statistic=statistic,
            norm=self.norm,
            seed=seed,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        ranked = names[test.order].tolist()
        null_norms = pd.DataFrame(test.null_norms.T, columns=ranked[: len(test.null_norms)])
        p_values = pd.Series(test.p_values, list(names)).reindex(sizes.index)
        return _Test(p_values, ranked[: test.n_selected], null_norms)
