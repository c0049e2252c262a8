"""A SciPy sparse X in the estimators. The data are simulated."""

import numpy as np
import pytest
from scipy import sparse

import lbp_cvx as lc
from lbp_cvx.terms import columns


def test_terms_take_a_sparse_dictionary_and_keep_its_design_sparse(monkeypatch):
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.normal(size=(4000, 260)) * (rng.random((4000, 260)) < 0.03))
    y, terms = X[:, [0, 5]] @ [2.0, -2.0] + rng.normal(size=4000), np.arange(260) % 130
    model = lc.LBPRegressor(terms=terms, n_bootstrap=0).fit(X, y)
    assert set(model.selected_[:2]) == {"0", "5"} and model.transform(X).shape[0] == 4000
    assert not isinstance(lc.LBPProblem(X, y, family="gaussian", terms=terms).design, np.ndarray)
    monkeypatch.setattr(columns, "_SPARSE_SHARE", 0.0)
    dense = lc.LBPRegressor(terms=terms, n_bootstrap=0).fit(X.toarray(), y)
    np.testing.assert_allclose(model.predict(X), dense.predict(X.toarray()), atol=1e-5)


def test_lps_takes_sparse_risk_factors():
    data = lc.datasets.lps_simulation(1, random_state=0)
    X = data.X.to_numpy()
    model, dense = (lc.LPSClassifier().fit(table, data.y) for table in (sparse.csc_matrix(X), X))
    assert model.selected_ == dense.selected_ != []
    np.testing.assert_allclose(model.predict_proba(sparse.coo_array(X)), dense.predict_proba(X))
    assert model.risk_table(sparse.csr_array(X), data.y).equals(dense.risk_table(X, data.y))


def test_what_cannot_be_expanded_or_smoothed_is_refused():
    with pytest.raises(ValueError, match="keeps it sparse"):
        lc.LPSClassifier().fit(sparse.coo_array((10**6, 10**6)), np.arange(10**6) % 2)
    with pytest.raises(TypeError, match="only LPS and terms="):
        lc.COSSORegressor().fit(sparse.eye_array(30), np.arange(30.0))
