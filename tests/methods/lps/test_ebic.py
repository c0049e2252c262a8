"""LPS on simulated genotypes and cohorts: ordinal coding, varying coefficients, step 2, and held-out estimates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from support import assert_matches_clarabel, with_lambdas

import lbp_cvx as lc
from lbp_cvx.data.splits import drawn_rows, permuted_rows
from lbp_cvx.families.base import Response


def cohort(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.binomial(2, 0.35, (n, 5))).add_prefix("snp").assign(age=rng.uniform(20, 80, n))
    X["grade"] = pd.Categorical(rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"], ordered=True)
    return X, rng


def test_a_pattern_of_carriers_comes_back_whole_and_alone():
    data = lc.datasets.carrier_study(n=3000, n_snps=30, effect=1.5, random_state=0)
    assert lc.LPSClassifier(coding="ordinal").fit(data.X, data.y).selected_ == data.terms
    assert len(lc.LPSClassifier(step2="bgacv").fit(data.X, data.y).selected_) > 2


def test_ordinal_factors_are_nested_and_a_threshold_is_learned(tmp_path):
    X, rng = cohort(seed=1)
    X["age"] = X.age.rank().floordiv(200.5)
    f = 2.0 * (X.snp0 == 2) * (X.grade >= "mid") + (X.age >= 7)
    model = lc.LPSRegressor(coding="ordinal").fit(X, rng.normal(f))
    assert set(model.selected_) == {"snp0>=2:grade>=mid", "age>=7"}
    model.save(tmp_path / "model.json")
    assert np.abs(lc.load(tmp_path / "model.json").predict(X) - f).max() < 0.2
    assert set(model.flip("grade").index) == {"(intercept)", "age>=7", "snp0>=2", "snp0>=2:grade<mid"}


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, ["x>=10", "x>=20", "x>=30", "x>=40", "x>=50", "x>=60", "x>=70", "x>=80", "x>=90"]),
        ({"cuts": {"x": [5, 99]}, "risky": {"x": "low"}}, ["x<5", "x<99"]),
    ],
)
def test_ordinal_cuts(options, names):
    x = np.arange(100.0)
    problem = lc.LPSProblem(pd.DataFrame({"x": x}), x % 2, coding="ordinal", **options)
    assert list(problem.terms) == names
    np.testing.assert_array_equal(problem.design, np.column_stack([pd.eval(n, local_dict={"x": x}) for n in names]))


def test_a_missing_grade_is_not_a_high_one():
    X, rng = cohort()
    X["grade"] = X.grade.mask(rng.random(2000) < 0.2)
    model = lc.LPSRegressor(coding="ordinal", missing="model").fit(X, rng.normal(1.0 * (X.grade >= "mid")))
    assert model.selected_ == ["grade>=mid"]


@pytest.mark.parametrize("pattern", [0.02, 0.004])
def test_the_implicit_design_with_curves_reaches_the_listed_optimum(pattern):
    X, rng = cohort(200)
    y = rng.random(200) < expit((X.snp0 > 0) * (X.snp1 > 0) * (X.age - 50) / 10)
    implicit, listed = (
        with_lambdas(
            lc.LPSProblem(X.drop(columns=["snp4", "grade"]), y, coding="ordinal", by=["age"], lazy=lazy),
            pattern=pattern,
        )
        for lazy in (True, False)
    )
    assert_matches_clarabel(listed, "native")
    assert implicit.solve() == pytest.approx(listed.value, abs=1e-8)
    name = "snp0>=1:snp1>=1:age[1]"
    assert implicit.terms[name].value == pytest.approx(listed.terms[name].value, abs=1e-4) and listed.terms[name].value


def test_a_coefficient_varies_smoothly(tmp_path):
    X, rng = cohort(3000)
    f = np.cos(X.age / 10) + (X.snp0 > 0) * (X.snp1 > 0) * (1 + np.sin((X.age - 20) / 15)) + 0.8 * (X.snp3 == 2)
    lc.LPSRegressor(coding="ordinal", by=["age"]).fit(X, rng.normal(f, 0.7)).save(tmp_path / "model.json")
    model = lc.load(tmp_path / "model.json")
    ((name, curve),) = model.effects(level=0.99).items()
    truth = 1 + np.sin((curve.index - 20) / 15)
    assert name == "snp0>=1:snp1>=1 by age" and "snp3>=2" in model.selected_
    assert np.abs(curve["effect"] - truth).mean() < 0.1 and ((curve.lower < truth) & (truth < curve.upper)).mean() > 0.7
    at = {"snp1": 1, "age": list(curve.index)}
    np.testing.assert_allclose(model.contrast(at | {"snp0": 1}, at | {"snp0": 0}).to_numpy()[:, 0], curve["effect"])
    (ax,) = lc.plot.effects(model, X)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), curve["effect"])
    with pytest.raises(ValueError, match="'grade' is not continuous"):
        lc.LPSRegressor(by=["grade"]).fit(X, f)


def test_a_neighbour_in_linkage_is_reported_and_a_worse_one_is_swapped():
    X, rng = cohort()
    X["twin"], X["cousin"] = X.snp0.mask(np.arange(2000) < 4, 0), X.snp1.mask(rng.random(2000) < 0.1, 1)
    y = rng.normal(1.0 * (X.snp0 > 0) * (X.snp1 > 0))
    model = lc.LPSRegressor(coding="ordinal", grid=[0.12]).fit(X, y)
    assert "snp1>=1" in model.selected_[0] and len(model.selected_) == 1 and "hardly better" in str(model.summary())
    assert {*model.selected_, *model.equivalents_[model.selected_[0]]} == {"snp0>=1:snp1>=1", "snp1>=1:twin>=1"}


def test_the_default_keeps_fewer_false_patterns_than_the_papers_step_2():
    false = {"auto": 0, "bgacv": 0, "gacv": 0}
    for data in (lc.datasets.lps_simulation(3, n=1000, random_state=seed) for seed in range(6)):
        for step2 in false:
            model = lc.LPSClassifier(step2=step2, criterion="gacv", max_order=4).fit(data.X, data.y)
            false[step2] += len(set(model.selected_) - set(data.terms))
    assert 2 * false["auto"] <= false["bgacv"] < false["gacv"]


def test_a_tuning_set_tunes_both_steps_and_then_joins_the_estimates():
    data = lc.datasets.lps_simulation(1, n=3000, random_state=0)
    model = lc.LPSClassifier(tuning_set=0.4).fit(data.X, data.y)
    assert set(data.terms) <= set(model.selected_) and model.patterns_["rows"].iloc[0] == 3000
    losses = model.scores_["score"].min(), model.elimination_["score"].min()
    assert losses == pytest.approx([0.4 * np.mean(np.logaddexp(0, data.logit) - data.y * data.logit)] * 2, rel=0.05)


def test_a_holdout_gives_the_regression_on_rows_that_the_search_did_not_see():
    data = lc.datasets.lps_simulation(1, n=1500, random_state=0)
    held = drawn_rows("", 0.3, lc.LPSProblem(data.X, data.y).declaration.model.response, lc.seeds.stream(0, "holdout"))
    model = lc.LPSClassifier(holdout=0.3).fit(data.X, data.y)
    columns = np.column_stack([np.ones(1500), *(data.X[t.split(":")].prod(axis=1) for t in model.selected_)])
    peer = sm.Logit(data.y[held], columns[held]).fit(disp=0)
    np.testing.assert_allclose(model.patterns_[["coef", "std_error"]].T, [peer.params, peer.bse], rtol=1e-4)
    other = lc.LPSClassifier(holdout=0.3).fit(data.X, np.where(held, 1 - data.y, data.y))
    assert set(other.selected_) == set(model.selected_) and "did not see" in str(model.summary())


def test_stability_tells_a_strong_pattern_from_a_weak_one():
    X, rng = cohort(1000)
    y = rng.normal(2.0 * (X.snp0 > 0) * (X.snp1 > 0) + 0.3 * (X.snp2 > 0))
    model = lc.LPSRegressor(coding="ordinal", max_order=2)
    frequency = model.stability(X, y, n_subsamples=12)
    assert frequency["snp0>=1:snp1>=1"] == 1 and 0 < frequency["snp2>=1"] < 1
    pd.testing.assert_series_equal(frequency, model.set_params(n_jobs=2).stability(X, y, n_subsamples=12))


def test_the_risk_table_is_a_count_by_combination():
    data = lc.datasets.lps_simulation(1, random_state=0)
    model = lc.LPSClassifier().fit(data.X, data.y)
    table = model.risk_table(data.X, data.y, ["x1", "x2", "x3"])
    rows = (data.X > 0).assign(y=data.y, p=model.predict_proba(data.X)[:, 1]).groupby(["x1", "x2", "x3"])
    expected = rows.agg(rows=("y", "size"), total=("y", "sum"), observed=("y", "mean"), fitted=("p", "mean"))
    pd.testing.assert_frame_equal(table.sort_index(), expected, check_dtype=False)
    assert model.risk_table(data.X, data.y).index.names == model.selected_
    with pytest.raises(ValueError, match="Unknown pattern 'x7'"):
        model.risk_table(data.X, data.y, ["x7"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holdout": 1.5}, "holdout"),
        ({"holdout": 0.001}, "too few"),
        ({"step2": "ebic", "tuning_set": 0.3}, "takes no tuning_set"),
        ({"holdout": 0.3, "constraints": lambda p: p.coef >= 0}, "ignore constraints"),
        ({"coding": "nested"}, "Unknown coding"),
    ],
)
def test_senseless_options_are_refused(options, message):
    data = lc.datasets.lps_simulation(1, random_state=0)
    with pytest.raises(ValueError, match=message):
        lc.LPSClassifier(**options).fit(data.X, data.y)


def test_scrambling_keeps_groups_whole():
    rng = np.random.default_rng(0)
    X, y, person = rng.random((80, 6)) < 0.5, rng.normal(size=80), np.arange(80).repeat(8)
    apart, whole = (
        lc.LPSRegressor(max_order=1).scramble(X[person], (y + 3 * X[:, 0])[person], n_permutations=10, groups=groups)
        for groups in (None, person)
    )
    assert apart.to_numpy().sum() <= 2 and whole.to_numpy().sum() <= 2
    groups = rng.permutation(np.arange(62).repeat([1, 2, 3] * 20 + [7, 9]))
    order = permuted_rows(Response(None, 0.0 * groups, np.ones(groups.size), None, groups=groups), rng)
    moves = pd.Series(groups[order]).groupby(groups).unique()[:60]
    assert sorted(order) == list(range(groups.size)) and (moves.str.len() == 1).all()
    assert (moves.str[0] != moves.index).mean() > 0.8
