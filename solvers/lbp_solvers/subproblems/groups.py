"""The quadratic subproblem with group norms.

``r |c| = min over theta >= 0 of r (|c|^2 / theta + theta) / 2``, which is Lemma 2.1 of the COSSO paper.
For fixed theta the subproblem is an l1 problem with a ridge. Its value is convex and smooth in theta,
so Newton's method on the few thetas converges fast however collinear the columns are, and a theta on
its bound makes its group exactly zero.
"""

from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import ARMIJO, Array, cholesky, cholesky_solve
from lbp_solvers.penalties import DOWN, METRIC, UP, Penalty
from lbp_solvers.subproblems.active_set import solve_and_factor, solve_l1_quadratic

_MOST_HALVINGS = 60  # over all steps. More mean that rounding picks the steps, and the outer solver should go on
_MOST_IDLE = 4  # trials in a row that promise next to nothing and do not halve the residual; they mean the same
_FAINT = 1e3  # times the objective's rounding error: a predicted decrease that counts as next to nothing


class _Ridge(NamedTuple):
    """The subproblem solved at one theta."""

    value: float
    x: Array
    slope: Array
    active: Array
    factor: Array


class _Subproblem:
    """The subproblem as a function of the groups' thetas."""

    def __init__(self, gram: Array, gradient: Array, start: Array, penalty: Penalty) -> None:
        self.gram = gram
        self.gradient = gradient
        self.start = start
        self.up = penalty.table[UP]
        self.down = penalty.table[DOWN]
        self.kinked = bool(self.up.any() or self.down.any())
        self.members = np.flatnonzero(penalty.group >= 0)
        self.labels, self.group = np.unique(penalty.group[self.members], return_inverse=True)
        self.radius = penalty.radius[self.labels]
        self.metric = penalty.table[METRIC, self.members]
        self.stiffness = self.radius[self.group] * self.metric**2

    def at(self, theta: Array, guess: Array) -> _Ridge:
        """Solve for the coefficients at these thetas, from ``guess``. A group whose theta is zero stays zero."""
        ridge = np.zeros(guess.size)
        with np.errstate(divide="ignore", over="ignore"):
            ridge[self.members] = self.stiffness / theta[self.group]
        active = np.flatnonzero(ridge < np.inf)
        ridge = ridge[active]
        inner = guess[active]
        x = np.zeros(guess.size)
        x[active] = inner
        slope = (self.gradient + self.gram @ (x - self.start))[active] + ridge * inner
        matrix = self.gram.copy() if active.size == x.size else self.gram.take(active, axis=0).take(active, axis=1)
        matrix.ravel()[:: active.size + 1] += ridge
        if self.kinked:
            inner, kept, factor = solve_and_factor(matrix, slope, inner, self.up[active], self.down[active])
            active = active[kept]
            inner = inner[kept]
            ridge = ridge[kept]
            kinks = np.where(inner > 0, self.up[active], -self.down[active]) @ inner
            x[:] = 0.0
        else:
            factor = cholesky(matrix)
            inner = inner - cholesky_solve(factor, slope)
            kinks = 0.0
        x[active] = inner
        step = x - self.start
        slope = self.gradient + self.gram @ step
        value = kinks + 0.5 * ((self.gradient + slope) @ step + ridge @ inner**2 + self.radius @ theta)
        return _Ridge(float(value), x, slope, active, factor)

    def directions(self, fit: _Ridge) -> Array:
        """``x / theta`` for the grouped columns, which stays defined where theta is zero."""
        slope = fit.slope[self.members]
        if self.kinked:
            slope = slope - np.clip(slope, -self.up[self.members], self.down[self.members])
        return np.asarray(-slope / self.stiffness)

    def hessian(self, fit: _Ridge, directions: Array, moving: Array) -> Array:
        """The Hessian of the subproblem's value in the ``moving`` thetas."""
        by_group = np.zeros((fit.x.size, self.radius.size))
        by_group[self.members, self.group] = directions
        by_group = by_group[:, moving]
        products = self.gram @ by_group
        outer = by_group.T @ products
        on_active = products[fit.active]
        hessian = outer - on_active.T @ cholesky_solve(fit.factor, on_active)
        diagonal = np.maximum(hessian.diagonal(), 0.0) * (1 + 1e-10) + 1e-14 * outer.diagonal()
        np.fill_diagonal(hessian, diagonal)
        return np.asarray(hessian)


def solve_group_quadratic(gram: Array, gradient: Array, start: Array, penalty: Penalty, tol: float) -> Array:
    """As `solve_l1_quadratic`, with the penalty's group norms added, to a relative KKT residual ``tol``."""
    sub = _Subproblem(gram, gradient, start, penalty)
    theta = penalty.group_norms(start)[sub.labels]
    fit = sub.at(theta, start)
    halvings = 0
    idle = 0
    best_residual = np.inf
    for _ in range(100):
        directions = sub.directions(fit)
        # Each group's gradient norm over its radius: at the optimum 1, or at most 1 where theta is zero.
        ratio = np.sqrt(np.bincount(sub.group, (sub.metric * directions) ** 2, theta.size))
        theta[ratio < 1e-12] = 0.0
        moving = np.flatnonzero((theta > 0) | (ratio > 1))
        ratio = ratio[moving]
        residual = np.abs(ratio - 1).max(initial=0.0)
        if residual < best_residual / 2:
            idle = 0
            best_residual = residual
        if residual <= tol:
            break
        slope = 0.5 * sub.radius[moving] * (1 - ratio**2)
        # Scaled so that the step solves 1 / ratio = 1, which is nearly linear in theta.
        stretch = np.sqrt(0.5 * (ratio + 1)) / ratio
        hessian = sub.hessian(fit, directions, moving) * stretch * stretch[:, None]
        zeros = np.zeros(moving.size)
        step = solve_l1_quadratic(hessian, slope, theta[moving], zeros, zeros + np.inf) - theta[moving]
        rounding = 1e-13 * (abs(fit.value) + sub.radius @ theta)
        while True:  # a backtracking line search
            if halvings > _MOST_HALVINGS or idle >= _MOST_IDLE:
                return fit.x
            trial = theta.copy()
            trial[moving] += step
            new = sub.at(trial, fit.x)
            idle = idle + 1 if -(slope @ step) <= _FAINT * rounding else 0
            if new.value <= fit.value + ARMIJO * (slope @ step) + rounding:
                break
            step = step / 2
            halvings = halvings + 1
        theta = trial
        fit = new
        if -(slope @ step) <= 1e-6 * rounding:
            break
    return fit.x
