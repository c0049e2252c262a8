import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from support import fitted, lbp_problem

import lbp_cvx as lc

NAMES = ["$x_1$ \\bad{", "<b>", "_größe", "$noise"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def smooth():
    model, X, y = fitted("LBPRegressor")
    X = X.set_axis(NAMES, axis=1)
    return model.set_params(interactions=[(0, 1), (0, 3)]).fit(X, y), X, y


def texts(ax):
    """The figure's text, after drawing it: a name taken for mathematics would fail here."""
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.figure.findobj(Text)]


def test_importances(smooth):
    model, given = smooth[0], plt.subplots()[1]
    ax = lc.plot.importances(model, ax=given)
    assert ax is given and set(NAMES) <= set(texts(ax))
    assert [bar.get_width() for bar in ax.patches] == model.importances_.tolist()
    assert ax.lines[0].get_xdata()[0] == model.threshold_


def test_effects_are_in_the_users_units_with_rug_and_band(smooth):
    model, X, y = smooth
    curve_ax, level_ax = lc.plot.effects(model, X, y, terms=NAMES[:2], n_samples=20)
    x, effect = curve_ax.lines[1].get_data()
    assert (x.min(), x.max()) == (X[NAMES[0]].min(), X[NAMES[0]].max())
    np.testing.assert_allclose(effect, model.components(X[:200].assign(**{NAMES[0]: x}))[NAMES[0]], atol=1e-12)
    np.testing.assert_array_equal(curve_ax.lines[2].get_xdata(), np.sort(X[NAMES[0]]))
    assert len(curve_ax.collections) == 1 and {"south", NAMES[0]} <= set(texts(level_ax))
    assert len(lc.plot.effect(model, NAMES[0]).collections) == 1  # the band needs no data


def test_interaction(smooth):
    model, X, _ = smooth
    ax = lc.plot.interaction(model, f"{NAMES[0]}:{NAMES[1]}", with_main_effects=True)
    corner = model.components(X[:1].assign(**{NAMES[0]: X[NAMES[0]].max(), NAMES[1]: "south"})).iloc[0]
    assert ax.collections[0].get_array()[-1, -1] == pytest.approx(corner[[*NAMES[:2], ":".join(NAMES[:2])]].sum())
    assert {"south", *NAMES[:2]} <= set(texts(ax))
    with pytest.raises(ValueError, match="2 variable"):
        lc.plot.interaction(model, NAMES[0])


@pytest.mark.parametrize("grid", [None, np.geomspace(1e-6, 1e-1, 6), {"pi": 0.01}])
def test_scores_mark_the_best(grid):
    problem = lbp_problem()
    trials = lc.tune(problem, grid=grid)
    x, y = np.ravel(lc.plot.scores(trials).lines[-1].get_data())
    pi, s = (parameter.value for parameter in problem.lambdas.values())
    assert (x, y) == pytest.approx((s, trials.score.min()) if isinstance(grid, dict) else (pi, s))


@pytest.mark.parametrize("coefficients", [False, True])
def test_path_passes_through_the_present_fit(smooth, coefficients):
    problem = lc.LBPProblem(*smooth[1:], family="gaussian", n_basis=8)
    lc.tune(problem)
    before = problem.coef.value
    ax = lc.plot.path(problem, factors=[1, 1e4], coefficients=coefficients)
    heights = np.array([line.get_ydata() for line in ax.lines[:-1]])
    assert not heights[:, 0].any() and set(NAMES[:2]) <= set(texts(ax))
    if coefficients:
        np.testing.assert_allclose(heights[:, 1], before[before != 0], rtol=1e-4)
    assert not np.any([line.get_ydata()[0] for line in lc.plot.path(problem).lines[:-1]])
    problem.solve()
    np.testing.assert_allclose(problem.coef.value, before, rtol=1e-4)


def test_bootstrap(smooth):
    ax = lc.plot.bootstrap(smooth[0])
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), smooth[0].null_norms_.iloc[:, 0])
    assert any(text.startswith(NAMES[0]) for text in texts(ax))


def test_patterns():
    model, X, y = fitted("LPSRegressor")
    ax = lc.plot.patterns(model.fit(X.set_axis(NAMES, axis=1), y))
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), model.patterns_.coef[model.selected_])
    assert any(text.startswith("<b>=south") for text in texts(ax))
    with pytest.raises(ValueError, match="LBP or COSSO"):
        lc.plot.effects(model)


def test_an_empty_model_says_so():
    X, y = np.ones((20, 2)), np.arange(20) % 2
    smooth, patterns = lc.LBPClassifier().fit(X, y), lc.LPSClassifier().fit(X, y)
    for ax in (
        lc.plot.effects(smooth)[0],
        lc.plot.bootstrap(smooth),
        lc.plot.patterns(patterns),
        lc.plot.importances(patterns),
    ):
        assert "no terms" in texts(ax)


def test_long_names_stay_inside_the_figure():
    model, X, y = fitted("LBPRegressor")
    X = X.assign(region=X.region + "ern coastal health district").add_suffix("_at_the_first_examination" * 3)
    model.set_params(interactions=[(0, 1)]).fit(X, y)
    drawn = [lc.plot.importances(model), lc.plot.bootstrap(model), lc.plot.effects(model)[0]]
    drawn += [lc.plot.interaction(model, ":".join(X.columns[:2])), lc.plot.patterns(lc.LPSRegressor().fit(X, y))]
    for ax in drawn:
        ax.figure.canvas.draw()
        ink, (width, height) = ax.figure.get_tightbbox(), ax.figure.get_size_inches()
        assert min(ink.x0, ink.y0, width - ink.x1, height - ink.y1) > -0.02
