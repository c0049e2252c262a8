"""The saddlepoint tail, against exact ones."""

import numpy as np
import pytest
from scipy import stats

from lbp_cvx.inference.tails import ResidualSum, normal_equivalent


@pytest.mark.parametrize(("m", "z"), [(5, 4.0), (5, 7.0), (40, 5.0), (40, -4.0)])
def test_a_sum_of_exponential_residuals_has_the_gamma_tail(m, z):
    n = 200_000
    residuals = stats.expon.ppf((np.arange(n) + 0.5) / n)
    law = ResidualSum(np.sign(z) * (np.arange(n) < m), residuals, np.ones(n), np.ones(n))
    tail = (stats.gamma.sf if z > 0 else stats.gamma.cdf)(m + z * np.sqrt(m), m)
    assert law.normal_equivalent(abs(z)) == pytest.approx(stats.norm.isf(tail), abs=0.06)


def test_counts_are_repeats_of_rows():
    rng = np.random.default_rng(0)
    rows, counts = rng.lognormal(size=(3, 300)), rng.integers(1, 4, 300)
    weighted, repeated = ResidualSum(*rows, counts), ResidualSum(*rows.repeat(counts, axis=1), np.ones(counts.sum()))
    assert weighted.normal_equivalent(5.0) == pytest.approx(repeated.normal_equivalent(5.0))


def test_students_tail_goes_on_where_it_underflows():
    assert normal_equivalent(6.0, 9.0) == pytest.approx(stats.norm.isf(stats.t.sf(6, 9)))
    assert (np.diff([normal_equivalent(t, 500.0) for t in np.arange(60.0, 120.0)]) > 0).all()
