"""New rows are read by the names of their columns. The data are simulated."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lbp_cvx as lc

RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=200), "b": RNG.choice(["u", "v"], 200), "c": RNG.normal(size=200)})
Y = RNG.normal(2 * (X.a > 0) + 2 * (X.b == "v"))
WIDER = X.assign(id=[f"p{k}" for k in range(200)], day=pd.Timestamp(0), empty=np.nan).iloc[:, ::-1]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("estimator", [lc.COSSORegressor, lc.LPSRegressor])
def test_other_orders_and_further_columns_change_nothing(estimator, convert):
    model = estimator().fit(X, Y)
    for method in (model.predict, model.components, model.predict_interval, model.transform):
        np.testing.assert_array_equal(method(convert(WIDER)), method(convert(X)))
    np.testing.assert_array_equal(model.problem(X, Y).predict(convert(WIDER)), model.problem(X, Y).predict(X))
    if estimator is lc.LPSRegressor:
        pd.testing.assert_frame_equal(model.risk_table(convert(WIDER), Y), model.risk_table(X, Y))


def test_survival_is_predicted_by_name():
    model = lc.COSSOSurvival().fit(X, {"time": np.exp(-Y), "event": np.ones(200)})
    pd.testing.assert_frame_equal(model.predict_survival_interval(WIDER, [1]), model.predict_survival_interval(X, [1]))


def test_a_column_that_is_absent_or_there_twice_is_named():
    model = lc.COSSORegressor().fit(X, Y)
    with pytest.raises(ValueError, match=r"missing: 'a'.*among 'A'"):
        model.predict(X.rename(columns={"a": "A"}))
    with pytest.raises(ValueError, match="several columns named 'c'"):
        model.predict(X[["a", "b", "c", "c"]])
