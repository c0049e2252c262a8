"""The COSSO paper: Tables 1 to 16 and Figures 4.1 and 4.2, by its algorithm and by the default."""

import warnings
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from cosso_tables import REAL, SETTINGS
from joblib import Parallel, delayed
from sklearn.metrics import log_loss
from study import Study, ckl, main, mean, show

import lbp_cvx as lc


def one_run(seed: int, number: int, n: int, design: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    data = lc.datasets.cosso_example(number, n=n, random_state=seed, **design)
    test = lc.datasets.cosso_example(number, n=10_000, random_state=[1, seed], **design)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lc.ConvergenceWarning)
        model = lc.COSSOClassifier(interactions=number == 4, random_state=seed, verbose=False, **options).fit(
            data.X, data.y
        )
    return {
        "ckl": ckl(data, model.decision_function(data.X)),
        "emr": np.where(model.predict(test.X), 1 - test.probability, test.probability).mean(),
        "size": len(model.selected_),
        "chosen": [term in model.selected_ for term in data.terms],
        "warned": bool(caught),
        "model": model,
    }


def describe(runs: pd.DataFrame) -> dict[str, str]:
    counts = " ".join(f"{share:.0f}" for share in 100 * np.mean(runs["chosen"].tolist(), axis=0))
    figures = {
        "CKL": mean(runs["ckl"]),
        "EMR": mean(runs["emr"]),
        "size": mean(runs["size"], 2),
        "true terms, %": counts,
    }
    return {"runs": str(len(runs))} | figures | {"warned": str(runs["warned"].sum())}


def table(title: str, study: Study) -> None:
    (number, design, paper_rows), rows = SETTINGS[title], []
    for n in dict.fromkeys(row.n for row in (paper_rows if study.full else paper_rows[:1])):
        bases = [row for row in paper_rows if row.n == n]
        for row in bases if study.full else bases[:1]:
            runs = study.repeat(
                one_run, 100, 2, number, n, design, {"algorithm": "garrote", "basis": "random", "n_basis": row.n_basis}
            )
            paper = f"{row.ckl:.3f} / {row.emr:.3f} / {row.size:.2f} / {row.counts}"
            rows.append({"n": n, "N": row.n_basis} | describe(runs) | {"paper": paper})
    show(f"{title}; simulated", rows)


def ours(options: dict[str, Any], study: Study) -> None:
    """One of this library's own algorithms, on the draws of all those tables."""
    rows = []
    for title, (number, design, paper_rows) in SETTINGS.items():
        for n in dict.fromkeys(row.n for row in (paper_rows if study.full else paper_rows[:1])):
            runs = study.repeat(one_run, 100, 2, number, n, design, options)
            rows.append({"Setting": title.split(": ")[1], "n": n} | describe(runs))
    show(f"{options.get('algorithm', 'default')}; simulated", rows)


def algorithms(study: Study) -> None:
    """The algorithms that search for their lambdas, over all the examples."""
    rows = []
    for title, (number, design, paper_rows) in SETTINGS.items():
        n = 250 if number == 1 else paper_rows[2].n
        row = {"Setting": f"{title.split(': ')[1]}, n = {n}"}
        for algorithm in ("adaptive", "convex", "garrote"):
            runs = study.repeat(one_run, 20, 1, number, n, design, {"algorithm": algorithm})
            row[algorithm] = f"{mean(runs['ckl'])} / {runs['size'].mean():.1f}"
        rows.append(row)
    show(f"CKL / model size; simulated, {len(runs)} runs", rows)


def true_effects(number: int) -> dict[str, Any]:
    if number == 1:
        shapes = [
            lambda x: 3 * x,
            lambda x: np.pi * np.sin(np.pi * x),
            lambda x: 8 * x**5,
            lambda x: 2 / (np.e - 1) * np.exp(x),
        ]
    else:
        sin, cos = (lambda x: np.sin(2 * np.pi * x)), (lambda x: np.cos(2 * np.pi * x))
        shapes = [
            lambda x: 5 * x,
            lambda x: 3 * (2 * x - 1) ** 2,
            lambda x: 4 * sin(x) / (2 - sin(x)),
            lambda x: 6 * (0.1 * sin(x) + 0.2 * cos(x) + 0.3 * sin(x) ** 2 + 0.4 * cos(x) ** 3 + 0.5 * sin(x) ** 3),
        ]
    return dict(zip(("x1", "x2", "x3", "x4"), shapes, strict=True))


def figures(study: Study) -> None:
    grid = np.linspace(0, 1, 100)
    for name, number, n in (("4_1", 1, 250), ("4_2", 3, 200)):
        figure, axes = plt.subplots(2, 4, figsize=(12, 5.5), sharey=True, layout="constrained")
        for row, options in zip(axes, ({"algorithm": "garrote", "basis": "random", "n_basis": 100}, {}), strict=True):
            runs = study.repeat(one_run, 100, 3, number, n, {}, options).sort_values("emr")
            for ax, (term, truth) in zip(row, true_effects(number).items(), strict=True):
                ax.plot(grid, truth(grid) - truth(grid).mean(), "k", label="truth")
                for percent, style in ((5, "--"), (50, "-."), (95, ":")):
                    curve = runs["model"].iloc[(len(runs) - 1) * percent // 100].effects(terms=term)[term]["effect"]
                    ax.plot(curve.index, curve, style, label=f"{percent}th best")
                ax.set_xlabel(term)
            row[0].set_ylabel(options.get("algorithm", "default"))
        axes[0, 0].legend()
        study.save(figure, f"cosso_figure_{name}")


def one_fold(X: pd.DataFrame, y: pd.Series, held: np.ndarray, options: dict[str, Any]) -> tuple[float, float, int]:
    model = lc.COSSOClassifier(unseen="average", verbose=False, **options).fit(X[~held], y[~held])
    loss = log_loss(y[held], model.predict_proba(X[held]), labels=model.classes_)
    return 1 - model.score(X[held], y[held]), loss, len(model.selected_)


def real(study: Study) -> None:
    rows = []
    for name, (file, response, categorical, published) in REAL.items():
        if (frame := study.table(file)) is None:
            continue
        X, y, folds = (
            frame.drop(columns=response),
            frame[response],
            np.random.default_rng(0).permutation(len(frame)) % 10,
        )
        for interactions, (error, size) in zip([False, True][: 1 + study.full], published, strict=False):
            row = {"Table": name, "interactions": "yes" if interactions else "no"}
            for label, options in (
                ("garrote", {"algorithm": "garrote", "basis": "random", "n_basis": 200 if study.full else 30}),
                ("adaptive", {"algorithm": "adaptive"}),
            ):
                options = options | {"interactions": interactions, "categorical": categorical}
                results = Parallel(study.options.jobs)(delayed(one_fold)(X, y, folds == k, options) for k in range(10))
                errors, losses, sizes = np.transpose(results)
                row[label] = f"{mean(errors)} / {losses.mean():.3f} / {sizes.mean():.1f}"
            rows.append(row | {"paper": f"{error:.3f} / - / {size}"})
    if rows:
        show("Tables 15, 16: ten-fold error / log loss / model size", rows)


if __name__ == "__main__":
    tables = {f"table_{title.split()[1][:-1]}": partial(table, title) for title in SETTINGS}
    others = {"default": partial(ours, {}), "adaptive": partial(ours, {"algorithm": "adaptive"})}
    main(__doc__, {**tables, **others, "algorithms": algorithms, "figures": figures, "real": real})
