"""The hybrid route's subproblem: a quadratic model of the loss, an l1 term, and a cone program."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.panics import panic_as
from lbp_solvers.subproblems.active_set import solve_l1_quadratic
from lbp_solvers.subproblems.programs import Restriction

_RIGID = 1e7  # stiffness of an active constraint, against unit curvature of the loss
_NEGLIGIBLE = 1e-7  # a coefficient that an interior point may have left in place of zero, in the same units
_NEGLIGIBLE_GROUP = 1e-5  # the same for all of a cone's coefficients together, which chance does not make small
_HELD = 1e-3  # a coefficient whose diagonal entry of the inverse Hessian is smaller is held by a cone
_FLATTEST = 1e-9  # curvature that the duality gap assumes at least, so that a dual's rounding does not count
_CENTRED_STEP = 0.9  # short steps stay near the central path, which places a point on a round cone 100 times better
_ATTEMPTS = ((1e-11, 1e-12), (1e-10, 1e-10), (1e-8, 1e-8))  # Clarabel's tolerance and regularisation, best first


def run_clarabel(quadratic: Any, linear: Array, matrix: Any, bound: Array, cones: list[Any]) -> Any:
    """Clarabel's result at the tightest tolerance at which it makes progress."""
    for tol, regularisation in _ATTEMPTS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        if any(isinstance(cone, clarabel.SecondOrderConeT) for cone in cones):
            settings.max_step_fraction = _CENTRED_STEP
        settings.static_regularization_constant = regularisation
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
        result: Any = SimpleNamespace(status="NumericalError", x=0 * linear, s=0 * bound, z=0 * bound)
        with suppress(ArithmeticError), panic_as(ArithmeticError):
            result = clarabel.DefaultSolver(quadratic, linear, matrix, bound, cones, settings).solve()
        if str(result.status) not in ("InsufficientProgress", "NumericalError", "MaxIterations"):
            break
    return result


class ConeSubproblem:
    """``min gradient'd + d' gram d / 2 + l1(start + d)`` plus a restricted cone program, solved by Clarabel."""

    def __init__(self, cone: Restriction, gram: Array, gradient: Array, start: Array, up: Array, down: Array) -> None:
        self.cone = cone
        scale = cone.scale[: cone.k]
        self.gram = self._scaled(gram)
        self.gradient, self.up, self.down = (v * scale / cone.unit for v in (gradient, up, down))
        self.origin = np.concatenate([start / scale, np.zeros(cone.columns.size - cone.k)])
        self.kinked = kinked = np.flatnonzero(self.up + self.down)
        # With t >= c and t >= -c, the l1 term is linear. Clarabel finds the change of c and of t.
        before = self.origin[kinked]
        slack = np.concatenate(
            [cone.bound - cone.matrix @ self.origin, np.abs(before) - before, np.abs(before) + before]
        )
        # An inequality with much slack is shrunk to a slack of one, or its size would set Clarabel's tolerances.
        self._shrink = 1 / np.maximum(slack, 1.0)
        self._shrink[: cone.zero] = self._shrink[cone.n_linear : cone.rows.size] = 1.0
        self._bound = slack * self._shrink
        result = self._solve(self.gradient)
        self.status = str(result.status)
        self.solved = self.status in ("Solved", "AlmostSolved")
        self.x = self.origin + np.array(result.x)[: self.origin.size]
        self.slack = (result.s / self._shrink)[: cone.rows.size]
        self.dual = (result.z * self._shrink)[: cone.rows.size]

    def _scaled(self, gram: Array) -> Array:
        scale = self.cone.scale[: self.cone.k]
        return np.asarray(gram * scale * scale[:, None] / self.cone.unit)

    def _solve(self, gradient: Array, zeros: Array | None = None) -> Any:
        """Clarabel's result for the step, with the coefficients at ``zeros`` held at zero."""
        cone = self.cone
        kinked = self.kinked
        bound = self._bound
        n_rows, n_x = cone.matrix.shape
        width = n_x + kinked.size
        n_kinks = kinked.size
        upper = np.triu_indices(cone.k)
        half = cone.quadratic.row <= cone.quadratic.col
        quadratic = _assemble(
            (width, width),
            (*upper, self.gram[upper]),
            (cone.quadratic.row[half], cone.quadratic.col[half], cone.quadratic.data[half]),
        )
        # The l1 term is up t + (down - up) (t - c) / 2.
        linear = np.concatenate([cone.linear + cone.quadratic @ self.origin, (self.up + self.down)[kinked] / 2])
        linear[: cone.k] += gradient + (self.up - self.down) / 2
        extra = np.arange(n_kinks)
        ones = np.ones(n_kinks)
        matrix = _assemble(
            (n_rows + 2 * n_kinks, width),
            (cone.matrix.row, cone.matrix.col, cone.matrix.data),
            (n_rows + extra, kinked, ones),
            (n_rows + n_kinks + extra, kinked, -ones),
            (n_rows + np.arange(2 * n_kinks), n_x + np.tile(extra, 2), -np.tile(ones, 2)),
        )
        matrix.data *= self._shrink[matrix.indices]
        cones = [
            clarabel.ZeroConeT(cone.zero),
            clarabel.NonnegativeConeT(cone.n_linear - cone.zero),
            *map(clarabel.SecondOrderConeT, cone.program.soc),
            *cone.program.other,
            clarabel.NonnegativeConeT(2 * n_kinks),
        ]
        if zeros is not None:
            pins = _assemble((zeros.size, width), (np.arange(zeros.size), zeros, np.ones(zeros.size)))
            matrix = sparse.vstack([matrix, pins], format="csc")
            bound = np.append(bound, -self.origin[zeros])
            cones.append(clarabel.ZeroConeT(zeros.size))
        return run_clarabel(quadratic, linear, matrix, bound, cones)

    def coef(self) -> Array:
        return self.cone.coef(self.x)

    def cone_cost(self) -> float:
        """The cone program's objective, in its own units."""
        return float((self.cone.linear + self.cone.quadratic @ self.x / 2) @ self.x * self.cone.unit)

    def _rescaled(self, slope: Array) -> Array:
        return np.asarray(slope * self.cone.scale[: self.cone.k] / self.cone.unit)

    def _model_slope(self) -> Array:
        return np.asarray(self.gradient + self.gram @ (self.x - self.origin)[: self.cone.k])

    def _cone_slope(self, x: Array) -> Array:
        return np.asarray(self.cone.linear + self.cone.quadratic @ x + self.cone.matrix.T @ self.dual)

    def model_error(self, slope: Array) -> float:
        """How far the model's gradient after the step is from the true one, ``slope``."""
        return float(np.abs(self._rescaled(slope) - self._model_slope()).max())

    def gap(self, x: Array, slope: Array) -> float:
        """The duality gap at a feasible ``x``, where the smooth part's gradient is ``slope``, in the program's units.

        It is the complementarity, plus what a Newton step on the Lagrangian would gain.
        """
        cone = self.cone
        coef = x[: self.cone.k]
        slope = self._rescaled(slope) + self._cone_slope(x)[: cone.k]
        gram = self.gram + _FLATTEST * np.eye(cone.k)
        best = solve_l1_quadratic(gram, slope, coef, self.up, self.down)
        move = best - coef
        kinks = (self.up + self.down) @ (np.abs(best) - np.abs(coef)) / 2 + (self.up - self.down) @ move / 2
        gain = -(slope + gram @ move / 2) @ move - kinks
        return float(max(gain + self.dual @ (cone.bound - cone.by_rows @ x), 0.0) * cone.unit)

    def primal_dual(self) -> tuple[Array, Array]:
        """The cone program's whole ``x`` and its dual, in the program's own units."""
        cone = self.cone
        x = np.zeros(cone.program.linear.size)
        dual = np.zeros(cone.program.bound.size)
        x[cone.columns] = self.x * cone.scale
        dual[cone.rows] = self.dual * cone.unit / cone.lengths
        return x, dual

    @cached_property
    def _cone_curvature(self) -> Array:
        """The curvature that the cone program adds at the solution, from its linearised complementarity.

        A linear row's curvature is its dual over its slack: huge if the row is active, and next to zero if not. A
        second-order cone is two such rows in its Jordan frame, and a third curvature across them.
        """
        cone = self.cone
        slack = self.slack
        dual = self.dual
        matrix = cone.by_rows
        start = cone.n_linear
        direct = cone.on_coefficients()
        stiffness = _ratio(dual[:start], slack[:start])
        stiffness[: cone.zero] = _RIGID
        stiffness[direct] = 0.0
        blocks = [sparse.diags_array(stiffness)] if start else []
        for size in cone.program.soc:
            s = slack[start : start + size]
            z = dual[start : start + size]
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
        curvature = whole[:k, :k].toarray()
        if whole.shape[0] > k:
            inner = whole[k:, k:]
            across = whole[k:, :k].toarray()
            inner = inner + sparse.diags_array(1e-14 * inner.diagonal() + 1e-14)
            curvature -= across.T @ splu(inner.tocsc()).solve(across)
        return np.asarray(curvature + curvature.T) / 2 + self._row_curvature(direct)

    def _row_curvature(self, rows: Array) -> Array:
        """The curvature of these linear rows, in which only coefficients enter.

        Two active rows that are nearly parallel also fix the direction between them. So the cap applies to the
        eigenvalues of the sum, and not to each row.
        """
        stiffness = _ratio(self.dual[rows], self.slack[rows], _RIGID**2)
        stiffness[rows < self.cone.zero] = _RIGID**2
        normals = self.cone.by_rows[rows][:, : self.cone.k].toarray()
        curvature = np.zeros((self.cone.k,) * 2)
        used = np.flatnonzero(normals.any(axis=0))
        if used.size:
            _, sizes, axes = np.linalg.svd(np.sqrt(stiffness)[:, None] * normals[:, used], full_matrices=False)
            curvature[np.ix_(used, used)] = axes.T * np.minimum(sizes**2, _RIGID) @ axes
        return curvature

    def candidates(self) -> Iterator[Array]:
        """Points to try in place of Clarabel's, whose near-zeros are not exact. The most altered comes first."""
        for x in (self._snapped(self._polished()), self._snapped(self.x)):
            if self._keeps_other_cones(x):
                yield x
            if (zeros := np.flatnonzero(x[: self.cone.k] == 0)).size:
                result = self._solve(self.gradient, zeros)  # the others make up for the zeros
                if "Solved" in str(result.status):
                    x = self.origin + np.array(result.x)[: x.size]
                    x[zeros] = 0.0
                    yield x
        yield self.x

    def _polished(self) -> Array:
        """The exact solution of the l1 subproblem, with the cone program replaced by its quadratic model."""
        x = self.x.copy()
        k = self.cone.k
        if self.up.any() or self.down.any():
            matrix = self.gram + self._cone_curvature
            slope = self._model_slope() + self._cone_slope(x)[:k]
            stiff = matrix + np.diag(1e-14 * np.maximum(matrix.diagonal(), 1.0))
            x[:k] = solve_l1_quadratic(stiff, slope, x[:k], self.up, self.down)
        return x

    def _snapped(self, x: Array) -> Array:
        """``x`` without the negligible groups, and the negligible coefficients that something holds in place."""
        cone = self.cone
        x = x.copy()
        coef = x[: cone.k]
        rows = cone.by_rows
        in_live_group = np.zeros(cone.k, dtype=bool)
        for span in cone.second_order:
            members = rows.indices[rows.indptr[span.start] : rows.indptr[span.stop]]
            members = members[members < cone.k]
            if np.abs(coef[members]).max(initial=0.0) < _NEGLIGIBLE_GROUP and not cone.bound[span][1:].any():
                coef[members] = 0.0
            elif members.size == span.stop - span.start - 1:
                in_live_group[members] = True
        support = np.flatnonzero(coef)
        freedom = (inverse_root((self.gram + self._cone_curvature)[np.ix_(support, support)]) ** 2).sum(axis=1)
        held = (freedom < _HELD) | ((self.up + self.down)[support] > 0)
        size = np.abs(coef[support]) * np.where(in_live_group[support], 1e3, 1.0)
        coef[support[held & (size < _NEGLIGIBLE)]] = 0.0
        return x

    def _keeps_other_cones(self, x: Array) -> bool:
        """Whether ``x`` hardly moves the exponential, power and semidefinite cones, which the polish ignores."""
        moved = (self.cone.by_rows @ (x - self.x))[self.cone.n_plain :]
        return bool(np.abs(moved).max(initial=0.0) <= _NEGLIGIBLE)

    def inverse_root(self, support: Array, gram: Array | None = None) -> Array:
        """As `Solution.inverse_root`. Exponential, power and semidefinite cones are probed by re-solving.

        ``gram`` is a Hessian to use in place of the model's.
        """
        if gram is not None:
            other = copy(self)
            other.gram = self._scaled(gram)
            return other.inverse_root(support)
        square = np.ix_(support, support)
        if self.cone.program.other:
            whiten = inverse_root(self.gram[square])
            probes = 1e-3 * (self.gram[:, support] @ whiten).T  # as a change of the response would
            moves = [np.subtract(self._solve(self.gradient - p).x, self._solve(self.gradient + p).x) for p in probes]
            response = probes @ np.array(moves)[:, : self.cone.k].T / 2e-6
            values, vectors = np.linalg.eigh((response + response.T) / 2)
            root = whiten @ vectors * np.sqrt(values.clip(0, 1))
        else:
            root = inverse_root((self.gram + self._cone_curvature)[square])
        return np.asarray(root * self.cone.scale[support, None] / np.sqrt(self.cone.unit))


def _ratio(dual: Any, slack: Any, most: float = _RIGID) -> Any:
    """``dual / slack``, between zero and ``most``."""
    return np.clip(np.maximum(dual, 0.0) / np.maximum(slack, 1e-100), 0.0, most)


def _assemble(shape: tuple[int, int], *triplets: tuple[Array, Array, Array]) -> Any:
    """A sparse matrix from triplets of rows, columns and values."""
    row, column, value = map(np.concatenate, zip(*triplets, strict=True))
    return sparse.csc_matrix((value, (row, column)), shape=shape)
