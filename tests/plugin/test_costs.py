"""The choice between the hybrid route and Clarabel, by predicted and counted work. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
from support import assert_matches_clarabel

import lbp_cvx as lc
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.values import now
from lbp_solvers.methods.loop import minimise
from lbp_solvers.steps.cones import ConeStep


def regression(n_rows, n_cones):
    """A logistic regression on 20 columns, with second-order constraints of five rows each."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 20))
    b = cp.Variable(20)
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(rng.logistic(X[:, 0])), X @ b)))
    sides = cp.reshape(rng.normal(size=(5 * n_cones, 20)) @ b, (n_cones, 5), order="C")
    return cp.Problem(cp.Minimize(loss), [cp.norm(sides, 2, axis=1) <= 2])


@pytest.mark.parametrize(("n_rows", "n_cones", "route"), [(1000, 3, "hybrid"), (60, 200, "conic"), (60, 30, "hybrid")])
def test_the_hybrid_route_is_left_out_only_where_large_cones_outweigh_the_data(n_rows, n_cones, route):
    problem = regression(n_rows, n_cones)
    assert_matches_clarabel(problem, route)
    assert ("would take longer" in problem.solver_stats.extra_stats["reason"]) == (route == "conic")


def test_the_largest_jumps_of_a_long_signal_go_to_clarabel():
    x = cp.Variable(2000)
    y = np.random.default_rng(0).normal(size=x.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.sum_largest(cp.abs(cp.diff(x)), 20)))
    problem.solve(method="lbp")
    assert problem.solver_stats.extra_stats["reason"] == "the native route would take longer"


def test_a_problem_that_went_to_clarabel_still_has_a_sensitivity():
    problem = regression(60, 200)
    problem.solve(method="lbp")
    assert 0 < lc.sensitivity(problem).trace() < np.inf


def test_the_cone_step_stops_once_its_work_is_spent():
    fast = fast_solver(regression(60, 3))
    fast.anatomy.inputs.refresh()
    parts = fast.design(), now(fast.anatomy.loss), now(fast.anatomy.penalty)
    spent, whole = (minimise(*parts, step=ConeStep(fast.anatomy.remainder.program(), most)) for most in (1, np.inf))
    assert (spent.status, spent.iterations, whole.status) == ("user_limit", 1, "optimal")
