"""Reweighted penalties: MCP paths beside skglm, and a tuned group MCP beside the convex COSSO. Data are simulated."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from harness import Race, best_time
from scipy.special import expit
from threadpoolctl import threadpool_limits

import lbp_cvx as lc
from lbp_solvers.compiled import Kernel

N_ROWS = 1000
N_COLUMNS = 5000


def simulated(logistic: bool, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring columns have this correlation, and 20 matter. Labels are -1 and 1."""
    rng = np.random.default_rng(0)
    X = np.asfortranarray(rng.normal(size=(N_ROWS, N_COLUMNS)))
    for j in range(1, N_COLUMNS):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    f = X[:, rng.choice(N_COLUMNS, 20, replace=False)] @ (rng.uniform(0.3, 1, 20) * rng.choice([-1, 1], 20))
    return X, np.where(rng.random(N_ROWS) < expit(f), 1.0, -1.0) if logistic else rng.normal(f)


def our_path(X: Any, y: Any, lambdas: Any, gamma: float, logistic: bool) -> np.ndarray:
    b = cp.Variable(N_COLUMNS)
    lam = cp.Parameter(nonneg=True)
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ b))) if logistic else cp.sum_squares(X @ b - y) / 2
    problem = cp.Problem(cp.Minimize(loss / N_ROWS + lc.penalties.reweighted(cp.abs(b), lam, "mcp", gamma=gamma)))
    rows = []
    for lam.value in lambdas:
        problem.solve(method="lbp")
        rows.append(b.value)
    return np.array(rows)


def objectives(X: Any, y: Any, lambdas: Any, gamma: float, logistic: bool, path: Any) -> np.ndarray:
    f = np.array(path) @ X.T
    sizes = np.minimum(np.abs(path), gamma * lambdas[:, None])
    losses = np.logaddexp(0, -y * f) if logistic else (f - y) ** 2 / 2
    return losses.mean(axis=1) + (lambdas[:, None] * sizes - sizes**2 / (2 * gamma)).sum(axis=1)


def paths(race: Race) -> None:
    """A path of 50 ends where noise has begun to enter."""
    print(
        "\n| Loss | Correlation | Nonzeros at the end | Seconds | Our time over skglm's | Our objective over skglm's |"
    )
    print("|---|---|---|---|---|---|")
    for logistic, gamma, depth in ((False, 3.0, 0.05), (True, 3.0, 0.25), (True, 12.0, 0.2)):
        for correlation in (0.0, 0.6):
            X, y = simulated(logistic, correlation)
            lambdas = np.abs(y @ X).max() / N_ROWS / (1 + logistic) * np.geomspace(1, depth, 50)
            case = X, y, lambdas, gamma, logistic
            our_path(*case)  # compiles
            seconds, path = best_time(lambda case=case: case, lambda case: our_path(*case))
            arrays = {"X": X, "y": y, "lambdas": lambdas}
            peer = race.peer("skglm_mcp", arrays, "concave_peers.py", gamma=gamma, logistic=logistic)
            if peer is None:
                return
            ratios = objectives(*case, path) / objectives(*case, peer.answer)
            print(
                f"| {'logistic' if logistic else 'squares'}, gamma {gamma:g} | {correlation} | "
                f"{np.count_nonzero(path[-1])} | {seconds:.2f} | {seconds / peer.seconds:.2f} | "
                f"{ratios.mean():.4f}; from {ratios.min():.4f} to {ratios.max():.4f} |",
                flush=True,
            )


def group_mcp(p: Any, gamma: float) -> cp.Expression:
    return lc.penalties.reweighted([cp.norm2(coef) for coef in p.terms.values()], p.lam("tau2"), "mcp", gamma=gamma)


def cosso(race: Race) -> None:
    print("\n| COSSO, 1,000 x 10 | Seconds | Over the convex | Terms | Squared error |\n|---|---|---|---|---|")
    rng = np.random.default_rng(0)
    X = rng.random((1000, 10))
    truth = 3 * X[:, 0] + np.pi * np.sin(np.pi * X[:, 1]) + 8 * X[:, 2] ** 5 + np.exp(X[:, 3])
    y = rng.normal(truth)
    penalties = {"convex": None} | {f"group MCP, gamma {g:g}": partial(group_mcp, gamma=g) for g in (3, 1e3, 1e5)}
    times = []
    for name, penalty in penalties.items():
        model = lc.COSSORegressor(algorithm="convex", penalty=penalty, verbose=False)
        times.append(best_time(lambda model=model: model, lambda model: model.fit(X, y))[0])
        error = np.mean((model.predict(X) - truth) ** 2)
        print(f"| {name} | {times[-1]:.2f} | {times[-1] / times[0]:.1f} | {len(model.selected_)} | {error:.3f} |")


if __name__ == "__main__":
    Kernel.patience = 0.0
    with threadpool_limits(1):
        Race(__doc__, [paths, cosso])
