"""Unscreened SNP searches, a million rows, and Dask workers, each on one thread."""

from dataclasses import replace
from typing import Any

import numpy as np
from harness import Race, show
from run import kl_distance

import lbp_cvx as lc


def snps(race: Race) -> None:
    against_a_plain_pass(race, 1400, 3, marginal=True)


def pairs(race: Race) -> None:
    against_a_plain_pass(race, 9187, 2, marginal=False)


def people(race: Race) -> None:
    results: dict[str, Any] = {
        f"{n:,} rows": race.ours("snps", n_snps=160, max_order=3, marginal=True, n=n) for n in (3500, 35_000)
    }
    show("Order 3 on 160 SNPs", results, "", str)


def against_a_plain_pass(race: Race, n_snps: int, order: int, *, marginal: bool) -> None:
    table = lc.datasets.snp_study(n_snps=n_snps, marginal=marginal, random_state=0).X.to_numpy()
    dummies = np.hstack([table[:, :3] == 1, (table[:, 3:, None] == [1, 2]).reshape(len(table), -1)])
    results: dict[str, Any] = {"one plain pass": race.ours("plain_pass", {"X": dummies}, order=order)}
    results["both steps"] = race.ours("snps", n_snps=n_snps, max_order=order, marginal=marginal)
    show(f"Order {order} on {n_snps:,} SNPs", results, "", str)


def rows(race: Race) -> None:
    for estimator, options in (("LBPClassifier", {"n_bootstrap": 0}), ("COSSOClassifier", {})):
        results: dict[str, Any] = {}
        for n in (100_000, 1_000_000):
            data = lc.datasets.lbp_simulation(1, n=n, random_state=0)
            arrays = {"X": np.hstack([data.X, np.random.default_rng(1).random((n, 10))]), "y": data.y}
            result = race.ours("fit", arrays, estimator=estimator, **options)
            results[f"{n:,} rows"] = replace(result, answer=kl_distance(data, result.answer))
        show(f"{estimator}, tuned, on 20 variables", results, "KL", str)


def workers(race: Race) -> None:
    show("Order 3 on 674 SNPs, on Dask", {f"{k} worker(s)": race.ours("cluster", n_workers=k) for k in (2, 1)}, "", str)


if __name__ == "__main__":
    Race(__doc__, [snps, pairs, people, rows, workers])
