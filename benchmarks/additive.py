"""COSSO's default beside mgcv's bam and EBM: held-out loss on real tables, and time on simulated ones."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness import Race, Result, show
from run import kl_distance
from scipy.special import expit
from tables import FURTHER_SOURCES, N_FOLDS, SOURCES, RealTable, load

import lbp_cvx as lc

FAMILIES = ("bernoulli", "gaussian", "poisson")
MOST_COLUMNS = 100  # with more, bam has more coefficients than a fold has rows
EBM_TABLES = ("hmda", "oj", "mroz", "concrete", "boston", "auto")  # on the larger ones EBM's pairs take minutes


def as_arrays(table: RealTable) -> dict[str, Any]:
    """Levels become codes, so that every contender can read the table."""
    text = np.array([not pd.api.types.is_numeric_dtype(column) for _, column in table.X.items()])
    X = np.column_stack(
        [pd.factorize(c, sort=True)[0] if t else c for (_, c), t in zip(table.X.items(), text, strict=True)]
    )
    kind = np.array([FAMILIES.index(table.family)])
    return {"X": X.astype(float), "y": table.y, "text": text, "folds": table.folds, "kind": kind}


def geometric_mean(rows: list[list[float]]) -> list[float]:
    return list(np.exp(np.log(rows).mean(axis=0)))


def print_table(title: str, header: list[str], rows: dict[str, list[float]]) -> None:
    print(f"\n{title}\n\n| Table | {' | '.join(header)} |\n{'|---' * (len(header) + 1)}|")
    for name, row in (rows | {"geometric mean": geometric_mean(list(rows.values()))}).items():
        print(
            f"| {name} | {' | '.join(f'{value:.3g}' if value > 2 else f'{value:.3f}' for value in row)} |", flush=True
        )


def real(race: Race) -> None:
    rows = {}
    for name in SOURCES:
        arrays = as_arrays(table := load(name))
        if (peer := race.peer("mgcv_folds", arrays)) is None:
            return
        ours = [race.ours("held_out", arrays, interactions=pairs) for pairs in (False, True)]
        losses = [table.loss(np.array(result.answer)) / table.loss(np.array(peer.answer)) for result in ours]
        rows[name] = [*losses, *(peer.seconds / result.seconds for result in ours)]
    header = ["loss, additive", "loss, pairs", "times faster, additive", "times faster, pairs"]
    print_table(f"Real tables, {N_FOLDS} folds, relative to mgcv's bam", header, rows)


def further(race: Race) -> None:
    rows = {}
    for name in (name for name, source in FURTHER_SOURCES.items() if source.family in FAMILIES):
        arrays = as_arrays(table := load(name))
        if table.X.shape[1] > MOST_COLUMNS:
            continue
        if (peer := race.peer("mgcv_folds", arrays)) is None:
            return
        ours = race.ours("held_out", arrays, interactions=False)
        rows[name] = against(table, ours, peer)
    print_table(f"Further real tables, {N_FOLDS} folds, relative to mgcv's bam", ["loss", "times faster"], rows)


def against(table: RealTable, ours: Result, peer: Result) -> list[float]:
    return [table.loss(np.array(ours.answer)) / table.loss(np.array(peer.answer)), peer.seconds / ours.seconds]


def boosting(race: Race) -> None:
    rows = {}
    for name in EBM_TABLES:
        arrays = as_arrays(table := load(name))
        if (peer := race.peer("interpret_folds", arrays)) is None:
            return
        ours = race.ours("held_out", arrays, interactions=True)
        rows[name] = against(table, ours, peer)
    print_table("Real tables, with pairs, relative to EBM with four bags", ["loss", "times faster"], rows)


def four_terms(n: int, d: int, seed: int = 0) -> lc.datasets.Simulated:
    """Simulation 1, with more columns of noise."""
    data = lc.datasets.lbp_simulation(1, n=n, random_state=seed)
    noise = np.random.default_rng([1, seed]).random((n, d - 10))
    return replace(data, X=np.hstack([data.X, noise]), terms=["x0", "x2", "x5", "x7"])


def rows(race: Race) -> None:
    for n, d in ((1000, 10), (10_000, 20), (100_000, 20), (1_000_000, 20)):
        data = four_terms(n, d)
        arrays = {"X": data.X, "y": data.y}
        results = {"COSSO": race.ours("fit", arrays, estimator="COSSOClassifier"), "bam": race.peer("mgcv_bam", arrays)}
        show(
            f"Simulated, {n:,} rows and {d} columns",
            results,
            "KL",
            lambda answer, data=data: kl_distance(data, answer, 6),
        )


def pair(race: Race) -> None:
    data = four_terms(5000, 100)
    logit = data.logit + 12 * (data.X[:, 40] - 0.5) * (data.X[:, 70] - 0.5)
    arrays = {"X": data.X, "y": np.random.default_rng(2).random(5000) < expit(logit)}
    fit = partial(race.ours, "fit", arrays)
    for name in ("COSSOClassifier", "LBPClassifier"):
        results = {f"interactions={pairs}": fit(estimator=name, interactions=pairs) for pairs in (False, True)}
        show(f"{name}: x40:x70 among 100 columns, 5,000 simulated rows", results, "Selected", lambda a: " ".join(a[1]))


def selection(race: Race) -> None:
    runs = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = four_terms(500, 1000, seed)
        selected = set(lc.COSSORegressor().fit(data.X, rng.normal(data.logit)).selected_)
        runs.append((len(selected & set(data.terms)), len(selected - set(data.terms))))
    true, false = np.transpose(runs)
    print(f"\n500 simulated rows, 1,000 columns, 20 runs: all four true terms in {np.sum(true == 4)};")
    print(f"{false.mean():.2f} others on average, and at most {false.max()}.")
    for title, draw in (("Example 1", lc.datasets.cosso_example), ("Simulation 1", lc.datasets.lbp_simulation)):
        runs = []
        for data in (draw(1, random_state=seed) for seed in range(100)):
            f = (model := lc.COSSOClassifier().fit(data.X, data.y)).decision_function(data.X)
            ckl, least = (np.mean(np.logaddexp(0, g) - data.probability * g) for g in (f, data.logit))
            runs.append((ckl, ckl - least, len(model.selected_), *(term in model.selected_ for term in data.terms)))
        ckl, kl, size, *found = np.mean(runs, axis=0)
        print(f"{title}, 100 runs: CKL {ckl:.4f}, KL {kl:.4f}, size {size:.2f}, true terms {np.round(found, 2)}")


if __name__ == "__main__":
    Race(__doc__, [real, further, boosting, rows, pair, selection])
