"""Of the optima of a lasso whose columns depend on each other, the one that a fixed rule picks."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.optimize import linprog

from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import n_tied
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.penalties import LINEAR, RIDGE

_TIED = -1e-5  # a zero coefficient with less slack than this could enter at no cost
_MOST_TIED = 1000
_DEPENDENT = 1e-10  # a squared pivot this small beside the largest
_TRACE = 1e-7  # of the largest coefficient: what rounding leaves in a column that is tied but not needed


def earliest_optimum(solution: Solution) -> Solution:
    """The optimum that leans most on early columns.

    All optima have the same predictor, and use only the columns whose gradient equals their lambda, with its
    sign. Among them a linear program finds the one that is cheapest when each column costs a little more than the
    one before it. Which optimum the solver reached, by rounding or by the order of the rows, then does not matter.
    """
    design = solution.design
    point = solution.point
    penalty = solution.whole_penalty
    if not solution.is_separable or solution.penalty.radius.size or solution.penalty.table[RIDGE].any():
        return solution
    near = design.violators(point, penalty, solution.index, solution.coef, _MOST_TIED, -1.0).columns
    index = np.union1d(solution.index, near)
    block = design.columns(index)
    on_index = penalty.take(index)
    coef = np.zeros(index.size)
    coef[index.searchsorted(solution.index)] = solution.coef
    gradient = block.correlate(point.gradient)
    free = np.isin(np.arange(index.size), on_index.free)
    tied = np.flatnonzero(on_index.optimality(gradient, coef, block.norms * point.magnitude).scores > _TIED)
    if (count := n_tied(solution.loss)) > 1:  # an unpenalised column could move without end in all predictors at once
        tied = tied[~free[tied] | (index[tied] % count > 0)]
    signs = np.where(free, 0.0, -np.sign(gradient + on_index.table[LINEAR]))
    if tied.size:
        coef[tied] = _cheapest(point.curvature(design.columns(index[tied])), coef[tied], signs[tied])
    coef[~free & (np.abs(coef) < _TRACE * np.abs(coef[~free]).max(initial=0.0))] = 0.0
    if np.array_equal(index[coef != 0], solution.index[solution.coef != 0]):
        return solution
    return replace(solution, index=index, coef=coef, block=block, penalty=on_index, curvature=None)


def _cheapest(gram: Array, coef: Array, signs: Array) -> Array:
    """Coefficients with the same predictor and these signs, where zero allows either."""
    scale = np.sqrt(gram.diagonal()) + 1e-300
    triangle, order, rank, _ = dpstrf(gram / scale / scale[:, None], tol=_DEPENDENT)
    if rank == coef.size:
        return coef
    equations = np.triu(triangle[:rank])[:, order.argsort()] * scale / scale.max()
    costs = signs * np.sqrt(np.pi + np.arange(coef.size))  # irrational steps, so that no two optima cost the same
    bounds = [(0 if sign > 0 else None, 0 if sign < 0 else None) for sign in signs]
    # The program's tolerances are absolute, so it must see neither the response's unit nor its level.
    level = coef * (signs == 0)
    unit = np.abs(coef * signs).max() or 1.0
    result = linprog(costs, A_eq=equations, b_eq=equations @ (coef - level) / unit, bounds=bounds)
    return np.asarray(level + unit * result.x) if result.success else coef
