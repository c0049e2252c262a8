"""Textbook problems beside the packages that solve only them. Our times include reading. All data are simulated."""

from functools import partial

import cvxpy as cp
import numpy as np
from harness import Race, best_time
from scipy.optimize import isotonic_regression
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import lars_path
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

import lbp_cvx  # noqa: F401  (registers method="lbp")

ACCURACY = 1e-8  # by which a peer's objective may exceed ours


def solved(problem: cp.Problem) -> np.ndarray:
    """The value of its first variable."""
    problem.solve(method="lbp")
    return problem.variables()[0].value


def exact_fit(X: np.ndarray, y: np.ndarray) -> cp.Problem:
    b = cp.Variable(X.shape[1])
    return cp.Problem(cp.Minimize(cp.norm1(b)), [X @ b == y])


def basis_pursuit(race: Race) -> None:
    """Least angle regression (LARS) follows the lasso's path to its end, and SPGL1 projects gradients."""
    print("\n| Basis pursuit | Nonzeros | lbp, seconds | LARS over ours | SPGL1 over ours |")
    print("|---" * 5 + "|")
    for rows, columns, nonzeros in ((200, 1500, 20), (1000, 5000, 100)):
        rng = np.random.default_rng(0)
        X = rng.normal(size=(rows, columns))
        y = X[:, :nonzeros] @ rng.normal(size=nonzeros)
        solved(exact_fit(X, y))  # compiles
        seconds, ours = best_time(partial(exact_fit, X, y), solved)
        lars = partial(lars_path, X, method="lasso", max_iter=10 * rows, return_path=False)
        lars_seconds, (_, _, coef) = best_time(y.copy, lars)
        assert np.allclose(coef, ours, atol=1e-5)
        spgl1 = race.peer("spgl1_pursuit", {"X": X, "y": y, "best": ours})
        ratios = f"{lars_seconds / seconds:.2g} | " + (f"{spgl1.seconds / seconds:.2g}" if spgl1 else "")
        print(f"| {rows:,} x {columns:,} | {nonzeros} | {seconds:.3g} | {ratios} |", flush=True)


def margin_machine(K: np.ndarray, labels: np.ndarray) -> cp.Problem:
    a = cp.Variable(labels.size)
    hinges = cp.pos(1 - cp.multiply(labels, K @ a + cp.Variable()))
    return cp.Problem(cp.Minimize(cp.sum(hinges) + cp.quad_form(a, cp.psd_wrap(K)) / 2))


def kernel_svm(race: Race) -> None:
    """Both are given the Gram matrix. libsvm runs at the loosest tolerance that is within a millionth of our value."""
    print("\n| Kernel SVM | lbp, seconds | libsvm over ours |\n|---|---|---|")
    for rows in (500, 2000):
        rng = np.random.default_rng(0)
        points = rng.random((rows, 2))
        K = rbf_kernel(points, gamma=10)
        labels = np.sign(rng.normal(points[:, 1] * np.sin(7 * points[:, 0]), 0.2))
        seconds, value = best_time(partial(margin_machine, K, labels), partial(cp.Problem.solve, method="lbp"))
        for tol in 10.0 ** -np.arange(2, 10):
            fit = partial(SVC(kernel="precomputed", tol=tol).fit, K)
            theirs, model = best_time(labels.copy, fit)
            a = np.bincount(model.support_, model.dual_coef_[0], rows)
            if np.maximum(1 - labels * model.decision_function(K), 0).sum() + a @ K @ a / 2 <= value * (1 + 1e-6):
                print(f"| {rows:,} rows | {seconds:.3g} | {theirs / seconds:.2g} |", flush=True)
                break


def rising_fit(y: np.ndarray) -> cp.Problem:
    x = cp.Variable(y.size)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x) >= 0])


def isotonic(race: Race) -> None:
    """All three are direct, so the last column shows rounding alone."""
    print("\n| Isotonic regression | lbp, seconds | scikit-learn over ours | SciPy over ours | Largest difference |")
    print("|---" * 5 + "|")
    solved(rising_fit(np.arange(100_000.0)))  # compiles
    for size in (20_000, 1_000_000):
        t = np.linspace(0, 2, size)
        y = np.random.default_rng(0).normal(t**2)
        seconds, ours = best_time(partial(rising_fit, y), solved)
        peers = [
            best_time(IsotonicRegression, lambda model, t=t, y=y: model.fit_transform(t, y)),
            best_time(y.copy, lambda y: isotonic_regression(y).x),
        ]
        ratios = " | ".join(f"{time / seconds:.2g}" for time, _ in peers)
        difference = max(np.abs(fit - ours).max() for _, fit in peers)
        print(f"| {size:,} | {seconds:.3g} | {ratios} | {difference:.0e} |", flush=True)


def completed(Y: np.ndarray, lam: float) -> cp.Problem:
    seen = ~np.isnan(Y)
    B = cp.Variable(Y.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(B[seen] - Y[seen]) / 2 + lam * cp.normNuc(B)))


def completion(race: Race) -> None:
    """softImpute runs at the loosest threshold that reaches our objective, and is told a bound of twice our rank."""
    print("\n| Completion | Seen | Rank | lbp, seconds | softImpute by SVDs over ours | by alternating least squares |")
    print("|---" * 6 + "|")
    for size, share in ((100, 0.5), (300, 0.3), (500, 0.2)):
        rng = np.random.default_rng(0)
        Y = rng.normal(rng.normal(size=(size, 5)) @ rng.normal(size=(5, size)), 0.3)
        Y[rng.random(Y.shape) > share] = np.nan
        lam = 2 * 0.3 * np.sqrt(size * share)  # about the largest singular value of the noise
        seconds, B = best_time(partial(completed, Y, lam), solved)
        goal = (np.nansum((B - Y) ** 2) / 2 + lam * np.linalg.norm(B, "nuc")) * (1 + ACCURACY)
        rank = np.linalg.matrix_rank(B)
        arrays = {"y": Y, "rows": size, "lam": lam, "rank": 2 * rank, "goal": goal}
        peers = [race.peer(name, arrays) for name in ("softImpute_svd", "softImpute_als")]
        ratios = " | ".join(f"{peer.seconds / seconds:.2g}" if peer and peer.answer <= goal else "" for peer in peers)
        print(f"| {size} x {size} | {share:.0%} | {rank} | {seconds:.3g} | {ratios} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        Race(__doc__, [basis_pursuit, kernel_svm, isotonic, completion])
