"""The likelihood basis pursuit papers: their simulations, Figures 1 to 7, and WESDR."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from study import Study, ckl, main, mean, per_100, show

import lbp_cvx as lc

OPTIONS: dict[Any, dict[str, Any]] = {1: {}, 2: {"interactions": True}, 3: {}, "report": {"interactions": True}}
TRUE_EFFECTS = {
    "x1": lambda x: 4 / 3 * x,
    "x3": lambda x: np.pi * np.sin(np.pi * x),
    "x6": lambda x: 8 * x**5,
    "x8": lambda x: 2 / (np.e - 1) * np.exp(x),
}


def one_run(seed: int, number: Any) -> dict[str, Any]:
    data = lc.datasets.lbp_simulation(number, random_state=seed)
    model = lc.LBPClassifier(random_state=seed, verbose=False, **OPTIONS[number]).fit(data.X, data.y)
    true, selected = set(data.terms), set(model.selected_)
    return {
        "top": set(model.importances_.index[: len(true)]) == true,
        "all": true <= selected,
        "false": len(selected - true),
        "kl": ckl(data, model.decision_function(data.X)) - ckl(data, data.logit),
        "threshold": model.threshold_,
    }


def simulations(study: Study) -> None:
    rows = []
    for number in OPTIONS:
        runs = study.repeat(one_run, 20, 2, number)
        rows.append(
            {
                "Simulation": number,
                "true terms on top, %": per_100(runs["top"]),
                "all selected, %": per_100(runs["all"]),
                "false terms a run": mean(runs["false"], 2),
                "KL": mean(runs["kl"], 4),
                "threshold": mean(runs["threshold"], 2),
                "paper": "true terms on top" + "; threshold 0.21" * (number == 1),
            }
        )
    show(f"Simulated data, {len(runs)} runs", rows)


def tuning(study: Study) -> None:
    data = lc.datasets.lbp_simulation(1, random_state=0)
    problem, grid = lc.LBPProblem(data.X, data.y), 2.0 ** np.arange(-20, 0, 1 if study.full else 3)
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
    data = {number: lc.datasets.lbp_simulation(number, random_state=0) for number in (1, 2, 3)}
    models = {number: lc.LBPClassifier(**OPTIONS[number]).fit(draw.X, draw.y) for number, draw in data.items()}
    for number, name in ((1, 2), (2, 5), (3, 7)):
        study.save(lc.plot.importances(models[number]).figure, f"lbp_figure_{name}")
    study.save(lc.plot.bootstrap(models[1]).figure, "lbp_figure_3")

    grid = np.linspace(0, 1, 100)
    axes = lc.plot.effects(models[1], data[1].X, data[1].y, terms=list(TRUE_EFFECTS))
    for ax, (term, truth) in zip(axes, TRUE_EFFECTS.items(), strict=True):
        ax.plot(grid, truth(grid) - truth(data[1].X[term]).mean(), "k--", label="truth")
    axes[0].legend()
    study.save(axes[0].figure, "lbp_figure_4")

    figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    for ax, x1 in zip(axes, (0.2, 0.5, 0.8), strict=True):
        section = pd.DataFrame({"x1": x1, "x2": grid, "x3": 0.5, "x4": 0.5})
        ax.plot(grid, models[2].components(section)["x1:x2"], label="fit")
        ax.plot(grid, np.cos(2 * np.pi * (x1 - grid)), "k--", label="truth")
        ax.set(title=f"x1 = {x1}", xlabel="x2")
    axes[0].set_ylabel("interaction")
    axes[0].legend()
    study.save(figure, "lbp_figure_6")


def wesdr_run(seed: int, table: pd.DataFrame) -> dict[str, Any]:
    model = lc.LBPClassifier(random_state=seed, verbose=False).fit(table[["dur", "gly", "bmi"]], table["ret"])
    peak = model.effects(terms="dur")["dur"]["effect"].loc[:35].idxmax()
    return {"all": len(model.selected_) == 3, "first": model.selected_[:1] == ["gly"], "peak": peak}


def wesdr(study: Study) -> None:
    if (table := study.table("wesdr.csv")) is not None:
        runs = study.repeat(wesdr_run, 50, 2, table)
        ours = {"gly, dur and bmi selected, %": per_100(runs["all"]), "gly first, %": per_100(runs["first"])}
        show(f"WESDR, {len(runs)} seeds", [ours | {"peak of dur, years": mean(runs["peak"], 1), "paper": "about 15"}])


if __name__ == "__main__":
    main(__doc__, {"simulations": simulations, "tuning": tuning, "figures": figures, "wesdr": wesdr})
