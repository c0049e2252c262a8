"""Published penalties, written by hand, beside Clarabel and the SLOPE specialists. All data are simulated."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from harness import Race, best_time
from scipy import sparse
from scipy.special import expit, ndtri
from threadpoolctl import threadpool_limits

import lbp_cvx as lc

N_ROWS = 1000


class Case(NamedTuple):
    """The design, its coefficients and their true values, the penalty, and any constraints."""

    X: Any
    coef: cp.Expression
    truth: np.ndarray
    penalty: Any
    constraints: tuple[cp.Constraint, ...] = ()


def gaussian(rng: np.random.Generator, size: int) -> tuple[np.ndarray, cp.Variable]:
    return rng.normal(size=(N_ROWS, size)), cp.Variable(size)


def fused(rng: np.random.Generator) -> Case:
    truth = np.repeat([0.25, 0, 0, -0.2, 0.1, 0, 0], 40)
    X, c = gaussian(rng, truth.size)
    return Case(X, c, truth, 0.08 * cp.norm1(cp.diff(c)) + 0.006 * cp.norm1(c))


def fused_on_a_graph(rng: np.random.Generator) -> Case:
    """Each of 250 points in a square is joined to its three nearest."""
    places, (X, c) = rng.random((250, 2)), gaussian(rng, 250)
    nearest = np.linalg.norm(places[:, None] - places, axis=2).argsort(axis=1)[:, 1:4]
    steps = c[np.repeat(np.arange(250), 3)] - c[nearest.ravel()]
    return Case(X, c, 0.2 * (places.max(axis=1) < 0.5), 0.012 * cp.sum(cp.abs(steps)))


def additive_trend(rng: np.random.Generator) -> Case:
    """Each of 12 variables is interpolated between 25 knots, so the design is sparse."""
    knots, c = np.linspace(0, 1, 25), cp.Variable((12, 25))
    X = sparse.hstack([sparse.csr_array((1 - 24 * abs(x[:, None] - knots)).clip(0)) for x in rng.random((12, N_ROWS))])
    truth = np.concatenate([np.cos(5 * knots), 2 * (knots - 0.6).clip(0), np.zeros(250)])
    penalty = 0.008 * cp.sum(cp.abs(cp.diff(c, 2, axis=1))) + 0.004 * cp.sum(cp.norm(c, 2, axis=1))
    return Case(X.tocsr(), cp.vec(c, order="C"), truth, penalty)


def hierarchy(rng: np.random.Generator) -> Case:
    terms = [*combinations(range(22), 1), *combinations(range(22), 2)]
    x, c = rng.normal(size=(N_ROWS, 22)), cp.Variable(len(terms))
    norms = sum(cp.norm2(c[[k for k, term in enumerate(terms) if j in term]]) for j in range(22))
    truth = np.array([0.8 * (term in [(0,), (1,), (2,), (1, 2)]) for term in terms])
    return Case(np.column_stack([x[:, t].prod(axis=1) for t in terms]), c, truth, 0.02 * (norms + cp.norm1(c[22:])))


def _additive(rng: np.random.Generator, norm: Callable[[cp.Expression, cp.Expression], cp.Expression]) -> Case:
    """Eight Legendre polynomials of each of 24 variables, under a norm of each one's values and coefficients."""
    bases = [np.polynomial.legendre.legvander(x, 8)[:, 1:] for x in rng.uniform(-1, 1, (24, N_ROWS))]
    parts, truth = [cp.Variable(8) for _ in bases], np.zeros(192)
    truth[[0, 9, 10, 16]] = 1.0, 1.2, -0.6, -0.7
    penalty = sum(norm(basis / np.sqrt(N_ROWS) @ c, c) for basis, c in zip(bases, parts, strict=True))
    return Case(np.hstack(bases), cp.hstack(parts), truth, penalty)


def spam(rng: np.random.Generator) -> Case:
    return _additive(rng, lambda values, c: 0.07 * cp.norm2(values))


def sparsity_and_smoothness(rng: np.random.Generator) -> Case:
    roughness = np.diag(0.02 * np.arange(8.0) ** 2)
    return _additive(rng, lambda values, c: 0.05 * cp.norm2(cp.hstack([values, roughness @ c])))


def slope_weights(size: int) -> np.ndarray:
    return -ndtri(0.1 * np.arange(1, size + 1) / (2 * size))


def sorted_l1(rng: np.random.Generator) -> Case:
    X, c = gaussian(rng, 120)
    return Case(X, c, 0.4 * (np.arange(120) < 12), 0.012 * cp.dotsort(cp.abs(c), slope_weights(120)))


def _by_rows(rng: np.random.Generator, truth: np.ndarray, penalty: Callable[[cp.Variable], cp.Expression]) -> Case:
    c = cp.Variable(truth.shape)
    return Case(rng.normal(size=(N_ROWS, truth.size)), cp.vec(c, order="C"), truth.ravel(), penalty(c))


def exclusive(rng: np.random.Generator) -> Case:
    return _by_rows(rng, 0.4 * np.eye(12, 25), lambda c: 0.04 * cp.sum_squares(cp.norm(c, 1, axis=1)))


def largest_in_groups(rng: np.random.Generator) -> Case:
    truth = np.outer(np.arange(25) < 2, np.full(12, 0.3))
    return _by_rows(rng, truth, lambda c: 0.22 * cp.sum(cp.max(cp.abs(c), axis=1)))


def nuclear(rng: np.random.Generator) -> Case:
    return _by_rows(rng, 0.1 * rng.normal(size=(30, 2)) @ rng.normal(size=(2, 8)), lambda c: 0.1 * cp.normNuc(c))


def simplex(rng: np.random.Generator) -> Case:
    X, c = gaussian(rng, 280)
    return Case(X, c, 0.2 * (np.arange(280) < 5), 0, (cp.sum(c) == 1, c >= 0))


CASES = (
    fused, fused_on_a_graph, additive_trend, hierarchy, spam, sparsity_and_smoothness, sorted_l1, exclusive,
    largest_in_groups, nuclear, simplex,
)  # fmt: skip


def declared(case: Callable[[np.random.Generator], Case], logistic: bool, weight: Any = 1.0) -> cp.Problem:
    X, coef, truth, penalty, constraints = case(rng := np.random.default_rng(1))
    f, signal = cp.Variable() + X @ coef, X @ truth
    if logistic:
        loss = cp.sum(cp.logistic(f) - cp.multiply(rng.binomial(1, expit(signal)), f))
    else:
        loss = cp.sum_squares(rng.normal(signal) - f) / 2
    return cp.Problem(cp.Minimize(loss / N_ROWS + weight * penalty), list(constraints))


def timed(make: Callable[[], Any], run: Callable[[Any], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least processor time on new problems, so with reading them, and the result."""
    times = []
    for problem in (make() for _ in range(repeats)):
        began = time.process_time()
        result = run(problem)
        times.append(time.process_time() - began)
    return min(times), result


def ours(problem: cp.Problem) -> float:
    return problem.solve(method="lbp")


def clarabel(problem: cp.Problem) -> float:
    return problem.solve(solver=cp.CLARABEL)


def penalties(race: Race) -> None:
    print("\n| Penalty | lbp, seconds | Squares | Logistic | Excess objective |\n|---|---|---|---|---|")
    ratios = []
    for case in CASES:
        makers = [lambda c=case, logistic=logistic: declared(c, logistic) for logistic in (False, True)]
        fast, slow = np.array([[timed(make, ours, 4) for make in makers], [timed(make, clarabel) for make in makers]])
        ratios += [*(slow[:, 0] / fast[:, 0])]
        print(
            f"| {case.__name__.replace('_', ' ')} | {fast[0, 0]:.3f}, {fast[1, 0]:.3f} | {ratios[-2]:.0f} | "
            f"{ratios[-1]:.0f} | {max(fast[:, 1] / slow[:, 1]) - 1:.0e} |",
            flush=True,
        )
    print(f"\nThe median ratio is {np.median(ratios):.0f}.")


def tuning(race: Race) -> None:
    print("\n| Cold solves that 30 lambdas cost, each scored | Squares | Logistic |\n|---|---|---|")
    for case in CASES[:-1]:
        costs = []
        for logistic in (False, True):
            cold = timed(lambda c=case, lg=logistic: declared(c, lg), ours, 3)[0]
            weighted = lambda c=case, lg=logistic: declared(c, lg, cp.Parameter(nonneg=True))  # noqa: E731
            costs.append(timed(weighted, lambda problem: lc.tune(problem, grid=np.geomspace(4, 0.4, 30)), 2)[0] / cold)
        print(f"| {case.__name__.replace('_', ' ')} | {costs[0]:.1f} | {costs[1]:.1f} |", flush=True)


def trend_filter(size: int) -> cp.Problem:
    t, level = np.linspace(0, 1, size), cp.Variable(size)
    y = np.random.default_rng(0).normal(np.abs(np.sin(7 * t)), 0.3)
    return cp.Problem(cp.Minimize(cp.sum_squares(level - y) / 2 + size / 20 * cp.norm1(cp.diff(level, 2))))


def signal(race: Race) -> None:
    print("\n| Points | lbp, seconds | Clarabel | Ratio | Excess objective | MB |\n" + "|---" * 6 + "|")
    ours(trend_filter(1000))
    for size in (10_000, 100_000):
        (fast, value), (slow, reference) = (timed(lambda n=size: trend_filter(n), run) for run in (ours, clarabel))
        problem = trend_filter(size)
        tracemalloc.start()
        ours(problem)
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        print(f"| {size:,} | {fast:.3g} | {slow:.3g} | {slow / fast:.1f} | {value / reference - 1:.0e} | {peak:.0f} |")


WIDE: dict[str, Callable[[cp.Variable], cp.Expression]] = {
    "tv": lambda c: 100 * cp.tv(c),
    "tv and l1": lambda c: 100 * cp.tv(c) + 10 * cp.norm1(c),
    "second differences": lambda c: 1000 * cp.norm1(cp.diff(c, 2)),
    "overlapping groups": lambda c: 60 * sum(cp.norm2(c[k : k + 10]) for k in range(0, c.size - 5, 5)),
}


def wide_problem(penalty: Callable[[cp.Variable], cp.Expression], size: int) -> cp.Problem:
    """200 rows, and two stretches of equal coefficients."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, size))
    y = rng.normal(X[:, size // 5 :][:, :20].sum(axis=1) - 0.7 * X[:, size // 2 :][:, :30].sum(axis=1))
    c = cp.Variable(size)
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ c - y) / 2 + penalty(c)))


def wide(race: Race) -> None:
    print("\n| Penalty, with 200 rows | 500 columns, seconds | 5,000 columns | Ratio |\n|---|---|---|---|")
    for name, penalty in WIDE.items():
        few, many = (timed(partial(wide_problem, penalty, size), ours, 3)[0] for size in (500, 5000))
        print(f"| {name} | {few:.3g} | {many:.3g} | {many / few:.0f} |", flush=True)


def slope(race: Race) -> None:
    """Each peer runs at the loosest tolerance that brings its objective within 1e-8 of ours."""
    print("\n| SLOPE | lbp, seconds | sortedl1 over ours | skglm over ours |\n|---|---|---|---|")
    for n, p in ((1000, 100), (1000, 1000), (300, 5000)):
        rng = np.random.default_rng(0)
        X = np.asfortranarray(rng.normal(size=(n, p)))
        y, weights = rng.normal(0.5 * X[:, :15].sum(axis=1)), slope_weights(p) / np.sqrt(n)

        def make(X: Any = X, y: Any = y, weights: Any = weights) -> cp.Problem:
            c = cp.Variable(weights.size)
            return cp.Problem(cp.Minimize(cp.sum_squares(X @ c - y) / (2 * y.size) + cp.dotsort(cp.abs(c), weights)))

        seconds, value = best_time(make, ours)
        arrays = {"X": X, "y": y, "weights": weights}
        peers = [race.peer(name, arrays, goal=value * (1 + 1e-8)) for name in ("sortedl1_slope", "skglm_slope")]
        ratios = " | ".join(f"{peer.seconds / seconds:.2g}" if peer else "" for peer in peers)
        print(f"| {n:,} x {p:,} | {seconds:.3g} | {ratios} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        Race(__doc__, [penalties, tuning, signal, wide, slope])
