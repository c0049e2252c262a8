"""On simulated cohorts: how often the intervals of standardised means and of cumulative incidences hold the truth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, roots_hermitenorm
from study import Study, main, mean, per_100, show

import lbp_cvx as lc

N_ROWS = 800
N_LEVELS = 80
TIME = 1.0
ROWS = ["a", "b", "difference", "ratio"]
SIDES = {"exposed": True}, {"exposed": False}
MEANS: dict[str, Callable[[Any], Any]] = {
    "yes/no": expit,
    "numbers": np.positive,
    "counts": np.exp,
    "ordered": lambda f: expit(f - 0.5),  # the highest of three classes
    "survival": lambda f: 1 - np.exp(-np.exp(f) * TIME**1.5),
}
CASES = {
    "yes/no": ("COSSO", "LBP", "LPS"),
    "yes/no, no effect, not adjusted": ("COSSO", "LPS"),
    "yes/no, not adjusted": ("COSSO", "LPS"),
    "yes/no, survey weights": ("COSSO", "LPS"),
    "yes/no, groups": ("COSSO", "LPS"),
    "yes/no, random intercepts": ("COSSO",),
    "counts, random intercepts": ("COSSO",),
    "numbers": ("COSSO",),
    "ordered": ("COSSO",),
    "survival": ("COSSO", "LPS"),
    "competing": ("COSSO", "LBP", "LPS"),
    "competing, survey weights": ("COSSO",),
    "competing, groups": ("COSSO",),
    "yes/no, curves": ("LPS",),
    "competing, curves": ("LPS",),
}


def cohort(rng: np.random.Generator, by_patterns: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """Six columns and an exposure, and the confounding part of the predictor: two curves, or two patterns."""
    X = pd.DataFrame(rng.random((N_ROWS, 6))).add_prefix("x")
    if by_patterns:
        X = X > 0.5
        confounding = 1.0 * X.x0 + 1.2 * (X.x1 & X.x2) - 0.8
    else:
        confounding = 0.7 * np.sin(2 * np.pi * X.x0) + 6 * (X.x1 - 0.5) ** 2 - 0.5
    return X.assign(exposed=rng.random(N_ROWS) < expit(confounding - 0.4)), confounding.to_numpy()


def competing(rng: np.random.Generator, hazards: np.ndarray) -> dict[str, np.ndarray]:
    """Weibull times for each cause, and uniform censoring."""
    times = np.column_stack([rng.uniform(0, 4, N_ROWS), rng.exponential(1 / hazards) ** (2 / 3)])
    return {"time": times.min(axis=1), "event": times.argmin(axis=1)}


def cause_hazards(f: np.ndarray, X: pd.DataFrame, exposed: Any, shared: Any = 0.0) -> np.ndarray:
    """The second cause has a column of its own, and the exposure protects from it. A group's effect is ``shared``."""
    return np.exp(np.column_stack([f + shared, X.x3 - 0.3 * exposed - 1.2 + shared]))


def incidences(hazards: np.ndarray, time: float) -> np.ndarray:
    total = hazards.sum(axis=1, keepdims=True)
    return hazards / total * (1 - np.exp(-total * time**1.5))


def response(rng: np.random.Generator, kind: str, f: np.ndarray, X: pd.DataFrame, shared: np.ndarray) -> Any:
    if kind in ("survival", "competing"):
        return competing(rng, cause_hazards(f, X, X.exposed, shared)[:, : 1 + (kind == "competing")])
    f = f + shared
    if kind == "numbers":
        return rng.normal(f)
    if kind == "ordered":
        return np.searchsorted([-1.0, 0.5], rng.logistic(f))
    return rng.poisson(np.exp(f)) if kind == "counts" else rng.random(N_ROWS) < expit(f)


def estimator(method: str, kind: str, **options: Any) -> Any:
    role = {"yes/no": "Classifier", "ordered": "Classifier", "numbers": "Regressor", "counts": "Regressor"}.get(
        kind, "Survival"
    )
    family = {"counts": {"family": "poisson"}, "ordered": {"family": "ordinal"}}.get(kind, {})
    return getattr(lc, method + role)(verbose=False, **family, **options)


def marginal_run(seed: int, case: str, method: str) -> pd.Series:
    rng = np.random.default_rng([seed, list(CASES).index(case)])
    kind = case.split(",")[0]
    X, confounding = cohort(rng, method == "LPS" and "curves" not in case)
    effect = 0.0 if "no effect" in case else 0.5
    spread = 0.8 if "groups" in case or "random" in case else 0.0
    levels = np.arange(N_ROWS) % N_LEVELS
    shared = rng.normal(0, spread, N_LEVELS)[levels]
    f = confounding + effect * X.exposed.to_numpy() - 1
    weights = 100 * rng.lognormal(0.7 * X.x0, 0.5) if "survey" in case else None
    options: dict[str, Any] = {} if "not adjusted" in case else {"adjust": ["exposed"]}
    if "random" in case:
        X["clinic"] = levels
        options["forms"] = {"clinic": "random"}
    model = estimator(method, kind, **options)
    model.fit(X, response(rng, kind, f, X, shared), weights, groups=levels if "groups" in case else None)
    times = {"times": TIME} if hasattr(model, "baseline_") else {}
    table = model.marginal_effect(X, *SIDES, sample_weight=weights, **times)

    def true_mean(exposed: int) -> float:
        f = confounding + effect * exposed - 1
        nodes, masses = roots_hermitenorm(30)
        if kind == "competing":
            means = [incidences(cause_hazards(f, X, exposed, spread * node), TIME)[:, 0] for node in nodes]
        else:
            means = [MEANS[kind](f + spread * node) for node in nodes]
        return float(np.average(np.average(means, 0, masses), weights=weights))

    a, b = true_mean(1), true_mean(0)
    truth = np.array([a, b, a - b, a / b])
    rows = table.groupby(level=0).nth(-1 if kind == "ordered" else 0)
    return rows.set_axis(ROWS).assign(truth=truth).unstack()


def coverage(runs: pd.DataFrame) -> dict[str, str]:
    """How often each interval holds the truth, and the bias of the difference in units of its spread."""
    covers = (runs["lower"] <= runs["truth"]) & (runs["truth"] <= runs["upper"])
    errors = (runs["estimate"] - runs["truth"])["difference"]
    return dict(covers.apply(per_100)) | {"bias": mean(errors / errors.std(), 2)}


def marginal(study: Study) -> None:
    rows = [
        {"Data": case, "Method": method} | coverage(study.repeat(marginal_run, 200, 2, case, method))
        for case, methods in CASES.items()
        for method in methods
    ]
    show(f"Coverage of marginal_effect's 95% intervals, %, {N_ROWS} rows, {study.runs(200, 2)} runs", rows)


def incidence_run(seed: int, method: str) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    X, confounding = cohort(rng, method == "LPS")
    hazards = cause_hazards(confounding + 0.5 * X.exposed.to_numpy() - 1, X, X.exposed)
    model = estimator(method.split(",")[0], "competing", adjust=["exposed"]).fit(X, competing(rng, hazards))
    times = [0.5, 1.5]
    band = model.predict_incidence_interval(X[:20], times)
    truth = np.stack([incidences(hazards[:20], time) for time in times], axis=1).ravel()
    covers = ((band["lower"] <= truth) & (truth <= band["upper"])).groupby(["cause", "time"]).mean()
    return {f"cause {cause} by {time}": share for (cause, time), share in covers.items()}


def incidence(study: Study) -> None:
    methods = [*CASES["competing"], "LPS, curves"]
    rows = [{"Method": m} | dict(study.repeat(incidence_run, 200, 1, m).apply(per_100)) for m in methods]
    show(f"Coverage of 95% bands of cumulative incidence, over 20 rows, %, {study.runs(200, 1)} runs", rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (marginal, incidence)})
