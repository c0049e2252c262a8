import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lbp_cvx as lc

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((80, 3)), columns=list("abc"))
Y = pd.DataFrame({"u": RNG.normal(np.sin(6 * X.a) + 4 * X.a * X.b, 0.3), "v": 100 * RNG.normal(X.a, 0.3)})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def solved(cls, y, **options):
    problem = cls(X, y, family="gaussian", n_basis=6, **options)
    for parameter in problem.lambdas.values():
        parameter.value = 1e-3
    problem.solve()
    return problem


def curves(ax):
    return [line.get_xydata() for line in ax.lines if len(line.get_xdata()) > len(X)]


@pytest.mark.parametrize("cls", [lc.LBPProblem, lc.COSSOProblem])
@pytest.mark.parametrize("y", [Y.u, Y], ids=["one", "two"])
def test_a_curve_is_the_change_of_the_mean_prediction(cls, y):
    problem = solved(cls, y)
    axes = [ax for ax in lc.plot.effects(problem, X) if ax.get_xlabel() == "a"]
    assert len(axes) == y.ndim
    for k, ax in enumerate(axes):
        (curve,) = curves(ax)
        assert not ax.collections
        for value, height in curve[::50]:
            change = np.mean(problem.predict(X.assign(a=value)) - problem.predict(X), axis=0)
            assert height == pytest.approx(np.ravel(change)[k], abs=1e-6)


def test_terms_that_another_solver_leaves_at_rounding_are_not_drawn():
    problem = solved(lc.COSSOProblem, Y.u, term_weights={"c": 1e3})
    problem.solve(solver="CLARABEL")
    assert {ax.get_xlabel() for ax in lc.plot.effects(problem)} == {"a", "b"}
    assert not curves(lc.plot.effect(problem, "c"))[0][:, 1].round(5).any()
    assert lc.plot.importances(problem).get_yticklabels()[-1].get_text() == "c"


def test_a_surface_with_its_main_effects_follows_the_predictions():
    problem = solved(lc.COSSOProblem, Y, interactions=[("a", "b")])
    ax = lc.plot.interaction(problem, "a:b", with_main_effects=True, predictor="v")
    heights = ax.collections[0].get_array()
    corners = problem.predict(pd.DataFrame([X.min(), X.max()]).assign(c=0.5))[:, 1]
    assert heights[-1, -1] - heights[0, 0] == pytest.approx(corners[1] - corners[0])


def test_an_estimator_of_several_responses():
    model = lc.COSSORegressor().fit(X, Y)
    (curve,) = curves(lc.plot.effect(model, "a", predictor="v"))
    np.testing.assert_allclose(curve[:, 1], model.effects()["a"]["effect"].xs("v", level="predictor"))
    points = lc.plot.residuals(model, X, Y, predictor="v").lines[1]
    np.testing.assert_allclose(points.get_ydata(), Y.v - model.predict(X)[:, 1])
    line = lc.plot.calibration(model, X, Y, n_bins=1, predictor="v").lines[0]
    assert line.get_ydata() == pytest.approx(Y.v.mean())
    with pytest.raises(ValueError, match="Pass predictor=, one of 'u', 'v'"):
        lc.plot.residuals(model, X, Y)
    with pytest.raises(ValueError, match="Pass predictor=, one of 'u', 'v'"):
        lc.plot.effect(model, "a")


def test_each_response_has_a_scale_of_its_own():
    model = lc.COSSORegressor().fit(X, Y)
    axes = lc.plot.effects(model, terms=["a"])
    assert [ax.get_ylabel().split("\n")[0] for ax in axes] == ["effect on u", "effect on v"]
    assert all(np.ptp(curves(ax)[0][:, 1]) > np.ptp(ax.get_ylim()) / 3 for ax in axes)
    ax = lc.plot.contrasts(model, {"up": ({"a": 1}, {"a": 0})}, predictor="v")
    np.testing.assert_allclose(ax.lines[1].get_xdata(), model.contrast({"a": 1}, {"a": 0})["estimate"].iloc[1:])
    lps = lc.LPSRegressor(max_order=1).fit(X, Y)
    expected = lps.patterns_["coef"].xs("v", level="predictor")[lps.selected_]
    np.testing.assert_allclose(lc.plot.patterns(lps, predictor="v").lines[1].get_xdata(), expected)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: lc.plot.effects(lc.LBPProblem(X, Y.u > 1, n_basis=4), X), "no solution yet"),
        (lambda: lc.plot.effects(lc.LPSProblem(X, Y.u > 1), X), "patterns, not curves"),
        (lambda: lc.plot.interaction(cp.Problem(cp.Minimize(0)), "a:b"), "plain cvxpy.Problem"),
        (lambda: lc.plot.effects(solved(lc.LBPProblem, Y.u), level=0.9), "no bands, so leave out 'level'"),
        (lambda: lc.plot.residuals(solved(lc.LBPProblem, Y.u), X, Y.u), "not a problem"),
    ],
)
def test_refusals_are_short(draw, message):
    with pytest.raises((TypeError, ValueError), match=message) as error:
        draw()
    assert len(str(error.value)) < 200
