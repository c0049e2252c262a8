"""Survival, several classes and quantiles: held-out loss on real tables, and time beside mgcv and glmnet."""

import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import Race, show
from scipy.special import ndtri
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from tables import N_FOLDS, Source, sample_of

import lbp_cvx as lc

QUANTILE = 0.9
OURS, PEERS = "outcomes_ours.py", "outcomes.R"
# A survival table's response names its time and its status, whose highest value is the event.
SOURCES = {
    "pbc": Source("survival", "pbc", "time status", "cox", ("id",)),
    "gbsg": Source("survival", "gbsg", "rfstime status", "cox", ("pid",)),
    "flchain": Source("survival", "flchain", "futime death", "cox", ("chapter",)),
    "hpc": Source("modeldata", "hpc_data", "class", "multinomial"),
    "beps": Source("carData", "BEPS", "vote", "multinomial"),
    "concrete": Source("modeldata", "concrete", "compressive_strength", "quantile"),
    "saratoga": Source("mosaicData", "SaratogaHouses", "price", "quantile"),
}
SMALL_SOURCES = {
    "iris": Source("datasets", "iris", "Species", "multinomial"),
    "women": Source("carData", "Womenlf", "partic", "multinomial"),
    "wages": Source("AER", "BankWages", "job", "multinomial"),
}


class Outcome(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    family: str

    def tests(self) -> list[np.ndarray]:
        return [np.arange(len(self.y)) % N_FOLDS == fold for fold in range(N_FOLDS)]

    def losses(self, test: np.ndarray, predicted: Any) -> np.ndarray:
        """Log loss, pinball loss, or each event's term of Breslow's partial likelihood among the test rows."""
        y, predicted = self.y[test], np.asarray(predicted)
        if self.family == "multinomial":
            return -np.log(predicted.reshape(len(y), -1)[np.arange(len(y)), y].clip(1e-12))
        if self.family == "quantile":
            return (y - predicted) * (QUANTILE - (y < predicted))
        return np.log((y["time"] >= y["time"][y["event"], None]) @ np.exp(predicted)) - predicted[y["event"]]

    def held_out(self, make: Callable[[], Any], X: Any) -> float:
        losses = []
        for test in self.tests():
            model = make().fit(X[~test], self.y[~test])
            losses += [self.losses(test, getattr(model, "predict_proba", model.predict)(X[test]))]
        return float(np.concatenate(losses).mean())

    def arrays(self, test: np.ndarray) -> dict[str, Any]:
        """Levels become codes, so that every contender can read the table."""
        text = np.array([not pd.api.types.is_numeric_dtype(column) for _, column in self.X.items()])
        X = self.X.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else pd.factorize(c, sort=True)[0])
        response = {"y": self.y["time"], "event": self.y["event"]} if self.family == "cox" else {"y": self.y}
        return {"X": X.to_numpy(float), "text": text, "test": test, **response}


def load(name: str) -> Outcome:
    frame = sample_of(source := (SOURCES | SMALL_SOURCES)[name])
    y, *status = (frame.pop(column).to_numpy() for column in source.response.split())
    if status:
        y = np.rec.fromarrays([status[0] == status[0].max(), y.astype(float)], names="event,time").view(np.ndarray)
    elif source.family == "multinomial":
        y = np.unique(y, return_inverse=True)[1]
    return Outcome(frame.loc[:, frame.nunique() > 1].reset_index(drop=True), y, source.family)


def ours(method: str, family: str, **options: Any) -> Any:
    if family == "quantile":
        return getattr(lc, f"{method}Regressor")(family=family, quantile=QUANTILE, **options)
    return getattr(lc, method + ("Survival" if family == "cox" else "Classifier"))(**options)


def linear_and_trees(family: str) -> list[Callable[[], Any]]:
    """scikit-learn's and scikit-survival's, on standardised columns and dummies."""
    slow = {"learning_rate": 0.05, "max_iter": 200, "max_depth": 4, "random_state": 0}
    if family == "multinomial":
        return [
            partial(LogisticRegression, max_iter=2000),
            partial(HistGradientBoostingClassifier, early_stopping=True, **slow),
        ]
    if family == "quantile":
        return [
            partial(QuantileRegressor, quantile=QUANTILE, alpha=0),
            partial(HistGradientBoostingRegressor, loss="quantile", quantile=QUANTILE, **slow),
        ]
    try:
        from sksurv.ensemble import GradientBoostingSurvivalAnalysis
        from sksurv.linear_model import CoxPHSurvivalAnalysis
    except ImportError:
        print("Skipped: scikit-survival is not installed.")
        return []
    return [partial(CoxPHSurvivalAnalysis, alpha=1.0), partial(GradientBoostingSurvivalAnalysis, random_state=0)]


def losses(race: Race) -> None:
    print("\nHeld-out loss\n\n| Table | COSSO | with pairs | LBP | Linear | Boosted trees |\n|---|---|---|---|---|---|")
    for name in SOURCES:
        table = load(name)
        makers = [
            partial(ours, m, table.family, interactions=pairs)
            for m, pairs in (("COSSO", False), ("COSSO", True), ("LBP", False))
        ]
        row = [table.held_out(make, table.X) for make in makers]
        dummies = pd.get_dummies(table.X, drop_first=True, dtype=float)
        row += [
            table.held_out(make, (dummies - dummies.mean()) / dummies.std()) for make in linear_and_trees(table.family)
        ]
        print(f"| {name} | {' | '.join(f'{value:.5g}' for value in row)} |", flush=True)


def _against_mgcv(race: Race, name: str) -> None:
    table = load(name)
    test = table.tests()[0]
    results: dict[str, Any] = {m: race.ours("fold", table.arrays(test), OURS, method=m) for m in ("COSSO", "LBP")}
    results["mgcv, select=TRUE"] = race.peer("mgcv_fold", table.arrays(test), PEERS)
    show(f"{name}, one fold", results, "Held-out loss", lambda answer: f"{table.losses(test, answer).mean():.4f}")


def mgcv(race: Race) -> None:
    for name in ("pbc", "gbsg", "flchain", "beps"):
        _against_mgcv(race, name)


def small(race: Race) -> None:
    for name in SMALL_SOURCES:
        _against_mgcv(race, name)


def classes(race: Race) -> None:
    """Each class has a line, a wave and a product of its own. The last column is the power of the growth in time."""
    counts, X = (3, 6, 12), np.random.default_rng(0).random((600, 6))
    signals = np.column_stack([2 * X[:, 0] - 1, np.sin(2 * np.pi * X[:, 1]), np.prod(2 * X[:, 2:4] - 1, axis=1)])
    print(f"\nSeconds for 600 simulated rows\n\n| Classes | {' | '.join(map(str, counts))} | Power |\n{'|---' * 5}|")
    for method, pairs in product(("COSSO", "LBP"), (False, True)):
        seconds = []
        for count in counts:
            rng = np.random.default_rng(count)
            y = (signals @ rng.normal(size=(3, count)) * 1.5 + rng.gumbel(size=(len(X), count))).argmax(axis=1)
            arrays = {"X": X, "y": y, "text": np.zeros(6, dtype=bool), "test": np.arange(len(X)) < 10}
            seconds.append(race.ours("fold", arrays, OURS, method=method, interactions=pairs).seconds)
        power = np.polyfit(np.log(counts), np.log(seconds), 1)[0]
        print(f"| {method}{', pairs' * pairs} | {' | '.join(f'{s:.2g}' for s in seconds)} | {power:.1f} |", flush=True)


def mgcv_hpc(race: Race) -> None:
    _against_mgcv(race, "hpc")


def mgcv_losses(race: Race) -> None:
    for name in ("pbc", "gbsg", "flchain", "beps", "hpc"):
        table = load(name)
        results = [race.peer("mgcv_fold", table.arrays(test), PEERS) for test in table.tests()]
        if all(results):
            each = [table.losses(test, result.answer) for test, result in zip(table.tests(), results, strict=True)]
            print(f"{name}: mgcv's held-out loss is {np.concatenate(each).mean():.5g}", flush=True)


def simulated(X: np.ndarray, f: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Times without ties, on which Breslow's and Efron's likelihoods are one."""
    death, loss = rng.exponential(np.exp(-f)), rng.exponential(2.0, len(X))
    return {"y": np.minimum(death, loss), "event": death < loss}


def worst_kkt(design: Any, y: Any, event: Any, lambdas: Any, fits: Any) -> str:
    order, worst = np.argsort(y), 0.0
    design, event = design[order], event[order]
    for value, coef in zip(lambdas, np.array(fits), strict=False):
        risk = np.exp(design @ coef)
        ratio = (risk * np.cumsum(event / np.cumsum(risk[::-1])[::-1]) - event) @ design / y.size / value
        worst = max(worst, np.where(coef == 0, np.abs(ratio) - 1, np.abs(ratio + np.sign(coef))).max())
    return f"{worst:.0e}" + f", {len(fits)} lambdas only" * (len(fits) < len(lambdas))


def paths(race: Race) -> None:
    for n_rows, n_columns, depth in ((1000, 100, 0.01), (500, 2000, 0.1), (20_000, 200, 0.01)):
        rng = np.random.default_rng(0)
        design = np.sqrt(0.7) * rng.normal(size=(n_rows, n_columns)) + np.sqrt(0.3) * rng.normal(size=(n_rows, 1))
        arrays = {"design": design, **simulated(design, design[:, :10] @ np.tile([0.5, -0.3], 5), rng)}
        arrays["lambdas"] = 0.4 * np.geomspace(1, depth, 50)
        results = {"lbp": race.ours("path", arrays, OURS)}
        results |= {f"glmnet, {how}": race.peer(f"glmnet_{how}", arrays, PEERS) for how in ("default", "tight")}
        title = f"Simulated Cox lasso, {n_rows:,} x {n_columns:,}, 50 lambdas"
        show(title, results, "Worst KKT residual", partial(worst_kkt, *arrays.values()))


def rows(race: Race) -> None:
    for method in ("COSSO", "LBP"):
        results = {}
        for n_rows in (10_000, 100_000):
            X = (rng := np.random.default_rng(0)).random((n_rows + 1000, 10))
            f = np.sin(2 * np.pi * X[:, 0]) + 2 * X[:, 1] + 4 * (X[:, 2] - 0.5) ** 2
            test = np.arange(len(X)) < 1000
            arrays = {"X": X, "text": np.zeros(10, dtype=bool), "test": test, **simulated(X, f - 1, rng)}
            results[f"{n_rows:,} rows"] = race.ours("fold", arrays, OURS, method=method)
            results[f"{n_rows:,} rows"].answer = np.std(results[f"{n_rows:,} rows"].answer - f[test])
        show(f"{method}Survival on 10 simulated columns", results, "Error of the log hazard ratio", "{:.4f}".format)


def _one_true_term(case: str, rng: np.random.Generator, n: int = 400) -> tuple[Any, pd.DataFrame, Any, float]:
    """An estimator, six columns of which only ``a`` matters, the response, and the first predictor's slope in ``a``."""
    X = pd.DataFrame(rng.random((n, 5)), columns=list("abcde")).assign(f=rng.choice(list("uvw"), n))
    effect, zero = 2 * X["a"].to_numpy() - 1, np.zeros(n)
    if case == "cox":
        time, event = simulated(X, effect, rng).values()
        return lc.COSSOSurvival(), X, {"time": time, "event": event}, 2.0
    if case in ("three classes", "two endpoints"):
        logits = [effect, zero, zero] if case == "three classes" else [zero, zero, effect, effect + 1]
        cells = (np.array(logits) + rng.gumbel(size=(len(logits), n))).argmax(axis=0)
        y, slope = (cells, 4 / 3) if case == "three classes" else (np.column_stack([cells // 2, cells % 2]), 2.0)
        return lc.COSSOClassifier(), X, y, slope
    loss, noise = case.split(", ")
    quantile = None if loss == "huber" else float(loss)
    spread = 0.3 + 2 * X["b"] if noise == "spread from another column" else 0.2 + 2 * effect**2
    errors = rng.standard_t(3, n) if noise == "heavy tails" else spread * (rng.normal(size=n) - ndtri(quantile or 0.5))
    return lc.COSSORegressor(family="quantile" if quantile else loss, quantile=quantile), X, effect + errors, 2.0


def levels(race: Race, n_runs: int = 200) -> None:
    print(f"\n{n_runs} simulated runs\n\n| Case | Any false term | True term | Contrast covered |\n|---|---|---|---|")
    noises = ("heavy tails", "spread from another column", "spread from the true column")
    for case in ["cox", "three classes", "two endpoints", *map(", ".join, product(("huber", "0.5", "0.9"), noises))]:
        runs = []
        for seed in range(n_runs):
            model, X, y, slope = _one_true_term(case, np.random.default_rng(seed))
            p, row = model.fit(X, y).p_values_, model.contrast({"a": 0.8}, {"a": 0.2}).iloc[0]
            runs.append((p.drop("a").min() <= 0.05, p["a"] <= 0.05, row["lower"] <= 0.6 * slope <= row["upper"]))
        print(f"| {case} | {' | '.join(f'{share:.3f}' for share in np.mean(runs, axis=0))} |", flush=True)


if __name__ == "__main__":
    # These take many minutes, so they run only when --only names them.
    Race(
        __doc__, [mgcv, small, classes, paths, rows] + [losses, levels, mgcv_hpc, mgcv_losses] * ("--only" in sys.argv)
    )
