"""Solves a problem with reweighted penalties: a convex step, then the tangents at its solution, until those stay.

Each step lowers the concave objective. The first has the tangents at zero, and every step has one optimum, so earlier
solves change only how long it takes. Once the support stays, a quadratic model tells where the steps are heading,
and a jump goes there within a trust region.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.concave.sizes import Coefficients, Sizes, sizes_in
from lbp_cvx.plugin.concave.tangent import Anchor, Tangent, at_zero, tangents_in
from lbp_cvx.plugin.values import Value, now
from lbp_solvers.arrays import Array, norm
from lbp_solvers.losses.limits import Limits
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.iterate import ROUNDING, Reweighted, Solution, Start
from lbp_solvers.penalties import RunPenalty

_MOST_STEPS = 300
_CONIC_TOLERANCE = 1e-4  # a conic solver's point is only about as exact as the square root of its gap
_INACCURATE = 1e-3  # a change of the weights at which an unsettled solve is still of use
_FIRST_RADIUS = 0.25  # of the slope at zero: how far a jump may move a weight
_HORIZONS = 4.0 ** np.arange(6, 0, -1)  # the numbers of steps that a jump may stand for; the first is as good as all
_MOST_GROWTH = 3.0  # the logarithm of the factor by which a jump may lengthen a step away from a saddle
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
        region = _TrustRegion()
        for count in range(most):
            solution = step(starts[count] if count < len(starts) else solution)
            if not self._has_values(solution):
                return Settled(solution, 0.0, is_settled=True), [Anchor()] * len(self._terms)
            if solution and region.has_jumped and (fallback := region.judge(solution, self._offset())):
                self.anchor(fallback)
                solution = step(solution)
            anchors = [term.sizes.at(solution) if solution else term.sizes.of_variables() for term in self._terms]
            change = max(map(_largest_change, self.tangents, anchors))
            goal = tol / 10 if solution else max(tol, _CONIC_TOLERANCE)
            n_iterations += solution.iterations if solution else 0
            openings += [solution] if solution and len(openings) < 2 else []
            if change <= goal:
                break
            ahead = anchors
            if solution and change < region.radius and self._keeps_support(anchors) and _has_curvature(solution):
                region.leave(solution, self._offset(), anchors)
                ahead = self._ahead(solution, anchors, region.radius)
            self.anchor(ahead)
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

    def _offset(self) -> float:
        """What the tangents add to a solution's objective."""
        return float(sum(now(factor) * tangent.intercept(tangent.anchor) for tangent, _, factor in self._terms))

    def _ahead(self, solution: Solution, anchors: list[Anchor], radius: float) -> list[Anchor]:
        """The sizes after as many steps on the quadratic model as keep the weights within the radius.

        Where the model is convex, they end at Newton's step. Elsewhere they leave the saddle as plain steps would.
        """
        root = solution.inverse_root(solution.design.columns(solution.nonzero()[0]))
        bends = self._bends(anchors)
        moves = [bend.sizes.along(solution, bend.entries, root) for bend in bends]
        values, vectors = np.linalg.eigh(_hessian(bends, moves))
        gradient = sum(bend.change @ move for bend, move in zip(bends, moves, strict=True)) @ vectors
        for horizon in _HORIZONS:
            step = -vectors @ (_summed_powers(1 - values, horizon) * gradient)
            ahead = [
                _moved(anchor, bend.entries, move @ step)
                for anchor, bend, move in zip(anchors, bends, moves, strict=True)
            ]
            if max(map(_largest_change, self.tangents, ahead)) <= radius:
                return ahead
        return anchors

    def _certified(
        self, solution: Solution, anchors: list[Anchor], openings: list[Solution], change: float, tol: float
    ) -> Solution:
        status = solution.status if change <= tol else "optimal_inaccurate" if change <= _INACCURATE else "user_limit"
        found = Reweighted(anchors, tuple(openings), partial(_bent_root, self._bends(anchors)), change <= tol)
        return replace(solution, status=status, kkt_residual=max(solution.kkt_residual, change), reweighted=found)


class _TrustRegion:
    """How far a jump may move a weight. One that has raised the objective is taken back, and the radius shrinks."""

    def __init__(self) -> None:
        self.radius = _FIRST_RADIUS
        self.has_jumped = False
        self._fallback: list[Anchor] = []
        self._highest = np.inf

    def leave(self, solution: Solution, offset: float, anchors: list[Anchor]) -> None:
        """Note the solution before a jump, and the anchors of its plain step."""
        self.has_jumped = True
        self._fallback = anchors
        self._highest = solution.objective + offset + ROUNDING * abs(solution.objective)

    def judge(self, solution: Solution, offset: float) -> list[Anchor] | None:
        """From the solution after a jump: the anchors to go back to, if it has failed."""
        self.has_jumped = False
        has_failed = solution.objective + offset - solution.duality_gap > self._highest
        self.radius = self.radius / 4 if has_failed else min(2 * self.radius, _FIRST_RADIUS)
        return self._fallback if has_failed else None


def _summed_powers(ratios: Array, count: float) -> Array:
    """``1 + r + ... + r ** (count - 1)`` for each ratio, with the growth of any capped."""
    exponents = np.minimum(count * np.log(np.maximum(ratios, np.finfo(float).tiny)), _MOST_GROWTH)
    return np.divide(np.expm1(exponents), ratios - 1, out=np.full(ratios.size, count), where=ratios != 1)


def _moved(anchor: Anchor, entries: Array, changes: Array) -> Anchor:
    sizes = anchor.sizes.copy()
    sizes[anchor.entries.searchsorted(entries)] += changes
    return Anchor(anchor.entries[sizes > 0], sizes[sizes > 0])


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
