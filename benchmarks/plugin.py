"""Problems written in CVXPY: ``method="lbp"`` beside Clarabel, celer, skglm and scikit-learn, each on one thread."""

import subprocess
import sys
from typing import Any

import numpy as np
from harness import HERE, Race, Result, run_child, show
from written import LOSSES, PENALTIES

ACCURACY = 1e-5  # of lambda, in every optimality condition
LASSOS = (  # rows, columns, share of stored entries, and lambda over its largest useful value
    (1000, 5000, 1, {False: 0.1, True: 0.2}),
    (5000, 20_000, 0.002, {False: 0.02, True: 0.14}),
    (20_000, 100_000, 0.0005, {False: 0.04, True: 0.2}),
)


def _beside_clarabel(names: tuple[str, ...]) -> None:
    options = {"names": names, "n": 1000, "p": 300}
    command = [sys.executable, HERE / "written.py", "cvxpy"]
    ours = run_child(command, {}, options | {"budget": 0.2, "method": "lbp"}).answer
    theirs = run_child(command, {}, options | {"budget": 1e-9, "solver": "CLARABEL"}).answer
    print("\n| 1,000 x 300 | Route | lbp, seconds | Clarabel, seconds | Ratio | Objective over Clarabel's, less 1 |")
    print("|---|---|---|---|---|---|")
    for name, (seconds, (value, route)), (slow, (reference, _)) in zip(names, ours, theirs, strict=True):
        print(
            f"| {name} | {route} | {seconds:.3g} | {slow:.3g} | {slow / seconds:,.0f} | {value / reference - 1:.0e} |"
        )
    ratios = [slow[0] / fast[0] for fast, slow in zip(ours, theirs, strict=True)]
    print(f"\nThe median ratio is {np.median(ratios):,.0f}, and the least {min(ratios):,.0f}.", flush=True)


def losses(race: Race) -> None:
    _beside_clarabel(LOSSES)


def penalties(race: Race) -> None:
    _beside_clarabel(PENALTIES)


def lassos(race: Race) -> None:
    cases: list[dict[str, Any]] = [
        {"n": n, "p": p, "density": density, "logistic": logistic, "share": share}
        for n, p, density, shares in LASSOS
        for logistic, share in shares.items()
    ]
    pythons, results = {"lbp": sys.executable}, {}
    for peer in ("celer", "skglm", "sklearn"):
        if subprocess.run([race.options.peer_python, "-c", f"import {peer}"], capture_output=True).returncode:
            print(f"Skipped: {peer} is not installed.")
        else:
            pythons[peer] = race.options.peer_python
    print("\nPeak MB is what NumPy holds during a solve, besides the data.")
    for who, python in pythons.items():
        options = {"who": who, "accuracy": ACCURACY, "cases": cases}
        results[who] = run_child([python, HERE / "written.py", "lassos"], {}, options).answer
    for k, case in enumerate(cases):
        kind = f"{'Dense' if case['density'] == 1 else 'Sparse'} {'logistic' if case['logistic'] else 'lasso'}"
        title = f"{kind}, {case['n']:,} x {case['p']:,}"
        show(title, {who: Result(*own[k]) for who, own in results.items()}, "Worst KKT, nonzeros", _accuracy)


def _accuracy(answer: Any) -> str:
    return f"{answer[0]:.0e}, {answer[1]:,}"


if __name__ == "__main__":
    Race(__doc__, [losses, penalties, lassos])
