"""The problem behind a fit. All data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from outcome_support import simulate_outcome
from support import fitted, simulate

import lbp_cvx as lc


def by_clarabel(problem, *constraints):
    """Solves a plain copy, which knows nothing of the package's solver or of its last solution."""
    for variable in problem.variables():
        variable.value = None
    plain = cp.Problem(problem.objective, [*problem.constraints, *constraints])
    plain.solve(solver=cp.CLARABEL)
    return plain


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LBPRegressor", {}),
        ("LBPClassifier", {"adjust": ["smoker"], "interactions": [("age", "region")]}),
        ("COSSORegressor", {}),
        ("COSSOClassifier", {"interactions": True}),
        ("COSSORegressor", {"constraints": lc.penalties.convex("age")}),
        ("COSSORegressor", {"family": "quantile", "algorithm": "adaptive"}),
        ("COSSOClassifier", {"algorithm": "garrote", "n_basis": 15}),
        ("COSSORegressor", {"algorithm": "evidence", "penalty": lc.penalties.group}),
    ],
)
def test_clarabel_reproduces_the_predictions(name, options):
    model, X, y = fitted(name, **options)
    problem = model.problem(X, y)
    new = X.assign(age=X.age.to_numpy()[::-1])
    expected = model.predict_proba(new)[:, 1] if name.endswith("Classifier") else model.predict(new)
    assert problem.is_dpp()
    # The garrote's budget M is spent before its last step, which is the problem.
    reported = {name: value for name, value in model.lambdas_.items() if name != "M"}
    assert reported and {name: problem.lambdas[name].value for name in reported} == reported
    np.testing.assert_allclose(problem.predict(new), expected, atol=1e-5)
    by_clarabel(problem)
    np.testing.assert_allclose(problem.predict(new), expected, atol=2e-3)


def test_the_reported_lambdas_are_the_best_tried_and_give_the_fit_in_a_problem_declared_anew():
    model, X, y = fitted("LBPRegressor", basis=np.arange(15))
    best = model.scores_.loc[model.scores_["score"].idxmin()]
    assert model.lambdas_ == {name: best[name] for name in ("pi", "s")}
    problem = lc.LBPProblem(X, y, family="gaussian", basis=np.arange(15))
    errors = {}
    for factor in (1, 2):
        for name, parameter in problem.lambdas.items():
            parameter.value = factor * model.lambdas_[name]
        by_clarabel(problem)
        errors[factor] = np.abs(problem.predict(X) - model.predict(X)).max()
    assert errors[1] < 1e-3 and errors[2] > 1e-2


@pytest.mark.parametrize("family", ["cox", "multinomial", "multivariate_bernoulli"])
def test_other_outcomes(family):
    X, y = simulate_outcome(family, 200)
    model = (lc.COSSOSurvival() if family == "cox" else lc.COSSOClassifier()).fit(X, y)
    by_clarabel(problem := model.problem(X, y))
    expected = model.predict(X) if family == "cox" else model.predict_proba(X)
    np.testing.assert_allclose(problem.predict(X).T[: len(expected.T)], expected.T, atol=2e-3)


def test_a_saved_model_gives_its_problem_with_shape_weights_and_offset(tmp_path):
    X, y, _ = simulate("negative_binomial", 200)
    rows = {"sample_weight": 1 + np.arange(200) % 2, "offset": X[:, 2]}
    lc.LBPRegressor(family="negative_binomial", n_basis=10).fit(X, y, **rows).save(tmp_path / "model.json")
    model = lc.load(tmp_path / "model.json")
    problem = model.problem(X, y, **rows)
    np.testing.assert_allclose(problem.predict(X, rows["offset"]), model.predict(X, rows["offset"]), rtol=1e-5)
    with pytest.raises(ValueError, match="Pass offset="):
        problem.predict(X)
    with pytest.raises(ValueError, match="these give another fit"):
        model.problem(X, y[::-1], **rows)


def test_a_user_adds_a_constraint_and_the_model_stays():
    model, X, y = fitted("COSSORegressor")
    before = model.predict(X)
    problem = model.problem(X, y)
    assert set(problem.terms) == set(X) and "age (line)" in problem.lambdas
    by_clarabel(problem, problem.terms["age"] == 0)
    np.testing.assert_allclose(problem.predict(X), problem.predict(X.assign(age=50.0)), atol=1e-6)
    np.testing.assert_array_equal(model.predict(X), before)


def test_in_lps_it_is_the_lasso_of_step_1():
    model, X, y = fitted("LPSClassifier")
    problem = model.problem(X, y)
    assert isinstance(problem, lc.LPSProblem) and problem.lambdas["pattern"].value == model.lambdas_["pattern"]
    np.testing.assert_allclose(
        [problem.terms[term].value.item() for term in model.step1_.index], model.step1_, rtol=1e-4
    )


def test_an_unsolved_problem_and_other_columns_are_refused():
    _, X, y = fitted("COSSORegressor")
    problem = lc.LBPProblem(X, y, family="gaussian", n_basis=5)
    with pytest.raises(ValueError, match="no solution yet"):
        problem.predict(X)
    lc.tune(problem)
    with pytest.raises(ValueError, match="age"):
        problem.predict(X.rename(columns={"age": "years"}))
