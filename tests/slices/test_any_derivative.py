"""Drawn atoms and Parameters: `backward` and `derivative` against differences of Clarabel's. Data are simulated."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import softmax

import lbp_cvx as lc

SIZE = 6
D = np.diff(np.eye(SIZE), axis=0)


class Numbers:
    """Draws numbers, each of which is a Parameter or a constant by chance."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.parameters = []

    def leaf(self, value, chance=0.5, **attributes):
        if self.rng.random() > chance:
            return value
        self.parameters.append(cp.Parameter(np.shape(value), value=value, **attributes))
        return self.parameters[-1]

    def positive(self, *shape, size=1.0, chance=0.5):
        return self.leaf(size * self.rng.uniform(0.6, 1.6, shape or None), chance, nonneg=True)

    def signed(self, *shape, size=1.0):
        return self.leaf(size * self.rng.normal(size=shape or None))

    def weight(self):
        """A lambda, or a callback that is its square."""
        weight = self.positive(size=self.rng.choice([1.0, 3.0]), chance=1.0)
        if self.rng.random() < 0.85:
            return 3 * weight
        return weight + cp.CallbackParam(lambda: weight.value**2, nonneg=True)


def table(b):
    return cp.reshape(b, (2, 3), order="C")


LOSSES = {
    "squares": lambda f, y, draw: cp.sum_squares(f - y),
    "weighted": lambda f, y, draw: draw.positive(f.size) @ cp.square(y - f),
    "divided": lambda f, y, draw: cp.quad_over_lin(f - y, draw.positive()),
    "length": lambda f, y, draw: 8 * cp.norm2(f - y),
    "huber": lambda f, y, draw: cp.sum(cp.huber(f - y, draw.positive())),
    "logistic": lambda f, y, draw: 4 * cp.sum(cp.logistic(f - y) + cp.logistic(y - f)),
    "poisson": lambda f, y, draw: cp.sum(cp.exp(f / 3) - cp.multiply(cp.abs(y), f / 3)),
    "one-sided": lambda f, y, draw: cp.sum_squares(cp.pos(f - y)) + cp.sum_squares(cp.neg(f - y)) / 2,
    "softmax": lambda f, y, draw: 4 * cp.sum(cp.log_sum_exp(cp.vstack([f - y, y - f]), axis=0)),
    "absolute": lambda f, y, draw: cp.norm1(f - y),
    "fourth": lambda f, y, draw: cp.sum(cp.power(f - y, 4)) / 4,
}
PENALTIES = {
    "l1": lambda b, draw: cp.norm1(cp.multiply(draw.positive(SIZE), b)),
    "l1 over": lambda b, draw: cp.sum(cp.abs(b / draw.positive(SIZE))),
    "shifted l1": lambda b, draw: cp.norm1(b - draw.signed(SIZE, size=0.3)),
    "fused": lambda b, draw: cp.norm1(cp.multiply(draw.positive(SIZE - 1), cp.diff(b))),
    "fused inside": lambda b, draw: cp.tv(cp.multiply(draw.positive(SIZE), b)),
    "cumulative": lambda b, draw: cp.norm1(cp.cumsum(b)),
    "groups": lambda b, draw: draw.positive(3, size=2.0) @ cp.norm(table(b), 2, axis=0),
    "metric": lambda b, draw: cp.norm2(cp.multiply(draw.positive(4), b[2:])) + cp.norm2(b[:3]),
    "ridge": lambda b, draw: cp.sum_squares(b - draw.signed(SIZE)),
    "roughness": lambda b, draw: cp.sum_squares(draw.leaf(D) @ b),
    "norms squared": lambda b, draw: draw.positive(2) @ cp.square(cp.norm(table(b), 2, axis=1)),
    "form": lambda b, draw: cp.quad_form(b, draw.leaf(D.T @ D + np.eye(SIZE), PSD=True)),
    "sparse form": lambda b, draw: cp.quad_form(b, cp.psd_wrap(sparse.csr_array(D.T @ D))),
    "largest size": lambda b, draw: 3 * cp.norm_inf(cp.multiply(draw.positive(SIZE), b)),
    "largest": lambda b, draw: 5 * cp.max(cp.multiply(draw.positive(SIZE), b)),
    "largest by row": lambda b, draw: draw.positive(2) @ cp.max(cp.abs(table(b)), axis=1),
    "top two": lambda b, draw: cp.sum_largest(cp.abs(cp.multiply(draw.positive(SIZE), b)), 2),
    "sorted": lambda b, draw: cp.dotsort(cp.abs(b), draw.positive(SIZE)),
    "nuclear": lambda b, draw: 3 * cp.normNuc(cp.multiply(draw.positive(2, 3), table(b))),
    "spectral": lambda b, draw: 2 * cp.sigma_max(table(b) - draw.signed(2, 3)),
    "exclusive": lambda b, draw: cp.square(cp.norm1(cp.multiply(draw.positive(SIZE), b))) / 4,
    "hinge": lambda b, draw: cp.sum(cp.maximum(b, draw.signed(SIZE))),
    "huber": lambda b, draw: cp.sum(cp.huber(D @ b, draw.positive(size=0.5))),
    "cubic norm": lambda b, draw: cp.pnorm(cp.multiply(draw.positive(SIZE), b), 3),
    "bridge": lambda b, draw: draw.positive(SIZE) @ cp.power(cp.abs(b), 1.5),
    "entropy": lambda b, draw: -cp.sum(cp.entr(b + draw.positive(SIZE, size=3.0))),
    "divergence": lambda b, draw: cp.sum(cp.kl_div(b + 3, draw.positive(SIZE, size=3.0))),
    "barrier": lambda b, draw: -cp.sum(cp.log(draw.positive(size=3.0) - b)),
    "log-sum": lambda b, draw: cp.log_sum_exp(draw.positive() * b),
    "inverse": lambda b, draw: cp.sum(cp.inv_pos(b + 4)),
    "volume": lambda b, draw: -cp.log_det(cp.diag(b[:2] + draw.positive(size=3.0))),
}
CONSTRAINTS = {
    "none": lambda b, draw: [],
    "signs": lambda b, draw: [b >= 0],
    "box": lambda b, draw: [cp.abs(b) <= draw.positive()],
    "total": lambda b, draw: [draw.positive(SIZE) @ b == draw.signed()],
    "budget": lambda b, draw: [cp.norm1(b) <= draw.positive(size=2.0)],
    "ball": lambda b, draw: [cp.norm2(b) <= draw.positive()],
    "order": lambda b, draw: [cp.diff(b[:4]) <= 0],
}
COEFFICIENTS = {
    "vector": lambda: cp.Variable(SIZE),
    "matrix": lambda: cp.vec(cp.Variable((3, 2)), order="F"),
    "diagonal": lambda: cp.diag(cp.Variable((SIZE, SIZE), diag=True)),
    "symmetric": lambda: cp.Variable((3, 3), symmetric=True)[np.triu_indices(3)],
}


def drawn(loss, penalty, constraint, coefficients, seed):
    draw = Numbers(seed)
    b = COEFFICIENTS[coefficients]()
    n_rows = draw.rng.choice([4, 20, 20])
    X = draw.rng.normal(size=(n_rows, SIZE))
    y = draw.leaf(X[:, :3] @ [1.5, -1, 0.8] + draw.rng.normal(size=n_rows))
    cost = LOSSES[loss](draw.leaf(X, chance=0.15) @ b, y, draw) + draw.weight() * PENALTIES[penalty](b, draw)
    cost += cp.sum_squares(b)  # makes the solution unique
    return cp.Problem(cp.Minimize(cost), CONSTRAINTS[constraint](b, draw)), draw


def flat(arrays):
    return np.concatenate([np.ravel(array.toarray() if sparse.issparse(array) else array) for array in arrays])


def clarabels_slope(problem, parameter):
    """Central differences, or None unless two steps agree and neither meets a kink."""
    at = parameter.value
    ends = []
    for step in (-0.02, -0.01, 0, 0.01, 0.02):
        parameter.value = at + step * parameter.delta
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
                ends.append(flat(variable.value for variable in problem.variables()))
            except cp.error.SolverError:
                return None
            finally:
                parameter.value = at
    short = (ends[3] - ends[1]) / 0.02
    long = (ends[4] - ends[0]) / 0.04
    error = np.abs(short - long).max() + np.abs(np.diff(ends, 4, axis=0)).max() / 0.02
    return short if error < 3e-3 * np.abs(short).max() + 1e-5 else None


def check_derivatives(*names):
    """Returns whether there was a reference to check against."""
    problem, draw = drawn(*names)
    parameter = draw.parameters[draw.rng.integers(len(draw.parameters))]
    change = draw.rng.uniform(-1, 1, parameter.shape) / 2
    parameter.delta = (change + change.T) / 4 if parameter.attributes["PSD"] else change
    if (expected := clarabels_slope(problem, parameter)) is None:
        return False
    tolerance = 0.01 * np.abs(expected).max() + 1e-4
    lc.derivative(problem)
    np.testing.assert_allclose(flat(variable.delta for variable in problem.variables()), expected, atol=tolerance)
    for other in draw.parameters:
        if other.size > 40 and other is not parameter:
            return True  # its gradient may take hundreds of solves
    for variable in problem.variables():
        variable.gradient = draw.rng.normal(size=variable.shape)
    lc.backward(problem)
    gradients = flat(variable.gradient for variable in problem.variables())
    assert np.sum(parameter.gradient * parameter.delta) == pytest.approx(gradients @ expected, abs=3 * tolerance)
    return True


@settings(max_examples=40)
@given(*map(st.sampled_from, map(list, (LOSSES, PENALTIES, CONSTRAINTS, COEFFICIENTS))), st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore:The derivative in .* is uncertain", "ignore:.*not DPP")
def test_derivatives_are_the_differences_of_solutions(loss, penalty, constraint, coefficients, seed):
    assume(check_derivatives(loss, penalty, constraint, coefficients, seed))


@pytest.mark.parametrize("size", [3, 12])
def test_an_entropy_layer_has_the_softmaxs_gradient(size):
    rng = np.random.default_rng(size)
    share = cp.Variable(size)
    score = cp.Parameter(size, value=rng.normal(size=size) + 2)
    share.gradient = rng.normal(size=size)
    lc.backward(cp.Problem(cp.Maximize(share @ score + cp.sum(cp.entr(share))), [cp.sum(share) == 1]))
    exact = softmax(score.value)
    np.testing.assert_allclose(score.gradient, exact * (share.gradient - exact @ share.gradient), atol=2e-4)


def test_a_parameter_at_zero_has_the_derivative_of_its_one_side():
    """By soft thresholding, each entry falls with its own weight at the rate of a half; a bound carries one along."""
    b = cp.Variable(2)
    weights = cp.Parameter(2, nonneg=True, value=[0, 1.0])
    bound = cp.Parameter(nonneg=True, value=0)
    loss = cp.sum_squares(np.eye(2) @ b - np.array([2.0, 3.0]))
    lc.backward(cp.Problem(cp.Minimize(loss + cp.norm1(cp.multiply(weights, b)))))
    lc.backward(cp.Problem(cp.Minimize(loss), [cp.norm1(b) <= bound]))
    np.testing.assert_allclose([*weights.gradient, bound.gradient], [-0.5, -0.5, 1], atol=1e-4)


def test_a_kink_of_the_solution_is_reported():
    b = cp.Variable()
    bound = cp.Parameter(name="bound", value=1.0)
    with pytest.warns(lc.ConvergenceWarning, match="derivative in 'bound' is uncertain"):
        lc.backward(cp.Problem(cp.Minimize(-b), [b <= bound, b <= 1]))
