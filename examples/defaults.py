"""On simulated data: tests under a user's penalty, few clusters, yes/no mixed models, and bands beyond the data."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from calibration import LEVEL, NULLS, holds, null_table, significant
from scipy.special import expit
from study import Study, main, mean, per_100, show

import lbp_cvx as lc


def ridge(p: lc.Parts) -> cp.Expression:
    return p.lam("ridge") * cp.sum_squares(p.coef)


OWN: dict[str, dict[str, Any]] = {
    "the default": {},
    "a group norm": {"penalty": lc.penalties.group},
    "a ridge": {"penalty": ridge},
    "a rising x0": {"constraints": lc.penalties.monotone("x0")},
}


def penalty_run(seed: int, own: str, case: str) -> dict[str, float]:
    X, y, family, extra, truth = null_table(case, np.random.default_rng([seed, NULLS.index(case)]))
    found = significant(lc.LBPRegressor(family=family, n_basis=10, verbose=False, **OWN[own]).fit(X, y, **extra))
    return {"any false term": bool(found - truth), "true terms found": len(found & truth) / len(truth)}


def penalties(study: Study) -> None:
    cases = [(own, case) for case in ("variance depends on a column", "correlated 0.8, yes/no") for own in OWN]
    rows = [{"Data": c, "Option": o} | dict(study.repeat(penalty_run, 150, 1, o, c).apply(mean)) for o, c in cases]
    show(f"LBP under a user's penalty or constraint, at level {LEVEL}, {study.runs(150, 1)} runs", rows)


def group_mcp(p: lc.Parts) -> cp.Expression:
    return lc.penalties.reweighted([cp.norm2(coef) for coef in p.terms.values()], p.lam("tau2"), "mcp", gamma=1000)


def concave_run(seed: int, case: str) -> dict[str, float]:
    X, y, family, extra, truth = null_table(case, np.random.default_rng([seed, NULLS.index(case)]))
    model = lc.COSSORegressor(family=family, penalty=group_mcp, n_basis=10, verbose=False)
    found = significant(model.fit(X, y, **extra))
    return {"any false term": bool(found - truth), "true terms found": len(found & truth) / (len(truth) or np.nan)}


def concave(study: Study) -> None:
    cases = ("pure noise, yes/no", "variance depends on a column", "correlated 0.8, Gaussian")
    rows = [{"Data": case} | dict(study.repeat(concave_run, 200, 1, case).apply(mean)) for case in cases]
    show(f"COSSO under group MCP, at level {LEVEL}, {study.runs(200, 1)} runs", rows)


def cluster_run(seed: int, count: int) -> dict[str, bool]:
    """Half of the clinics are treated, to no effect."""
    rng = np.random.default_rng([seed, count])
    clinic = np.repeat(np.arange(count), np.maximum(5, rng.lognormal(3.5, 0.8, count).astype(int)))
    X, f = pd.DataFrame({"arm": clinic % 2, "x": rng.normal(size=clinic.size)}), rng.normal(0, 0.6, count)[clinic] - 1
    responses = {
        "bernoulli": rng.random(f.size) < expit(f),
        "gaussian": rng.normal(f),
        "poisson": rng.poisson(np.exp(f)),
    }
    models = {name: lc.COSSORegressor(family=name, adjust=["arm"], verbose=False) for name in responses}
    found = {
        name: models[name].fit(X, y, groups=clinic).contrast({"arm": 1}, {"arm": 0}) for name, y in responses.items()
    }
    return {name: table["p_value"].item() < LEVEL for name, table in found.items()}


def clusters(study: Study) -> None:
    rows = [{"Clusters": n} | dict(study.repeat(cluster_run, 1000, 1, n).apply(per_100)) for n in (10, 14, 20, 40)]
    show(f"A false effect of a cluster's arm at level {LEVEL}, %, {study.runs(1000, 1)} runs", rows)


VISITS = {"yes/no, 4 visits, sd 2": (4, 2.0), "yes/no, 2 visits, sd 1": (2, 1.0), "counts, 3 visits, sd 1": (3, 1.0)}


def visit_run(seed: int, case: str) -> dict[str, float]:
    rng, (n_visits, spread) = np.random.default_rng(seed), VISITS[case]
    person, visit = np.divmod(np.arange(300 * n_visits), n_visits)
    f = rng.normal(0, spread, 300)[person] - 0.5 * visit
    family, y = ("poisson", rng.poisson(np.exp(f))) if "counts" in case else ("bernoulli", rng.logistic(f) > 0)
    model = lc.COSSORegressor(family=family, adjust=["t"], forms={"id": "random", "t": "linear"}, verbose=False)
    slope = model.fit(pd.DataFrame({"t": 1.0 * visit, "id": person}), y).contrast({"t": 1}, {"t": 0})
    return {
        "slope, truly -0.5": slope["estimate"].item(),
        "95% interval covers": holds(slope, -0.5).item(),
        "intercept, truly 0": model.contrast({"t": 0}, {})["estimate"].item() + model.intercept_,
        "sd": model.random_effects_["sd"].item(),
    }


def visits(study: Study) -> None:
    rows = [{"Data": case} | dict(study.repeat(visit_run, 200, 1, case).apply(mean)) for case in VISITS]
    show(f"Mixed models of 300 people, {study.runs(200, 1)} runs", rows)


CURVES: dict[str, Any] = {"line": lambda x: x, "sine": np.sin, "square": lambda x: x**2 / 3, "logarithm": np.log1p}


def beyond_run(seed: int, curve: str) -> dict[str, bool]:
    rng, shares = np.random.default_rng(seed), np.array([0.05, 0.2, 0.5])
    x, new = rng.uniform(0, 3, (500, 1)), 3 * (1 + shares[:, None])
    model = lc.COSSORegressor(verbose=False).fit(x, rng.normal(CURVES[curve](x[:, 0]), 0.2))
    covered = holds(model.predict_interval(new), CURVES[curve](new[:, 0]))
    return {f"{share:.0%} of the range beyond": own for share, own in zip(shares, covered, strict=True)}


def beyond(study: Study) -> None:
    rows = [{"Truth": name} | dict(study.repeat(beyond_run, 200, 1, name).apply(per_100)) for name in CURVES]
    show(f"Coverage of 95% intervals beyond the data, %, {study.runs(200, 1)} runs", rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (penalties, concave, clusters, visits, beyond)})
