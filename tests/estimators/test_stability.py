from collections import Counter

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import lbp_cvx as lc
from lbp_cvx.seeds import seed_of, stream

N_ROWS = 120


def simulate():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((N_ROWS, 5)), columns=list("abcde"))
    y = rng.normal(1.5 * X.a + 0.3 * X.b + 0.2 * X.c)
    outcomes = {
        "number": y,
        "numbers": np.column_stack([y, rng.normal(y)]),
        "classes": np.digitize(y, [-0.7, 0.7]),
        "survival": pd.DataFrame({"time": np.exp(-y), "event": rng.random(N_ROWS) < 0.8, "strata": X.e > 0}),
    }
    return X, outcomes


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (lc.COSSORegressor(), "number"),
        (lc.LBPRegressor(n_basis=6, level=0.5), "number"),
        (lc.COSSORegressor(), "numbers"),
        (lc.COSSOClassifier(), "classes"),
        (lc.COSSOSurvival(), "survival"),
    ],
)
def test_frequencies_are_those_of_fits_to_the_subsamples(model, outcome):
    X, outcomes = simulate()
    y = outcomes[outcome]
    counts = Counter()
    for run in range(3):
        rows = np.isin(np.arange(N_ROWS), stream(seed_of(0), "subsample", run).permutation(N_ROWS)[: N_ROWS // 2])
        counts.update(clone(model).fit(X[rows], y[rows]).selected_)
    frequency = model.stability(X, y, n_subsamples=3)
    assert frequency.to_dict() == {term: count / 3 for term, count in counts.items()}
    assert frequency["a"] == 1 and frequency.is_monotonic_decreasing and not hasattr(model, "selected_")


def test_groups_stay_whole():
    """Half of the rows would have the rare level nearly always, and half of the groups only half of the time."""
    X, outcomes = simulate()
    groups = np.arange(N_ROWS) // 4
    X = X[["a"]].assign(rare=groups == 0)
    model = lc.COSSORegressor(algorithm="convex", grid=1e-4)
    assert 0 < model.stability(X, outcomes["number"] + 9 * X.rare, groups=groups, n_subsamples=8)["rare"] < 0.9


def test_basis_rows_outside_a_subsample_are_passed_over():
    X, outcomes = simulate()
    model = lc.LBPRegressor(basis=np.arange(0, N_ROWS, 10))
    assert model.stability(X, outcomes["number"], n_subsamples=1)["a"] == 1
    assert len(model.basis) == 12


@pytest.mark.parametrize("kind", [lc.COSSORegressor, lc.LPSRegressor])
def test_a_subsample_without_a_rare_adjusted_level_is_drawn_again(kind):
    X, outcomes = simulate()
    X = X[["a", "b"]].assign(rare=1.0 * (np.arange(N_ROWS) < 1))
    frequency = kind(adjust=["rare"]).stability(X, outcomes["number"], n_subsamples=5)
    assert frequency.filter(regex="^a").sum() >= 1


def test_a_subsample_without_a_rare_class_is_drawn_again():
    X, outcomes = simulate()
    y = np.where(np.arange(N_ROWS) < 2, 2, outcomes["number"] > 0)
    assert lc.COSSOClassifier().stability(X[["a"]], y, n_subsamples=5)["a"] == 1


def test_a_refusal_blames_the_subsample_only_if_all_the_rows_can_be_fitted():
    X, outcomes = simulate()
    X = X[["a"]].join(pd.DataFrame(np.eye(N_ROWS, 12)).add_prefix("rare"))
    model = lc.COSSORegressor(adjust=list(X.columns[1:]))
    with pytest.raises(ValueError, match=r"Subsample 1 .* Raise share.*'rare\d+' is constant"):
        model.stability(X, outcomes["number"], share=0.3)
    with pytest.raises(ValueError, match=r"^adjust: 'rare1' is constant"):
        model.stability(X.assign(rare1=X.rare0), outcomes["number"])
