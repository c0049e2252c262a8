"""Textbook problems beside the packages that solve only them. Our times include reading. All data are simulated."""

from functools import partial

import cvxpy as cp
import numpy as np
from harness import Race, best_time
from scipy.optimize import isotonic_regression
from sklearn.isotonic import IsotonicRegression
from threadpoolctl import threadpool_limits

import lbp_cvx  # noqa: F401  (registers method="lbp")

ACCURACY = 1e-8  # by which a peer's objective may exceed ours


def solved(problem: cp.Problem) -> np.ndarray:
    """The value of its first variable."""
    problem.solve(method="lbp")
    return problem.variables()[0].value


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
        Race(__doc__, [isotonic, completion])
