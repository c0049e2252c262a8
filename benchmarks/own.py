"""A user's own loss and gradients, beside the built-in models and CVXPY with diffcp. All data are simulated."""

import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from harness import Race
from scipy.special import expit
from threadpoolctl import threadpool_limits

import lbp_cvx as lc

LOGISTIC = lc.losses.smooth(
    lambda y, f: np.logaddexp(0, f) - y * f, lambda y, f: expit(f) - y, lambda y, f: expit(f) * expit(-f)
)


def seconds(run: Callable[[], Any], repeats: int = 7) -> float:
    """The least processor time of some repeats."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        run()
        times.append(time.process_time() - began)
    return min(times)


def linear(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, X[:, :15].sum(axis=1) / 3 + rng.normal(size=n)


def logistic(y: Any, f: cp.Expression) -> cp.Expression:
    return cp.logistic(f) - cp.multiply(y, f)


def expectile(y: Any, f: cp.Expression) -> cp.Expression:
    return 0.8 * cp.square(cp.pos(y - f)) + 0.2 * cp.square(cp.neg(y - f))


def numpy_loss(race: Race) -> None:
    X, y = linear(1000, 300)

    def solve(loss: Any) -> None:
        b = cp.Variable(300)
        cp.Problem(cp.Minimize(cp.sum(loss(1.0 * (y > 0), X @ b)) + 15 * cp.norm1(b))).solve(method="lbp")

    own, built_in = (seconds(lambda loss=loss: solve(loss)) for loss in (LOGISTIC, logistic))
    print(
        f"A lasso of 1,000 by 300, written and solved: a NumPy loss takes {own / built_in:.2f} times {built_in:.4f} s"
    )


def additive(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.random((1000, 10))
    return X, np.sin(2 * np.pi * X[:, 0]) + 2 * X[:, 1] + rng.gamma(2, 0.7, 1000)


def cvxpy_loss(race: Race, n_runs: int = 200) -> None:
    models = [lc.COSSORegressor(family=family) for family in (expectile, "gaussian")]
    own, built_in = (sum(seconds(lambda m=m, k=k: m.fit(*additive(k)), 2) for k in range(5)) / 5 for m in models)
    found = np.array([models[0].fit(*additive(seed)).p_values_.sort_index() <= 0.05 for seed in range(n_runs)])
    print(f"COSSO of 1,000 by 10, with tests: an expectile takes {own / built_in:.2f} times {built_in:.3f} s")
    false, true = found[:, 2:].any(axis=1).mean(), found[:, :2].all(axis=1).mean()
    print(f"Of {n_runs} runs, {false:.1%} have a false term, and {true:.0%} both true ones")


def gradients(race: Race) -> None:
    """Each contender solves at a new lambda, and gives the gradient in lambda, the response and the design."""
    A, target = linear(300, 100)
    for name in ("squares", "logistic"):
        X, y = cp.Parameter(A.shape, value=A), cp.Parameter(300, value=target if name == "squares" else target > 0)
        b, f, lam = cp.Variable(100), cp.Variable(300), cp.Parameter(nonneg=True, value=0.03)
        loss = cp.sum_squares(f - y) if name == "squares" else cp.sum(logistic(y, f))
        problem = cp.Problem(cp.Minimize(loss / 300 + lam * cp.norm1(b)), [f == X @ b])

        def ours(problem: cp.Problem = problem, lam: cp.Parameter = lam) -> None:
            lam.value *= 1.01
            lc.backward(problem)

        def theirs(problem: cp.Problem = problem) -> None:
            problem.solve(requires_grad=True)
            problem.backward()

        time_ours, gradient, start, sums = seconds(ours), lam.gradient, lam.value, []
        for lam.value in (start * (1 - 1e-5), start * (1 + 1e-5), start):
            problem.solve(method="lbp", tol=1e-10)
            sums.append(b.value.sum() + f.value.sum())
        truth = (sums[1] - sums[0]) / (2e-5 * start)
        print(f"Gradients of a lasso of 300 by 100, {name}: {time_ours:.4f} s, off by {abs(gradient / truth - 1):.0e}")
        if "DIFFCP" in cp.installed_solvers():
            ratio = seconds(theirs, 2) / time_ours
            print(f"  diffcp takes {ratio:,.0f} times that, and is off by {abs(lam.gradient / truth - 1):.0e}")
        else:
            print("Skipped: diffcp is not installed.")


if __name__ == "__main__":
    with threadpool_limits(1):
        Race(__doc__, [numpy_loss, cvxpy_loss, gradients])
