"""On simulated data: the bootstrap test's level, the coverage of effect bands, and the choice of scaling."""

from typing import Any

import numpy as np
from scipy.special import expit, ndtr, ndtri
from study import Study, ckl, main, mean, per_100, show

import lbp_cvx as lc


def noise_run(seed: int, covariates: str, statistic: str, family: str) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal((400, 10))
    X = {"uniform": ndtr(normal), "skewed": np.exp(normal), "correlated": normal + 1.5 * rng.standard_normal((400, 1))}
    y = rng.random(400) < 0.4 if family == "bernoulli" else rng.standard_normal(400)
    model = lc.LBPRegressor(family=family, statistic=statistic, random_state=seed, verbose=False)
    return {"any": bool(model.fit(X[covariates], y).selected_)}


def level(study: Study) -> None:
    rows = []
    cases = [(covariates, "largest", "bernoulli") for covariates in ("uniform", "skewed", "correlated")]
    for case in [*cases, ("uniform", "largest", "gaussian"), ("uniform", "same", "bernoulli")]:
        runs = study.repeat(noise_run, 400, 4, *case)
        rows.append(
            dict(zip(("Covariates", "statistic", "family"), case, strict=True))
            | {"selects anything": mean(runs["any"])}
        )
    show(f"Pure noise, 400 rows, 10 variables, level 0.05, {len(runs)} runs", rows)


def band_run(seed: int, name: str) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    X = rng.random((500, 3))
    truths = {"x0": lambda x: 2 * x, "x1": lambda x: np.sin(2 * np.pi * x), "x2": lambda x: 4 * x**5}
    y = rng.random(500) < expit(sum(truth(X[:, j]) for j, truth in enumerate(truths.values())) - 1.6)
    model = getattr(lc, name)(verbose=False, **{"n_bootstrap": 0} if name == "LBPClassifier" else {}).fit(X, y)
    covered = {}
    for j, (term, band) in enumerate(model.effects(X, y, terms=list(truths)).items()):
        truth = truths[term](band.index.to_numpy()) - truths[term](X[:, j]).mean()
        covered[term] = np.mean((band["lower"] <= truth) & (truth <= band["upper"]))
    return covered


def bands(study: Study) -> None:
    rows = []
    for name in ("LBPClassifier", "COSSOClassifier"):
        runs = study.repeat(band_run, 100, 2, name)
        rows.append(
            {"Estimator": name}
            | dict(zip(("line", "sine", "fifth power"), map(per_100, runs.T.to_numpy()), strict=True))
        )
    show(f"Share of the true curve inside the 90% band, %, 500 rows, {len(runs)} runs", rows)


COVARIATES: dict[str, Any] = {
    "uniform": lambda u: u,
    "normal, linear effect": ndtri,
    "lognormal": lambda u: np.exp(1.5 * ndtri(u)),
    "Cauchy": lambda u: np.tan(np.pi * (u - 0.5)),
    "one far outlier": lambda u: np.vstack([np.full(3, 1e6), u[1:]]),
}


def scaling_run(seed: int, covariates: str) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    u = rng.random((500, 3))
    X = COVARIATES[covariates](u)
    logit = X[:, 0] - 0.7 * X[:, 1] if "linear" in covariates else 1.5 * np.sin(2 * np.pi * u[:, 0]) + 3 * u[:, 1] - 1.5
    data = lc.datasets.Simulated(X, rng.random(500) < expit(logit), logit, [])
    models = {
        name: lc.COSSOClassifier(scaling=name, verbose=False).fit(X, data.y) for name in ("range", "rank", "robust")
    }
    return {name: ckl(data, model.decision_function(X)) - ckl(data, logit) for name, model in models.items()}


def scaling(study: Study) -> None:
    rows = []
    for covariates in COVARIATES:
        runs = study.repeat(scaling_run, 30, 2, covariates)
        rows.append({"Covariates": covariates} | {name: mean(values, 4) for name, values in runs.items()})
    show(f"KL distance of COSSO from the truth, 500 rows, {len(runs)} runs", rows)


if __name__ == "__main__":
    main(__doc__, {"level": level, "bands": bands, "scaling": scaling})
