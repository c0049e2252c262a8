"""Applies the rewrites to a problem, once, and carries each answer back through them."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp

from lbp_cvx.plugin import internals
from lbp_cvx.plugin.fast import fast_solver, require_dcp
from lbp_cvx.plugin.rewrites.base import Answer, Rewrite, rewrites
from lbp_cvx.plugin.slopes import slopes_of
from lbp_solvers.methods.iterate import Solution

_MOST_REWRITES = 100  # of one problem. Each passes over all of it, and a longer chain is no regression model


class _Rewritten(NamedTuple):
    """An equal problem, and the rewrites that led to it. With none, there is no problem either."""

    problem: Any = None
    applied: tuple[Rewrite, ...] = ()


_rewritten: "WeakKeyDictionary[cp.Problem, _Rewritten]" = WeakKeyDictionary()


def as_solved(problem: cp.Problem) -> cp.Problem:
    """The problem after any rewrites."""
    if problem not in _rewritten:
        require_dcp(problem)
        _rewritten[problem] = _rewrite(problem)
    inner, applied = _rewritten[problem]
    return inner if applied else problem


def definitions_of(problem: cp.Problem) -> dict[int, cp.Expression]:
    """Those of the variables that the rewrites have removed from the problem."""
    return {key: body for rewrite in _rewritten[problem].applied for key, body in rewrite.definitions().items()}


def has_invented_loss(problem: cp.Problem) -> bool:
    as_solved(problem)
    return any(rewrite.invents_loss for rewrite in _rewritten[problem].applied)


def keep_as_written(problem: cp.Problem) -> None:
    _rewritten[problem] = _Rewritten()


def _rewrite(problem: cp.Problem) -> _Rewritten:
    """After the first rewrite that accepts it, again and again; unless the result is no better off."""
    inner = problem
    applied: list[Rewrite] = []
    while rewrite := _first_to_accept(inner):
        inner = rewrite.apply(inner)
        applied.append(rewrite)
        if len(applied) > _MOST_REWRITES:
            return _Rewritten()
    is_better = applied and inner.is_dcp() and fast_solver(inner).anatomy.route == "native"
    return _Rewritten(inner, tuple(applied)) if is_better else _Rewritten()


def report_inverted(problem: cp.Problem, solution: Solution | None) -> bool:
    """Give the problem the answer that `as_solved` of it holds. Returns whether no dual is missing from that."""
    inner, applied = _rewritten[problem]
    answer = Answer({}, {})
    if applied and all(variable.value is not None for variable in inner.variables()):
        answer = Answer(
            {variable.id: variable.value for variable in inner.variables()},
            {row.id: row.dual_value for row in inner.constraints if row.dual_value is not None},
            slopes_of(fast_solver(inner), solution) if solution else {},
        )
        for rewrite in reversed(applied):
            answer = rewrite.invert(answer)
    if applied:
        internals.unpack(problem, inner.status, inner.value, answer.primal, answer.dual)
        stats = inner.solver_stats
        internals.set_stats(problem, stats.solver_name, stats.solve_time, stats.num_iters, stats.extra_stats)
    problem.solver_stats.extra_stats["rewrites"] = [type(rewrite).__name__ for rewrite in applied]
    return not answer.primal or all(row.id in answer.dual for row in problem.constraints)


def _first_to_accept(problem: cp.Problem) -> Rewrite | None:
    fresh = (kind() for kind in rewrites())
    return next((rewrite for rewrite in fresh if rewrite.accepts(problem)), None)
