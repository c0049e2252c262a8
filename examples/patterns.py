"""How far LPS can be believed: patterns from pure noise, intervals after the search, and relatives.

Every response is simulated. The relatives' genotypes are real, and need mice.csv.gz in the folder given by --data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit
from study import Study, main, mean, per_100, show

import lbp_cvx as lc

N_ROWS = 600
Rng = np.random.Generator


def times(rng: Rng, f: Any, end: float) -> dict[str, np.ndarray]:
    time = rng.exponential(np.exp(-f), N_ROWS)
    return {"time": time.clip(max=end), "event": time < end}


def regressor(family: str) -> Callable[..., Any]:
    return lambda **options: lc.LPSRegressor(family=family, **options)


# Each is a function of the first factor, which may change the noise but not what the family models.
NOISES: dict[str, tuple[Callable[..., Any], Callable[[Rng, np.ndarray], Any]]] = {
    "normal": (lc.LPSRegressor, lambda rng, x: rng.normal(size=N_ROWS)),
    "skewed": (lc.LPSRegressor, lambda rng, x: rng.lognormal(size=N_ROWS)),
    "heavy-tailed": (lc.LPSRegressor, lambda rng, x: rng.standard_t(2, N_ROWS)),
    "unequal spread": (lc.LPSRegressor, lambda rng, x: rng.normal(0, 1 + 1.5 * x)),
    "skewed, of unequal spread": (lc.LPSRegressor, lambda rng, x: (rng.exponential(size=N_ROWS) - 1) * (1 + 1.5 * x)),
    "mostly zeros": (lc.LPSRegressor, lambda rng, x: rng.lognormal(size=N_ROWS) * (rng.random(N_ROWS) < 0.15)),
    "overdispersed counts": (regressor("poisson"), lambda rng, x: rng.negative_binomial(0.4, 0.15, N_ROWS)),
    "gamma, heavy-tailed": (regressor("gamma"), lambda rng, x: rng.lognormal(0, 1.3, N_ROWS)),
    "Huber, unequal spread": (regressor("huber"), lambda rng, x: rng.normal(0, 1 + 1.5 * x)),
    "median, unequal spread": (regressor("quantile"), lambda rng, x: rng.normal(0, 1 + 1.5 * x)),
    "yes/no": (lc.LPSClassifier, lambda rng, x: rng.random(N_ROWS) < 0.4),
    "rare events": (lc.LPSClassifier, lambda rng, x: rng.random(N_ROWS) < 0.03),
    "three classes, one rare": (lc.LPSClassifier, lambda rng, x: rng.choice(3, N_ROWS, p=[0.6, 0.37, 0.03])),
    "survival, few events": (lc.LPSSurvival, lambda rng, x: times(rng, 0.0, 0.05)),
    "survival, all events": (lc.LPSSurvival, lambda rng, x: times(rng, 0.0, np.inf)),
}


def noise_run(seed: int, case: str) -> dict[str, bool]:
    (estimator, draw), rng = NOISES[case], np.random.default_rng([seed, list(NOISES).index(case)])
    X = 1 * (rng.random((N_ROWS, 20)) < 0.25)
    return {"runs with a pattern, %": bool(estimator(verbose=False, n_jobs=1).fit(X, draw(rng, X[:, 0])).selected_)}


def noise(study: Study) -> None:
    rows = [
        {"Noise": case} | dict(study.repeat(noise_run, 400, 1, case).mul(100).apply(mean, digits=1)) for case in NOISES
    ]
    show(f"Pure noise, {N_ROWS} rows and 20 factors, up to order 3, {study.runs(400, 1)} runs", rows)


TRAITS: dict[str, tuple[Callable[..., Any], Callable[[Rng, np.ndarray], Any], tuple[float, ...]]] = {
    "yes/no": (lc.LPSClassifier, lambda rng, f: rng.random(N_ROWS) < expit(f - 0.5), (0.6, 0.9, 1.3)),
    "normal": (lc.LPSRegressor, lambda rng, f: rng.normal(f), (0.3, 0.45)),
    "skewed": (lc.LPSRegressor, lambda rng, f: f + rng.exponential(size=N_ROWS), (0.3, 0.45)),
    "counts": (regressor("poisson"), lambda rng, f: rng.poisson(np.exp(f)), (0.27, 0.4)),
    "survival": (lc.LPSSurvival, lambda rng, f: times(rng, f, 1.0), (0.35, 0.55)),
}


def weak_run(seed: int, trait: str, effect: float) -> dict[str, float]:
    (estimator, draw, _), rng = TRAITS[trait], np.random.default_rng([seed, list(TRAITS).index(trait)])
    X = rng.integers(0, 2, (N_ROWS, 20))
    model = estimator(verbose=False, n_jobs=1).fit(X, draw(rng, effect * X[:, 0] * X[:, 1]))
    row = model.patterns_.reindex(["x0:x1"]).iloc[0]
    return {"error": row["coef"] - effect, "covers": row["lower"] < effect < row["upper"]}


def weak(study: Study) -> None:
    rows = []
    for trait, (_, _, effects) in TRAITS.items():
        for effect in effects[: None if study.full else 1]:
            runs = study.repeat(weak_run, 400, 2, trait, effect)
            found = runs.dropna()
            rows.append(
                {
                    "Trait": trait,
                    "True coefficient": effect,
                    "found, %": per_100(runs["error"].notna()),
                    "median error": f"{found['error'].median():.2f}",
                    "95% interval covers, %": per_100(found["covers"]) if len(found) else "",
                }
            )
    show(f"A weak pair among 20 factors, {N_ROWS} rows, {study.runs(400, 2)} runs", rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (noise, weak)})
