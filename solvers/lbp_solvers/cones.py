"""The hybrid route's subproblem: a quadratic model of the loss, an l1 term, and a cone program."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lbp_solvers.active_set import solve_l1_quadratic
from lbp_solvers.arrays import Array
from lbp_solvers.linear import inverse_root

_RIGID = 1e7  # stiffness of an active constraint, against unit curvature of the loss


@dataclass
class ConeProgram:
    """``min linear'x + x' quadratic x / 2`` subject to ``bound - matrix x`` in a product of cones.

    The rows hold ``zero`` equalities, ``nonneg`` inequalities, second-order cones of the sizes in ``soc``,
    then the Clarabel cones in ``other``. The first ``n_coef`` entries of ``x`` are the design's coefficients.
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


class Restriction:
    """A cone program on a working set, rescaled so that no result depends on the user's units.

    ``scale`` is the unit of each coefficient and ``unit`` that of the objective.
    """

    def __init__(self, program: ConeProgram, index: Array, scale: Array, unit: float) -> None:
        self.program, self.k, self.unit = program, index.size, unit
        self.columns = np.concatenate([index, np.arange(program.n_coef, program.linear.size)])
        entries = program.matrix[:, self.columns].tocoo()
        row, column, n_rows = entries.row, entries.col, program.bound.size
        self.scale = _spread_scale(row, column, np.abs(entries.data), scale, (n_rows, self.columns.size))
        values = entries.data * self.scale[column]
        lengths = np.sqrt(np.bincount(row, values**2, n_rows))

        # A linear row that no column of the working set enters would leave the cone without an interior.
        linear_rows = np.arange(n_rows) < program.zero + program.nonneg
        unmet = np.where(np.arange(n_rows) < program.zero, program.bound != 0, program.bound < 0)
        self.rows = np.flatnonzero(~linear_rows | (lengths > 0) | unmet)
        self.zero = int(self.rows.searchsorted(program.zero))
        self.n_linear = int(linear_rows[self.rows].sum())
        start = program.zero + program.nonneg
        for size in program.soc:
            lengths[start : start + size] = lengths[start : start + size].max()
            start += size
        lengths[start:] = 1.0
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


def _spread_scale(row: Array, column: Array, size: Array, scale: Array, shape: tuple[int, int]) -> Array:
    """Give each auxiliary variable the scale of the variables that it shares rows with."""
    scale = np.concatenate([scale, np.zeros(shape[1] - scale.size)])
    while not scale.all():
        known = np.sqrt(np.bincount(row, (size * scale[column]) ** 2, shape[0]))
        new = (scale[column] == 0) & (known[row] > 0)
        if not new.any():
            scale[scale == 0] = np.median(scale[scale > 0]) if scale.any() else 1.0
            break
        count = np.bincount(column[new], minlength=shape[1])
        logs = np.bincount(column[new], np.log(known[row[new]] / size[new]), shape[1])
        scale[count > 0] = np.exp(logs[count > 0] / count[count > 0])
    return scale


class ConeStep:
    """``min gradient'd + d' gram d / 2 + l1(start + d)`` plus a restricted cone program, solved by Clarabel."""

    def __init__(self, cone: Restriction, gram: Array, gradient: Array, start: Array, up: Array, down: Array) -> None:
        self.cone, scale = cone, cone.scale[: cone.k]
        self.gram = gram * scale * scale[:, None] / cone.unit
        self.gradient, self.up, self.down = (v * scale / cone.unit for v in (gradient, up, down))
        self.origin = np.concatenate([start / scale, np.zeros(cone.columns.size - cone.k)])
        result = self._solve(self.gradient)
        self.status = str(result.status)
        self.solved = self.status in ("Solved", "AlmostSolved")
        self.x = self.origin + np.array(result.x)[: self.origin.size]
        self.slack, self.dual = (np.array(v)[: cone.rows.size] for v in (result.s, result.z))

    def _solve(self, gradient: Array) -> Any:
        cone, kinked = self.cone, np.flatnonzero(self.up + self.down)
        n_rows, n_x = cone.matrix.shape
        width, n_kinks = n_x + kinked.size, kinked.size
        upper = np.triu_indices(cone.k)
        half = cone.quadratic.row <= cone.quadratic.col
        quadratic = _assemble(
            (width, width),
            (*upper, self.gram[upper]),
            (cone.quadratic.row[half], cone.quadratic.col[half], cone.quadratic.data[half]),
        )
        # With t >= c and t >= -c, the l1 term is linear: up t + (down - up) (t - c) / 2.
        linear = np.concatenate([cone.linear + cone.quadratic @ self.origin, (self.up + self.down)[kinked] / 2])
        linear[: cone.k] += gradient + (self.up - self.down) / 2
        extra, ones = np.arange(n_kinks), np.ones(n_kinks)
        matrix = _assemble(
            (n_rows + 2 * n_kinks, width),
            (cone.matrix.row, cone.matrix.col, cone.matrix.data),
            (n_rows + extra, kinked, ones),
            (n_rows + n_kinks + extra, kinked, -ones),
            (n_rows + np.arange(2 * n_kinks), n_x + np.tile(extra, 2), -np.tile(ones, 2)),
        )
        bound = np.concatenate([cone.bound - cone.matrix @ self.origin, -self.origin[kinked], self.origin[kinked]])
        cones = [
            clarabel.ZeroConeT(cone.zero),
            clarabel.NonnegativeConeT(cone.n_linear - cone.zero),
            *map(clarabel.SecondOrderConeT, cone.program.soc),
            *cone.program.other,
            clarabel.NonnegativeConeT(2 * n_kinks),
        ]
        for tol, regularisation in ((1e-11, 1e-12), (1e-10, 1e-10), (1e-8, 1e-8)):
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_threads = False, 1
            settings.static_regularization_constant = regularisation
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
            settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
            result = clarabel.DefaultSolver(quadratic, linear, matrix, bound, cones, settings).solve()
            if str(result.status) not in ("InsufficientProgress", "NumericalError", "MaxIterations"):
                break
        return result

    def coef(self) -> Array:
        return np.asarray((self.x * self.cone.scale)[: self.cone.k])

    def primal_dual(self) -> tuple[Array, Array]:
        """The cone program's whole ``x`` and its dual, in the program's own units."""
        cone = self.cone
        x, dual = np.zeros(cone.program.linear.size), np.zeros(cone.program.bound.size)
        x[cone.columns], dual[cone.rows] = self.x * cone.scale, self.dual * cone.unit / cone.lengths
        return x, dual

    @cached_property
    def _bend(self) -> Array:
        """Curvature that the cone program adds at the solution, from its linearised complementarity.

        A row resists a move by its dual over its slack: an active one is rigid, an idle one is not felt.
        A second-order cone is two such rows in its Jordan frame, and a third stiffness across them.
        """
        cone, slack, dual = self.cone, self.slack, self.dual
        matrix, start = cone.matrix.tocsr(), cone.n_linear
        stiffness = _ratio(dual[:start], slack[:start])
        stiffness[: cone.zero] = _RIGID
        blocks = [sparse.diags_array(stiffness)] if start else []
        for size in cone.program.soc:
            s, z = slack[start : start + size], dual[start : start + size]
            axis = s[1:] / max(s[0], 1e-300) - z[1:] / max(z[0], 1e-300)
            axis /= max(np.linalg.norm(axis), 1e-300)
            block = np.zeros((size, size))
            block[1:, 1:] = _ratio(z[0], s[0]) * (np.eye(size - 1) - np.outer(axis, axis))
            for edge in (np.append(1.0, axis), np.append(1.0, -axis)):
                block += _ratio(edge @ z, edge @ s) * np.outer(edge, edge) / 2
            blocks.append(sparse.coo_array(block))
            start += size
        whole = cone.quadratic.tocsc()
        if start:
            whole = (whole + matrix[:start].T @ sparse.block_diag(blocks) @ matrix[:start]).tocsc()
        k = cone.k
        bend = whole[:k, :k].toarray()
        if whole.shape[0] > k:
            inner, across = whole[k:, k:], whole[k:, :k].toarray()
            inner = inner + sparse.diags_array(1e-14 * inner.diagonal() + 1e-14)
            bend -= across.T @ splu(inner.tocsc()).solve(across)
        return np.asarray(bend + bend.T) / 2

    def polish(self) -> None:
        """Turn the interior point's near-zeros into exact zeros, by the optimality conditions."""
        cone, k = self.cone, self.cone.k
        matrix = self.gram + self._bend
        if self.up.any() or self.down.any():
            slope = (cone.linear + cone.quadratic @ self.x + cone.matrix.T @ self.dual)[:k]
            slope += self.gradient + self.gram @ (self.x - self.origin)[:k]
            stiff = matrix + np.diag(1e-14 * matrix.diagonal())
            polished = solve_l1_quadratic(stiff, slope, self.x[:k], self.up, self.down)
            move = np.concatenate([polished - self.x[:k], np.zeros(self.x.size - k)])
            if move[:k] @ matrix @ move[:k] <= 1e-8 and not self._breaks_a_cone(move):
                self.x = self.x + move
        support = np.flatnonzero(self.x[:k])
        freedom = (inverse_root(matrix[np.ix_(support, support)]) ** 2).sum(axis=1)
        self.x[support[(freedom < 1e-3) & (np.abs(self.x[support]) < 1e-7)]] = 0.0

    def _breaks_a_cone(self, move: Array) -> bool:
        """The exotic cones have no stiffness in the polish, so it must not move their rows much."""
        start = self.cone.n_linear + sum(self.cone.program.soc)
        return bool(self.cone.program.other) and np.abs((self.cone.matrix @ move)[start:]).max() > 1e-7

    def inverse_root(self, support: Array) -> Array:
        """As `Solution.inverse_root`. Exponential, power and semidefinite cones are probed by re-solving."""
        square = np.ix_(support, support)
        if self.cone.program.other:
            whiten = inverse_root(self.gram[square])
            pushes = 1e-3 * (self.gram[:, support] @ whiten).T  # as a change of the response would push
            moves = [np.subtract(self._solve(self.gradient - p).x, self._solve(self.gradient + p).x) for p in pushes]
            response = pushes @ np.array(moves)[:, : self.cone.k].T / 2e-6
            values, vectors = np.linalg.eigh((response + response.T) / 2)
            root = whiten @ vectors * np.sqrt(values.clip(0, 1))
        else:
            root = inverse_root((self.gram + self._bend)[square])
        return np.asarray(root * self.cone.scale[support, None] / np.sqrt(self.cone.unit))


def _ratio(dual: Any, slack: Any) -> Any:
    return np.clip(np.maximum(dual, 0.0) / np.maximum(slack, 1e-100), 0.0, _RIGID)


def _assemble(shape: tuple[int, int], *triplets: tuple[Array, Array, Array]) -> Any:
    row, column, value = map(np.concatenate, zip(*triplets, strict=True))
    return sparse.csc_matrix((value, (row, column)), shape=shape)
