"""Which of several optima is reported. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import lbp_cvx as lc


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_the_response_does_not_choose_among_tied_patterns(unit):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((40, 6)) < 0.7, columns=list("abcdef"))
    y = 5 + 2.0 * (X.a & X.b) + X.c + rng.normal(0, 0.5, 40)
    one, other = (lc.LPSRegressor().fit(X, k * y) for k in (1.0, unit))
    pd.testing.assert_series_equal(other.step1_ / unit, one.step1_, rtol=1e-3)
    assert other.selected_ == one.selected_
