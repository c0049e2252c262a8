"""Random studies that combine an estimator, a family and options, on simulated tables."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import lbp_cvx as lc

OUTCOMES = {
    "Classifier": ["bernoulli", "multinomial", "endpoints"],
    "Regressor": ["gaussian", "poisson", "binomial", "gamma", "negative_binomial", "tweedie", "quantile", "huber"],
    "Survival": ["cox", "strata"],
}
UNITS = {"a": (1e4, -3e5), "b": (1e-3, 0.0)}
NAMES = {"p": "z", "q": "m", "r": "a"}


@dataclass(frozen=True)
class Study:
    """``rows`` holds the arguments of ``fit`` that have an entry for each row."""

    estimator: str
    outcome: str
    options: dict
    X: pd.DataFrame
    y: object
    rows: dict

    def fit(self):
        return getattr(lc, self.estimator)(verbose=False, **self.options).fit(self.X, self.y, **self.rows)

    def take(self, index):
        y = self.y.iloc[index].reset_index(drop=True) if isinstance(self.y, pd.DataFrame) else self.y[index]
        rows = {name: values[index] for name, values in self.rows.items()}
        return replace(self, X=self.X.iloc[index].reset_index(drop=True), y=y, rows=rows)

    def __str__(self):
        return f"{self.estimator} {self.outcome} n={len(self.X)} {self.options} {list(self.rows)}"


def response(outcome, f, rng, trials):
    n = f.size
    mean = np.exp(f / 2)
    if outcome in OUTCOMES["Survival"]:
        time = rng.exponential(1 / np.exp(f))
        end = rng.exponential(3, n)
        y = pd.DataFrame({"time": np.minimum(time, end), "event": time < end})
        return y.assign(strata=rng.integers(0, 3, n)) if outcome == "strata" else y
    return {
        "bernoulli": lambda: rng.random(n) < expit(f),
        "multinomial": lambda: np.argmax(np.outer(f, [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1),
        "endpoints": lambda: pd.DataFrame({"l": rng.random(n) < expit(f), "r": rng.random(n) < expit(f / 2)}),
        "poisson": lambda: 1.0 * rng.poisson(mean),
        "binomial": lambda: rng.binomial(trials, expit(f)) / trials,
        "gamma": lambda: rng.gamma(3, mean / 3),
        "negative_binomial": lambda: 1.0 * rng.negative_binomial(3, 3 / (3 + mean)),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * mean), 0.5),
        "quantile": lambda: rng.normal(f).round(rng.choice([0, 9])),
    }.get(outcome, lambda: rng.normal(f))()


def draw(seed):
    rng = np.random.default_rng(seed)
    method = rng.choice(["LBP", "COSSO", "LPS"])
    kind = rng.choice(list(OUTCOMES), p=[0.3, 0.5, 0.2])
    outcome = str(rng.choice(OUTCOMES[kind]))
    n = int(rng.choice([60, 120, 200]))
    X = pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.lognormal(size=n),
            "c": rng.choice(list(NAMES), n),
            "g": rng.integers(0, 2, n),
        }
    )
    f = (X.a + np.sin(2 * np.log(X.b)) + 1.2 * (X.c == "q") - 0.4).to_numpy()
    weights = rng.integers(1, 4, n)
    y = response(outcome, f, rng, weights)
    possible = {"sample_weight": weights, "offset": rng.normal(0, 0.3, n), "groups": rng.integers(0, n // 3, n)}
    rows = {name: values for name, values in possible.items() if rng.random() < 0.25}
    if outcome == "binomial":
        rows["sample_weight"] = weights
    options = {"family": outcome} if kind == "Regressor" else {}
    for name, values in choices(method).items():
        if rng.random() < 0.2:
            options[name] = values[rng.integers(len(values))]
    if "sampling_weights" in options:
        rows["sample_weight"] = weights
    X = with_terms(X, options, rows, rng) if method != "LPS" else X
    if "missing" in options:
        X = X.mask(rng.random(X.shape) < 0.04)
    small = {"LBP": {"n_basis": 12}, "COSSO": {}, "LPS": {"max_order": 2}}[method]
    return Study(method + kind, outcome, small | options, X, y, rows)


def with_terms(X, options, rows, rng):
    """The table, with any columns that the terms which are drawn here need."""
    if rng.random() < 0.15:
        options["forms"] = ["linear", "smooth", {"b": "linear"}][rng.integers(3)]
    elif rng.random() < 0.3:
        X = X.assign(site=rows["groups"] if "groups" in rows else rng.integers(0, 9, len(X)) + (X.c == "q"))
        options["forms"] = {["site", ("g", "site"), ("c", "site")][rng.integers(3)]: "random"}
    if rng.random() < 0.1:
        options["n_basis"] = {"a": int(rng.integers(1, 6)), "b": 3}
    if rng.random() < 0.1:
        options["adjust"] = [[("c", "g")], [("a", "g")]][rng.integers(2)]
    if rng.random() < 0.15:
        X = X.assign(u=rng.uniform(-40, 40, len(X)) + 20 * (X.c == "q"), v=rng.uniform(-180, 180, len(X)))
        options["kernel"] = {("u", "v"): ["thin_plate", "sphere"][rng.integers(2)]}
    return X


def choices(method):
    shared = {"adjust": [["g"], ["c"], ["b", "c"]], "missing": ["model", "drop"], "sampling_weights": [True]}
    if method == "LPS":
        return shared | {
            "penalty": [lc.penalties.elastic_net],
            "constraints": [nonnegative],
            "holdout": [0.3],
            "step2": ["bgacv"],
        }
    return shared | {
        "interactions": [[("a", "b")], [("a", "c")], [("c", "g")]],
        "penalty": [lc.penalties.group, lc.penalties.elastic_net if method == "LBP" else doubled],
        "constraints": [
            lc.penalties.monotone("a"),
            lc.penalties.monotone("a", increasing=False),
            lc.penalties.convex("b"),
        ],
    }


def doubled(p):
    return 2 * lc.penalties.group(p)


def nonnegative(p):
    return [p.coef >= 0]


def in_other_units(study):
    return replace(study, X=study.X.assign(**{name: study.X[name] * k + c for name, (k, c) in UNITS.items()}))


def with_other_names(study):
    return replace(study, X=study.X.assign(c=study.X.c.replace(NAMES)))


def in_another_spelling(study):
    """With the penalty inside another function, and with a further function that states no constraint."""
    usual = lc.penalties.block_norms if "COSSO" in study.estimator else lc.penalties.l1
    penalty = study.options.get("penalty", usual)
    constraints = [study.options["constraints"]] if "constraints" in study.options else []
    spelled = {"penalty": lambda p: penalty(p), "constraints": [*constraints, lambda p: []]}
    return replace(study, options=study.options | spelled)


def changes(study):
    """The same study in other forms, each with the table at which it should predict as before."""
    n = len(study.X)
    rescaled = in_other_units(study)
    renamed = with_other_names(study)
    forms = {
        "units": (rescaled, rescaled),
        "names": (renamed, renamed),
        "spelling": (in_another_spelling(study), study),
    }
    if "holdout" in study.options:  # which draws rows
        return forms
    forms["order"] = study.take(np.random.default_rng(0).permutation(n)), study
    if "sample_weight" in study.rows and "sampling_weights" not in study.options and study.outcome != "binomial":
        repeated = study.take(np.repeat(np.arange(n), study.rows["sample_weight"]))
        del repeated.rows["sample_weight"]
        forms["repeats"] = repeated, study
    return forms


def refusals(study):
    """Parts of the messages with which the manual says that this study must be refused, and with which it may be."""
    options = study.options
    has_several_predictors = study.outcome in ("multinomial", "endpoints")
    is_lps = study.estimator.startswith("LPS")
    has_random_effects = "site" in study.X
    must = {
        "takes no offset": has_several_predictors and "offset" in study.rows,
        "say which of them has the shape": has_several_predictors and "constraints" in options and not is_lps,
        "would ignore constraints": "constraints" in options and "holdout" in options,
    }
    may = {"without any case of": "holdout" in options, "from the noise": has_random_effects}  # by the rows drawn
    return [text for text in must if must[text]], [text for text in may if may[text]]


def fit_or_refusal(study):
    """The model, or None if the study is refused for a reason that applies to it."""
    must, may = refusals(study)
    try:
        model = study.fit()
    except ValueError as error:
        assert any(reason in str(error) for reason in must + may), f"{study}: {error}"
        return None
    assert not must, f"{study} was not refused"
    return model


def predictor(model, study):
    """The linear predictor on the complete rows, less its mean and with a column for each predictor."""
    f = model.components(study.X.dropna())
    if f.empty:
        return np.zeros((len(f), 1))
    f = (f.T.groupby(level=-1).sum().T if f.columns.nlevels > 1 else f.sum(axis=1).to_frame()).to_numpy()
    return f - f.mean(axis=0)


def report(model, study, path):
    """Asks for everything that a user would, and checks that it is sane and survives saving."""
    X = study.X.dropna()
    offset = {"offset": study.rows["offset"][X.index]} if "offset" in study.rows else {}
    predicted = model.predict(X, **offset)
    assert len(predicted) == len(X) and np.isfinite(predictor(model, study)).all()
    assert str(model.summary())
    p_values = model.p_values_ if hasattr(model, "p_values_") else model.patterns_["p_value"]
    assert p_values.dropna().between(0, 1).all()
    contrast = model.contrast({"g": 1}, {"g": 0})
    assert (contrast.lower <= contrast.estimate).all() and (contrast.estimate <= contrast.upper).all()
    assert (contrast.lower < contrast.upper).all()
    model.effects(debiased=True, simultaneous=True)
    assert not hasattr(model, "report") or model.report()["p_value"].dropna().between(0, 1).all()
    model.save(path)
    loaded = lc.load(path)
    np.testing.assert_array_equal(loaded.predict(X, **offset), predicted)
    pd.testing.assert_frame_equal(loaded.contrast({"g": 1}, {"g": 0}), contrast)
