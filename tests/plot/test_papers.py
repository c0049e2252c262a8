"""The intervals in figures, against statsmodels. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from statsmodels.duration.survfunc import CumIncidenceRight

import lbp_cvx as lc

RNG = np.random.default_rng(0)
X = pd.DataFrame({"arm": RNG.choice(["$a", "_b"], 600), "site": RNG.choice(list("uvw"), 600)})
X["dose"] = RNG.uniform(1, 3, 600)
Y = RNG.normal((X.arm == "_b") * (X.dose + (X.site == "w")))
TIMES = RNG.exponential([np.full(600, 2.0), np.exp(2 - X.dose), np.full(600, 2.0)])
FOLLOWED = pd.DataFrame({"time": TIMES.min(axis=0), "event": TIMES.argmin(axis=0)})


def drawn(plot, *args, **options):
    return plot(*args, ax=Figure().subplots(), **options)


def peer_bounds(other, grid):
    """Of the least-squares fit of ``arm * other`` at these rows, less its mean over the table."""
    design = smf.ols(f"y ~ arm * {other}", pd.concat([X, grid])[["arm", other]].assign(y=0.0).reset_index()).exog
    table = design[: len(X)]
    return sm.OLS(Y, table).fit().t_test(design[len(X) :] - table.mean(axis=0)).conf_int()


@pytest.mark.parametrize("estimator", [lc.LBPRegressor, lc.COSSORegressor, lc.LPSRegressor])
def test_two_factors_are_points_with_the_intervals_of_least_squares(estimator):
    model = estimator(adjust=[("arm", "site")]).fit(X[["arm", "site"]], Y)
    ax = drawn(lc.plot.interaction, model, "arm:site", with_main_effects=True)
    grid = pd.MultiIndex.from_product([["$a", "_b"], list("uvw")], names=["arm", "site"]).to_frame()
    bounds = np.concatenate([lines.get_segments() for lines in ax.collections])[..., 1]
    np.testing.assert_allclose(bounds, peer_bounds("site", grid), atol=2e-3)
    assert isinstance(drawn(lc.plot.interaction, model, "arm:site", level=None).collections[0], QuadMesh)
    without_a_cell = X[(X.arm == "$a") | (X.site != "u")]
    assert [
        len(line.get_xdata()) for line in drawn(lc.plot.interaction, model, "arm:site", X=without_a_cell).lines[:2]
    ] == [3, 2]


@pytest.mark.parametrize("estimator", [lc.COSSORegressor(forms="linear"), lc.LPSRegressor()])
def test_a_saved_model_draws_the_bands_of_least_squares(estimator, tmp_path):
    estimator.set_params(adjust=[("arm", "dose")]).fit(X[["arm", "dose"]], Y).save(tmp_path / "model.json")
    ax = drawn(lc.plot.interaction, lc.load(tmp_path / "model.json"), "arm:dose", with_main_effects=True)
    band = pd.DataFrame(ax.collections[1].get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    np.testing.assert_allclose(band, peer_bounds("dose", pd.DataFrame({"arm": "_b", "dose": band.index})), atol=2e-3)


def test_calibration_at_a_time_has_the_cumulative_incidence_of_each_bin():
    model = lc.COSSOSurvival(adjust=["dose"], forms="linear").fit(X, FOLLOWED)
    ax = drawn(lc.plot.calibration, model, X, FOLLOWED, time=0.7, n_bins=2)
    risk = model.predict_incidence(X, [0.7])[:, 0, 0]
    high = FOLLOWED[risk > np.median(risk)]
    peer = CumIncidenceRight(high.time.to_numpy(), high.event.to_numpy())
    assert ax.lines[0].get_ydata()[1] == pytest.approx(peer.cinc[0][peer.times <= 0.7][-1])
    assert ax.get_legend().get_texts()[0].get_text().startswith("cause 1: slope")
    for options, message in [
        ({}, "Pass time="),
        ({"time": 99}, "No row is followed"),
        ({"time": 1, "cause": 3}, "cause"),
    ]:
        with pytest.raises(ValueError, match=message):
            lc.plot.calibration(model, X, FOLLOWED, **options)
    with pytest.raises(ValueError, match="other causes compete"):
        lc.plot.calibration(model.causes_[1], X, FOLLOWED, time=1)


def test_the_unit_of_survey_weights_does_not_narrow_the_calibration():
    y = FOLLOWED.assign(event=FOLLOWED.event > 0, strata=X.site)
    model = lc.LPSSurvival(adjust=["dose"]).fit(X[["dose"]], y)
    plain, weighted = (
        drawn(lc.plot.calibration, model, X, y, time=0.5, sample_weight=w) for w in (None, np.full(600, 1e4))
    )
    np.testing.assert_allclose(weighted.collections[0].get_segments(), plain.collections[0].get_segments())
    assert weighted.get_legend().get_texts()[0].get_text() == plain.get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("estimator", [lc.COSSOClassifier, lc.LPSClassifier])
def test_ratios_of_two_factors_are_against_the_first_levels_as_in_a_logistic_regression(estimator):
    model = estimator(adjust=[("arm", "site")]).fit(X[["arm", "site"]], Y > 1)
    rows = X.assign(y=1 * (Y > 1), cell=X.arm + X.site)
    cells, products = (
        np.exp(smf.logit(f"y ~ {terms}", rows).fit(disp=0).conf_int()) for terms in ("cell", "arm * site")
    )
    for with_main_effects, expected in ((True, cells[1:]), (False, np.vstack([np.ones((3, 2)), products[4:]]))):
        ax = drawn(lc.plot.interaction, model, "site:arm", with_main_effects=with_main_effects, ratios=True)
        bounds = np.concatenate([lines.get_segments() for lines in ax.collections])[..., 1]
        np.testing.assert_allclose(bounds, np.vstack([np.ones(2), expected]), rtol=2e-3)
        assert ax.get_title() == "against arm = $a and site = u"
    line = model.report().loc["arm:site", "(_b vs $a) by (w vs u)", "no interaction"]
    np.testing.assert_allclose(line[["odds_ratio_lower", "odds_ratio_upper"]], products.iloc[-1], rtol=2e-3)
