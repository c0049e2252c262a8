"""Solves a problem with reweighted penalties: a convex step, then the tangents at its solution, until those stay.

Each step lowers the concave objective. The first has the tangents at zero, and every step has one optimum, so earlier
solves change only how long it takes. Once the support stays, Newton's method finds where the steps are heading.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.concave.sizes import Coefficients, Sizes, sizes_in
from lbp_cvx.plugin.concave.tangent import Anchor, Tangent, at_zero, tangents_in
from lbp_cvx.plugin.values import Value, now
from lbp_solvers.arrays import Array, norm
from lbp_solvers.losses.limits import Limits
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.iterate import Reweighted, Solution, Start
from lbp_solvers.penalties import RunPenalty

_MOST_STEPS = 300
_CONIC_TOLERANCE = 1e-4  # a conic solver's point is only about as exact as the square root of its gap
_INACCURATE = 1e-3  # a change of the weights at which an unsettled solve is still of use
_LEAST_CURVATURE = 1e-9  # of the convex step's, that the concave penalty is taken to leave in any direction

ConvexStep = Callable[[Start | None], Solution | None]
"""Solves the problem at the present tangents. A conic solver gives None, and leaves its answer in the variables."""


class _Term(NamedTuple):
    """One reweighted penalty. The objective has it ``factor`` times."""

    tangent: Tangent
    sizes: Sizes
    factor: Value


class _Bent(NamedTuple):
    """At some entries of a term, times its factor: the slope's change since the step was solved, and its curvature."""

    sizes: Sizes
    entries: Array
    change: Array
    curvature: Array


class Settled(NamedTuple):
    """The last step's solution, and the largest change of a weight after it, relative to the slope at zero."""

    solution: Solution | None
    change: float
    is_settled: bool


class Concave:
    """The reweighted penalties of a problem. ``unlisted`` says that the anatomy has just their slopes at zero."""

    def __init__(self, problem: cp.Problem, anatomy: Anatomy, *, unlisted: bool) -> None:
        self.tangents = tangents_in(problem)
        self._unlisted = unlisted
        self._terms = [_term_of(tangent, problem, anatomy) for tangent in self.tangents]
        is_plain = all(isinstance(term.sizes, Coefficients) and term.tangent.lam.size == 1 for term in self._terms)
        if unlisted and not is_plain:
            raise ValueError(
                "Patterns are never all built, so reweighted takes only their absolute values, such as "
                "cp.abs(p.coef) or cp.abs(p.orders[2]), with one lambda for each such call."
            )

    def lightened(self, penalty: Any) -> Any:
        """The anatomy's penalty at the present tangents."""
        if not self._unlisted:
            return penalty
        columns = []
        relief = []
        for tangent, sizes, factor in self._terms:
            assert isinstance(sizes, Coefficients) and isinstance(penalty, RunPenalty)
            entries = tangent.anchor.entries
            columns.append(sizes.columns.start + entries)
            relief.append(now(factor) * sizes.scale(entries) * (tangent.first.value - tangent.slopes(*tangent.anchor)))
        return penalty.lightened(np.concatenate(columns), np.concatenate(relief))

    def settle(self, step: ConvexStep, start: Start | None, tol: float, max_iter: int | None) -> Settled:
        """Leaves the tangents as they were, unless a conic solver has left the answer in the problem."""
        with at_zero(self.tangents):
            settled, anchors = self._steps(step, start, tol, max_iter or _MOST_STEPS)
        if settled.solution is None:
            self.anchor(anchors)
        return settled

    def anchor(self, anchors: list[Anchor]) -> None:
        for tangent, anchor in zip(self.tangents, anchors, strict=True):
            tangent.anchor = anchor

    def _steps(self, step: ConvexStep, start: Start | None, tol: float, most: int) -> tuple[Settled, list[Anchor]]:
        starts = list(start.reweighted.openings) if isinstance(start, Solution) and start.reweighted else [start]
        openings: list[Solution] = []
        solution = None
        n_iterations = 0
        jumps = _Jumps()
        for count in range(most):
            solution = step(starts[count] if count < len(starts) else solution)
            if not self._has_values(solution):
                return Settled(solution, 0.0, is_settled=True), [Anchor()] * len(self._terms)
            anchors = [term.sizes.at(solution) if solution else term.sizes.of_variables() for term in self._terms]
            change = max(map(_largest_change, self.tangents, anchors))
            goal = tol / 10 if solution else max(tol, _CONIC_TOLERANCE)
            n_iterations += solution.iterations if solution else 0
            openings += [solution] if solution and len(openings) < 2 else []
            if change <= goal:
                break
            may_jump = jumps.is_due(change, self._keeps_support(anchors)) and solution and _has_curvature(solution)
            self.anchor(self._ahead(solution, anchors) if may_jump and solution else anchors)
        if solution is not None:
            solution = self._certified(replace(solution, iterations=n_iterations), anchors, openings, change, tol)
        return Settled(solution, change, change <= 10 * goal), anchors

    def _has_values(self, solution: Solution | None) -> bool:
        if solution is None:
            return all(term.sizes.expression.value is not None for term in self._terms)
        return solution.status in ("optimal", "optimal_inaccurate")

    def _keeps_support(self, anchors: list[Anchor]) -> bool:
        pairs = zip(self.tangents, anchors, strict=True)
        return all(np.array_equal(tangent.anchor.entries, anchor.entries) for tangent, anchor in pairs)

    def _bends(self, anchors: list[Anchor]) -> list[_Bent]:
        """The entries of each term whose weights are not constant, at these new sizes."""
        bends = []
        for (tangent, sizes, factor), anchor in zip(self._terms, anchors, strict=True):
            every = np.union1d(tangent.anchor.entries, anchor.entries)
            used = tangent.anchor.at(every)[every.searchsorted(anchor.entries)]
            change = now(factor) * (tangent.slopes(*anchor) - tangent.slopes(anchor.entries, used))
            curvature = now(factor) * tangent.curvatures(*anchor)
            moves = (change != 0) | (curvature != 0)
            bends.append(_Bent(sizes, anchor.entries[moves], change[moves], curvature[moves]))
        return bends

    def _ahead(self, solution: Solution, anchors: list[Anchor]) -> list[Anchor]:
        """The sizes after Newton's step on the concave objective; unchanged where that is not convex on the support."""
        root = solution.inverse_root(solution.design.columns(solution.nonzero()[0]))
        bends = self._bends(anchors)
        moves = [bend.sizes.along(solution, bend.entries, root) for bend in bends]
        try:
            factor = cho_factor(_hessian(bends, moves), check_finite=False)
        except np.linalg.LinAlgError:
            return anchors
        newton = -cho_solve(factor, sum(bend.change @ move for bend, move in zip(bends, moves, strict=True)))
        ahead = []
        for anchor, bend, move in zip(anchors, bends, moves, strict=True):
            sizes = anchor.sizes.copy()
            sizes[anchor.entries.searchsorted(bend.entries)] += move @ newton
            ahead.append(Anchor(anchor.entries[sizes > 0], sizes[sizes > 0]))
        return ahead

    def _certified(
        self, solution: Solution, anchors: list[Anchor], openings: list[Solution], change: float, tol: float
    ) -> Solution:
        status = solution.status if change <= tol else "optimal_inaccurate" if change <= _INACCURATE else "user_limit"
        found = Reweighted(anchors, tuple(openings), partial(_bent_root, self._bends(anchors)), change <= tol)
        return replace(solution, status=status, kkt_residual=max(solution.kkt_residual, change), reweighted=found)


class _Jumps:
    """When to take Newton's step. After one that has not helped, twice as many plain steps go before the next."""

    def __init__(self) -> None:
        self._change_before: float | None = None
        self._pause = 1
        self._waiting = 0

    def is_due(self, change: float, keeps_support: bool) -> bool:
        if self._change_before is not None and change >= self._change_before:
            self._pause *= 2
            self._waiting = self._pause
        self._waiting -= 1
        is_due = keeps_support and self._waiting < 0
        self._change_before = change if is_due else None
        return is_due


def _term_of(tangent: Tangent, problem: cp.Problem, anatomy: Anatomy) -> _Term:
    factors = [term.weight for term in anatomy.summands if term.node is tangent.offset]
    is_limit = any(tangent in tangents_in(constraint) for constraint in problem.constraints)
    if is_limit or (anatomy.summands and len(factors) != 1):
        raise ValueError(
            "A reweighted penalty must be added to the objective once, perhaps times a number. It cannot stand in a "
            "constraint, or inside another function."
        )
    return _Term(tangent, sizes_in(problem, tangent, anatomy.predictor), factors[0] if factors else 1.0)


def _largest_change(tangent: Tangent, anchor: Anchor) -> float:
    """Of a weight, from the present tangent to the one at the anchor, relative to its slope at zero."""
    entries = np.union1d(tangent.anchor.entries, anchor.entries)
    before, after, first = (tangent.slopes(entries, at.at(entries)) for at in (tangent.anchor, anchor, Anchor()))
    return float((np.abs(after - before) / np.where(first > 0, first, 1.0)).max(initial=0.0))


def _has_curvature(solution: Solution) -> bool:
    """Whether the solution's inverse Hessian is exact, and tells how it moves with the weights."""
    return solution.cones is None and solution.budget is None and not isinstance(solution.loss, Pinball | Limits)


def _hessian(bends: list[_Bent], moves: list[Array]) -> Array:
    """The concave objective's, along the convex step's inverse root, where that step's own is the identity."""
    parts = [move.T * bend.curvature @ move for bend, move in zip(bends, moves, strict=True)]
    return np.asarray(np.eye(moves[0].shape[1]) + sum(parts))


def _bent_root(bends: list[_Bent], solution: Solution, root: Array) -> Array:
    """The inverse Hessian's root with the penalty's negative curvature, from that without it."""
    if not any(bend.curvature.any() for bend in bends):
        return root
    hessian = _hessian(bends, [bend.sizes.along(solution, bend.entries, root) for bend in bends])
    if solution.budget and solution.budget.binds and not solution.budget.normal:
        gradient = solution.block.correlate(solution.point.gradient)[solution.support()]
        hessian = _convex_across(hessian, gradient @ root)
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray(root @ (vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE))))


def _convex_across(hessian: Array, normal: Array) -> Array:
    """With the convex step's curvature across a bound on the loss.

    The bound fixes the move in that direction, so the Lagrangian may be concave there, and no derivative depends on it.
    """
    unit = normal / (norm(normal) or 1.0)
    compliance = unit @ np.linalg.lstsq(hessian, unit)[0]
    return np.asarray(hessian + (1 - 1 / (compliance or 1.0)) * np.outer(unit, unit))
