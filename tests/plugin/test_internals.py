"""Each atom of ours under CVXPY's own machinery. CI runs this file on every admitted version. Data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.atom import Atom

import lbp_cvx as lc
from lbp_cvx.plugin import internals
from lbp_solvers.designs.base import DenseDesign

rng = np.random.default_rng(0)
X = rng.random((40, 2))
SIGNAL = 3 * X[:, 0] + rng.logistic(size=40)
CLASSES = np.digitize(SIGNAL, np.quantile(SIGNAL, [0.35, 0.65]))
RULES = ["sign_from_args", "is_atom_convex", "is_atom_concave", "is_incr", "is_decr", "_grad", "_domain", "numeric"]
ATOMS = [kind for kind in vars(internals).values() if isinstance(kind, type) and issubclass(kind, Atom)]


@pytest.mark.parametrize("atom", [kind for kind in ATOMS if kind.__module__ == internals.__name__])
def test_an_atom_inherits_no_rule_from_cvxpy(atom):
    assert {getattr(atom, rule).__module__ for rule in RULES} == {internals.__name__}


def test_a_design_product_is_the_matrix_product():
    b = cp.Variable(2)
    product = internals.DesignProduct(b, DenseDesign(X))
    cp.Problem(cp.Minimize(cp.sum_squares(product - SIGNAL))).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(b.value, np.linalg.lstsq(X, SIGNAL, rcond=None)[0], atol=1e-6)
    np.testing.assert_allclose(product.value, X @ b.value)
    np.testing.assert_allclose(product.grad[b].toarray(), X.T)
    assert product.is_affine() and not product.is_nonneg()


@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("multinomial", CLASSES),
        ("multivariate_bernoulli", np.c_[CLASSES > 0, X[:, 1] > 0.5]),
        ("ordinal", CLASSES),
        ("cox", {"time": np.exp(-SIGNAL), "event": X[:, 1] < 0.8}),
        ("huber", SIGNAL),
        ("quantile", SIGNAL),
        (lambda y, f: cp.square(cp.pos(y - f)) + cp.huber(y - f), SIGNAL),
    ],
)
def test_clarabel_and_the_fast_solver_agree_on_a_known_loss(family, y):
    problem = lc.COSSOProblem(X, y, family=family, n_basis=4)
    problem.lambdas["tau2"].value = 0.01
    assert internals.KnownLoss in problem.atoms()
    for ignore_dpp in (False, True):  # CVXPY compiles these by different backends
        assert problem.solve() == pytest.approx(problem.solve(solver=cp.CLARABEL, ignore_dpp=ignore_dpp), rel=1e-6)


def test_clarabel_and_the_fast_solver_agree_on_random_effects():
    table = np.c_[X[:, 0], np.arange(40) % 5]
    y = SIGNAL + table[:, 1]
    problem = lc.COSSORegressor(forms={1: "random"}).fit(table, y).problem(table, y)
    assert problem.solve() == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


def test_a_loss_in_numpy_is_solved_and_has_a_gradient():
    square = lc.losses.smooth(lambda y, f: (y - f) ** 2 / 2, lambda y, f: f - y, lambda y, f: 1.0)
    b = cp.Variable(2)
    loss = cp.sum(square(SIGNAL, X @ b))
    cp.Problem(cp.Minimize(loss + cp.sum_squares(b) / 2)).solve(method="lbp")
    np.testing.assert_allclose(b.value, np.linalg.solve(X.T @ X + np.eye(2), X.T @ SIGNAL), atol=1e-6)
    np.testing.assert_allclose(loss.grad[b].toarray().ravel(), -b.value, atol=1e-6)


def test_patterns_that_are_never_built_are_searched():
    factors = np.random.default_rng(1).integers(0, 2, (200, 300))
    problem = lc.LPSProblem(factors, 3.0 * factors[:, :3].prod(axis=1), family="gaussian", max_order=3)
    for parameter in problem.lambdas.values():
        parameter.value = 0.01
    problem.solve()
    assert internals.DesignProduct in problem.atoms()
    assert np.abs(problem.predict(factors) - problem.y.value).max() < 0.2
