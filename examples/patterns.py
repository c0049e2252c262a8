"""How far LPS can be believed: patterns from pure noise, intervals after the search, and relatives.

Every response is simulated. The relatives' genotypes are real, and need mice.csv.gz in the folder given by --data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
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


def mice(table: pd.DataFrame) -> pd.DataFrame:
    """The autosomes' SNPs, with the chromosomes that their names give, as `lc.read_plink` would keep them."""
    X = table.filter(regex=r"^c\d+_")
    X.attrs["snps"] = {name: (name[1:].split("_")[0], 10**6 * (k + 1), "A", "G") for k, name in enumerate(X)}
    return X


KINDS: dict[str, tuple[Callable[..., Any], Callable[[Rng, np.ndarray], Any], float]] = {
    "a number": (lc.LPSRegressor, lambda rng, liability: liability, 0.8),
    "yes/no": (lc.LPSClassifier, lambda rng, liability: liability > np.quantile(liability, 0.6), 1.2),
    "survival": (lc.LPSSurvival, lambda rng, f: {"time": np.exp(-f).clip(max=1), "event": f > 0}, 1.0),
}


def inherited(rng: Rng, X: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The even chromosomes, and a liability of which half the variance comes from the odd ones."""
    is_odd = np.array([int(snp[0]) % 2 == 1 for snp in X.attrs["snps"].values()])
    odd = X.to_numpy()[:, is_odd]
    polygenic = (odd - odd.mean(axis=0)) / odd.std(axis=0) @ rng.standard_normal(odd.shape[1])
    return X.loc[:, ~is_odd], rng.normal(polygenic / polygenic.std())


def relatives_run(seed: int, genotypes: pd.DataFrame, kind: str) -> dict[str, bool]:
    (estimator, trait, effect), rng = KINDS[kind], np.random.default_rng(seed)
    X, liability = inherited(rng, genotypes)
    carriers = pd.DataFrame(X.to_numpy() >= 1, columns=X.columns)
    pair = [rng.choice(half) for half in np.array_split(X.columns[carriers.mean().between(0.35, 0.65)], 2)]
    model = estimator(max_order=2, coding="genotype", n_jobs=1, verbose=False)
    null = model.fit(X, trait(rng, liability)).selected_
    planted = model.fit(X, trait(rng, liability + effect * carriers[pair].all(axis=1).to_numpy())).selected_
    alone = planted == [":".join(f"{name}[A]>=1" for name in pair)]
    return {"a false pattern, with none true": bool(null), "a planted pair is found, and alone": alone}


def locus_run(seed: int, genotypes: pd.DataFrame) -> dict[str, bool]:
    """Without its places, the table gives no way to leave a chromosome out."""
    rng = np.random.default_rng(seed)
    X, liability = inherited(rng, genotypes)
    locus = rng.choice(X.columns)
    y = liability + 0.2 * (X[locus] / X[locus].std()).to_numpy()
    model, found = lc.LPSRegressor(max_order=1, coding="genotype", verbose=False), {}
    for name, table in {"with places": X, "without": pd.DataFrame(X.to_numpy(), columns=X.columns)}.items():
        chromosomes = {term.removeprefix("(2-").split("_")[0] for term in model.fit(table, y).selected_}
        found[f"{name}: its chromosome"] = locus.split("_")[0] in chromosomes
        found[f"{name}: another"] = bool(chromosomes - {locus.split("_")[0]})
    return found


def relatives(study: Study) -> None:
    if (table := study.table("mice.csv.gz")) is None:
        return
    X, n_runs = mice(table), study.runs(100, 1)
    rows = [{"Trait": kind} | dict(study.repeat(relatives_run, 100, 1, X, kind).apply(per_100)) for kind in KINDS]
    show(f"The default, on simulated traits of {len(X):,} real mice, %, {n_runs} runs", rows)
    show(f"Where a weak locus is found, %, {n_runs} runs", [dict(study.repeat(locus_run, 100, 1, X).apply(per_100))])


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (noise, weak, relatives)})
