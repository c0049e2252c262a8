"""The Python peers. This file runs in their interpreter, which need not have lbp-cvx."""

from functools import partial
from typing import Any

import numpy as np
from harness import best_time, serve
from scipy import sparse


def _adelie(design: Any, y: Any, lambdas: Any, **options: Any) -> tuple[float, Any]:
    import adelie

    options |= {"lmda_path": lambdas, "early_exit": False, "progress_bar": False}
    seconds, state = best_time(lambda: adelie.glm.binomial(y), lambda glm: adelie.grpnet(design, glm, **options))
    return seconds, [(float(b), row.indices, row.data) for b, row in zip(state.intercepts, state.betas, strict=True)]


def adelie_dense(design: Any, y: Any, lambdas: Any, multiples: Any, **options: Any) -> tuple[float, Any]:
    return _adelie(np.asfortranarray(design), y, lambdas, penalty=multiples, max_iters=10**8, **options)


def adelie_sparse(rows: Any, starts: Any, y: Any, lambdas: Any) -> tuple[float, Any]:
    import adelie

    design = sparse.csc_matrix((np.ones(rows.size), rows, starts), shape=(y.size, starts.size - 1))
    return _adelie(adelie.matrix.sparse(design), y, lambdas)


def pygam_search(X: Any, y: Any) -> tuple[float, Any]:
    from pygam import LogisticGAM

    np.seterr(all="ignore")  # its smallest lambdas overflow on the way
    seconds, model = best_time(LogisticGAM, lambda gam: gam.gridsearch(X, y, progress=False))
    # Its probabilities can round to 1, so the log odds are summed from the terms.
    return seconds, (model.coef_[-1] + sum(model.partial_dependence(j, X) for j in range(X.shape[1])), None)


def interpret_folds(X: Any, y: Any, text: Any, folds: Any, kind: Any) -> tuple[float, Any]:
    from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor
    from sklearn.model_selection import PredefinedSplit, cross_val_predict

    options = {"outer_bags": 4, "n_jobs": 1, "feature_types": ["nominal" if flag else "auto" for flag in text]}
    model = (ExplainableBoostingRegressor if kind[0] else ExplainableBoostingClassifier)(**options)
    arguments = {"cv": PredefinedSplit(folds), "method": "predict" if kind[0] else "predict_proba"}
    seconds, mean = best_time(lambda: None, lambda _: cross_val_predict(model, X, y, **arguments))
    return seconds, mean if kind[0] else mean[:, 1]


def _slope(model_at: Any, X: Any, y: Any, weights: Any, goal: float) -> tuple[float, Any]:
    """The time at the loosest tolerance that reaches the objective ``goal``."""
    for tol in 10.0 ** -np.arange(2, 13):
        coef = np.ravel(model_at(tol).fit(X, y).coef_)
        if np.mean((y - X @ coef) ** 2) / 2 + weights @ np.sort(np.abs(coef))[::-1] <= goal:
            return best_time(lambda tol=tol: model_at(tol), lambda model: model.fit(X, y))[0], tol
    return np.inf, None


def sortedl1_slope(X: Any, y: Any, weights: Any, goal: float) -> tuple[float, Any]:
    from sortedl1 import Slope

    return _slope(lambda tol: Slope(lam=weights, alpha=1.0, fit_intercept=False, tol=tol), X, y, weights, goal)


def skglm_slope(X: Any, y: Any, weights: Any, goal: float) -> tuple[float, Any]:
    from skglm import GeneralizedLinearEstimator
    from skglm.datafits import Quadratic
    from skglm.penalties import SLOPE
    from skglm.solvers import FISTA

    def model_at(tol: float) -> Any:
        return GeneralizedLinearEstimator(Quadratic(), SLOPE(weights), FISTA(10_000, tol, opt_strategy="fixpoint"))

    return _slope(model_at, X, y, weights, goal)


def spgl1_pursuit(X: Any, y: Any, best: Any) -> tuple[float, Any]:
    """The time at the loosest tolerance that comes within a millionth of the optimum ``best``."""
    from spgl1 import spg_bp

    for tol in 10.0 ** -np.arange(2, 13):
        solve = partial(spg_bp, X, y, opt_tol=tol, bp_tol=tol)
        if np.linalg.norm(solve()[0] - best) <= 1e-6 * np.linalg.norm(best):
            return best_time(lambda solve=solve: solve, lambda solve: solve())[0], tol
    return np.inf, None


if __name__ == "__main__":
    peers = adelie_dense, adelie_sparse, pygam_search, interpret_folds, sortedl1_slope, skglm_slope, spgl1_pursuit
    serve({f.__name__: f for f in peers})
