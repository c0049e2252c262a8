from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from sklearn.base import clone
from statsmodels.duration.survfunc import SurvfuncRight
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
    model = smooth[0]
    given = plt.subplots()[1]
    ax = lc.plot.importances(model, ax=given)
    assert ax is given and set(NAMES) <= set(texts(ax))
    assert [bar.get_width() for bar in ax.patches] == model.importances_.tolist()
    assert not ax.lines  # the last selected norm is no critical value
    assert "p < 0.0001" in texts(ax)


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
    assert ax.lines[2].get_ydata()[-1] == pytest.approx(corner[[*NAMES[:2], ":".join(NAMES[:2])]].sum())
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
    with pytest.raises(ValueError, match=r"no draws.*statistic='largest'"):
        lc.plot.bootstrap(smooth[0])
    model = clone(smooth[0]).set_params(statistic="largest", n_bootstrap=19).fit(*smooth[1:3])
    ax = lc.plot.bootstrap(model)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), model.null_norms_.iloc[:, 0])
    assert any(text.startswith(NAMES[0]) for text in texts(ax))


def test_the_least_p_value_that_a_bootstrap_can_give_is_drawn_as_a_bound():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(150, 2))
    model = lc.LBPRegressor(statistic="largest", n_bootstrap=24).fit(X, rng.normal(5 * X[:, 0]))
    assert "p < 0.04" in texts(lc.plot.importances(model)) and "< 0.04" in repr(model.summary())


def test_patterns():
    model, X, y = fitted("LPSRegressor")
    ax = lc.plot.patterns(model.fit(X.set_axis(NAMES, axis=1), y))
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), model.patterns_.coef[model.selected_])
    assert any(text.startswith("<b>=south") for text in texts(ax))
    with pytest.raises(ValueError, match="LBP or COSSO"):
        lc.plot.effects(model)


def test_an_empty_model_says_so():
    X = np.ones((20, 2))
    y = np.arange(20) % 2
    smooth = lc.LBPClassifier(statistic="largest").fit(X, y)
    patterns = lc.LPSClassifier().fit(X, y)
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
    model.set_params(interactions=[(0, 1)], statistic="largest", n_bootstrap=19).fit(X, y)
    drawn = [lc.plot.importances(model), lc.plot.bootstrap(model), lc.plot.effects(model)[0]]
    drawn += [lc.plot.interaction(model, ":".join(X.columns[:2])), lc.plot.patterns(lc.LPSRegressor().fit(X, y))]
    for ax in drawn:
        ax.figure.canvas.draw()
        ink = ax.figure.get_tightbbox()
        (width, height) = ax.figure.get_size_inches()
        assert min(ink.x0, ink.y0, width - ink.x1, height - ink.y1) > -0.02


@pytest.fixture(scope="module")
def awkward():
    """A skewed column with gaps, 30 levels, a 0/1 column, noise, and effects of very different sizes."""
    rng = np.random.default_rng(0)
    n = 1500
    town = rng.integers(30, size=n)
    X = pd.DataFrame({"area": rng.lognormal(10, 1, n), "town": [f"a town named {k}" for k in town]})
    X = X.assign(pool=rng.integers(2, size=n) * 1.0, noise=rng.random(n))
    y = rng.poisson(np.exp(np.log(X.area) - 8 + 0.3 * np.sin(town) + 0.1 * X.pool))
    X.loc[:99, "area"] = np.nan
    y[:100] = rng.poisson(30, 100)
    return lc.COSSORegressor(family="poisson", missing="model").fit(X, y), X, y


def test_awkward_columns_stay_readable(awkward):
    model, X, _ = awkward
    area, town, pool = lc.plot.effects(model, X, terms=["area", "town", "pool"], level=0.8)
    assert (area.get_xscale(), area.get_ylabel()) == ("log", "log rate\nwith 80% band")
    assert lc.plot.effect(model, "area").get_xscale() == "log"
    assert lc.plot.effect(model, "area", xscale="linear").get_xscale() == "linear"
    assert "missing" in texts(area) and area.lines[2].get_xdata()[0] > X.area.max()
    assert area.lines[2].get_ydata()[0] == model.effects(terms="area")["area"]["effect"].iloc[-1]
    assert [label.get_text() for label in pool.get_xticklabels()] == ["no", "yes"]
    assert np.ptp(pool.get_ylim()) < np.ptp(area.get_ylim()) / 10
    assert len(town.get_xticklabels()) == 30 and any(label.get_text()[-1] == "k" for label in area.get_xticklabels())
    for ax in (area, town):
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert not any(a.overlaps(b) for a, b in pairwise(boxes))
    heights = dict(zip((label.get_text() for label in town.get_xticklabels()), town.lines[1].get_ydata(), strict=True))
    assert heights == model.effects(terms="town")["town"]["effect"].to_dict()
    assert "zero in this fit" in texts(lc.plot.effect(model, "noise"))


def test_ratios(awkward, smooth):
    model = awkward[0]
    ax = lc.plot.effect(model, "pool", ratios=True)
    first, second = model.effects(terms="pool")["pool"].index
    ratio = model.contrast({"pool": second}, {"pool": first})["rate_ratio"].item()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [1, ratio])
    assert "against" in ax.get_xlabel()
    assert ax.get_yscale() == "log" and ax.get_ylabel().startswith("rate ratio")
    with pytest.raises(ValueError, match="no ratios"):
        lc.plot.effects(smooth[0], ratios=True)


def test_contrasts(awkward):
    model = awkward[0]
    pair = ({"area": [2e4, 5e4]}, {"area": 1e4})
    ax = lc.plot.contrasts(model, {NAMES[0]: pair}, level=0.8)
    table = model.contrast(*pair, 0.8)
    np.testing.assert_allclose(ax.lines[1].get_xdata(), table["rate_ratio"])
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, 0, 0], table["rate_ratio_lower"])
    assert {f"{NAMES[0]}, 1", "rate ratio, with 80% interval"} <= set(texts(ax))
    with pytest.raises(ValueError, match="must map labels"):
        lc.plot.contrasts(model, pair)


def test_a_surface_hides_empty_regions_and_zeros_are_not_ranked():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((900, 4)), columns=list("abcd")).query("a + b < 1.2")
    model = lc.COSSORegressor(interactions=True).fit(X, rng.normal(8 * X.a * X.b, 0.1))
    ax = lc.plot.interaction(model, "a:b", X=X)
    hidden = ax.collections[0].get_array().mask
    assert hidden[-1, -1] and not hidden[0, 0] and len(ax.collections) == 2 and len(ax.lines[0].get_xdata()) == len(X)
    assert "the interaction is zero in this fit" in texts(lc.plot.interaction(model, "c:d"))
    ax = lc.plot.importances(model)
    assert len(ax.patches) == len(model.selected_) < 6 and ax.get_xlabel().endswith("all zero")


def test_residuals_of_counts_are_pearsons(awkward):
    model, X, y = awkward
    mean, values = lc.plot.residuals(model, X, y).lines[1].get_data()
    np.testing.assert_allclose(values, (y - mean) / np.sqrt(mean))


@pytest.mark.parametrize("labels", [["no", "yes"], ["a", "b", "c"]])
def test_calibration_in_one_bin_is_the_share_of_each_class(labels):
    _, X, _ = fitted("LPSClassifier")
    y = np.array(labels)[np.digitize(X.age + 20 * X.noise, [45, 60][: len(labels) - 1])]
    model = lc.COSSOClassifier().fit(X, y)
    x, share = lc.plot.calibration(model, X[:99], y[:99], n_bins=1).lines[-2].get_xydata()[0]
    assert (x, share) == pytest.approx((model.predict_proba(X[:99])[:, -1].mean(), np.mean(y[:99] == labels[-1])))
    ax = lc.plot.effects(model, X)[0]
    assert ax.get_ylabel().startswith("log odds against the mean\nclass" if labels[2:] else "log odds of yes")
    assert set(labels[2:]) <= set(texts(ax))
    with pytest.raises(ValueError, match="classes of fit"):
        lc.plot.calibration(model, X, np.arange(len(X)))
    with pytest.raises(ValueError, match=r"plot\.calibration"):
        lc.plot.residuals(model, X, y)


def test_risk_groups_have_kaplan_meier_curves():
    rng = np.random.default_rng(0)
    X = rng.random((300, 2))
    y = pd.DataFrame({"time": np.ceil(rng.exponential(20 * np.exp(-2 * X[:, 0]))), "event": rng.random(300) < 0.7})
    model = lc.COSSOSurvival().fit(X, y)
    high = y[model.predict(X) > np.median(model.predict(X))]
    ax = lc.plot.risk_groups(model, X, y, n_groups=2)
    np.testing.assert_allclose(ax.lines[2].get_ydata()[1:-1], SurvfuncRight(high.time, high.event).surv_prob)
    assert f"highest risk: {high.event.sum()} events in 150" in texts(ax)
