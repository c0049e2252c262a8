"""On simulated data: joint tests, intervals for a response, and the intervals in figures, against their levels."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit
from study import Study, main, mean, per_100, show

import lbp_cvx as lc

METHODS = ("LBP", "COSSO", "LPS")
N_ROWS = 600
N_NEW = 2000
LEVEL = 0.05
STUDIES = (
    "Gaussian",
    "yes/no",
    "survival",
    "yes/no, survey weights",
    "Gaussian, 60 clusters",
    "Gaussian, 12 random levels",
)
TESTED = {"factor": "site", "line": "dose", "two factors": "treated:site", "factor by line": "treated:dose"}


def confounded_table(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Age and weight act through curves, on the outcome and on the exposures. Of those, only the treatment acts."""
    age, weight = rng.uniform(-1, 1, (2, N_ROWS))
    X = pd.DataFrame({"treated": rng.random(N_ROWS) < expit(np.sin(2.5 * age))})
    X["site"] = np.array(list("abc"))[np.digitize(age**2 + rng.normal(0, 0.6, N_ROWS), [0.05, 0.6])]
    X = X.assign(dose=rng.normal(weight**2 + age / 2), age=age, weight=weight)
    X = X.join(pd.DataFrame(rng.normal(size=(N_ROWS, 3))).add_prefix("x"))
    return X, (
        0.5 * X.treated + 1.5 * age**2 + np.sin(2 * age) / 2 + 1.5 * weight**2 + 0.5 * (X.x0 > 0) - 1.5
    ).to_numpy()


def joint_run(seed: int, case: str, method: str) -> dict[str, bool]:
    rng = np.random.default_rng([seed, STUDIES.index(case)])
    X, f = confounded_table(rng)
    extra: dict[str, Any] = {}
    if "survey" in case:
        extra["sample_weight"] = 100 * rng.lognormal(0.3 * X.x1, 0.5)
    if "clusters" in case:
        extra["groups"] = np.argsort(np.argsort(X.site.to_numpy(), kind="stable")) // 10
        f = f + 0.5 * rng.normal(size=60)[extra["groups"]]
    options: dict[str, Any] = {"by": ["age", "weight"], "max_order": 2} if method == "LPS" else {}
    if "random" in case:
        X["clinic"] = 4 * pd.factorize(X.site)[0] + rng.integers(0, 4, N_ROWS)
        f = f + 0.5 * rng.normal(size=12)[X.clinic]
        options["forms"] = {"clinic": "random"}
    if "Gaussian" in case:
        kind, y = "Regressor", rng.normal(f)
    elif "yes/no" in case:
        kind, y = "Classifier", rng.random(N_ROWS) < expit(f)
    else:
        time, censored = rng.exponential(np.exp(-f)), rng.uniform(0, 3, N_ROWS)
        kind, y = "Survival", {"time": np.minimum(time, censored), "event": time < censored}
    adjust: list[Any] = [("treated", "site"), ("treated", "dose")]
    if method == "true terms":
        truth = {"age": X.age**2, "wave": np.sin(2 * X.age), "weight": X.weight**2, "x0": X.x0 > 0}
        X = X[["treated", "site", "dose"]].assign(**truth)
        adjust += truth
        method = "LPS"
    model = getattr(lc, method + kind)(adjust=adjust, verbose=False, **options)
    p_values = model.fit(X, y, **extra).p_values_
    return {name: p_values[term] <= LEVEL for name, term in TESTED.items()}


def joint(study: Study) -> None:
    """LBP and COSSO take their tests from one model, so LBP has only one row. LPS has no random effects."""
    cases = [(case, method) for case in STUDIES for method in METHODS[1:] if method != "LPS" or "random" not in case]
    rows = [
        {"Data": case, "Method": method} | dict(study.repeat(joint_run, 220, 1, case, method).apply(per_100))
        for case, method in [(STUDIES[0], "LBP"), *cases, ("survival", "true terms")]
    ]
    show(f"Joint tests of terms without an effect: % below {LEVEL}, {N_ROWS} rows, {study.runs(220, 1)} runs", rows)


def modified(table: pd.DataFrame, other: str) -> pd.Series:
    """The part of the predictor that the treatment and the other column make together."""
    if other == "site":
        return table.treated * (0.5 + 0.5 * (table.site == "c"))
    return table.treated * (0.5 + 0.5 * np.tanh(table.dose))


def band_run(seed: int, other: str, method: str) -> dict[str, float]:
    """The share of a figure's points, or of its two lines, whose interval holds the truth."""
    rng = np.random.default_rng(seed)
    X, f = confounded_table(rng)
    X["treated"] = 1.0 * X.treated
    y = rng.normal(f - 0.5 * X.treated + modified(X, other))
    options: dict[str, Any] = {"interactions": [("treated", other)]}
    if method == "LPS":
        options = {"by": ["age", "weight"], "max_order": 2, "adjust": [("treated", other)]}
    model = getattr(lc, f"{method}Regressor")(verbose=False, **options).fit(X, y)
    ax = lc.plot.interaction(model, f"treated:{other}", with_main_effects=True, ax=Figure().subplots())
    holds = []
    for treated, drawn in enumerate(ax.collections):
        ends = pd.DataFrame(np.vstack([path.vertices for path in drawn.get_paths()])).groupby(0)[1].agg(["min", "max"])
        grid = pd.DataFrame({"treated": treated, other: list("abc") if other == "site" else ends.index})
        truth = modified(grid, other).to_numpy() - modified(X, other).mean()
        holds.append(np.mean((ends["min"] <= truth) & (truth <= ends["max"])))
    return {"holds": np.mean(holds)}


def bands(study: Study) -> None:
    cases = {"two factors": ("site", METHODS), "a curve for each level": ("dose", METHODS[:2])}
    rows = [
        {"Figure": name, "Method": method, "Coverage": per_100(study.repeat(band_run, 100, 1, other, method)["holds"])}
        for name, (other, methods) in cases.items()
        for method in methods
    ]
    show(f"95% intervals of an interaction with its main effects, %, {N_ROWS} rows, {study.runs(100, 1)} runs", rows)


def followed(rng: np.random.Generator, n_rows: int, n_causes: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rows of a higher risk are also censored sooner."""
    X = pd.DataFrame({"x": rng.normal(size=n_rows)})
    rates = [0.4 * np.exp(0.3 * X.x), 0.5 * np.exp(0.8 * X.x), np.full(n_rows, 0.4)][: 1 + n_causes]
    times = rng.exponential(1 / np.array(rates))
    return X, pd.DataFrame({"time": times.min(axis=0), "event": times.argmin(axis=0)})


def slope_run(seed: int, model: Any, n_causes: int) -> dict[str, float]:
    ax = lc.plot.calibration(
        model, *followed(np.random.default_rng(seed), 1000, n_causes), time=1, cause=1, ax=Figure().subplots()
    )
    slope, lower, upper = map(float, re.findall(r"-?\d+\.\d\d", ax.get_legend().get_texts()[0].get_text()))
    predicted = ax.lines[0].get_xdata()
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    return {
        "slope": slope,
        "holds": lower <= 1 <= upper,
        "bins": np.mean((ends[:, 0] <= predicted) & (predicted <= ends[:, 1])),
    }


def slopes(study: Study) -> None:
    """A model of so many rows is all but the truth, so its slope is 1 and its bins lie on the diagonal."""
    rows = []
    for n_causes in (1, 2):
        model = lc.COSSOSurvival(adjust=["x"], forms="linear", verbose=False)
        model.fit(*followed(np.random.default_rng([0, n_causes]), 50_000 if study.full else 2000, n_causes))
        runs = study.repeat(slope_run, 200, 1, model, n_causes)
        rows.append(
            {
                "Causes": n_causes,
                "Mean slope": mean(runs["slope"], 2),
                "Slope": per_100(runs["holds"]),
                "Bins": per_100(runs["bins"]),
            }
        )
    show(f"Calibration of a true model: coverage of 95% intervals, %, 1000 rows, {study.runs(200, 1)} runs", rows)


def lognormal(rng: np.random.Generator, f: np.ndarray) -> np.ndarray:
    return rng.lognormal(0, 0.8, f.size) - np.exp(0.32)


def compound(rng: np.random.Generator, f: np.ndarray) -> np.ndarray:
    return rng.gamma(rng.poisson(np.exp(f / 2)), np.exp(f / 2))


RESPONSES: dict[str, tuple[str, Any]] = {  # the family, and a draw at the predictor f, where the spread follows s
    "normal": ("gaussian", lambda rng, f, s: rng.normal(f)),
    "lognormal": ("gaussian", lambda rng, f, s: f + lognormal(rng, f)),
    "lognormal, spread varies": ("gaussian", lambda rng, f, s: f + np.exp(s) * lognormal(rng, f)),
    "Student's t on 2, spread varies": ("huber", lambda rng, f, s: f + np.exp(s) * rng.standard_t(2, f.size)),
    "the same lognormal, median": ("quantile", lambda rng, f, s: f + np.exp(s) * lognormal(rng, f)),
    "gamma, shape varies": ("gamma", lambda rng, f, s: rng.gamma(3 * np.exp(-s), np.exp(f + s) / 3)),
    "counts, mean about 1": ("poisson", lambda rng, f, s: rng.poisson(np.exp(f - 0.5))),
    "overdispersed counts": ("poisson", lambda rng, f, s: rng.poisson(rng.gamma(2, np.exp(f + 1) / 2))),
    "negative binomial": ("negative_binomial", lambda rng, f, s: rng.poisson(rng.gamma(2, np.exp(f + 1) / 2))),
    "amounts with zeros": ("tweedie", lambda rng, f, s: compound(rng, f)),
    "overdispersed shares of 20": ("binomial", lambda rng, f, s: rng.binomial(20, expit(rng.normal(f, 0.5))) / 20),
    "positive, multiplied by a lognormal": ("gaussian", lambda rng, f, s: rng.lognormal(f, 0.9)),
}


def response_run(seed: int, case: str, method: str) -> dict[str, float]:
    """The spread follows a column that has no part in the mean."""
    rng = np.random.default_rng([seed, list(RESPONSES).index(case)])
    family, draw = RESPONSES[case]
    X = rng.uniform(-1, 1, (N_ROWS + N_NEW, 6))
    y = draw(rng, np.sin(2.5 * X[:, 0]) + X[:, 1] ** 2, X[:, 2])
    trials = np.full(len(X), 20) if family == "binomial" else None
    model = getattr(lc, f"{method}Regressor")(family=family, verbose=False)
    model.fit(X[:N_ROWS], y[:N_ROWS], None if trials is None else trials[:N_ROWS])
    X, y, trials = X[N_ROWS:], y[N_ROWS:], None if trials is None else trials[N_ROWS:]
    wide, narrow = (model.predict_interval(X, level, kind="response", sample_weight=trials) for level in (0.95, 0.8))
    holds = ((wide["lower"] <= y) & (y <= wide["upper"])).to_numpy()
    predicted = wide["mean"].to_numpy()
    thirds = [np.digitize(x, np.quantile(x, [1 / 3, 2 / 3])) for x in (X[:, 2], predicted + 1e-9 * X[:, 3])]
    by_third = {f"third {k} of {j}": holds[third == k].mean() for j, third in enumerate(thirds) for k in range(3)}
    return {"95%": holds.mean(), "80%": ((narrow["lower"] <= y) & (y <= narrow["upper"])).mean()} | by_third


def responses(study: Study) -> None:
    rows = []
    for case, (family, _) in RESPONSES.items():
        runs = {method: study.repeat(response_run, 20, 1, case, method) for method in METHODS}
        thirds = 100 * pd.concat([run.filter(like="third").mean() for run in runs.values()])
        row = {"Noise": case, "family": family} | {method: per_100(run["95%"]) for method, run in runs.items()}
        narrow = [100 * run["80%"].mean() for run in runs.values()]
        ranges = {"in thirds": thirds, "80% interval": narrow}
        rows.append(row | {name: f"{min(values):.0f} to {max(values):.0f}" for name, values in ranges.items()})
    show(f"New responses inside 95% intervals, %, {N_ROWS} rows, {study.runs(20, 1)} runs", rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (joint, responses, bands, slopes)})
