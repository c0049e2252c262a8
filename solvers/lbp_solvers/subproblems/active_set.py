"""The exact l1-penalised quadratic subproblem, by an active-set method with Cholesky updates.

Spline columns are nearly collinear, which stalls coordinate descent but not this method: add the worst
violator, solve on the active set, and step only as far as the first change of sign.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

TIE = 1e-9
"""Scores closer than this share are equal, and the first column wins, whatever rounding says."""

NO_BOX = np.zeros((2, 0))
"""Stands for no box in compiled code, which None would have compiled twice."""

_SMALLEST_PIVOT = 1e-14
_SMALL = 100  # above this many columns, LAPACK factors the starting set faster


@compiled()
def _forward_substitute(factor: Array, vector: Array, size: int) -> None:
    """Overwrite the first ``size`` entries of ``vector`` with ``L^-1 vector``, for the lower ``factor``."""
    for i in range(size):
        row = factor[i]
        a = b = c = d = 0.0  # four sums, so that none waits for another
        for j in range(0, i - 3, 4):
            a = a + row[j] * vector[j]
            b = b + row[j + 1] * vector[j + 1]
            c = c + row[j + 2] * vector[j + 2]
            d = d + row[j + 3] * vector[j + 3]
        for j in range(i - i % 4, i):
            a += row[j] * vector[j]
        vector[i] = (vector[i] - (a + b + (c + d))) / row[i]


@compiled()
def _back_substitute(factor: Array, vector: Array, size: int) -> None:
    """Overwrite the first ``size`` entries of ``vector`` with ``L^-T vector``."""
    for i in range(size - 1, -1, -1):
        row = factor[i]
        value = vector[i] / row[i]
        vector[i] = value
        for j in range(i):
            vector[j] -= row[j] * value


@compiled()
def _append(factor: Array, active: Array, size: int, gram: Array, column: int) -> None:
    """Add a column to the active set, and a row to its Cholesky factor."""
    row = factor[size]
    for i in range(size):
        row[i] = gram[column, active[i]]
    _forward_substitute(factor, row, size)
    pivot = gram[column, column]
    for i in range(size):
        pivot -= row[i] * row[i]
    # A dependent column gets a tiny pivot: the step then runs along the null direction until
    # another column reaches zero, which is the exchange that the simplex method would make.
    row[size] = np.sqrt(max(pivot, _SMALLEST_PIVOT * gram[column, column]))
    active[size] = column


@compiled()
def _remove(factor: Array, active: Array, size: int, position: int) -> None:
    """Drop the active column at ``position``, and make the factor triangular again by Givens rotations."""
    for i in range(position, size - 1):
        active[i] = active[i + 1]
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(position, size - 1):
        length = np.hypot(factor[j, j], factor[j, j + 1])
        cos = factor[j, j] / length
        sin = factor[j, j + 1] / length
        for i in range(j, size - 1):
            left = factor[i, j]
            right = factor[i, j + 1]
            factor[i, j] = cos * left + sin * right
            factor[i, j + 1] = cos * right - sin * left


@compiled()
def solve_positive_definite(gram: Array, right: Array) -> Array:
    """``gram^-1 right``, for other kernels. Numba's ``np.linalg.solve`` would take seconds more to compile."""
    factor = np.empty(gram.shape)
    active = np.empty(right.size, dtype=np.int64)
    for column in range(right.size):
        _append(factor, active, column, gram, column)
    solution = right.copy()
    _forward_substitute(factor, solution, right.size)
    _back_substitute(factor, solution, right.size)
    return solution


def solve_l1_quadratic(gram: Array, gradient: Array, start: Array, up: Array, down: Array) -> Array:
    """Minimise ``gradient'd + d' gram d / 2 + up'x^+ + down'x^-`` over ``x = start + d``.

    ``gram`` needs a positive diagonal. Coefficients that are zero at the optimum come back exactly zero.
    """
    return solve_and_factor(gram, gradient, start, up, down)[0]


def solve_and_factor(
    gram: Array, gradient: Array, start: Array, up: Array, down: Array, box: Array | None = None
) -> tuple[Array, Array, Array]:
    """As `solve_l1_quadratic`, with the final active columns and the lower Cholesky factor of their Gram matrix.

    ``box`` has a row of least values and one of greatest values, between which ``start`` lies.
    """
    factor = np.empty(gram.shape)
    ready = 0
    if start.size > _SMALL:
        inside = True if box is None else (box[0] < start) & (start < box[1])
        active = np.flatnonzero(((start != 0) | (up + down == 0)) & inside)
        upper, failed = dpotrf(gram.take(active, axis=0).take(active, axis=1).T, clean=False, overwrite_a=True)
        if not failed:
            ready = active.size
            factor[:ready, :ready] = upper.T
    x = start.copy()
    active = np.empty(start.size, dtype=np.int64)
    size = _descend(gram, gradient, x, up, down, NO_BOX if box is None else box, factor, ready, active)
    return x, active[:size], factor[:size, :size]


@compiled(nogil=True)
def _descend(  # noqa: C901  (one compiled loop)
    gram: Array, gradient: Array, x: Array, up: Array, down: Array, box: Array, factor: Array, ready: int, active: Array
) -> int:
    """Move ``x`` to the optimum, list the active columns in ``active``, and return their number.

    ``factor`` already holds the Cholesky factor of the first ``ready`` active columns.
    """
    k = x.size
    boxed = box.size > 0
    slope = gradient.copy()
    step = np.empty(k)
    sign = np.zeros(k)
    barred = np.zeros(k, dtype=np.bool_)
    size = len(x) - k  # not a literal zero, which would compile the helpers twice
    entering = -1
    for j in range(k):
        if (x[j] != 0.0 or up[j] + down[j] == 0.0) and not (boxed and (x[j] <= box[0, j] or x[j] >= box[1, j])):
            sign[j] = -1.0 if x[j] < 0 else 1.0
            active[size] = j
            if size >= ready:
                _append(factor, active, size, gram, j)
            size += 1

    for _ in range(50 * k + 100):
        # Newton's step on the active set, with its signs held.
        for i in range(size):
            j = active[i]
            step[i] = -slope[j] - (up[j] if sign[j] > 0 else -down[j])
        _forward_substitute(factor, step, size)
        _back_substitute(factor, step, size)

        # The ratio test: stop where a coefficient first reaches zero or an edge of the box.
        length = 1.0
        blocking = -1
        stop = 0.0
        for i in range(size):
            j = active[i]
            if up[j] + down[j] > 0.0 and sign[j] * step[i] < 0.0 and -x[j] / step[i] <= length:
                length = -x[j] / step[i]
                blocking = i
                stop = 0.0
            if boxed and step[i] != 0.0:
                edge = box[1, j] if step[i] > 0.0 else box[0, j]
                if (edge - x[j]) / step[i] <= length:
                    length = (edge - x[j]) / step[i]
                    blocking = i
                    stop = edge

        # Take the step, and drop the column that blocked it.
        for i in range(size):
            j = active[i]
            move = length * step[i]
            x[j] += move
            if up[j] + down[j] > 0.0 and sign[j] * x[j] < 0.0:
                x[j] = 0.0
            if boxed:
                x[j] = min(max(x[j], box[0, j]), box[1, j])
            row = gram[j]
            for other in range(k):
                slope[other] += move * row[other]
        if blocking >= 0:
            j = active[blocking]
            x[j] = stop
            sign[j] = 0.0
            barred[j] = j == entering and length == 0.0  # only rounding makes a new column leave at once
            _remove(factor, active, size, blocking)
            size -= 1
            continue

        # The active set is solved, so add the column that violates optimality most.
        worst = 0.0
        entering = -1
        for j in range(k):
            excess = max(-slope[j] - up[j], slope[j] - down[j])
            if boxed and x[j] != 0.0:  # on an edge, if it is not active
                downhill = -slope[j] - (up[j] if x[j] > 0 else -down[j])
                excess = max(downhill if x[j] < box[1, j] else 0.0, -downhill if x[j] > box[0, j] else 0.0)
            if sign[j] == 0.0 and not barred[j] and excess > TIE * abs(slope[j]):
                score = excess / np.sqrt(gram[j, j])
                if score > worst * (1 + TIE):  # of identical columns, the first
                    worst = score
                    entering = j
        if entering < 0:
            break
        sign[entering] = 1.0 if x[entering] > 0 or (x[entering] == 0 and -slope[entering] > up[entering]) else -1.0
        _append(factor, active, size, gram, entering)
        size += 1
    return size
