"""Checks a solved problem against Clarabel, and its duals by the Lagrangian that they make."""

import warnings

import cvxpy as cp
import numpy as np
import pytest


def by_clarabel(objective, constraints=()):
    peer = cp.Problem(objective, list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer.solve(solver=cp.CLARABEL, ignore_dpp=True)
    return peer


def assert_optimal(problem, duals=True):
    """Solves it. Optimal duals are those whose Lagrangian has the optimum as its least value, unique or not."""
    value = problem.solve(method="lbp")
    status, ours = problem.status, {variable: variable.value for variable in problem.variables()}
    multipliers = [constraint.dual_value for constraint in problem.constraints]
    violations = [np.max(row.violation()) for row in problem.constraints if status == "optimal"]
    peer = by_clarabel(problem.objective, problem.constraints)
    assert status == peer.status.removesuffix("_inaccurate")
    assert value == pytest.approx(peer.value, rel=2e-6, abs=1e-6) and max(violations, default=0) < 1e-6
    if duals and problem.constraints and status == "optimal":
        sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
        lagrangian = sign * problem.objective.expr
        for row, multiplier in zip(problem.constraints, multipliers, strict=True):
            if not isinstance(row, cp.constraints.Equality):
                assert np.min(multiplier) > -1e-6
                multiplier = np.maximum(multiplier, 0)
            lagrangian += cp.sum(cp.multiply(multiplier, row.expr))
        near = [cp.abs(variable - at) <= 1 for variable, at in ours.items()]  # against rounding along a flat direction
        assert by_clarabel(cp.Minimize(lagrangian), near).value == pytest.approx(sign * value, rel=1e-4, abs=1e-4)
    for variable, at in ours.items():
        variable.save_value(at)
    for row, multiplier in zip(problem.constraints, multipliers, strict=True):
        row.dual_variables[0].save_value(multiplier)
    return problem.solver_stats.extra_stats
