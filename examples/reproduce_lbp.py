"""The likelihood basis pursuit papers: their simulations, Figures 1 to 7, and WESDR.

Each is run by the paper's own procedure and by this library's defaults.
"""

from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from study import Study, ckl, main, mean, per_100, show

import lbp_cvx as lc

HAS_PAIRS = {1: False, 2: True, 3: False, "report": True}
PROCEDURES = ("paper", "default")
TRUE_EFFECTS = {
    "x1": lambda x: 4 / 3 * x,
    "x3": lambda x: np.pi * np.sin(np.pi * x),
    "x6": lambda x: 8 * x**5,
    "x8": lambda x: 2 / (np.e - 1) * np.exp(x),
}


def classifier(procedure: str, *, pairs: bool = False, seed: int = 0) -> lc.LBPClassifier:
    model = lc.LBPClassifier(interactions=pairs, random_state=seed, verbose=False)
    if procedure == "default":
        return model
    tie = ["pipi", "pis", "ss"] if pairs else None  # Section 6.2
    return model.set_params(criterion="ran_gacv", statistic="same", scaling="range", basis="random", tie=tie)


def one_run(seed: int, number: Any, procedure: str) -> dict[str, Any]:
    data = lc.datasets.lbp_simulation(number, random_state=seed)
    model = classifier(procedure, pairs=HAS_PAIRS[number], seed=seed).fit(data.X, data.y)
    true, selected = set(data.terms), set(model.selected_)
    return {
        "top": set(model.importances_.index[: len(true)]) == true,
        "all": true <= selected,
        "exact": true == selected,
        "false": len(selected - true),
        "kl": ckl(data, model.decision_function(data.X)) - ckl(data, data.logit),
        "threshold": model.threshold_,
    }


def simulations(study: Study, procedure: str) -> None:
    rows = []
    for number in HAS_PAIRS:
        runs = study.repeat(one_run, 20, 2, number, procedure)
        rows.append(
            {
                "Simulation": number,
                "true terms on top, %": per_100(runs["top"]),
                "all selected, %": per_100(runs["all"]),
                "no others too, %": per_100(runs["exact"]),
                "false terms a run": mean(runs["false"], 2),
                "KL": mean(runs["kl"], 4),
                "threshold": mean(runs["threshold"], 2),
            }
        )
    show(f"Procedure: {procedure}. Simulated data, {len(runs)} runs", rows)


def tuning(study: Study) -> None:
    data = lc.datasets.lbp_simulation(1, random_state=0)
    problem = lc.LBPProblem(data.X, data.y, scaling="range")
    grid = 2.0 ** np.arange(-20, 0, 1 if study.full else 3)
    figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
    rows = []
    for ax, (criterion, paper) in zip(
        axes, {"ckl": "-17, -15", "ran_gacv": "-8, -15", "gacv": ""}.items(), strict=True
    ):
        scores = lc.tune(problem, criterion, grid=grid, truth=data.probability if criterion == "ckl" else None)
        lc.plot.scores(scores, ax=ax).set_title(criterion)
        best = ", ".join(f"{np.log2(parameter.value):.0f}" for parameter in problem.lambdas.values())
        fit = problem.intercept.value + problem.design @ problem.coef.value
        rows.append(
            {"Criterion": criterion, "log2 of pi, s": best, "paper": paper, "CKL there": f"{ckl(data, fit):.4f}"}
        )
    show("Figure 1: the best lambdas on one draw of Simulation 1", rows)
    study.save(figure, "lbp_figure_1")


def figures(study: Study) -> None:
    for procedure in PROCEDURES:
        figures_by(study, procedure)


def figures_by(study: Study, procedure: str) -> None:
    data = {number: lc.datasets.lbp_simulation(number, random_state=0) for number in (1, 2, 3)}
    models = {k: classifier(procedure, pairs=HAS_PAIRS[k]).fit(draw.X, draw.y) for k, draw in data.items()}
    for number, name in ((1, 2), (2, 5), (3, 7)):
        study.save(lc.plot.importances(models[number]).figure, f"lbp_figure_{name}_{procedure}")
    if not models[1].null_norms_.empty:
        study.save(lc.plot.bootstrap(models[1]).figure, f"lbp_figure_3_{procedure}")

    grid = np.linspace(0, 1, 100)
    axes = lc.plot.effects(models[1], data[1].X, data[1].y, terms=list(TRUE_EFFECTS))
    for ax, (term, truth) in zip(axes, TRUE_EFFECTS.items(), strict=True):
        ax.plot(grid, truth(grid) - truth(data[1].X[term]).mean(), "k--", label="truth")
    axes[0].legend()
    study.save(axes[0].figure, f"lbp_figure_4_{procedure}")

    figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    for ax, x1 in zip(axes, (0.2, 0.5, 0.8), strict=True):
        section = pd.DataFrame({"x1": x1, "x2": grid, "x3": 0.5, "x4": 0.5})
        ax.plot(grid, models[2].components(section)["x1:x2"], label="fit")
        ax.plot(grid, np.cos(2 * np.pi * (x1 - grid)), "k--", label="truth")
        ax.set(title=f"x1 = {x1}", xlabel="x2")
    axes[0].set_ylabel("interaction")
    axes[0].legend()
    study.save(figure, f"lbp_figure_6_{procedure}")


def wesdr_run(seed: int, table: pd.DataFrame, procedure: str) -> dict[str, Any]:
    model = classifier(procedure, seed=seed).fit(table[["dur", "gly", "bmi"]], table["ret"])
    effect = model.effects(terms="dur")["dur"]["effect"]
    return {
        "all": len(model.selected_) == 3,
        "first": model.selected_[:1] == ["gly"],
        "highest": effect.idxmax(),
        "peak": (effect.diff(-1).fillna(np.inf) > 0).idxmax(),  # where the curve first turns down
    }


def wesdr(study: Study) -> None:
    if (table := study.table("wesdr.csv")) is None:
        return
    rows = []
    for procedure in PROCEDURES:
        runs = study.repeat(wesdr_run, 50, 2, table, procedure)
        rows.append(
            {
                "Procedure": procedure,
                "gly, dur and bmi selected, %": per_100(runs["all"]),
                "gly first, %": per_100(runs["first"]),
                "first peak of dur, years": mean(runs["peak"], 1),
                "that peak is the highest, %": per_100(runs["peak"] == runs["highest"]),
            }
        )
    show(f"WESDR, {len(runs)} seeds; the paper's peak is at about 15 years", rows)


if __name__ == "__main__":
    by_procedure = {procedure: partial(simulations, procedure=procedure) for procedure in PROCEDURES}
    main(__doc__, {**by_procedure, "tuning": tuning, "figures": figures, "wesdr": wesdr})
