"""Simulated data, and checks written apart from the package's own formulas."""

import hashlib
import json

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import expit

import lbp_cvx as lc

FAMILIES = ["bernoulli", "binomial", "gaussian", "poisson", "gamma", "negative_binomial", "tweedie"]
SHAPE = 3.0
ESTIMATORS = ["LBPClassifier", "LBPRegressor", "COSSOClassifier", "COSSORegressor", "LPSClassifier", "LPSRegressor"]


def simulate(family, n=120, d=3, seed=0, coarse=False):
    """X, y and the problem's further arguments. A ``coarse`` truth depends only on which values pass a half."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, d))
    f = 1.2 * np.sin(2 * np.pi * X[:, 0]) + 2 * X[:, 1] - 1
    f = (X[:, 1] > 0.5) - 1.5 * (X[:, 0] > 0.5) + 0.5 if coarse else f
    trials = rng.integers(1, 8, n)
    y = {
        "bernoulli": lambda: rng.binomial(1, expit(1.5 * f)),
        "binomial": lambda: rng.binomial(trials, expit(f)) / trials,
        "gaussian": lambda: rng.normal(f, 0.5),
        "poisson": lambda: rng.poisson(np.exp(f)),
        "gamma": lambda: rng.gamma(SHAPE, np.exp(f) / SHAPE),
        "negative_binomial": lambda: rng.negative_binomial(SHAPE, SHAPE / (SHAPE + np.exp(f))),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * np.exp(f / 2)), np.exp(f / 2) / 2),
    }[family]()
    options = {"family": family}
    if family == "binomial":
        options["weights"] = trials
    if family in ("gamma", "negative_binomial"):
        options["shape"] = SHAPE
    return X, y.astype(float), options


def loss_gradient(family, y, f):
    if family in ("bernoulli", "binomial"):
        return expit(f) - y
    if family == "gaussian":
        return f - y
    if family == "poisson":
        return np.exp(f) - y
    if family == "tweedie":
        return (np.exp(f) - y) * np.exp(-f / 2)
    if family == "gamma":
        return SHAPE * (1 - y * np.exp(-f))
    return (y + SHAPE) * np.exp(f) / (SHAPE + np.exp(f)) - y


def predictor(problem):
    return problem.intercept.value + np.asarray(problem.design) @ problem.coef.value


def l1_kkt_residual(problem, family, weights=None, offset=0.0):
    """The largest violation of the l1 optimality conditions, relative to each column's lambda."""
    y, coef = problem.y.value, problem.coef.value
    weights = np.ones(y.size) if weights is None else weights
    residual = weights / weights.sum() * loss_gradient(family, y, predictor(problem) + offset)
    lambdas = np.array([problem.lambdas[kind].value for kind in problem.column_kinds])
    gradient = np.asarray(problem.design).T @ residual
    violation = np.where(coef == 0, np.abs(gradient) - lambdas, np.abs(gradient + lambdas * np.sign(coef)))
    return max((violation / lambdas).max(), abs(residual.sum()) / lambdas.min())


def with_lambdas(problem, **values):
    defaults = {"pi": 4e-3, "s": 3e-5, "pipi": 2e-3, "pis": 1e-5, "ss": 1e-7, "tau2": 2e-3, "pattern": 0.01}
    for name, parameter in problem.lambdas.items():
        parameter.value = (defaults | values)[name]
    return problem


def lbp_problem(family="bernoulli", lambdas=None, n=120, d=3, seed=0, **options):
    X, y, family_options = simulate(family, n, d, seed)
    return with_lambdas(lc.LBPProblem(X, y, **{"n_basis": 10} | family_options | options), **(lambdas or {}))


def assert_matches_clarabel(problem, route, tol=1e-7):
    """The fast solver's answer is feasible, and at least as good as Clarabel's."""
    reference = problem.solve(solver=cp.CLARABEL)
    value = problem.solve(method="lbp")
    assert problem.status == "optimal"
    assert problem.solver_stats.extra_stats["route"] == route
    assert abs(value - problem.objective.value) <= 1e-10 * (1 + abs(value))
    assert reference - 100 * tol * (1 + abs(value)) <= value <= reference + tol * (1 + abs(value))
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in problem.constraints)


def messy_table(n=300, seed=0):
    """A table with every kind of column, and a linear predictor in which age and region matter."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, n),
            "region": rng.choice(["north", "south", "east"], n),
            "smoker": rng.random(n) < 0.4,
            "noise": rng.normal(size=n),
        }
    )
    return X, ((X.age - 50) / 10 + 2.5 * (X.region == "south") - 1).to_numpy(), rng


def fitted(name, n=300, seed=0, **options):
    """An estimator fitted on `messy_table`, with its data."""
    X, f, rng = messy_table(n, seed)
    y = np.where(rng.random(n) < expit(f), "yes", "no") if name.endswith("Classifier") else rng.normal(f)
    quick = {"n_bootstrap": 19, "n_basis": 15} if name.startswith("LBP") else {}
    return getattr(lc, name)(**quick | options).fit(X, y), X, y


def signed(document):
    """The text of a saved model, with a checksum that matches its content."""
    text = json.dumps(document["content"], sort_keys=True, separators=(",", ":"))
    return json.dumps(document | {"sha256": hashlib.sha256(text.encode()).hexdigest()})


def linear_predictor(model, X):
    return model.intercept_ + model.components(X).sum(axis=1).to_numpy()


def kl_distance(data, f):
    return np.mean(data.probability * (data.logit - f) - np.logaddexp(0, data.logit) + np.logaddexp(0, f))
