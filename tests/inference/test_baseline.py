import numpy as np
import pytest

import lbp_cvx as lc


def test_the_band_of_grouped_rows_is_that_of_a_robust_nelson_aalen_estimate_early_and_late():
    rng = np.random.default_rng(0)
    groups = np.arange(2000) % 100
    time = rng.exponential(rng.lognormal(size=100)[groups])
    X = np.sign(rng.normal(size=(2000, 1)))
    model = lc.COSSOSurvival().fit(X, {"time": time, "event": np.ones(2000, dtype=bool)}, groups=groups)
    at_risk = time[:, None] >= time
    for end in np.quantile(time, [0.2, 0.6]):
        jumps = (time <= end) / at_risk.sum(axis=0)
        by_group = np.bincount(groups, jumps - at_risk @ jumps**2)
        band = model.marginal_effect(X, {}, {"x0": 1}, times=end).iloc[0]
        width = np.ptp(np.log(-np.log(1 - band[["lower", "upper"]].to_numpy(float))))
        assert width / (2 * 1.98) == pytest.approx(np.linalg.norm(by_group) / jumps.sum(), rel=0.1)
