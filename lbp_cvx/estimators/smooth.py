"""What the LBP and COSSO estimators share: smooth terms, their effects and their bands."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.dictionaries.pieces import Dictionary
from lbp_cvx.estimators.base import Estimator, options, ranked
from lbp_cvx.estimators.curves import centred_curve, curve_grid
from lbp_cvx.estimators.fitted import measure
from lbp_cvx.estimators.training import Training
from lbp_cvx.seeds import stream
from lbp_cvx.selection.importance import NORMS
from lbp_cvx.selection.resampling import Resampler
from lbp_cvx.tuning.parallel import progress
from lbp_cvx.tuning.slices import Fit, Slices
from lbp_solvers.arrays import one_blas_thread


@dataclass(frozen=True)
class Tuned:
    """A tuned fit. ``resample(n, seed)`` gives its function again for ``n`` responses drawn from it."""

    function: Dictionary
    intercept: float
    terms: dict[str, list[int]]
    results: dict[str, Any]
    resample: Callable[[int, int], list[Dictionary]]
    slices: Slices | None = None
    fit: Fit | None = None


def function_of(fit: Fit) -> Dictionary:
    index, coef = fit.labelled()
    return fit.problem._sampled.take(index).combine(coef)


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

    interactions: Any = False
    basis: Any = "random"
    kernel: Any = "spline"
    scaling: str = "robust"
    norm: str = "l1"

    def _tuned(self, data: Training, seed: int) -> Tuned:
        raise NotImplementedError

    def _layout_options(self, data: Training, seed: int) -> dict[str, Any]:
        basis = self.basis
        if not isinstance(basis, str) and not data.rows.all():
            if not np.isin(basis, np.flatnonzero(data.rows)).all():
                raise ValueError("basis names rows that have missing values or zero weight. Choose other rows.")
            basis = np.searchsorted(np.flatnonzero(data.rows), basis)
        shared = {"interactions": self.interactions, "kernel": self.kernel, "scaling": self.scaling}
        return shared | {"basis": basis, "random_state": seed}

    def _from_slices(self, slices: Slices, scores: pd.DataFrame, fit: Fit) -> Tuned:
        problem = slices.problem
        lambdas = {name: float(problem.lambdas[name].value) for name in problem._tunable}

        def resample(n_samples: int, seed: int) -> list[Dictionary]:
            streams = [stream(seed, "bands", k) for k in range(n_samples)]
            with progress("bands", self.verbose, n_samples) as bar:
                return Resampler(slices, fit, self.n_jobs).run(fit.f, (fit.index, fit.coef), streams, function_of, bar)

        terms = problem._sampled.take(np.arange(problem._sampled.size)).variables
        intercept = float(fit.coef[fit.index == 0].sum())
        return Tuned(
            function_of(fit), intercept, terms, {"lambdas_": lambdas, "scores_": scores}, resample, slices, fit
        )

    def _results(self, tuned: Tuned, data: Training) -> dict[str, Any]:
        """The fitted attributes, with the nonzero terms as the selected ones."""
        model, norms = measure(
            tuned.function,
            tuned.intercept,
            tuned.terms,
            data.table.values,
            data.weights,
            named=data.table.labels is not None,
            norm=checks.one_of("norm", self.norm, NORMS),
        )
        importances = ranked(norms)
        selected = importances.index[importances > 0].tolist()
        return tuned.results | {"_model": model, "importances_": importances, "selected_": selected}

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table = self.importances_.to_frame()
        return table.assign(selected=table.index.isin(self.selected_)), []

    def _again(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Tuned, Training]:
        """The tuned fit, made again from the training data, which a fitted model does not keep."""
        model, data = self._fitted, self._read_training(X, y, sample_weight, offset)
        with one_blas_thread():
            tuned = self._tuned(data, self._facts["seed"])
        old, new = self.importances_, self._results(tuned, data)["importances_"]
        if tuned.terms != model.terms or not np.allclose(new[old.index], old, rtol=0, atol=1e-3 * old.max()):
            raise ValueError("This needs the data, weights, offset and parameters of the fit; these give another fit.")
        return tuned, data

    def effects(
        self,
        X: Any = None,
        y: Any = None,
        *,
        terms: Any = None,
        level: float = 0.9,
        n_samples: int = 200,
        sample_weight: Any = None,
        offset: Any = None,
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
        model = self._fitted
        if terms is None:
            terms = [term for term in self.selected_ if len(model.terms[term]) == 1]
        grids = {term: curve_grid(model, term) for term in ([terms] if isinstance(terms, str) else terms)}
        tables = {
            term: pd.DataFrame({"effect": model.component(term, values)}, index)
            for term, (index, values) in grids.items()
        }
        if y is None or not tables:
            return tables
        tails = [(1 - checks.positive("level", level, below=1.0)) / 2, (1 + level) / 2]
        tuned, data = self._again(X, y, sample_weight, offset)
        with one_blas_thread():
            functions = tuned.resample(checks.whole_number("n_samples", n_samples, 2), self._facts["seed"])
        for term, table in tables.items():
            curve = partial(centred_curve, term, grids[term][1], data.table.values, data.weights)
            curves = np.array([curve(function) for function in functions])
            # Refits fall short of the fit as the fit falls short of the truth, so the band reaches out by that much.
            shortfall = table["effect"] - curves.mean(axis=0)
            low, high = np.quantile(curves - curves.mean(axis=0), tails, axis=0)
            table["lower"] = table["effect"] + shortfall.clip(upper=0) - high.clip(0)
            table["upper"] = table["effect"] + shortfall.clip(lower=0) - low.clip(None, 0)
        return tables
