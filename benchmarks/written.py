"""Problems as people write them in CVXPY, and the contenders on them. The data are simulated.

The peers run this file in their own interpreter, which need not have CVXPY or lbp-cvx.
"""

import tracemalloc
import warnings
from functools import partial
from typing import Any

import numpy as np
from harness import best_time, serve
from scipy import sparse

N_CLASSES = 3
LOSSES = ("Huber", "quantile", "hinge", "squared hinge", "square root", "multinomial", "multi-task")
PENALTIES = ("groups by axis", "box bounds", "quad_form ridge")


def write(name: str, n: int, p: int) -> Any:
    """The named problem, with a lambda that keeps a tenth to a third of the columns."""
    import cvxpy as cp

    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(n, p)), np.zeros((p, N_CLASSES))
    truth[:15] = rng.normal(size=(15, N_CLASSES)) / 2
    Y = X @ truth + rng.normal(size=(n, N_CLASSES))
    y, labels, lam = Y[:, 0], np.eye(N_CLASSES)[Y.argmax(axis=1)], np.sqrt(n)
    beta, B = cp.Variable(p), cp.Variable((p, N_CLASSES))
    f, l1, Z = X @ beta + cp.Variable(), lam * cp.norm1(beta), X @ B
    margins, logistic = 1 - cp.multiply(np.sign(y), f), cp.sum(cp.logistic(f)) - (y > 0) @ f
    form = 0.5 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    in_fives = cp.sum(cp.norm(cp.reshape(beta, (p // 5, 5), order="C"), 2, axis=1))
    costs = {
        "Huber": lambda: cp.sum(cp.huber(y - f)) + 2.5 * l1,
        "quantile": lambda: cp.sum(cp.maximum(0.75 * (y - f), 0.25 * (f - y))) + 0.8 * l1,
        "hinge": lambda: cp.sum(cp.pos(margins)) + l1,
        "squared hinge": lambda: cp.sum_squares(cp.pos(margins)) + 2 * l1,
        "square root": lambda: cp.norm2(y - f) + 1.7 * cp.norm1(beta),
        "multinomial": lambda: (
            cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(labels, Z)) + 0.6 * lam * cp.sum(cp.abs(B))
        ),
        "multi-task": lambda: cp.sum_squares(Y - Z) + 5 * lam * cp.sum(cp.norm(B, 2, axis=1)),
        "groups by axis": lambda: logistic + lam * in_fives,
        "box bounds": lambda: logistic + 0.6 * l1,
        "quad_form ridge": lambda: logistic + 0.6 * l1 + cp.quad_form(beta, cp.psd_wrap(form)),
    }
    return cp.Problem(cp.Minimize(costs[name]()), [beta >= -0.3, beta <= 0.3] if name == "box bounds" else [])


def cvxpy(names: list[str], n: int, p: int, budget: float, **options: Any) -> tuple[float, Any]:
    """For each problem, the time to read or compile and to solve; the objective, and the solver's name."""
    import lbp_cvx  # noqa: F401

    def run(problem: Any) -> tuple[float, str]:
        return problem.solve(**options), problem.solver_stats.solver_name

    results = []
    for name in names:
        run(write(name, 100, 20))
        results.append(best_time(partial(write, name, n, p), run, budget))
    return 0.0, results


def lasso_data(n: int, p: int, density: float, logistic: bool, share: float) -> tuple[Any, Any, float]:
    """A design, a response and the lambda of the summed loss, which is ``share`` of the largest useful one."""
    rng = np.random.default_rng(0)
    if density == 1:
        X = rng.normal(size=(p, n)).T
    else:
        stored = int(n * p * density)
        places = rng.integers(n, size=stored, dtype=np.int32), rng.integers(p, size=stored, dtype=np.int32)
        X = sparse.csc_matrix((rng.normal(size=stored), places), shape=(n, p))
    signal = X @ (rng.normal(size=p) * (rng.random(p) < n / p / 10))
    y = signal / signal.std() + 0.3 * rng.normal(size=n)
    y = np.sign(y) if logistic else y
    return X, y, share * np.abs(X.T @ y).max() / (2 if logistic else 1)


def _fit(who: str, X: Any, y: Any, lam: float, logistic: bool, tol: float) -> Any:
    if who == "lbp":
        import cvxpy as cp

        import lbp_cvx  # noqa: F401

        beta = cp.Variable(X.shape[1])
        f = beta @ X.T if isinstance(X, np.ndarray) else X @ beta
        loss = cp.sum(cp.logistic(f)) - (y > 0) @ f if logistic else cp.sum_squares(f - y) / 2
        problem = cp.Problem(cp.Minimize(loss + lam * cp.norm1(beta)))
        return lambda: (problem.solve(method="lbp", tol=tol), beta.value)[1]
    module = __import__(who, fromlist=["linear_model"] if who == "sklearn" else [])
    module, options = getattr(module, "linear_model", module), {"tol": tol, "fit_intercept": False, "max_iter": 10_000}
    if not logistic:
        model = module.Lasso(alpha=lam / y.size, **options)
    elif who == "skglm":
        model = module.SparseLogisticRegression(alpha=lam / y.size, **options)
    else:
        model = module.LogisticRegression(
            C=1 / lam, penalty="l1", **options | ({"solver": "liblinear"} if who == "sklearn" else {})
        )
    return lambda: model.fit(X, y).coef_.ravel()


def lasso(who: str, accuracy: float, **case: Any) -> tuple[float, float, Any]:
    """The time at the loosest tolerance that brings every optimality condition within ``accuracy`` of lambda.

    The megabytes are the most that NumPy holds during a solve, besides the data; a peer's own arrays may be missed.
    """
    warnings.simplefilter("ignore")
    (X, y, lam), logistic = lasso_data(**case), case["logistic"]
    for tol in 10.0 ** -np.arange(2, 13):
        coef = _fit(who, X, y, lam, logistic, tol)()
        slopes = X.T @ (-y / (1 + np.exp(y * (X @ coef))) if logistic else X @ coef - y) / lam
        if (error := np.where(coef, np.abs(slopes + np.sign(coef)), np.abs(slopes) - 1).max()) <= accuracy:
            break
    seconds, _ = best_time(lambda: _fit(who, X, y, lam, logistic, tol), lambda run: run(), 0.5)
    run = _fit(who, X, y, lam, logistic, tol)
    tracemalloc.start()
    run()
    megabytes = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return seconds, megabytes, (float(error), int(np.count_nonzero(coef)))


def lassos(who: str, accuracy: float, cases: list[dict[str, Any]]) -> tuple[float, Any]:
    return 0.0, [lasso(who, accuracy, **case) for case in cases]


if __name__ == "__main__":
    serve({"cvxpy": cvxpy, "lassos": lassos})
