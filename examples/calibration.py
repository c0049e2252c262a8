"""On simulated data: the level and power of the tests, the coverage of intervals, and the choice of scaling."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from study import Study, ckl, main, mean, per_100, show

import lbp_cvx as lc

METHODS = {"LBP": lc.LBPRegressor, "COSSO": lc.COSSORegressor}
N_ROWS, N_COLUMNS, LEVEL = 400, 8, 0.05
NULLS = (
    "pure noise, yes/no",
    "overdispersed counts",
    "gamma, shape 0.3",
    "gamma, shape 30",
    "variance depends on a column",
    "survey weights",
    "100 clusters of 4",
    "40 clusters of 10",
    "correlated 0.8, Gaussian",
    "correlated 0.8, yes/no",
)


def null_table(case: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, str, dict[str, Any], set[str]]:
    """X, y, the family, further arguments of ``fit``, and the true terms. The last two columns are skewed."""
    normal, extra, truth = rng.standard_normal((N_ROWS, N_COLUMNS)), {}, {"x0"}
    f = 0.5 * normal[:, 0]
    if "clusters" in case:  # half of the columns are the same throughout a cluster
        extra["groups"] = groups = np.arange(N_ROWS) % int(case.split()[0])
        normal[:, 1::2] = normal[groups, 1::2]
        f += 1.5 * rng.standard_normal(N_ROWS)[groups]
    elif "correlated" in case:
        for j in range(1, N_COLUMNS):
            normal[:, j] = 0.8 * normal[:, j - 1] + 0.6 * normal[:, j]
        f, truth = normal[:, 0] + 1.5 * np.cos(1.5 * normal[:, 3]) - 3 * ndtr(normal[:, 6]) + 1, {"x0", "x3", "x6"}
    elif "survey" in case:
        extra["sample_weight"] = 100 * rng.lognormal(0.5 * normal[:, 1], 0.7)
    elif "pure" in case:
        f, truth = 0 * f, set()
    X = np.column_stack([normal[:, :-2], np.exp(normal[:, -2:])])
    if "counts" in case:
        return X, rng.poisson(rng.gamma(0.7, np.exp(f + 1) / 0.7)), "poisson", extra, truth
    if "gamma" in case:
        shape = float(case.split()[-1])
        return X, rng.gamma(shape, np.exp(f) / shape), "gamma", extra, truth
    if "variance" in case or "Gaussian" in case:
        return X, rng.normal(f, np.exp(0.7 * normal[:, 1] * ("variance" in case))), "gaussian", extra, truth
    return X, rng.random(N_ROWS) < expit(f), "bernoulli", extra, truth


def significant(model: Any) -> set[str]:
    return set(model.p_values_.index[model.p_values_ <= LEVEL])


def level_run(seed: int, case: str) -> dict[str, float]:
    X, y, family, extra, truth = null_table(case, np.random.default_rng([seed, NULLS.index(case)]))
    options = {"family": family, "random_state": seed, "verbose": False}
    found = {name: significant(method(**options).fit(X, y, **extra)) for name, method in METHODS.items()}
    power = len(found["COSSO"] & truth) / len(truth) if truth else np.nan
    return {name: bool(terms - truth) for name, terms in found.items()} | {"true terms found": power}


def level(study: Study) -> None:
    rows = [{"Data": case} | dict(study.repeat(level_run, 400, 1, case).apply(mean)) for case in NULLS]
    show(f"Chance of any false term at level {LEVEL}, {N_ROWS} rows, {study.runs(400, 1)} runs", rows)


LINKS: dict[str, Any] = {
    "probit": lambda rng, f: rng.normal(f) > 0.3,
    "cloglog": lambda rng, f: rng.exponential(np.exp(-f)) < 0.6,
    "ordinal": lambda rng, f: np.searchsorted([-1.0, 0.3, 2.0], rng.logistic(f)),
}


def link_run(seed: int, family: str) -> dict[str, bool]:
    rng = np.random.default_rng([seed, list(LINKS).index(family)])
    X = rng.standard_normal((N_ROWS, N_COLUMNS))
    X[:, -2:] = np.exp(X[:, -2:])
    model = lc.COSSOClassifier(family=family, verbose=False).fit(X, LINKS[family](rng, 0.5 * X[:, 0]))
    found, contrast = significant(model), model.contrast({"x0": 1}, {"x0": -1}).iloc[0]
    covered = contrast["lower"] <= 1 <= contrast["upper"]
    return {"any false term": bool(found - {"x0"}), "true term found": "x0" in found, "95% contrast covers": covered}


def links(study: Study) -> None:
    rows = [{"Family": name} | dict(study.repeat(link_run, 400, 1, name).apply(mean)) for name in LINKS]
    show(f"Other links in COSSO, at level {LEVEL}, {N_ROWS} rows, {study.runs(400, 1)} runs", rows)


RESPONSES = {  # rows, responses, and the correlation of any two of their errors
    "independent": (400, 3, 0.0),
    "correlated 0.95": (400, 3, 0.95),
    "two, correlated -0.99": (400, 2, -0.99),
    "correlated 0.95, skewed": (400, 3, 0.95),
    "correlated 0.95, variance depends on a column": (400, 3, 0.95),
    "correlated 0.95, 100 clusters of 4": (400, 3, 0.95),
    "ten on 100 rows, correlated 0.9": (100, 10, 0.9),
}


def responses_run(seed: int, case: str) -> dict[str, bool]:
    """The true term acts on the first response alone. Each response has a unit ten times that of the one before."""
    rng = np.random.default_rng([seed, list(RESPONSES).index(case)])
    n_rows, count, correlation = RESPONSES[case]
    X = rng.standard_normal((n_rows, N_COLUMNS))
    noise = rng.exponential(size=(n_rows, count)) - 1 if "skewed" in case else rng.standard_normal((n_rows, count))
    groups = np.arange(n_rows) // 4 if "clusters" in case else None
    if groups is not None:
        X[:, 1::2] = X[groups, 1::2]
        noise = (noise + rng.standard_normal(noise.shape)[groups]) / np.sqrt(2)
    noise *= np.exp(0.7 * X[:, [1]] * ("variance" in case))
    noise = noise @ np.linalg.cholesky(correlation + (1 - correlation) * np.eye(count)).T
    units, first = 10.0 ** np.arange(count), np.eye(count)[0]
    factors = X > 0
    X[:, -2:] = np.exp(X[:, -2:])
    smooth = lc.COSSORegressor(verbose=False).fit(X, (noise + np.outer(0.5 * X[:, 0], first)) * units, groups=groups)
    pair = factors[:, 0] & factors[:, 2]
    lps = lc.LPSRegressor(verbose=False).fit(1 * factors, (noise + np.outer(2 * pair, first)) * units, groups=groups)
    of_term = smooth.contrast({"x0": 1}, {"x0": -1})
    of_pair = lps.contrast({"x0": 1, "x2": 1}, {"x0": 0, "x2": 0})
    return {
        "any false term": bool(significant(smooth) - {"x0"}),
        "true term found": "x0" in significant(smooth),
        "95% contrast covers": holds(of_term, 1)[0],
        "LPS: any false pattern": bool(set(lps.selected_) - {"x0:x2"}),
        "LPS: true pair found": "x0:x2" in lps.selected_,
        "LPS: 95% contrast covers": holds(of_pair, 2)[0],
    }


def responses(study: Study) -> None:
    rows = [{"Errors": case} | dict(study.repeat(responses_run, 100, 1, case).apply(mean)) for case in RESPONSES]
    show(f"Several numeric responses, at level {LEVEL}, {study.runs(100, 1)} runs", rows)


def power_run(seed: int) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((2000, 5))).add_prefix("x").assign(exposed=rng.random(2000) < 0.02)
    y = rng.random(2000) < expit(2 * X.x0 + np.sin(2 * np.pi * X.x1) + np.log(6) * X.exposed - 2)
    data, found = lc.datasets.lbp_simulation(1, random_state=seed), {}
    for name, method in METHODS.items():
        model = method(family="bernoulli", random_state=seed, verbose=False)
        found[f"{name}: a 2% exposure with odds ratio 6, 2,000 rows"] = "exposed" in significant(model.fit(X, y))
        found[f"{name}: just the four terms of Simulation 1"] = significant(model.fit(data.X, data.y)) == set(
            data.terms
        )
    return found


def power(study: Study) -> None:
    runs = study.repeat(power_run, 200, 1)
    show(f"Power, {len(runs)} runs", [{"Finds": case, "%": per_100(found)} for case, found in runs.items()])


CURVES: dict[str, Any] = {
    "line": lambda x: 2 * x,
    "sine": lambda x: np.sin(2 * np.pi * x),
    "fifth power": lambda x: 4 * x**5,
    "kink": lambda x: 6 * np.abs(x - 0.4),
    "step": lambda x: 1.5 * (x > 0.6),
    "weak bend": lambda x: 2 * (x - 0.5) ** 2,
    "none": lambda x: 0 * x,
}


def curve_table(rng: np.random.Generator, family: str) -> tuple[pd.DataFrame, np.ndarray]:
    X = pd.DataFrame(rng.random((600, len(CURVES))), columns=list(CURVES)).assign(exposed=rng.random(600) < 0.3)
    f = sum(curve(X[term]) for term, curve in CURVES.items()) + 0.5 * X.exposed - 4
    return X, rng.random(600) < expit(f) if family == "bernoulli" else rng.normal(f)


def holds(band: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((band["lower"] <= truth) & (truth <= band["upper"])).to_numpy()


def interval_run(seed: int, name: str, family: str) -> dict[str, float]:
    X, y = curve_table(np.random.default_rng(seed), family)
    model, covered = METHODS[name](family=family, verbose=False).fit(X, y), {}
    for term, band in model.effects(terms=list(CURVES)).items():
        truth = CURVES[term](band.index.to_numpy()) - CURVES[term](X[term]).mean()
        covered[term] = holds(band, truth).mean()
    for term, a, b in (("exposed", True, False), ("line", 0.75, 0.25), ("sine", 0.75, 0.25), ("none", 0.75, 0.25)):
        truth = CURVES[term](a) - CURVES[term](b) if term in CURVES else 0.5
        contrast = model.contrast({term: a}, {term: b}).iloc[0]
        covered[f"contrast of {term}"] = contrast["lower"] <= truth <= contrast["upper"]
    return covered


def intervals(study: Study) -> None:
    cases = [(name, family) for family in ("bernoulli", "gaussian") for name in METHODS]
    runs = {", ".join(case): study.repeat(interval_run, 400, 1, *case) for case in cases}
    rows = [{"Truth": t} | {case: per_100(run[t]) for case, run in runs.items()} for t in next(iter(runs.values()))]
    show(f"Coverage of 90% bands along the curve and of 95% contrasts, %, 600 rows, {study.runs(400, 1)} runs", rows)


def band_run(seed: int, family: str) -> dict[str, bool]:
    X, y = curve_table(np.random.default_rng(seed), family)
    model, covered = lc.COSSORegressor(family=family, verbose=False).fit(X, y), {}
    for term, band in model.effects(terms=list(CURVES), level=0.95, simultaneous=True).items():
        covered[term] = holds(band, CURVES[term](band.index.to_numpy()) - CURVES[term](X[term]).mean()).all()
    return covered


def survival_run(seed: int, name: str) -> dict[str, float]:
    """A Weibull baseline, and about 60% events."""
    rng, times = np.random.default_rng(seed), np.array([0.3, 0.6, 1.0, 1.5])
    X = pd.DataFrame(rng.random((N_ROWS + 20, 4))).add_prefix("x").assign(exposed=rng.random(N_ROWS + 20) < 0.3)
    f = (1.5 * X.x0 + 0.7 * np.sin(2 * np.pi * X.x1) + 0.5 * X.exposed - 1).to_numpy()
    time, censored = (rng.exponential(np.exp(-f[20:]))) ** (2 / 3), rng.uniform(0, 3, N_ROWS)
    model = getattr(lc, f"{name}Survival")(verbose=False)
    model.fit(X[20:], {"time": np.minimum(time, censored), "event": time < censored})
    covered = holds(
        model.predict_survival_interval(X[:20], times), np.exp(-np.outer(np.exp(f[:20]), times**1.5)).ravel()
    )
    return {
        f"survival to {time}": share for time, share in zip(times, covered.reshape(20, -1).mean(axis=0), strict=True)
    }


def bands(study: Study) -> None:
    for title, run, cases in (
        ("Whole curves inside COSSO's 95% simultaneous bands", band_run, ("bernoulli", "gaussian")),
        ("Coverage of 95% bands of survival, over 20 new rows", survival_run, METHODS),
    ):
        runs = {case: study.repeat(run, 400, 1, case) for case in cases}
        rows = [{"Truth": t} | {case: per_100(own[t]) for case, own in runs.items()} for t in next(iter(runs.values()))]
        show(f"{title}, %, {study.runs(400, 1)} runs", rows)


CONFOUNDED = {"30, Gaussian": (30, "gaussian"), "30, yes/no": (30, "bernoulli"), "150, Gaussian": (150, "gaussian")}


def confounder_run(seed: int, case: str) -> dict[str, float]:
    """Each confounder's effect is about one standard error, and all bias the exposure's the same way."""
    rng, (count, family), n_rows = np.random.default_rng(seed), CONFOUNDED[case], 800
    X = pd.DataFrame(rng.standard_normal((n_rows, count))).add_prefix("x")
    total = X.sum(axis=1).to_numpy()
    X["exposed"] = rng.random(n_rows) < expit(total / np.sqrt(count))
    f = 0.5 * X["exposed"] + total * (1 + (family == "bernoulli")) / np.sqrt(n_rows)
    model = lc.COSSORegressor(family=family, adjust=["exposed"], verbose=False)
    model.fit(X, rng.random(n_rows) < expit(f) if family == "bernoulli" else rng.normal(f))
    plain, loose = (model.contrast({"exposed": True}, {"exposed": False}, debiased=own) for own in (False, True))
    return {"plain": plain["estimate"].item(), "debiased": loose["estimate"].item(), "covers": holds(loose, 0.5).item()}


def confounders(study: Study) -> None:
    rows = []
    for case in CONFOUNDED:
        runs = study.repeat(confounder_run, 400, 1, case)
        biases = {
            f"bias, {name}": mean((runs[name] - 0.5) / (runs[name].std() or 1), 2) for name in ("plain", "debiased")
        }
        rows.append({"Confounders": case} | biases | {"95% interval covers": per_100(runs["covers"])})
    show(f"An exposure beside weak confounders; bias in standard errors; 800 rows, {len(runs)} runs", rows)


MIXED = {
    "12 levels of 30, Gaussian": (12, 30, "gaussian"),
    "40 levels of 10, Gaussian, with slopes": (40, 10, "gaussian"),
    "60 levels of 8, yes/no": (60, 8, "bernoulli"),
    "100 levels of 4, counts": (100, 4, "poisson"),
}


def mixed_run(seed: int, case: str) -> dict[str, float]:
    """The odd columns are the same throughout a level. One of each kind has an effect."""
    rng, (count, size, family) = np.random.default_rng(seed), MIXED[case]
    level, X = np.arange(count * size) % count, rng.standard_normal((count * size, 6))
    X[:, 1::2] = X[level, 1::2]
    slopes = 0.5 + 0.4 * rng.standard_normal(count)[level] * ("slopes" in case)
    f = slopes * X[:, 0] + 0.5 * X[:, 1] + 0.8 * rng.standard_normal(count)[level]
    y = {"gaussian": rng.normal(f), "bernoulli": rng.random(f.size) < expit(f), "poisson": rng.poisson(np.exp(f))}[
        family
    ]
    forms = {("x0", "x6") if "slopes" in case else "x6": "random"}
    model = lc.COSSORegressor(family=family, forms=forms, verbose=False).fit(np.column_stack([X, level]), y)
    within, between = (holds(model.contrast({x: 0.5}, {x: -0.5}), 0.5).item() for x in ("x0", "x1"))
    false, spread = bool(significant(model) - {"x0", "x1"}), model.random_effects_["sd"]["x6"]
    return {"any false term": false, "covers within": within, "covers between": between, "sd, truly 0.8": spread}


def mixed(study: Study) -> None:
    rows = [{"Data": case} | dict(study.repeat(mixed_run, 400, 1, case).apply(mean)) for case in MIXED]
    show(f"Random effects in COSSO: level {LEVEL}, and 95% debiased contrasts, {study.runs(400, 1)} runs", rows)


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
    parts = (level, links, responses, power, intervals, bands, confounders, mixed, scaling)
    main(__doc__, {part.__name__: part for part in parts})
