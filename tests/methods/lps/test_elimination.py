import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from support import simulate

import lbp_cvx as lc
from lbp_cvx.terms.pieces import intercept_of


def columns_of(X, terms):
    return np.column_stack([np.ones(len(X)), *(X[term.split(":")].prod(axis=1) for term in terms)])


@pytest.mark.parametrize(("number", "order"), [(1, 7), (2, 8), (3, 4)])
@pytest.mark.parametrize("extend", [False, True])
def test_the_simulations_find_their_patterns(number, order, extend):
    data = lc.datasets.lps_simulation(number, random_state=0)
    model = lc.LPSClassifier(max_order=order, extend=extend).fit(data.X, data.y)
    assert set(data.terms) <= set(model.selected_) and len(model.selected_) <= len(data.terms) + 2


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        ("bernoulli", sm.families.Binomial()),
        ("gaussian", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("negative_binomial", sm.families.NegativeBinomial(alpha=1 / 3)),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_the_refit_matches_statsmodels(family, peer):
    values, y, options = simulate(family, n=500, d=4, coarse=True)
    X = pd.DataFrame(values > 0.5, columns=list("abcd")).astype(int).assign(d=values[:, 3])
    model = lc.LPSRegressor(adjust=["d"], **options).fit(X, y)
    table, columns = model.patterns_, columns_of(X, model.patterns_.index[1:])
    reference = sm.GLM(y, columns, peer).fit(
        tol=1e-12, use_t=family == "gaussian", scale=1 / 3 if family == "gamma" else None
    )
    expected = np.column_stack([reference.params, reference.bse, reference.conf_int(), reference.pvalues])
    np.testing.assert_allclose(table["coef"], reference.params, rtol=1e-4)
    # The patterns are far past their hurdles, where allowing for the search moves a lower limit by a thousandth.
    np.testing.assert_allclose(table[["std_error", "lower", "upper", "p_value"]], expected[:, 1:], rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(model.predict(X), reference.predict(), atol=1e-6)
    first = columns[:, 1] == 1
    assert (table.rows.iloc[1], table["mean"].iloc[1]) == pytest.approx((first.sum(), y[first].mean()))
    assert "d" not in model.selected_ and model.get_support()[3] and "allow for the search" in str(model.summary())


def test_backward_elimination_follows_equation_10():
    data = lc.datasets.lps_simulation(1, random_state=1)
    model, y, n = lc.LPSClassifier(max_order=7, extend=False).fit(data.X, data.y), data.y, 800

    def bgacv(terms):
        B = columns_of(data.X, terms)
        fit = sm.Logit(y, B).fit(disp=False)
        trace = np.trace(fit.cov_params() @ B.T @ B)
        return -fit.llf / n + np.log(n) / 2 * trace / n * (y @ (y - fit.predict())) / (n - B.shape[1])

    terms = list(model.step1_.index)
    visited = [(bgacv(terms), terms)]
    while terms:
        visited.append(min((bgacv(rest), rest) for rest in ([t for t in terms if t != gone] for gone in terms)))
        terms = visited[-1][1]
    np.testing.assert_allclose(model.elimination_.score, [score for score, _ in visited], atol=1e-8)
    assert set(model.selected_) == set(min(visited)[1])


def test_the_extension_finds_a_rare_pattern_where_the_lasso_stops_at_its_parts():
    rng = np.random.default_rng(0)
    X = rng.random((3500, 134)) < np.where(np.arange(134) % 2, 0.12, 0.42)
    y = rng.random(3500) < expit(-2 + X[:, 0] + 1.2 * X[:, 2] + 1.5 * X[:, [4, 6]].all(1) + 3 * X[:, [0, 8, 11]].all(1))
    assert "x0:x8:x11" not in lc.LPSClassifier(extend=False).fit(X, y).selected_
    assert set(lc.LPSClassifier().fit(X, y).selected_) == {"x0", "x2", "x4:x6", "x0:x8:x11"}


def raw_table(n=1500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "pky": rng.integers(0, 60, n).astype(float),
            "vitamins": rng.choice(["yes", "no"], n),
            "snp": rng.binomial(2, 0.5, n),
            "site": rng.choice(["a", "b", "c"], n),
            "income": rng.normal(50, 10, n),
        }
    )
    f = (
        -2
        + 2.5 * ((X.pky > 30) & (X.vitamins == "no"))
        + 2.5 * ((X.snp == 2) & (X.site == "a"))
        + 1.5 * (X.income <= 45)
    )
    return X, rng.random(n) < expit(f)


def test_the_order_of_the_rows_changes_nothing():
    data = lc.datasets.lps_simulation(3, random_state=1)
    order = np.random.default_rng(0).permutation(data.y.size)
    first, second = (lc.LPSClassifier().fit(data.X.iloc[rows], data.y[rows]) for rows in (np.sort(order), order))
    assert first.selected_ and first.selected_ == second.selected_
    np.testing.assert_allclose(first.decision_function(data.X), second.decision_function(data.X), atol=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_ties_are_broken_alike_for_shuffled_rows_and_for_weights(seed):
    """With few rows and several levels, patterns tie and depend on each other."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.choice(list("abc"), (50, 4)))
    y, repeats = rng.random(50) < 0.15 + 0.7 * (X[0] != "a") * (X[1] == "b"), rng.integers(1, 4, 50)
    rows = rng.permutation(np.repeat(np.arange(50), repeats))
    weighted, repeated = lc.LPSClassifier().fit(X, y, repeats), lc.LPSClassifier().fit(X.iloc[rows], y[rows])
    pd.testing.assert_series_equal(weighted.step1_, repeated.step1_, atol=1e-4)
    assert set(weighted.selected_) == set(repeated.selected_)


def test_fold_labels_stay_with_their_rows():
    data = lc.datasets.lps_simulation(1, n=300, random_state=0)
    options = {"criterion": "cv", "cv": np.arange(300) // 100, "grid": [0.05, 0.02, 0.01]}
    model = lc.LPSClassifier(max_order=2, **options).fit(data.X, data.y)
    expected = lc.tune(lc.LPSProblem(data.X, data.y, max_order=2), **options)
    np.testing.assert_allclose(model.scores_["score"], expected["score"], rtol=1e-6)


def test_results_read_in_the_users_terms():
    X, y = raw_table()
    model = lc.LPSClassifier(cuts={"pky": 30, "income": [45, 60]}, risky={"vitamins": "no", "income": "low"}).fit(X, y)
    assert set(model.selected_[:3]) == {"pky>30:vitamins=no", "snp=2:site=a", "income<=45"}
    rows = (X.pky > 30) & (X.vitamins == "no")
    assert model.patterns_.loc["pky>30:vitamins=no", ["rows", "event_rate"]].tolist() == pytest.approx(
        [rows.sum(), y[rows].mean()]
    )
    np.testing.assert_array_equal(model.components(X)["pky>30:vitamins=no"] != 0, rows)


def test_default_coding():
    X = pd.DataFrame(
        {"dose": [0.1, 0.4, 0.7, 2.5] * 3, "half": [0, 0.5] * 6, "snp": [0, 1, 2] * 4, "flag": [True] * 5 + [False] * 7}
    )
    problem = lc.LPSProblem(X, [0, 1, 1] * 4, max_order=2)
    assert [term for term in problem.terms if ":" not in term] == ["dose>0.4", "half=0.5", "snp=1", "snp=2", "flag"]
    assert "snp=1:snp=2" not in problem.terms
    np.testing.assert_array_equal(problem.design[:, 0], X.dose > X.dose.median())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": {"pky": 99}}, "all of column 'pky' on one side"),
        ({"cuts": {"site": 1}}, "'site' is categorical"),
        ({"risky": {"vitamins": "No"}}, "Unknown level of 'vitamins'"),
        ({"risky": {"pky": "up"}}, "risky side of 'pky'"),
        ({"adjust": ["age"]}, "Unknown column 'age'"),
        ({"max_order": 0}, "max_order"),
    ],
)
def test_bad_coding_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        lc.LPSClassifier(**options).fit(*raw_table(100))


def test_a_value_that_is_not_binary_is_never_truncated():
    data = lc.datasets.lps_simulation(1, random_state=0)
    with pytest.raises(ValueError, match=r"'x1' has levels not seen in fit: 0\.5"):
        lc.LPSClassifier().fit(data.X, data.y).predict(data.X.assign(x1=0.5))


def test_aliases_are_reported():
    data = lc.datasets.lps_simulation(1, random_state=0)
    model = lc.LPSClassifier().fit(data.X.assign(both=data.X.x2 * data.X.x3), data.y)
    assert "both" in model.selected_ and model.aliases_["both"] == ["x2:x3"]


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_a_separating_pattern_is_finite_and_flagged(noise):
    rng = np.random.default_rng(0)
    X = rng.random((600, 6)) < 0.5
    model = lc.LPSClassifier().fit(X, X[:, 0] & X[:, 1] | (rng.random(600) < noise))
    row = model.patterns_.loc["x0:x1"]
    assert model.selected_ == ["x0:x1"] and row.separated and 4 < row.coef < 15 and row.std_error < 3


def test_noise_gives_an_empty_model():
    rng, empty = np.random.default_rng(0), 0
    for _ in range(10):
        X, y = rng.random((500, 12)) < 0.5, rng.random(500) < 0.3
        model = lc.LPSClassifier().fit(X, y)
        empty += not model.selected_ and np.allclose(model.predict_proba(X)[:, 1], y.mean())
    assert empty >= 8


def test_the_screen_keeps_what_statsmodels_finds_alone():
    from lbp_cvx.families import family_of
    from lbp_cvx.inference.regression import Regression
    from lbp_cvx.methods.lps.screen import screened
    from lbp_cvx.problems.model import read_data
    from lbp_cvx.terms.risk_factors import CodingOptions, code_table

    data = lc.datasets.snp_study(n=2000, n_snps=40, random_state=0)
    table, response = read_data(data.X, data.y, None, family_of("bernoulli"), None, None)
    coding = screened(
        code_table(table, response.weights, intercept_of(response.family), CodingOptions()), Regression(response), 0.05
    )
    dummies = [sm.add_constant(pd.get_dummies(column, drop_first=True, dtype=float)) for _, column in data.X.items()]
    expected = {
        j for j, own in enumerate(dummies) if sm.Logit(data.y, own).fit(disp=False).pvalues.iloc[1:].min() < 0.05
    }
    assert {factor.variable for factor in coding.factors} == expected and 3 < len(expected) < 30
    assert lc.LPSClassifier(screen=1e-300).fit(data.X, data.y).selected_ == []


def test_the_snp_study_finds_its_planted_pattern():
    data = lc.datasets.snp_study(random_state=0)
    assert data.X.shape == (3500, 677) and data.terms[-1] in lc.LPSClassifier(screen=0.05).fit(data.X, data.y).selected_


def test_the_screen_misses_an_interaction_with_no_marginal_effect():
    data = lc.datasets.snp_study(n_snps=40, marginal=False, random_state=0)
    assert data.terms[-1] in lc.LPSClassifier(max_order=2).fit(data.X, data.y).selected_
    assert data.terms[-1] not in lc.LPSClassifier(max_order=2, screen=0.05).fit(data.X, data.y).selected_


def test_scrambling_finds_few_patterns_whatever_the_jobs():
    data = lc.datasets.lps_simulation(1, random_state=0)
    counts = lc.LPSClassifier().scramble(data.X, data.y, n_permutations=12)
    assert counts.shape == (12, 3) and counts.to_numpy().sum() <= 3
    loose = [
        lc.LPSClassifier(criterion="gacv", step2="gacv", n_jobs=k).scramble(data.X, data.y, n_permutations=12)
        for k in (1, 2)
    ]
    assert loose[0].equals(loose[1]) and loose[0].to_numpy().any()


def test_a_flip_keeps_the_function_and_is_suggested_where_it_is_sparser():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(0, 2, (2000, 4)), columns=list("abcd"))
    y = 3 * X.a * (1 - X.b) + 2 * X.c * X.d + rng.normal(size=2000)
    model = lc.LPSRegressor().fit(X, y)
    assert set(model.selected_) == {"a", "a:b", "c:d"} and model.suggest_flips() == ["b"]
    flipped, recoded = model.flip(["b", "d"]), X.assign(**{"b=0": 1 - X.b, "d=0": 1 - X.d})
    np.testing.assert_allclose(columns_of(recoded, flipped.index[1:]) @ flipped, model.predict(X), atol=1e-10)
    assert set(lc.LPSRegressor(risky={"b": 0}).fit(X, y).selected_) == {"a:b=0", "c:d"}


@pytest.mark.parametrize(
    ("constraints", "expected"), [(lambda p: p.coef >= 0, 3), (lambda p: [p.coef >= 0, cp.sum(p.coef) <= 2], 2)]
)
def test_constraints_hold_through_step_2(constraints, expected):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (400, 4))
    model = lc.LPSRegressor(constraints=constraints).fit(X, 3 * X[:, 0] * X[:, 1] - 2 * X[:, 2] + rng.normal(size=400))
    assert model.selected_ == ["x0:x1"] and model.patterns_.coef["x0:x1"] == pytest.approx(expected, abs=0.3)
