"""On real tables: the default search beside a fine grid, and the held-out loss of LBP under each criterion."""

import sys
from functools import partial

import numpy as np
from tables import FURTHER_SOURCES, SOURCES, load

import lbp_cvx as lc

CRITERIA = ("gacv", "alo")


def shortfall(problem: lc.LBPProblem | lc.COSSOProblem, criterion: str | None, step: float) -> float:
    """The share of the grid's gain over the empty model that the search misses. The grid reaches well beyond it."""
    walked = lc.tune(problem, criterion, verbose=False)
    best = walked.loc[walked["score"].idxmin()]
    grid = {name: 2 ** np.arange(*np.log2([walked[name][0] * 2, best[name] / 16]), -step) for name in problem.lambdas}
    whole = lc.tune(problem, criterion, grid=grid, verbose=False)
    lowest = whole["score"][whole["df"] <= problem.y.size / 2].min()
    return float((best["score"] - lowest) / (whole["score"].iloc[0] - lowest))


if __name__ == "__main__":
    print("| Table | Family | LBP's search misses | COSSO's | " + " | ".join(CRITERIA) + " |\n" + "|---" * 6 + "|")
    for name in sys.argv[1:] or SOURCES | FURTHER_SOURCES:
        X, y, family = table = load(name)
        missed = (
            shortfall(lc.LBPProblem(X, y, family=family), None, 1.0),
            shortfall(lc.COSSOProblem(X, y, family=family, rank=15), "gacv" if family == "gamma" else "alo", 0.25),
        )
        models = (partial(lc.LBPRegressor, family=family, criterion=c, n_bootstrap=0, verbose=False) for c in CRITERIA)
        cells = [*(f"{share:.2%}" for share in missed), *(f"{table.loss(table.held_out(m)):.5g}" for m in models)]
        print(f"| {name} | {family} | {' | '.join(cells)} |", flush=True)
