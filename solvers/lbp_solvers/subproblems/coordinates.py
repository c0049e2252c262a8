"""The l1-penalised quadratic subproblem without its Gram matrix, by coordinate descent with Anderson's extrapolation.

A sweep costs one pass over the stored entries. That beats a factorisation if the columns are many and not nearly
collinear; where they are, the sweeps run out and the caller turns to the active-set method.
"""

from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.blocks import Block, DenseBlock, SparseBlock
from lbp_solvers.penalties import DOWN, RIDGE, UP, Penalty
from lbp_solvers.subproblems.active_set import solve_positive_definite

_MEMORY = 5  # sweeps between extrapolations, as in Bertrand and Massias (2021)
_FEWEST_SWEEPS = 15  # a factorisation that costs less than this is the better tool
# Sweeps run at memory's speed, and Gram matrices at the processor's. In units of a dense sweep's entry:
_SPARSE_ENTRY = 3.0
_GRAM_PRODUCT = 0.04
_FACTOR_PRODUCT = 0.3

_SLOPE, _START, _UP, _DOWN, _RIDGE, _LOW, _HIGH, _ALLOWED = range(8)
"""Rows of the kernels' ``table``, which has a column for each coefficient."""


class Descent(NamedTuple):
    coef: Array
    converged: bool
    sweeps: int


def sweep_work(block: Block) -> float:
    """Of one sweep, in entries of a dense one. It is infinite for a block that cannot be swept."""
    if isinstance(block, SparseBlock):
        return float(_SPARSE_ENTRY * (block.transposed.nnz + block.norms.size))
    return block.transposed.size if isinstance(block, DenseBlock) else np.inf


def gram_work(block: Block) -> float:
    """Of a Gram matrix and its factor, in the same units."""
    k = block.norms.size
    gram = _GRAM_PRODUCT * block.transposed.size * k if isinstance(block, DenseBlock) else 0.0
    return float(gram + _FACTOR_PRODUCT * k**3)


def affordable_sweeps(block: Block) -> int:
    """How many sweeps cost as much as a Gram matrix and its factor; none if that is too few to be of use."""
    sweeps = int(gram_work(block) / max(sweep_work(block), 1))
    return sweeps if sweeps >= _FEWEST_SWEEPS else 0


def descend(
    block: Block, weights: Array, slope: Array, start: Array, penalty: Penalty, allowed: Array, max_sweeps: int
) -> Descent:
    """As `solve_l1_quadratic`, for the Gram matrix of the block under these row weights, and the penalty's ridge.

    It has converged once a sweep finds no column's optimality condition off by more than ``allowed``.
    """
    coef = start.copy()
    box = np.repeat([[-np.inf], [np.inf]], coef.size, axis=1) if penalty.box is None else penalty.box
    table = np.array([slope, start, *penalty.table[[UP, DOWN, RIDGE]], box[0], box[1], allowed])
    if isinstance(block, SparseBlock):
        matrix = block.transposed
        stored = matrix.data, matrix.indices.view(f"u{matrix.indices.itemsize}"), matrix.indptr.astype(np.int64)
    elif isinstance(block, DenseBlock):
        stored = block.transposed.ravel(), None, np.arange(coef.size + 1) * weights.size
    sweeps = _descend(*stored, weights, table, coef, max_sweeps)
    return Descent(coef, sweeps < max_sweeps, sweeps)


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _descend(
    values: Array, rows: Array | None, edges: Array, weights: Array, table: Array, x: Array, max_sweeps: int
) -> int:
    """Move ``x`` toward the optimum, and return the sweeps before the one that found it converged.

    The columns are in compressed form: column ``j`` has ``values[edges[j] : edges[j + 1]]``, in those ``rows``, or in
    all rows if that is None.
    """
    k = x.size
    n = weights.size
    weighted_move = np.zeros(n)  # the weights times the predictor's change
    curvature = np.zeros(k)
    for j in range(k):
        column = values[edges[j] : edges[j + 1]]
        total = 0.0
        for e in range(column.size):
            total += column[e] ** 2 * (weights[e] if rows is None else weights[rows[edges[j] + e]])
        curvature[j] = total + table[_RIDGE, j]
    past_x = np.empty((_MEMORY + 1, k))
    past_moves = np.empty((_MEMORY + 1, n))
    for sweep in range(max_sweeps):
        place = sweep % (_MEMORY + 1)
        is_full = place == 0  # the other sweeps skip the zero coefficients
        worst = _sweep(values, rows, edges, weights, table, curvature, x, weighted_move, is_full)
        if is_full and worst <= 1.0:
            return sweep
        for j in range(k):
            past_x[place, j] = x[j]
        for i in range(n):
            past_moves[place, i] = weighted_move[i]
        if place == _MEMORY:
            _extrapolate(past_x, past_moves, weights, table, x, weighted_move)
    return max_sweeps


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _sweep(
    values: Array,
    rows: Array | None,
    edges: Array,
    weights: Array,
    table: Array,
    curvature: Array,
    x: Array,
    weighted_move: Array,
    zeros_too: bool,
) -> float:
    """Minimise over each coefficient in turn. Returns the largest ratio of a violation to what is allowed."""
    worst = 0.0
    for j in range(x.size):
        if x[j] == 0.0 and not zeros_too:
            continue
        column = values[edges[j] : edges[j + 1]]
        slope = table[_SLOPE, j] + table[_RIDGE, j] * (x[j] - table[_START, j])
        if rows is None:
            for e in range(column.size):
                slope += column[e] * weighted_move[e]
        else:
            stored_rows = rows[edges[j] : edges[j + 1]]
            for e in range(column.size):
                slope += column[e] * weighted_move[stored_rows[e]]
        second = curvature[j] if curvature[j] > 0 else 1.0
        unpenalised = second * x[j] - slope
        thresholded = max(unpenalised - table[_UP, j], 0.0) + min(unpenalised + table[_DOWN, j], 0.0)
        new = min(max(thresholded / second, table[_LOW, j]), table[_HIGH, j])
        move = new - x[j]
        x[j] = new
        if move == 0.0:
            continue
        worst = max(worst, abs(move) * second / table[_ALLOWED, j])
        if rows is None:
            for e in range(column.size):
                weighted_move[e] += move * column[e] * weights[e]
        else:
            for e in range(column.size):
                weighted_move[stored_rows[e]] += move * column[e] * weights[stored_rows[e]]
    return worst


@compiled(fastmath={"reassoc", "contract"})
def _value(weights: Array, table: Array, x: Array, weighted_move: Array) -> float:
    """The subproblem's objective at ``x``, less that at the start."""
    total = 0.0
    for i in range(weighted_move.size):
        if weights[i] > 0:
            total += 0.5 * weighted_move[i] ** 2 / weights[i]
    for j in range(x.size):
        move = x[j] - table[_START, j]
        total += move * (table[_SLOPE, j] + 0.5 * table[_RIDGE, j] * move)
        if x[j] < table[_LOW, j] or x[j] > table[_HIGH, j]:
            return np.inf
        if x[j] * table[_START, j] > 0.0:  # as a change, so that a small gain is not lost in rounding
            total += move * (table[_UP, j] if x[j] > 0 else -table[_DOWN, j])
        else:
            total += _kink(table, j, x[j]) - _kink(table, j, table[_START, j])
    return total


@compiled()
def _kink(table: Array, j: int, value: float) -> float:
    """The l1 term of column ``j`` at this value."""
    return 0.0 if value == 0.0 else value * (table[_UP, j] if value > 0 else -table[_DOWN, j])


@compiled(fastmath={"reassoc", "contract"})
def _anderson_weights(past: Array) -> Array:
    """Weights, up to a factor, of the shortest affine combination of the last moves; NaN if a move is zero."""
    gram = np.empty((_MEMORY, _MEMORY))
    for a in range(_MEMORY):
        for b in range(a + 1):
            total = 0.0
            for j in range(past.shape[1]):
                total += (past[a + 1, j] - past[a, j]) * (past[b + 1, j] - past[b, j])
            gram[a, b] = gram[b, a] = total
        gram[a, a] *= 1 + 1e-12  # so that parallel moves leave it positive definite
    return np.asarray(solve_positive_definite(gram, np.ones(_MEMORY)))


@compiled(fastmath={"reassoc", "contract"})
def _mixed(past: Array, shares: Array) -> Array:
    """The weighted mean of the past iterates, as a change of the last, so that what has not moved stays exact."""
    mixed = past[_MEMORY].copy()
    total = shares.sum()
    for a in range(_MEMORY - 1):
        share = shares[a] / total
        for j in range(mixed.size):
            mixed[j] += share * (past[a + 1, j] - past[_MEMORY, j])
    return mixed


@compiled()
def _extrapolate(
    past_x: Array, past_moves: Array, weights: Array, table: Array, x: Array, weighted_move: Array
) -> None:
    """Anderson's step: move to a weighted mean of the last iterates, if that lowers the objective."""
    shares = _anderson_weights(past_x)
    new_x = _mixed(past_x, shares)
    new_move = _mixed(past_moves, shares)
    if _value(weights, table, new_x, new_move) < _value(weights, table, x, weighted_move):
        for j in range(x.size):
            x[j] = new_x[j]
        for i in range(weighted_move.size):
            weighted_move[i] = new_move[i]
