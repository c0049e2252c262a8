"""The user's own ``loss(y, f)``, which returns a CVXPY expression with one entry a row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx import checks
from lbp_cvx.families.base import Family, Residuals, Response
from lbp_cvx.families.derivatives import is_smooth_by_row, require_derivatives
from lbp_cvx.families.smooth import NUMPY_ALONE, Smooth, implied_chance, resampled
from lbp_cvx.plugin.derivatives import bounded_powers, forward
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_cvx.plugin.parts import Unreadable
from lbp_solvers.arrays import Array, norm
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.explicit import Derivatives, ExplicitLoss
from lbp_solvers.losses.rowwise import RowPoint

_STEP = 0.25  # of the median residual: wide enough to smooth a kink


@dataclass(frozen=True)
class Custom(Family):
    name = "custom"
    criterion = group_criterion = "cv"
    has_curvature = False
    function: Callable[[Any, Any], cp.Expression]
    nonneg_response: bool = False

    def read(self, y: Any, weights: Array, offset: Array | None) -> Response:
        """A loss that turns out to be smooth is read as a `Smooth` one."""
        response = super().read(y, weights, offset)
        if isinstance(self.function, SmoothLoss):
            require_derivatives(self.function.rows, response.y)
            return self.function.family.read(y, weights, offset)
        nonneg = bool(response.y.min() >= 0) and not _Differentiated(self, nonneg=False).is_convex(weights.size)
        derivatives = _Differentiated(self, nonneg)
        if derivatives.is_smooth(response.y):
            atoms = tuple(derivatives.expression(weights.size)[2].atoms())
            smooth = Smooth(derivatives, self.function, atoms=atoms, nonneg_response=nonneg)
            return smooth.read(y, weights, offset)
        return replace(response, family=replace(self, nonneg_response=nonneg))

    def require_estimable(self) -> None:
        y = cp.Parameter(2, nonneg=self.nonneg_response)
        f = cp.Variable(2)
        for power in bounded_powers(self.rows(y, f)):
            if any(parameter is y for parameter in power.parameters()):
                p = f"{float(power.p.value):g}"
                raise ValueError(
                    f"In family=, cp.power(x, {p}) is defined only for x >= 0, so it would force the fit to lie on one "
                    f"side of every y. For a loss of both signs write cp.power(cp.abs(y - f), {p}), and for a loss of "
                    f"one sign cp.power(cp.pos(y - f), {p})."
                )

    def for_predictions(self, *, chances: bool) -> Family | None:
        return Implied(self.function, self.nonneg_response) if chances else None

    def rows(self, y: cp.Expression, f: cp.Expression) -> cp.Expression:
        rows = self.function(y, f)
        if getattr(rows, "shape", None) != f.shape:
            raise ValueError(
                "A loss given as family= must return a CVXPY expression with one entry a row; do not sum it."
            )
        return rows

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        rows = np.flatnonzero(response.weights)
        return response.weights[rows] / response.total @ self.rows(y[rows], f[rows])

    def loss(self, response: Response) -> Loss:
        return _Differenced(self, response)

    def start(self, response: Response) -> Array:
        return np.asarray(response.offset + np.median(response.y - response.offset))

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        return resampled(self, rng, f, residuals)


class Implied(Custom):
    """A loss with kinks in a classifier. Its chances are only a rough guide: a hinge implies none between 0 and 1."""

    def mean(self, f: Array) -> Array:
        return implied_chance(self, f)


class _Differentiated:
    """The derivatives of a loss that is written in CVXPY, for a response that is ``nonneg`` or of either sign."""

    def __init__(self, family: Custom, nonneg: bool) -> None:
        self._family = family
        self._nonneg = nonneg
        self._by_size: dict[int, tuple[cp.Parameter, cp.Variable, cp.Expression]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Differentiated, (self._family, self._nonneg)  # CVXPY numbers its leaves by process

    def expression(self, n_rows: int) -> tuple[cp.Parameter, cp.Variable, cp.Expression]:
        if n_rows not in self._by_size:
            y = cp.Parameter(n_rows, nonneg=self._nonneg)
            f = cp.Variable(n_rows)
            self._by_size[n_rows] = y, f, self._family.rows(y, f)
        return self._by_size[n_rows]

    def __call__(self, y: Array, f: Array) -> Derivatives:
        response, predictor, rows = self.expression(y.size)
        return forward(rows, predictor, {response.id: y, predictor.id: f})

    def is_convex(self, n_rows: int) -> bool:
        return bool(self.expression(n_rows)[2].is_convex())

    def is_smooth(self, y: Array) -> bool:
        """A loss with further variables or Parameters, or with bounds on ``f``, is left to CVXPY."""
        response, f, rows = self.expression(y.size)
        alone = {leaf.id for leaf in (*rows.parameters(), *rows.variables())} <= {response.id, f.id}
        try:
            return alone and rows.is_convex() and not bounded_powers(rows) and is_smooth_by_row(self, y)
        except Unreadable:
            return False


@dataclass(frozen=True)
class SmoothLoss:
    """What `lbp_cvx.losses.smooth` returns: a ``family=``, and called on ``(y, f)`` a CVXPY atom."""

    value: Callable[[Array, Array], Array]
    gradient: Callable[[Array, Array], Array]
    curvature: Callable[[Array, Array], Array]
    mean: Callable[[Array], Array] | None = None
    sample: Callable[[np.random.Generator, Array], Array] | None = None

    def rows(self, y: Array, f: Array) -> Derivatives:
        return self._of("value", y, f), self._of("gradient", y, f), self._of("curvature", y, f)

    def _of(self, name: str, y: Array, f: Array) -> Array:
        result = np.asarray(getattr(self, name)(y, f), dtype=float)
        if result.shape != f.shape and (result.ndim or name != "curvature"):
            raise ValueError(f"lc.losses.smooth: {name} must return one number a row, not shape {result.shape}.")
        return result if result.ndim else np.full(f.shape, result)

    @property
    def family(self) -> Smooth:
        return Smooth(self.rows, None, self.mean, self.sample)

    def __call__(self, y: Any, f: Any) -> cp.Expression:
        y, f = (arg if isinstance(arg, cp.Expression) else cp.Constant(np.asarray(arg, dtype=float)) for arg in (y, f))
        if f.ndim != 1 or y.shape != f.shape or not y.is_constant():
            raise ValueError(
                f"y must be data or a Parameter, and f a vector of its shape, not {y.shape} and {f.shape}."
            )
        if y.value is not None:
            require_derivatives(self.rows, checks.numbers("y", y.value, y.size))
        return KnownLoss(f, y, LossRule("smooth", self._loss, _no_cones, (), self.family.read, self.rows))

    def _loss(self, y: Array, offset: Array, factor: Any) -> Loss:
        return ExplicitLoss(partial(self.rows, y), factor + 0 * offset, offset)


def _no_cones(f: cp.Expression, y: cp.Expression) -> tuple[cp.Expression, list[Any]]:
    raise cp.error.SolverError(NUMPY_ALONE)


@dataclass(frozen=True)
class _Differenced:
    """A loss with kinks, with derivatives by finite differences over a wide step. They only guide a search."""

    family: Custom
    response: Response

    def at(self, predictor: Array) -> RowPoint:
        y = self.response.y
        f = predictor + self.response.offset
        weights = self.response.weights
        step = _STEP * (1.0 if np.isin(y, (0, 1)).all() else float(np.median(np.abs(y - f))) or 1.0)
        rows = (self.family.rows(cp.Constant(y), cp.Constant(f + shift)).value for shift in (-step, 0.0, step))
        low, middle, high = (weights * np.where(weights > 0, values, 0.0) for values in rows)
        gradient = (high - low) / (2 * step)
        curvature = np.maximum(high - 2 * middle + low, 0.0) / step**2
        return RowPoint(float(middle.sum()), gradient, norm(gradient), curvature)
