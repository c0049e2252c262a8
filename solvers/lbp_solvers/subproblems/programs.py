"""A cone program, and its restriction to a working set."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array

STEEPEST = 10.0  # no unit of a variable costs more than so many units of the objective


@dataclass
class ConeProgram:
    """``min linear'x + x' quadratic x / 2`` subject to ``bound - matrix x`` in a product of cones.

    The rows hold ``zero`` equalities, ``nonneg`` inequalities, second-order cones of the sizes in ``soc``,
    then the Clarabel cones in ``other``. The first ``n_coef`` entries of ``x`` are the design's coefficients.
    ``matrix`` is in coordinate form.
    """

    quadratic: Any
    linear: Array
    matrix: Any
    bound: Array
    zero: int
    nonneg: int
    soc: list[int]
    other: list[Any]
    n_coef: int

    def slope(self, x: Array, dual: Array) -> Array:
        """The subgradient, with respect to the coefficients, that ``dual`` certifies at ``x``."""
        return np.asarray(self.linear + self.quadratic @ x + self.matrix.T @ dual)[: self.n_coef]

    def needed(self) -> Array:
        """The coefficients in linear rows that fail when all variables are zero."""
        number = np.arange(self.bound.size)
        unmet = np.where(number < self.zero, self.bound != 0, (self.bound < 0) & (number < self.zero + self.nonneg))
        return np.unique(self.matrix.col[unmet[self.matrix.row] & (self.matrix.col < self.n_coef)])


class Restriction:
    """A cone program on a working set, rescaled so that no result depends on the user's units.

    ``scale`` is the unit of each coefficient and ``unit`` that of the objective.
    """

    def __init__(self, program: ConeProgram, index: Array, scale: Array, unit: float) -> None:
        self.program = program
        self.k = index.size
        self.unit = unit
        self.columns = np.concatenate([index, np.arange(program.n_coef, program.linear.size)])
        position = np.full(program.linear.size, -1)
        position[self.columns] = np.arange(self.columns.size)
        entries = program.matrix
        n_rows = program.bound.size
        kept = (position[entries.col] >= 0) & (program.bound[entries.row] < np.inf)
        row = entries.row[kept]
        column = position[entries.col[kept]]
        values = entries.data[kept]
        # A second-order cone's rows share one unit, so they count as its first row.
        leader = np.arange(n_rows)
        heads = program.zero + program.nonneg + np.cumsum([0, *program.soc])
        leader[heads[0] : heads[-1]] = np.repeat(heads[:-1], program.soc)
        scale = np.concatenate([scale, np.zeros(self.columns.size - self.k)])
        self.scale = _spread_scale(leader[row], column, np.abs(values), scale, program.bound)
        self._cap_scale(row, column, np.abs(values), leader)
        values = values * self.scale[column]
        lengths = np.sqrt(np.bincount(row, values**2, n_rows))

        # A linear row that no column of the working set enters would leave the cone without an interior.
        linear_rows = np.arange(n_rows) < program.zero + program.nonneg
        unmet = np.where(np.arange(n_rows) < program.zero, program.bound != 0, program.bound < 0)
        self.rows = np.flatnonzero(~linear_rows | (lengths > 0) | unmet)
        self.zero = int(self.rows.searchsorted(program.zero))
        self.n_linear = int(linear_rows[self.rows].sum())
        np.maximum.at(lengths, leader, lengths.copy())
        lengths = np.where(linear_rows & (lengths == 0), np.abs(program.bound), lengths[leader])
        lengths[heads[-1] :] = lengths[heads[-1] :].max(initial=0.0)
        lengths[lengths == 0] = 1.0
        self.lengths = lengths[self.rows]
        shape = (self.rows.size, self.columns.size)
        self.matrix = sparse.coo_array((values / lengths[row], (self.rows.searchsorted(row), column)), shape)
        self.bound = program.bound[self.rows] / self.lengths
        self.linear = program.linear[self.columns] * self.scale / unit
        self.quadratic = sparse.coo_array((self.columns.size,) * 2)
        if program.quadratic.nnz:
            scaling = sparse.diags_array(self.scale)
            self.quadratic = (scaling @ program.quadratic[:, self.columns][self.columns] @ scaling / unit).tocoo()
        self.by_rows = self.matrix.tocsr()
        edges = (self.n_linear + np.cumsum([0, *program.soc])).tolist()
        self.second_order = list(map(slice, edges, edges[1:]))
        self.n_plain: int = edges[-1]
        """The rows before the exponential, power and semidefinite cones."""

    def _cap_scale(self, row: Array, column: Array, size: Array, leader: Array) -> None:
        """Shrink the units of costly auxiliary variables, and of the coefficients in their cones.

        A heavily weighted norm keeps its entries far smaller than the loss would, so it must set their unit.
        """
        cost = np.abs(self.program.linear[self.columns])
        costly = (cost * self.scale > STEEPEST * self.unit) & (np.arange(cost.size) >= self.k)
        if costly.any():
            self.scale[costly] = STEEPEST * self.unit / cost[costly]
            row_scale = np.full(leader.size, np.inf)
            of_costly = costly[column]
            row_scale[leader[row[of_costly]]] = (size * self.scale[column])[of_costly]
            alone = (np.bincount(row, column < self.k)[row] == 1) & (column < self.k) & (self.program.bound[row] == 0)
            np.minimum.at(self.scale, column[alone], (row_scale[leader[row]] / size)[alone])

    def coef(self, x: Array) -> Array:
        """The coefficients in ``x``, in the program's own units."""
        return np.asarray((x * self.scale)[: self.k])

    def on_coefficients(self) -> Array:
        """The linear rows that coefficients enter and nothing else."""
        auxiliary = np.bincount(self.matrix.row, self.matrix.col >= self.k, self.bound.size)
        return np.flatnonzero(((auxiliary == 0) & (np.diff(self.by_rows.indptr) > 0))[: self.n_linear])

    def distance(self, coef: Array) -> float:
        """A lower bound on how far ``coef`` must move to meet the rows of `on_coefficients`."""
        x = np.zeros(self.scale.size)
        x[: self.k] = coef / self.scale[: self.k]
        rows = self.on_coefficients()
        excess = (self.by_rows @ x - self.bound)[rows]
        return float(np.where(rows < self.zero, np.abs(excess), excess).max(initial=0.0))


def _spread_scale(row: Array, column: Array, size: Array, scale: Array, bound: Array) -> Array:
    """Fill in each scale of zero, from the variables that share a row with that one, or else from the bounds."""
    while not scale.all():
        known = np.sqrt(np.bincount(row, (size * scale[column]) ** 2, bound.size))
        if not known[row[scale[column] == 0]].any():
            known = np.abs(bound)
        new = (scale[column] == 0) & (known[row] > 0)
        if not new.any():
            scale[scale == 0] = np.median(scale[scale > 0]) if scale.any() else 1.0
            break
        count = np.bincount(column[new], minlength=scale.size)
        logs = np.bincount(column[new], np.log(known[row[new]] / size[new]), scale.size)
        scale[count > 0] = np.exp(logs[count > 0] / count[count > 0])
    return scale
