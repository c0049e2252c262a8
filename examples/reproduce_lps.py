"""The LASSO-Patternsearch paper: its simulations, Figures 1 and 2, scrambling, and a simulated SNP study."""

from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from study import Study, main, per_100, show

import lbp_cvx as lc

RHOS = (0.0, 0.2, 0.5, 0.7)
PROCEDURES: dict[str, dict[str, Any]] = {"paper": {"extend": False}, "default": {}}
ORDERS = {1: 7, 2: 8, 3: 4}


def outcome(data: Any, **options: Any) -> dict[str, Any]:
    model = lc.LPSClassifier(verbose=False, **options).fit(data.X, data.y)
    noise = {
        "noise 1": len(set(model.step1_.index) - set(data.terms)),
        "noise": len(set(model.selected_) - set(data.terms)),
    }
    return noise | {"found": [term in model.selected_ for term in data.terms]}


def one_run(seed: int, number: int, design: dict[str, float], procedure: str) -> dict[str, Any]:
    data = lc.datasets.lps_simulation(number, random_state=seed, **design)
    return outcome(data, max_order=ORDERS[number], **PROCEDURES[procedure])


def describe(runs: pd.DataFrame) -> dict[str, str]:
    found = ", ".join(map(per_100, np.transpose(runs["found"].tolist())))
    return {
        "true patterns found": found,
        "noise, step 1": per_100(runs["noise 1"]),
        "noise at the end": per_100(runs["noise"]),
    }


def simulations(study: Study) -> None:
    rows = []
    settings = [(1, {}, "all near 100; noise over 500, then 34")]
    settings += [(2, {"rho2": rho}, "near 100; noise under 10") for rho in (RHOS[::3] if study.full else RHOS[2:3])]
    for (number, design, paper), procedure in product(settings, PROCEDURES):
        runs = study.repeat(one_run, 100, 3, number, design, procedure)
        rows.append(
            {"Simulation": number, "rho": design.get("rho2", ""), "procedure": procedure}
            | describe(runs)
            | {"paper": paper}
        )
    show(f"Simulated, counts per 100 runs, from {len(runs)} runs", rows)


def correlations(study: Study) -> None:
    rhos, rows, shares = RHOS if study.full else RHOS[::3], [], {}
    for rho1, rho2 in product(rhos, rhos):
        runs = study.repeat(one_run, 100, 2, 3, {"rho1": rho1, "rho2": rho2}, "paper")
        rows.append({"rho1": rho1, "rho2": rho2} | describe(runs))
        shares[rho1, rho2] = 100 * np.mean(runs["found"].tolist(), axis=0)[-1]
    show(
        f"Simulation 3 (x9, x6:x7, x1:x2:x3:x4), counts per 100 runs, from {len(runs)} runs; paper: all near 100", rows
    )
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    table = pd.Series(shares).unstack().rename_axis(index="rho1", columns="rho2")
    for ax, lines in zip(axes, (table, table.T), strict=True):
        lines.plot(ax=ax, marker="o", ylim=(0, 103), ylabel="runs that find x1:x2:x3:x4, %")
    study.save(figure, "lps_figure_2")


def criteria(study: Study) -> None:
    data = lc.datasets.lps_simulation(1, random_state=0)
    problem = lc.LPSProblem(data.X, data.y, max_order=7)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for ax, criterion in zip(axes, ("gacv", "bgacv"), strict=True):
        lc.plot.scores(lc.tune(problem, criterion, grid=np.geomspace(0.1, 0.001, 80)), ax=ax).set_title(criterion)
    study.save(figure, "lps_figure_1")


def scrambling(study: Study) -> None:
    data, n_runs = lc.datasets.lps_simulation(1, n=876, random_state=0), study.runs(1000, 20)
    model = lc.LPSClassifier(max_order=7, extend=False, n_jobs=study.options.jobs)
    counts = model.scramble(data.X, data.y, n_permutations=n_runs).sum()
    ours = {"false patterns of order 1, 2, ...": ", ".join(map(str, counts))}
    show(
        f"{n_runs} scrambles of Simulation 1, 876 rows",
        [ours | {"paper, 1,000 scrambles of Beaver Dam": "1, 10, 5, 1"}],
    )


def snp_run(seed: int, procedure: str) -> dict[str, Any]:
    return outcome(lc.datasets.snp_study(random_state=seed), screen=0.05, **PROCEDURES[procedure])


def snps(study: Study) -> None:
    rows = [{"procedure": name} | describe(runs := study.repeat(snp_run, 20, 1, name)) for name in PROCEDURES]
    show(
        f"Simulated SNP study, screened (the planted pattern is last), counts per 100 runs, from {len(runs)} runs", rows
    )


def hidden_run(seed: int, effect: float, screen: float | None) -> dict[str, Any]:
    data = lc.datasets.snp_study(marginal=False, effect=effect, random_state=seed)
    return {"found": outcome(data, max_order=2, screen=screen)["found"][-1]}


def hidden(study: Study) -> None:
    rows = []
    for effect in (0.5, 1.0, 1.5, 2.0, 3.0) if study.full else (3.0,):
        rows.append({"Effect": effect})
        for label, screen in (("unscreened", None), ("screened", 0.05)):
            runs = study.repeat(hidden_run, 6, 1, effect, screen)
            rows[-1][label] = f"{runs['found'].sum()} of {len(runs)}"
    show("Runs that find a simulated pair with no marginal effect among 674 SNPs, order 2", rows)


def carrier_run(seed: int) -> dict[str, bool]:
    data = lc.datasets.carrier_study(random_state=seed)
    selected = lc.LPSClassifier(coding="ordinal", n_jobs=1, verbose=False).fit(data.X, data.y).selected_
    return {"whole": data.terms[0] in selected, "whole and alone": selected == data.terms}


def holdout_run(seed: int) -> dict[str, int]:
    """An interval aims at its coefficient in the selected model, fitted to the true probabilities."""
    data = lc.datasets.carrier_study(n=3000, n_snps=30, random_state=seed)
    model = lc.LPSClassifier(coding="ordinal", holdout=0.3, random_state=seed, n_jobs=1).fit(data.X, data.y)
    if not model.selected_:
        return {"intervals": 0, "covered": 0}
    holds = model.components(data.X) != 0
    truth = lc.LPSRegressor(family="binomial", adjust=list(holds)).fit(holds, data.probability).patterns_["coef"]
    table = model.patterns_.loc[model.selected_]
    inside = truth[model.selected_].between(table["lower"], table["upper"])
    return {"intervals": inside.size, "covered": inside.sum()}


def carriers(study: Study) -> None:
    runs = study.repeat(carrier_run, 100, 1)
    show(
        f"A pattern of three carriers among 100 simulated SNPs, 5,000 rows, % of {len(runs)} runs",
        [dict(runs.apply(per_100))],
    )
    runs = study.repeat(holdout_run, 400, 1)
    show(f"95% intervals with holdout=0.3, 30 simulated SNPs, 3,000 rows, {len(runs)} runs", [dict(runs.sum())])


if __name__ == "__main__":
    parts = (simulations, correlations, criteria, scrambling, snps, hidden, carriers)
    main(__doc__, {part.__name__: part for part in parts})
