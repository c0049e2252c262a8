"""The optimum under one convex bound, as a few slices of its Lagrangian (van den Berg and Friedlander 2008).

A slice minimises ``loss + lam * penalty``. As ``lam`` rises the loss rises and the penalty falls, so a bound on either
is met at the root of a monotone function. The answer mixes the two slices around that root. By convexity the mixture
keeps the bound, and the slices' objectives bound the optimum from below.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.optimize only once it is used

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design, EnumerableDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.iterate import Solution, Start, Status

_MOST_SLICES = 60
_COLD_STRIDE = np.log(2.0)  # the first step in the logarithm of lambda
_WARM_STRIDE = np.log(1.1)
_LONGEST_STRIDE = np.log(4.0)  # toward a smaller lambda, where slices cost more and more
_OVERSHOOT = 1.1  # of the secant's step, so that it tends to pass the root
_NEGLIGIBLE = 1e-4  # of the first slice's lambda or cost: so small a one may be as good as zero
_EXACT = 1e-4  # of the tolerance: a bound that is met so closely needs no bracket


class Slice(NamedTuple):
    """The optimum at ``lam``, and the values there of the two sides. The bounded side is less its bound."""

    lam: float
    solution: Solution
    loss: float
    penalty: float
    binds: bool = True
    is_lowest: bool = False
    """Whether the cost is at its floor, so that no constraint has a price."""


class Bound(NamedTuple):
    """Which side is bounded, the size of its bound, and a number that the other side is never below."""

    on_loss: bool
    size: float
    floor: float


class _Ended(Exception):
    """The search is over, with the slice that is its argument."""


class BudgetSearch:
    """``solve(lam, start)`` gives a `Slice`."""

    def __init__(self, solve: Callable[[float, Start | None], Slice], bound: Bound, tol: float) -> None:
        self._solve = solve
        self._bound = bound
        self._tol = tol
        self._on_loss = bound.on_loss
        self._slices: list[Slice] = []
        self._start: Start | None = None

    def run(self, lam: float, start: Start | None, *, is_warm: bool) -> Slice:
        """From a guess at ``lam``. Where no lambda is found, the solution's status is ``user_limit``."""
        self._start = start
        try:
            self._bracket(lam, _WARM_STRIDE if is_warm else _COLD_STRIDE)
            found = self._by_tangents() if isinstance(self._slices[-1].solution.loss, Pinball) else self._by_secants()
        except _Ended as ended:
            found = ended.args[0]
        steps = sum(tried.solution.iterations for tried in self._slices)
        return found._replace(solution=replace(found.solution, iterations=steps))

    def _excess(self, tried: Slice) -> float:
        return tried.loss if self._on_loss else tried.penalty

    def _shortfall(self, tried: Slice) -> float:
        """Above zero if lambda must rise."""
        return -tried.loss if self._on_loss else tried.penalty

    def _at(self, lam: float) -> Slice:
        """The slice at ``lam``, from the nearest one. Ends the search if it has failed, or is the answer."""
        if self._slices:
            nearest = min(self._slices, key=lambda tried: abs(tried.lam - lam) / (tried.lam + lam or 1.0))
            if nearest.lam == lam:
                return nearest
            self._start = nearest.solution
        tried = self._solve(lam, self._start)
        self._slices.append(tried)
        if tried.solution.status not in ("optimal", "optimal_inaccurate") or len(self._slices) == _MOST_SLICES:
            # Only the other constraints can make a slice infeasible. An unbounded one tells nothing of the problem.
            raise _Ended(tried if tried.solution.status == "infeasible" else _with_status(tried, "user_limit"))
        if abs(self._excess(tried)) <= _EXACT * self._tol * self._bound.size:
            raise _Ended(tried)
        return tried

    def _bracket(self, lam: float, stride: float) -> None:
        """Walk toward the root until it is passed."""
        last = self._at(lam)
        way = np.sign(self._shortfall(last))
        while True:
            self._end_if_settled(last)
            is_near_zero = way < 0 and last.lam < _NEGLIGIBLE * lam
            new = (is_near_zero and self._unpenalised(last)) or self._at(last.lam * np.exp(way * stride))
            if way * self._shortfall(new) < 0:
                return
            gain = way * (self._shortfall(last) - self._shortfall(new))
            by_secant = _OVERSHOOT * stride * abs(self._shortfall(new)) / gain if gain > 0 else np.inf
            stride = max(min(by_secant, 4 * stride, _LONGEST_STRIDE * (1 if way < 0 else 2)), self._tol)
            last = new

    def _unpenalised(self, last: Slice) -> Slice | None:
        """The slice at a lambda of zero, if there is one. Ends the search if even that is on the same side."""
        free = self._solve(0.0, last.solution)
        if free.solution.status != "optimal":
            return None
        if self._shortfall(free) > 0:
            self._slices.append(free)
            return free
        if not self._on_loss:
            raise _Ended(free._replace(binds=False))
        raise _Ended(_with_status(free, "infeasible" if free.loss > self._tol * self._bound.size else "user_limit"))

    def _end_if_settled(self, last: Slice) -> None:
        """End the search if the cost is at its floor, or if a vast lambda shows that there is no root."""
        first = self._slices[0]
        excess = self._excess(last)
        gap = self._tol / 10 * max(abs(self._cost(last)), _NEGLIGIBLE * abs(self._cost(first)))
        if excess < 0 and self._cost(last) - self._bound.floor <= gap:
            raise _Ended(last._replace(binds=False, is_lowest=True))
        if last.lam * _NEGLIGIBLE**2 < first.lam:
            return
        if self._on_loss and -excess / last.lam <= gap:
            raise _Ended(last._replace(binds=False))
        if not self._on_loss and self._is_still():
            raise _Ended(_with_status(last, "infeasible"))

    def _is_still(self) -> bool:
        """Whether the last step has hardly lowered the excess."""
        before, last = map(self._excess, self._slices[-2:])
        return before - last <= _NEGLIGIBLE * last

    def _cost(self, tried: Slice) -> float:
        return tried.penalty if self._on_loss else tried.loss

    def _ends(self) -> tuple[Slice, Slice]:
        """The nearest slices below and above the root."""
        below = max((tried for tried in self._slices if self._shortfall(tried) > 0), key=lambda tried: tried.lam)
        above = min((tried for tried in self._slices if self._shortfall(tried) < 0), key=lambda tried: tried.lam)
        return below, above

    def _by_secants(self) -> Slice:
        below, above = self._ends()
        scipy.optimize.brentq(
            lambda lam: self._shortfall(self._at(lam)), below.lam, above.lam, xtol=self._tol * above.lam / 10
        )
        return self._mixed(*self._ends())

    def _by_tangents(self) -> Slice:
        """Under a loss with kinks the sides may jump at the root, so it is where the two ends' objectives are equal."""
        while True:
            below, above = self._ends()
            lam = np.clip((above.loss - below.loss) / (below.penalty - above.penalty), below.lam, above.lam)
            new = self._at(float(lam))
            gap = below.loss - new.loss + lam * (below.penalty - new.penalty)
            size = lam * abs(new.penalty) if self._on_loss else abs(new.loss)
            if gap <= self._tol / 100 * size or new.lam in (below.lam, above.lam):
                return self._mixed(*self._ends(), dual=new)

    def _mixed(self, below: Slice, above: Slice, dual: Slice | None = None) -> Slice:
        """The mixture that just meets the bound. At kinks, which tell no slopes, it has those of ``dual``."""
        share = self._shortfall(below) / (self._shortfall(below) - self._shortfall(above))
        ends = (below.solution, above.solution)
        index = np.union1d(*(end.index for end in ends))
        coef = np.zeros(index.size)
        for end, weight in zip(ends, (1 - share, share), strict=True):
            coef[index.searchsorted(end.index)] += weight * end.coef
        loss = below.loss + share * (above.loss - below.loss)
        penalty = below.penalty + share * (above.penalty - below.penalty)
        if dual is not None:
            return Slice(dual.lam, _moved(dual.solution, index, coef), loss, penalty)
        mixed = _moved(ends[int(share > 0.5)], index, coef)
        lam = below.lam + share * (above.lam - below.lam)
        return Slice(lam, replace(mixed, point=mixed.loss.at(mixed.predictor)), loss, penalty)


def _with_status(tried: Slice, status: Status) -> Slice:
    return tried._replace(solution=replace(tried.solution, status=status))


def _moved(solution: Solution, index: Array, coef: Array) -> Solution:
    """The solution at other coefficients that are as good, with the duals that it has."""
    if np.isin(index[coef != 0], solution.index).all():
        kept = np.zeros(solution.index.size)
        kept[solution.index.searchsorted(index[coef != 0])] = coef[coef != 0]
        return replace(solution, coef=kept, predictor=solution.block.times(kept))
    block = solution.design.columns(index)
    penalty = solution.whole_penalty.take(index)
    return replace(
        solution, index=index, coef=coef, block=block, penalty=penalty, predictor=block.times(coef), curvature=None
    )


def first_lambda(design: Design, loss: Loss, penalty_at: Callable[[Array], float]) -> float:
    """About the lambda at which a first column enters: what its step gains, over what the step costs in penalty."""
    if not isinstance(design, EnumerableDesign):
        return 1.0
    point = loss.at(np.zeros(design.shape[0]))
    gradient = design.correlate(point.gradient)
    curvature = design.norms**2 * point.diagonal.mean()
    newton = -gradient / np.where(curvature > 0, curvature, np.inf)
    at_zero = penalty_at(0 * newton)
    order = np.argsort(gradient * newton)
    for columns in (order[:1], order[1:2], order):  # the first may be an intercept
        step = np.bincount(columns, newton[columns], newton.size)
        if 0 < (cost := penalty_at(step) - at_zero) < np.inf:
            return float(-gradient @ step / cost)
    return 1.0
