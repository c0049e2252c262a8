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

_MEMORY = 5  # sweeps between extrapolations, as in Bertrand and Massias (2021)
_FEWEST_SWEEPS = 15  # a factorisation that costs less than this is the better tool
# Sweeps run at memory's speed, and Gram matrices at the processor's. In units of a dense sweep's entry:
_SPARSE_ENTRY = 3.0
_GRAM_PRODUCT = 0.04
_FACTOR_PRODUCT = 0.3


class Descent(NamedTuple):
    coef: Array
    converged: bool


def affordable_sweeps(block: Block) -> int:
    """How many sweeps cost as much as a Gram matrix and its factor; none if that is too few to be of use."""
    k = block.norms.size
    if isinstance(block, SparseBlock):
        sweep = _SPARSE_ENTRY * (block.transposed.nnz + k)
        gram = 0.0
    elif isinstance(block, DenseBlock):
        sweep = block.transposed.size
        gram = _GRAM_PRODUCT * block.transposed.size * k
    else:
        return 0
    sweeps = int((gram + _FACTOR_PRODUCT * k**3) / max(sweep, 1))
    return sweeps if sweeps >= _FEWEST_SWEEPS else 0


def descend(
    block: Block, weights: Array, slope: Array, start: Array, penalty: Penalty, allowed: Array, most: int
) -> Descent:
    """As `solve_l1_quadratic`, for the Gram matrix of the block under these row weights, and the penalty's ridge.

    It has converged once a sweep finds no column's optimality condition off by more than ``allowed``.
    """
    coef = start.copy()
    table = penalty.table
    box = np.repeat([[-np.inf], [np.inf]], coef.size, axis=1) if penalty.box is None else penalty.box
    terms = np.array([slope, start, table[UP], table[DOWN], table[RIDGE], box[0], box[1], allowed])
    if isinstance(block, SparseBlock):
        matrix = block.transposed
        stored = matrix.data, matrix.indices.view(f"u{matrix.indices.itemsize}"), matrix.indptr.astype(np.int64)
    elif isinstance(block, DenseBlock):
        stored = block.transposed.ravel(), None, np.arange(coef.size + 1) * weights.size
    return Descent(coef, _descend(*stored, weights, terms, coef, most))


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _descend(
    values: Array, rows: Array | None, edges: Array, weights: Array, terms: Array, x: Array, most: int
) -> bool:
    k = x.size
    n = weights.size
    pushed, curvature = np.zeros(n), np.zeros(k)  # the first is the weights times the predictor's change
    for j in range(k):
        column = values[edges[j] : edges[j + 1]]
        total = 0.0
        for e in range(column.size):
            total += column[e] ** 2 * (weights[e] if rows is None else weights[rows[edges[j] + e]])
        curvature[j] = total + terms[4, j]
    past_x = np.empty((_MEMORY + 1, k))
    past_pushed = np.empty((_MEMORY + 1, n))
    for sweep in range(most):
        place = sweep % (_MEMORY + 1)
        if _sweep(values, rows, edges, weights, terms, curvature, x, pushed, place == 0) <= 1.0 and place == 0:
            return True
        for j in range(k):
            past_x[place, j] = x[j]
        for i in range(n):
            past_pushed[place, i] = pushed[i]
        if place == _MEMORY:
            _extrapolate(past_x, past_pushed, weights, terms, x, pushed)
    return False


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _sweep(
    values: Array,
    rows: Array | None,
    edges: Array,
    weights: Array,
    terms: Array,
    curvature: Array,
    x: Array,
    pushed: Array,
    zeros_too: bool,
) -> float:
    """Minimise over each coefficient in turn, and give the largest violation over what is allowed."""
    worst = 0.0
    for j in range(x.size):
        if x[j] == 0.0 and not zeros_too:
            continue
        column = values[edges[j] : edges[j + 1]]
        slope = terms[0, j] + terms[4, j] * (x[j] - terms[1, j])
        if rows is None:
            for e in range(column.size):
                slope += column[e] * pushed[e]
        else:
            own = rows[edges[j] : edges[j + 1]]
            for e in range(column.size):
                slope += column[e] * pushed[own[e]]
        bend = curvature[j] if curvature[j] > 0 else 1.0
        pull = bend * x[j] - slope
        new = min(max((max(pull - terms[2, j], 0.0) + min(pull + terms[3, j], 0.0)) / bend, terms[5, j]), terms[6, j])
        move = new - x[j]
        x[j] = new
        if move == 0.0:
            continue
        worst = max(worst, abs(move) * bend / terms[7, j])
        if rows is None:
            for e in range(column.size):
                pushed[e] += move * column[e] * weights[e]
        else:
            for e in range(column.size):
                pushed[own[e]] += move * column[e] * weights[own[e]]
    return worst


@compiled(fastmath={"reassoc", "contract"})
def _value(weights: Array, terms: Array, x: Array, pushed: Array) -> float:
    total = 0.0
    for i in range(pushed.size):
        if weights[i] > 0:
            total += 0.5 * pushed[i] ** 2 / weights[i]
    for j in range(x.size):
        move = x[j] - terms[1, j]
        total += move * (terms[0, j] + 0.5 * terms[4, j] * move)
        if x[j] < terms[5, j] or x[j] > terms[6, j]:
            return np.inf
        if x[j] * terms[1, j] > 0.0:  # as a change, so that a small gain is not lost in rounding
            total += move * (terms[2, j] if x[j] > 0 else -terms[3, j])
        else:
            total += _kink(terms, j, x[j]) - _kink(terms, j, terms[1, j])
    return total


@compiled()
def _kink(terms: Array, j: int, value: float) -> float:
    return 0.0 if value == 0.0 else value * (terms[2, j] if value > 0 else -terms[3, j])


@compiled(fastmath={"reassoc", "contract"})
def _shares(past: Array) -> Array:
    """The mixture of the last moves that is shortest, by Gaussian elimination."""
    system = np.ones((_MEMORY, _MEMORY + 1))
    for a in range(_MEMORY):
        for b in range(a + 1):
            total = 0.0
            for j in range(past.shape[1]):
                total += (past[a + 1, j] - past[a, j]) * (past[b + 1, j] - past[b, j])
            system[a, b] = system[b, a] = total * (1 + 1e-12 * (a == b))
    for a in range(_MEMORY):
        for b in range(_MEMORY):
            factor = 0.0 if a == b else system[b, a] / system[a, a]
            for c in range(_MEMORY + 1):
                system[b, c] -= factor * system[a, c]
    shares = np.empty(_MEMORY)
    for a in range(_MEMORY):
        shares[a] = system[a, _MEMORY] / system[a, a]
    return shares


@compiled(fastmath={"reassoc", "contract"})
def _mixed(past: Array, shares: Array) -> Array:
    """As a change of the last, so that what has not moved stays exactly where it is."""
    mixed = past[_MEMORY].copy()
    total = shares.sum()
    for a in range(_MEMORY - 1):
        share = shares[a] / total
        for j in range(mixed.size):
            mixed[j] += share * (past[a + 1, j] - past[_MEMORY, j])
    return mixed


@compiled()
def _extrapolate(past_x: Array, past_pushed: Array, weights: Array, terms: Array, x: Array, pushed: Array) -> None:
    """Move to the mixture of the last iterates, if that is better."""
    shares = _shares(past_x)
    new_x = _mixed(past_x, shares)
    new_pushed = _mixed(past_pushed, shares)
    if _value(weights, terms, new_x, new_pushed) < _value(weights, terms, x, pushed):
        for j in range(x.size):
            x[j] = new_x[j]
        for i in range(pushed.size):
            pushed[i] = new_pushed[i]
