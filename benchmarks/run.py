"""lbp-cvx beside Clarabel, ECOS, SCS, adelie, glmnet, pyGAM and mgcv, each on one thread."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from harness import ONE_THREAD, Race, Result, best_time, show
from ours import simulation_1
from scipy import sparse
from scipy.special import expit

import lbp_cvx as lc


def slices(race: Race) -> None:
    results: dict[str, Any] = {
        name: race.ours("one_slice", case="l1", solver=name) for name in ("lbp", "CLARABEL", "ECOS", "SCS")
    }
    show("One cold slice of Simulation 1", results, "Objective", "{:.10f}".format)
    show(
        "The 20 x 20 grid with exact GACV",
        {"lbp, all 400": race.ours("grid"), "CLARABEL, one": replace(results["CLARABEL"], answer=1)},
        "Slices",
        str,
    )


def custom(race: Race) -> None:
    for title, options in (
        ("Sparse group, cold", {"case": "sparse group"}),
        ("Monotone constraint, warm, 1,000 rows", {"case": "monotone", "warm": True}),
        ("Monotone constraint, warm, 10,000 rows", {"case": "monotone", "warm": True, "n": 10_000}),
    ):
        show(
            title,
            {name: race.ours("one_slice", solver=name, **options) for name in ("lbp", "CLARABEL")},
            "Objective",
            "{:.10f}".format,
        )


def worst_kkt(design: Any, y: Any, lambdas: Any, multiples: Any, fits: Any) -> str:
    worst = 0.0
    for value, (intercept, index, nonzero) in zip(lambdas, fits, strict=True):
        coef = np.zeros(design.shape[1])
        coef[index] = nonzero
        ratio = design.T @ (expit(intercept + design @ coef) - y) / y.size / (value * multiples)
        worst = max(worst, np.where(coef == 0, np.abs(ratio) - 1, np.abs(ratio + np.sign(coef))).max())
    return f"{worst:.0e}"


def paths(race: Race) -> None:
    lambdas = 2 ** np.linspace(-10, -20, 30)
    for interactions in (False, True):
        problem = simulation_1(interactions=interactions)
        multiples = np.where(np.isin(problem.column_kinds, ["pi", "pipi"]), 128.0, 1.0)
        arrays = {"design": problem.design, "y": problem.y.value, "lambdas": lambdas, "multiples": multiples}
        results = {
            "lbp": race.ours("path", {"lambdas": lambdas}, interactions=interactions),
            "adelie": race.peer("adelie_dense", arrays),
            "glmnet": race.peer("glmnet_dense", arrays),
        }
        if not interactions:
            results["adelie, tol=1e-12"] = race.peer("adelie_dense", arrays, tol=1e-12)
        show(f"Path of 30 on {multiples.size:,} columns", results, "Worst KKT", partial(worst_kkt, *arrays.values()))


def kl_distance(data: Any, answer: Any, digits: int = 4) -> str:
    fit = np.array(answer[0])
    truth = data.logit[: fit.size]
    return f"{np.mean(expit(truth) * (truth - fit) - np.logaddexp(0, truth) + np.logaddexp(0, fit)):.{digits}f}"


def fits(race: Race) -> None:
    for title, data in (
        ("Simulation 1", lc.datasets.lbp_simulation(1, random_state=0)),
        ("COSSO's Example 1", lc.datasets.cosso_example(1, random_state=0)),
    ):
        arrays = {"X": data.X.to_numpy(), "y": data.y}
        peers = {
            "mgcv's bam": race.peer("mgcv_bam", arrays),
            "mgcv's gam": race.peer("mgcv_select", arrays),
            "pyGAM": race.peer("pygam_search", arrays),
        }
        for estimator in ("LBPClassifier", "COSSOClassifier")[title != "Simulation 1" :]:
            results = {estimator: race.ours("fit", arrays, estimator=estimator)} | peers
            show(f"Whole fit on {title}", results, "KL", partial(kl_distance, data))


def reference_problem(p: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = rng.random((3500, p)) < np.where(np.arange(p) % 2, 0.12, 0.42)
    logit = -2 + X[:, 0] + 1.2 * X[:, 2] + 1.5 * X[:, [4, 6]].all(axis=1) + 3 * X[:, [0, 8, 11]].all(axis=1)
    return X, (rng.random(3500) < expit(logit)).astype(float)


def pattern_design(X: Any) -> Any:
    """The sparse design up to order 3, built one prefix at a time."""
    rows, counts, columns = [], [[0]], np.ascontiguousarray(X.T)
    for prefix in (prefix for order in range(3) for prefix in combinations(range(X.shape[1]), order)):
        inside = np.flatnonzero(columns[list(prefix)].all(axis=0)).astype(np.int32)
        block = columns[prefix[-1] + 1 if prefix else 0 :, inside]
        rows.append(inside[np.nonzero(block)[1]])
        counts.append(block.sum(axis=1))
    index, starts = np.concatenate(rows), np.concatenate(counts).cumsum()
    return sparse.csc_array((np.ones(index.size), index, starts), shape=(len(X), starts.size - 1))


def patterns(race: Race) -> None:
    X, y = reference_problem(134)
    building, design = best_time(lambda: X, pattern_design)
    lambdas = np.abs(design.T @ (y - y.mean())).max() / y.size * np.geomspace(1, 0.1, 30)
    arrays = {"rows": design.indices, "starts": design.indptr, "y": y, "lambdas": lambdas}
    results: dict[str, Result | None] = {"lbp": race.ours("pattern_path", {"X": X, "y": y, "lambdas": lambdas})}
    for name in ("adelie", "glmnet"):
        results[name] = result = race.peer(f"{name}_sparse", arrays)
        results[f"{name}, with building the design"] = result and replace(result, seconds=result.seconds + building)
    show(
        f"LPS path of 30 on {design.shape[1]:,} patterns",
        results,
        "Worst KKT",
        partial(worst_kkt, design, y, lambdas, 1.0),
    )

    X, y = reference_problem(229)
    whole = race.ours("fit", {"X": X, "y": y}, estimator="LPSClassifier", n_jobs=1)
    results = {
        "one plain pass": race.ours("plain_pass", {"X": X}, order=3),
        "both steps": replace(whole, answer=", ".join(whole.answer[1])),
    }
    show("LPS on 229 columns", results, "", str)


FIRST_CALLS = {
    "a lasso of 200 by 50": """
import cvxpy as cp, numpy as np, lbp_cvx
rng, b = np.random.default_rng(0), cp.Variable(50)
A = rng.normal(size=(200, 50))
y = rng.normal(A[:, :5].sum(axis=1))
cp.Problem(cp.Minimize(cp.sum_squares(A @ b - y) + 20 * cp.norm1(b))).solve(method="lbp")
""",
    "the README's fit": """
import lbp_cvx as lc, sklearn.datasets
lc.LBPRegressor().fit(*sklearn.datasets.load_diabetes(return_X_y=True, as_frame=True, scaled=False))
""",
    "its imports alone": "import lbp_cvx as lc, sklearn.datasets; lc.LBPRegressor",
    "COSSO on 10,000 rows, yes/no": """
import lbp_cvx as lc
data = lc.datasets.lbp_simulation(1, n=10_000, random_state=0)
lc.COSSOClassifier().fit(data.X, data.y)
""",
}


def startup(race: Race) -> None:
    def seconds(code: str, cache: str) -> float:
        began, variables = time.perf_counter(), {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | ONE_THREAD | variables)
        return time.perf_counter() - began

    def first_and_later(code: str) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as cache:
            return seconds(code, cache), seconds(code, cache)

    unit = min(*first_and_later("import cvxpy"), *first_and_later("import cvxpy"))
    print(f"\nWhole processes, over the {unit:.2f} s of one that imports cvxpy\n")
    print("| Work | Nothing compiled | A later process |\n|---|---|---|")
    for name, code in FIRST_CALLS.items():
        first, later = np.min([first_and_later(code) for _ in range(2)], axis=0) / unit
        print(f"| {name} | {first:.1f} | {later:.1f} |", flush=True)


if __name__ == "__main__":
    Race(__doc__, [slices, custom, paths, fits, patterns, startup])
