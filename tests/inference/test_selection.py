"""Inference after a hurdle, on normal draws."""

import numpy as np
import pytest
from scipy import stats

from lbp_cvx.inference.selection import Hurdle, Selection
from lbp_cvx.inference.uncertainty import interval

HURDLE, N_CANDIDATES = stats.norm.isf(0.005 / 200), 200


def after(z, level=0.95):
    selection = Selection.of([Hurdle(np.array([0]), z**2, HURDLE**2, N_CANDIDATES)], np.array([z]), np.eye(1))
    centre = z + selection.shift
    found = interval(centre, [np.array([[centre[0], 1.0]])], level, np.inf, debiased=True, selection=selection)
    return {name: values.item() for name, values in found.items()}


@pytest.mark.parametrize("truth", [2.5, 3.5, 5.0, -3.0])
def test_among_those_that_pass_the_median_is_the_truth_and_intervals_cover(truth):
    passed = np.sign(truth) * stats.truncnorm.ppf((np.arange(101) + 0.5) / 101, HURDLE - abs(truth), np.inf, abs(truth))
    results = list(map(after, passed))
    assert results[50]["estimate"] == pytest.approx(truth, abs=0.01)
    assert np.mean([found["lower"] < truth < found["upper"] for found in results]) >= 0.94


@pytest.mark.parametrize("z", [HURDLE + 0.01, 4.6, 6.0])
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(z):
    p = after(z)["p_value"]
    assert 2 * stats.norm.sf(z) < p < 0.05 and after(z, 1 - p)["lower"] == pytest.approx(0, abs=1e-3)


def test_far_past_the_hurdle_nothing_changes():
    assert list(after(15.0).values())[:3] == pytest.approx([15, *stats.norm.interval(0.95, 15)])
