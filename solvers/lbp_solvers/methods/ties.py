"""Of the optima of a lasso whose columns depend on each other, the one that a fixed rule picks."""

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linprog

from lbp_solvers.arrays import Array
from lbp_solvers.methods.solution import Solution
from lbp_solvers.penalties import LINEAR, RIDGE

_TIED = -1e-5  # a zero coefficient with less room than this could enter at no cost
_MOST_TIED = 1000
_DEPENDENT = 1e-9  # a pivot this small beside the largest


def earliest_optimum(solution: Solution) -> tuple[Array, Array]:
    """The columns and coefficients of the optimum that leans most on early columns.

    All optima have the same predictor, and use only the columns whose gradient equals their lambda, with its
    sign. Among them a linear program finds the one that is cheapest when each column costs a little more than the
    one before it. Which optimum the solver reached, by rounding or by the order of the rows, then does not matter.
    """
    design, point, penalty = solution.design, solution.point, solution.whole_penalty
    near = design.violators(point, penalty, solution.index, solution.coef, _MOST_TIED, -1.0).columns
    index = np.union1d(solution.index, near)
    block, own, coef = design.columns(index), penalty.take(index), np.zeros(index.size)
    coef[index.searchsorted(solution.index)] = solution.coef
    gradient = block.correlate(point.gradient)
    tied = np.flatnonzero(own.optimality(gradient, coef, block.norms * point.magnitude).scores > _TIED)
    if own.radius.size or own.table[RIDGE].any() or solution.cones is not None or not tied.size:
        return solution.nonzero()
    triangle, order = qr(design.columns(index[tied]).toarray(), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT * abs(triangle[0, 0]))
    if rank == tied.size:
        return solution.nonzero()
    tied, equations, free = tied[order], triangle[:rank], np.isin(tied[order], own.free)
    signs = np.where(free, 1.0, -np.sign(gradient + own.table[LINEAR])[tied])
    costs = np.where(free, 0.0, np.sqrt(np.pi + order))  # irrational steps, so that no two optima cost the same
    bounds = [(None, None) if unpenalised else (0, None) for unpenalised in free]
    result = linprog(costs, A_eq=equations * signs, b_eq=equations @ coef[tied], bounds=bounds)
    if not result.success:
        return solution.nonzero()
    coef[tied] = signs * np.where(free | (result.x > _DEPENDENT * np.abs(result.x).max()), result.x, 0.0)
    kept = np.union1d(np.flatnonzero(coef), own.free)
    return index[kept], coef[kept]
