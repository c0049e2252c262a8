"""What the LBP and COSSO estimators share: smooth terms, their effects and their bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.layout import LayoutOptions
from lbp_cvx.estimators.base import Estimator, options
from lbp_cvx.estimators.curves import centred_curve, curve_grid
from lbp_cvx.estimators.fitted import Results, fitted_of, measure
from lbp_cvx.estimators.training import Training
from lbp_cvx.seeds import stream
from lbp_cvx.selection.resampling import Resampler
from lbp_cvx.tuning.fit import Fit
from lbp_cvx.tuning.parallel import progress
from lbp_cvx.tuning.tune import Tuning
from lbp_cvx.types import Basis, Interactions, Kernels, Norm, Scaling, TableLike
from lbp_solvers.arrays import one_blas_thread


@dataclass(frozen=True, kw_only=True)
class SmoothResults(Results):
    """``resample(n, seed)`` gives the function again for ``n`` responses drawn from it."""

    resample: Callable[[int, int], list[Function]]
    theta_: pd.Series | None = None


@options
class SmoothEstimator(Estimator):
    """Further parameters of the LBP and COSSO estimators.

    Parameters
    ----------
    interactions, basis, kernel, scaling
        As in `LBPProblem`.
    norm : "l1" or "l2"
        The norm that measures importance.
    """

    interactions: Interactions = False
    basis: Basis = "random"
    kernel: Kernels = "spline"
    scaling: Scaling = "robust"
    norm: Norm = "l1"

    def _layout_options(self, data: Training, seed: int, n_basis: int) -> LayoutOptions:
        basis: Any = self.basis
        if not isinstance(basis, str) and not data.rows.all():
            if not np.isin(basis, np.flatnonzero(data.rows)).all():
                raise ValueError("basis names rows that have missing values or zero weight. Choose other rows.")
            basis = np.searchsorted(np.flatnonzero(data.rows), basis)
        return LayoutOptions(
            interactions=self.interactions,
            n_basis=n_basis,
            basis=basis,
            kernel=self.kernel,
            scaling=self.scaling,
            random_state=seed,
        )

    def _untested(self, data: Training, seed: int) -> SmoothResults:
        """The results without any test."""
        raise NotImplementedError

    def _results(
        self,
        data: Training,
        function: Function,
        terms: dict[str, list[int]],
        lambdas: dict[str, float],
        scores: pd.DataFrame,
        resample: Callable[[int, int], list[Function]],
    ) -> SmoothResults:
        """With the nonzero terms as the selected ones."""
        norm = checks.one_of("norm", self.norm, get_args(Norm))
        function, sizes = measure(function, list(terms), data.table.values, data.response.weights, norm)
        return SmoothResults(
            function=function,
            terms=terms,
            importances_=sizes,
            selected_=sizes.index[sizes > 0].tolist(),
            lambdas_=lambdas,
            scores_=scores,
            resample=resample,
        )

    def _results_of(self, tuning: Tuning, data: Training) -> SmoothResults:
        scores, fit, slices = tuning

        def resample(n_samples: int, seed: int) -> list[Function]:
            streams = [stream(seed, "bands", k) for k in range(n_samples)]
            with progress("bands", self.verbose, n_samples) as bar:
                return Resampler(slices, fit, self.n_jobs).run(fit.f, (fit.index, fit.coef), streams, Fit.function, bar)

        terms = fit.model.columns.take(np.arange(fit.model.columns.size)).variables
        return self._results(data, fit.function(), terms, dict(fit.lambdas), scores, resample)

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table = self.importances_.to_frame()
        return table.assign(selected=table.index.isin(self.selected_)), []

    def _again(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[SmoothResults, Training]:
        """The tuned fit, made again from the training data, which a fitted model does not keep."""
        model, data = fitted_of(self), self._read_training(X, y, sample_weight, offset)
        with one_blas_thread():
            tuned = self._untested(data, model.facts.seed)
        old, new = self.importances_, tuned.importances_
        if tuned.terms != model.terms or not np.allclose(new[old.index], old, rtol=0, atol=1e-3 * old.max()):
            raise ValueError("This needs the data, weights, offset and parameters of the fit; these give another fit.")
        return tuned, data

    def effects(
        self,
        X: TableLike | None = None,
        y: ArrayLike | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        level: float = 0.9,
        n_samples: int = 200,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Each main effect over its variable's training range, on the scale of the linear predictor.

        Parameters
        ----------
        X, y, sample_weight, offset : optional
            The arguments of ``fit``. With them, each table gains a pointwise band from a parametric
            bootstrap at the chosen lambdas. It allows for only part of the bias of smoothing.
        terms : list of str, optional
            By default the selected main effects.
        level : float
        n_samples : int

        Returns
        -------
        dict from term to DataFrame
            Indexed by the variable's values, with ``effect`` and, given the data, ``lower`` and ``upper``.
        """
        model = fitted_of(self)
        if terms is None:
            terms = [term for term in self.selected_ if len(model.terms[term]) == 1]
        grids = {term: curve_grid(model, term) for term in ([terms] if isinstance(terms, str) else terms)}
        tables = {
            term: pd.DataFrame({"effect": model.function.component(term, values)[:, 0]}, index)
            for term, (index, values) in grids.items()
        }
        if y is None or not tables:
            return tables
        tails = [(1 - checks.positive("level", level, below=1.0)) / 2, (1 + level) / 2]
        tuned, data = self._again(X, y, sample_weight, offset)
        with one_blas_thread():
            functions = tuned.resample(checks.whole_number("n_samples", n_samples, 2), model.facts.seed)
        for term, table in tables.items():
            curve = partial(centred_curve, term, grids[term][1], data.table.values, data.response.weights)
            curves = np.array([curve(function) for function in functions])
            # Refits fall short of the fit as the fit falls short of the truth, so the band reaches out by that much.
            shortfall = table["effect"] - curves.mean(axis=0)
            low, high = np.quantile(curves - curves.mean(axis=0), tails, axis=0)
            table["lower"] = table["effect"] + shortfall.clip(upper=0) - high.clip(0)
            table["upper"] = table["effect"] + shortfall.clip(lower=0) - low.clip(None, 0)
        return tables
