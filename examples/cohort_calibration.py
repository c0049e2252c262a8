"""On simulated data: the level of the joint tests of adjusted terms, and the coverage of intervals for a response."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from study import Study, main, per_100, show

import lbp_cvx as lc

METHODS = ("LBP", "COSSO", "LPS")
N_ROWS, N_NEW, LEVEL = 600, 2000, 0.05
STUDIES = ("Gaussian", "yes/no", "survival", "yes/no, survey weights", "Gaussian, 60 clusters")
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
    if "Gaussian" in case:
        kind, y = "Regressor", rng.normal(f)
    elif "yes/no" in case:
        kind, y = "Classifier", rng.random(N_ROWS) < expit(f)
    else:
        time, censored = rng.exponential(np.exp(-f)), rng.uniform(0, 3, N_ROWS)
        kind, y = "Survival", {"time": np.minimum(time, censored), "event": time < censored}
    curves = {"by": ["age", "weight"], "max_order": 2} if method == "LPS" else {}
    model = getattr(lc, method + kind)(adjust=[("treated", "site"), ("treated", "dose")], verbose=False, **curves)
    p_values = model.fit(X, y, **extra).p_values_
    return {name: p_values[term] <= LEVEL for name, term in TESTED.items()}


def joint(study: Study) -> None:
    rows = [
        {"Data": case, "Method": method} | dict(study.repeat(joint_run, 400, 1, case, method).apply(per_100))
        for case in STUDIES
        for method in METHODS[1:]
    ]
    show(f"Joint tests of terms without an effect: % below {LEVEL}, {N_ROWS} rows, {study.runs(400, 1)} runs", rows)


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
    mean = wide["mean"].to_numpy()
    thirds = [np.digitize(x, np.quantile(x, [1 / 3, 2 / 3])) for x in (X[:, 2], mean + 1e-9 * X[:, 3])]
    by_third = {f"third {k} of {j}": holds[third == k].mean() for j, third in enumerate(thirds) for k in range(3)}
    return {"95%": holds.mean(), "80%": ((narrow["lower"] <= y) & (y <= narrow["upper"])).mean()} | by_third


def responses(study: Study) -> None:
    rows = []
    for case, (family, _) in RESPONSES.items():
        runs = {method: study.repeat(response_run, 50, 1, case, method) for method in METHODS}
        thirds = 100 * pd.concat([run.filter(like="third").mean() for run in runs.values()])
        row = {"Noise": case, "family": family} | {method: per_100(run["95%"]) for method, run in runs.items()}
        narrow = [100 * run["80%"].mean() for run in runs.values()]
        ranges = {"in thirds": thirds, "80% interval": narrow}
        rows.append(row | {name: f"{min(values):.0f} to {max(values):.0f}" for name, values in ranges.items()})
    show(f"New responses inside 95% intervals, %, {N_ROWS} rows, {study.runs(50, 1)} runs", rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (joint, responses)})
