"""Our contenders, all through the public interface. Each returns its time and its answer.

A small problem is solved before each timing, so that loading the compiled loops is not counted.
"""

import time
from math import comb
from typing import Any

import joblib
import numpy as np
import pandas as pd
from harness import best_time, serve
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import lbp_cvx as lc

CUSTOM: dict[str, dict[str, Any]] = {
    "l1": {},
    "sparse group": {"penalty": lc.penalties.sparse_group},
    "monotone": {"constraints": lc.penalties.monotone("x3")},
}
LAMBDAS = {"pi": 2**-8, "s": 2**-15, "l1": 2**-16, "group": 2**-13}


def simulation_1(n: int = 1000, **options: Any) -> Any:
    data = lc.datasets.lbp_simulation(1, n=n, random_state=0)
    problem = lc.LBPProblem(data.X, data.y, **options)
    for name, parameter in problem.lambdas.items():
        parameter.value = LAMBDAS.get(name, 1.0)
    return problem


def one_slice(case: str, solver: str, n: int = 1000, warm: bool = False) -> tuple[float, Any]:
    """A cold slice is a new problem's first solve. A warm one follows a slice at twice the lambdas."""
    simulation_1(50, n_basis=3, **CUSTOM[case]).solve(solver=solver)

    def prepare() -> Any:
        problem = simulation_1(n, **CUSTOM[case])
        for factor in (2, 0.5) if warm else ():
            for parameter in problem.lambdas.values():
                parameter.value *= factor
            if factor == 2:  # a conic solver keeps only its compilation
                problem.solve() if solver == "lbp" else problem.get_problem_data(solver)
        return problem

    return best_time(prepare, lambda problem: problem.solve(solver=solver), 1.0)


def grid() -> tuple[float, Any]:
    simulation_1(50).solve()
    return best_time(simulation_1, lambda problem: len(lc.tune(problem, grid=2.0 ** np.arange(-20, 0))))


def walk(problem: Any, lambdas: Any, multiples: dict[str, float]) -> list[Any]:
    """Each slice's intercept, nonzero positions and nonzero coefficients."""
    fits = []
    for value in lambdas:
        for name, parameter in problem.lambdas.items():
            parameter.value = value * multiples.get(name, 1.0)
        problem.solve()
        coef = problem.coef.value
        fits.append((float(problem.intercept.value), index := np.flatnonzero(coef != 0), coef[index]))
    return fits


def path(lambdas: Any, interactions: bool) -> tuple[float, Any]:
    simulation_1(50).solve()
    return best_time(
        lambda: simulation_1(interactions=interactions), lambda p: walk(p, lambdas, {"pi": 128, "pipi": 128})
    )


def pattern_path(X: Any, y: Any, lambdas: Any) -> tuple[float, Any]:
    walk(lc.LPSProblem(X[:, :9], y, lazy=True), lambdas, {})
    return best_time(lambda: None, lambda _: walk(lc.LPSProblem(X, y, n_jobs=1), lambdas, {}))


def fit(X: Any, y: Any, estimator: str, **options: Any) -> tuple[float, Any]:
    """A whole fit: its linear predictor on the first 1,000 rows, and its selected terms."""
    model = getattr(lc, estimator)(verbose=False, **options)
    model.fit(X[:300, :20], y[:300])
    seconds, _ = best_time(lambda: None, lambda _: model.fit(X, y))
    return seconds, (model.decision_function(X[:1000]), model.selected_)


def held_out(X: Any, y: Any, text: Any, folds: Any, kind: Any, interactions: bool) -> tuple[float, Any]:
    """Each row's mean from the fit to the other folds."""
    family = ("bernoulli", "gaussian", "poisson")[kind[0]]
    model = lc.COSSORegressor(family=family, interactions=interactions, categorical=np.flatnonzero(text), verbose=False)
    model.fit(X[::2], y[::2])
    return best_time(lambda: None, lambda _: cross_val_predict(model, X, y, cv=PredefinedSplit(folds)), 0.5)


def snps(n_snps: int, max_order: int, marginal: bool, n: int = 3500) -> tuple[float, Any]:
    data = lc.datasets.snp_study(n=n, n_snps=n_snps, marginal=marginal, random_state=0)
    lc.LPSClassifier().fit(data.X.iloc[:3500, :20], data.y[:3500])
    seconds, model = best_time(lambda: lc.LPSClassifier(max_order=max_order, n_jobs=1), lambda m: m.fit(data.X, data.y))
    return (
        seconds,
        f"planted found: {data.terms[-1] in model.selected_}; {len(set(model.selected_) - set(data.terms))} false",
    )


def genome(X: Any, y: Any, **options: Any) -> tuple[float, Any]:
    model = lc.LPSRegressor(max_order=2, **options)
    model.fit(X.iloc[:, :200] if isinstance(X, pd.DataFrame) else X[:, :200], y)
    return best_time(lambda: None, lambda _: f"{len(model.fit(X, y).selected_)} patterns", budget=5.0)


def whole_genome(path: str, rows: Any, y: Any, n_jobs: int) -> tuple[float, Any]:
    return genome(lc.read_plink(path).loc[rows], y, coding="genotype", kinship=True, n_jobs=n_jobs)


def genome_pass(path: str, rows: Any, y: Any, n_jobs: int) -> tuple[float, Any]:
    """A solve at a lambda that keeps every pattern out, which is one pass that proves so."""
    problem = lc.LPSProblem(
        lc.read_plink(path).loc[rows], y, family="gaussian", coding="genotype", max_order=2, n_jobs=n_jobs
    )
    problem.lambdas["pattern"].value = 1.0
    problem.solve()
    return best_time(lambda: None, lambda _: problem.solve() and "no pattern")


def plain_pass(X: Any, order: int) -> tuple[float, Any]:
    """One float64 BLAS product for each prefix, estimated from a sample where all of them would take long."""
    X, rng, p = X.astype(float), np.random.default_rng(0), X.shape[1]
    residual = rng.normal(size=len(X))
    if order == 2:
        pieces = [(X[:, j : j + 256], X[:, j:]) for j in range(0, p, 256)]
        n_pieces, chosen = len(pieces), pieces[2::6]
    else:
        firsts = range(p - 2) if p < 300 else range(p // 80, p - 2, p // 40)
        n_pieces, chosen = p - 2, firsts
    began = time.perf_counter()
    for piece in chosen:
        if order == 2:
            (piece[0].T * residual) @ piece[1]
        else:
            rows = np.flatnonzero(X[:, piece])
            block = X[rows, piece + 1 :]
            (block.T * residual[rows]) @ block
    seconds = (time.perf_counter() - began) * n_pieces / len(chosen)
    return seconds, f"{sum(comb(p, k) for k in range(1, order + 1)):,} patterns"


def cluster(n_workers: int) -> tuple[float, Any]:
    """Three slices of the unscreened order-3 search, after one that sends the data."""
    from distributed import Client, LocalCluster

    data = lc.datasets.snp_study(random_state=0)
    problem = lc.LPSProblem(data.X, data.y)
    options = {"n_workers": n_workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as local, Client(local), joblib.parallel_config(backend="dask"):
        lc.tune(problem, grid=[0.017])
        design = problem.declaration.model.design  # private, and used only to count the passes
        before = design.n_passes
        seconds, scores = best_time(lambda: None, lambda _: lc.tune(problem, grid=[0.016, 0.015, 0.014]), 0.1)
        passes = design.n_passes - before
        small = lc.LPSProblem(data.X.iloc[:, :8], data.y, lazy=True)
        idle, _ = best_time(lambda: None, lambda _: lc.tune(small, grid=[1.0]))
    return (
        seconds,
        f"{passes} passes; best score {scores['score'].min():.9f}; a round on a tiny search takes {idle / 2:.3f} s",
    )


if __name__ == "__main__":
    serve(
        {
            f.__name__: f
            for f in (
                one_slice,
                grid,
                path,
                pattern_path,
                fit,
                held_out,
                snps,
                genome,
                whole_genome,
                genome_pass,
                plain_pass,
                cluster,
            )
        }
    )
