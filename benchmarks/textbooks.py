"""The problems of `textbook`, beside Clarabel: processor time on one thread, from the fresh problem to its answer."""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from textbook import CLASSICS, OTHERS
from threadpoolctl import threadpool_limits

import lbp_cvx  # noqa: F401  (registers method="lbp")
from lbp_solvers.compiled import Kernel

ACCURACY = 1e-6  # by which our objective may be worse than Clarabel's, and a constraint may be violated
PATIENCE = 1.0  # seconds within which a solve is repeated, up to five times, and the best time kept


class Outcome(NamedTuple):
    route: str
    ours: float
    theirs: float
    is_accurate: bool
    peer_failed: bool

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours if self.is_accurate else 0.0


def timed(make: Callable[[], cp.Problem], **options: Any) -> tuple[float, cp.Problem]:
    times: list[float] = []
    while sum(times) < PATIENCE and len(times) < 5:
        problem = make()
        began = time.process_time()
        with suppress(cp.error.SolverError):  # which leaves the status None
            problem.solve(**options)
        times.append(time.process_time() - began)
    return min(times), problem


def race(textbook: Callable[..., cp.Problem], seed: int, size: float) -> Outcome:
    def make() -> cp.Problem:
        return textbook(np.random.default_rng(seed), size)

    textbook(np.random.default_rng(seed + 1), size).solve(method="lbp")  # compiles the kernels
    ours, problem = timed(make, method="lbp")
    theirs, peer = timed(make, solver=cp.CLARABEL)
    best = peer.value if peer.status else problem.value
    shortfall = (problem.value - best) * (1 if isinstance(problem.objective, cp.Minimize) else -1)
    violation = max((np.max(constraint.violation()) for constraint in problem.constraints), default=0.0)
    is_accurate = problem.status == "optimal" and shortfall <= ACCURACY * abs(best) and violation <= ACCURACY
    return Outcome(problem.solver_stats.extra_stats["route"], ours, theirs, is_accurate, not peer.status)


def show(title: str, problems: list[Any], seed: int, size: float) -> None:
    print(f"\n{title}\n\n| Problem | Route | Ours, ms | Clarabel, ms | Ratio |\n|---|---|---|---|---|")
    ratios = []
    for textbook in problems:
        outcome = race(textbook, seed, size)
        ratios.append(outcome.ratio)
        shown = f"{outcome.ratio:.1f}" if outcome.is_accurate else "less accurate"
        times = f"{1000 * outcome.ours:,.1f} | {1000 * outcome.theirs:,.0f}" + ", and fails" * outcome.peer_failed
        print(f"| {textbook.__name__.replace('_', ' ')} | {outcome.route} | {times} | {shown} |", flush=True)
    print(f"\nOver {len(ratios)} problems the median is {np.median(ratios):.1f}, and the least {min(ratios):.2f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[problem.__name__ for problem in (*CLASSICS, *OTHERS)])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=float, default=1.0, help="a factor on every problem's dimensions")
    options = parser.parse_args()
    Kernel.patience = 0.0
    warnings.filterwarnings("ignore", "Solution may be inaccurate|.* too many subexpressions")  # both are CVXPY's
    with threadpool_limits(1):
        for title, problems in {"The classics": CLASSICS, "Other problems and spellings": OTHERS}.items():
            if chosen := [problem for problem in problems if problem.__name__ in (options.only or [problem.__name__])]:
                show(title, chosen, options.seed, options.size)


if __name__ == "__main__":
    main()
