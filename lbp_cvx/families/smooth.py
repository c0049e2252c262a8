"""A user's own smooth loss of each row. It gets the fast solver, a curvature, and so scores, tests and intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np

from lbp_cvx import checks
from lbp_cvx.families.base import Family, Residuals, Response
from lbp_cvx.families.derivatives import bend_of
from lbp_cvx.families.location import NARROWEST, LocationFamily
from lbp_cvx.families.rowwise import ExplicitFamily
from lbp_cvx.plugin.derivatives import in_response
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.losses.composite import Narrowing
from lbp_solvers.losses.explicit import Derivatives, ExplicitLoss
from lbp_solvers.methods.glm import fit_glm

_LARGE_FLOOR = 100.0  # a loss at a zero residual, over its rise at a usual one, beyond which it is subtracted
_RESOLVED = 1e-5  # a rise over that floor, below which the difference of the two is mostly rounding
_N_NEIGHBOURS = 10  # on each side, among which a bootstrap draws the response of a row


@dataclass(frozen=True)
class Smooth(ExplicitFamily):
    """Nothing says that the loss is a likelihood, so its scale is estimated and its covariance is the sandwich.

    ``derivatives`` is as `rows`. ``written`` is the loss in CVXPY, if it has such a form.
    """

    name = "custom"
    estimates_scale: ClassVar[bool] = True
    is_likelihood = merges_rows = False
    derivatives: Callable[[Array, Array], Derivatives]
    written: Callable[[Any, Any], cp.Expression] | None = None
    mean_of: Callable[[Array], Array] | None = None
    draw: Callable[[np.random.Generator, Array], Array] | None = None
    atoms: tuple[type, ...] = ()
    nonneg_response: bool = False

    def read(self, y: Any, weights: Array, offset: Array | None) -> Response:
        response = super().read(y, weights, offset)
        yes_no = set(np.unique(response.y[weights > 0])) == {0, 1}
        return replace(response, family=YesNo(**vars(self))) if yes_no else response

    def for_predictions(self, *, chances: bool) -> Family | None:
        if self.mean_of is None and chances:
            return replace(self, mean_of=partial(implied_chance, self))
        return self if self.mean_of else None

    def _is_location(self, response: Response) -> bool:
        f = response.offset + np.median(response.y - response.offset)
        return not self.is_binary and _is_of_residual(response, f)

    def bend_in(self, response: Response) -> float | None:
        return bend_of(self.derivatives, float(response.y.std()) or 1.0) if self._is_location(response) else None

    def _without_floor(self, response: Response) -> "Smooth":
        """The family less the loss of a perfect fit, if that constant would hide the differences between fits."""
        if not self._is_location(response):
            return self
        least, usual = self.derivatives(np.zeros(2), np.array([0.0, response.y.std()]))[0]
        if not abs(least) > _LARGE_FLOOR * abs(usual - least):
            return self
        written = self.written and partial(_written_above_floor, self.written, least)
        return replace(self, derivatives=partial(_above_floor, self.derivatives), written=written)

    def scaled(self, response: Response, values: Array, categorical: list[bool]) -> Response:
        """A loss of the residual that grows more slowly than its square is treated as Huber's is."""
        family = self._without_floor(response)
        if (bend := self.bend_in(response)) is None:
            return replace(response, family=family)
        robust = Robust(**vars(family), bend=bend)
        return robust.scaled(replace(response, family=robust), values, categorical)

    def rows(self, y: Array, f: Array) -> Derivatives:
        return self.derivatives(y, f)

    def expression(self, y: cp.Expression, f: cp.Expression) -> cp.Expression:
        if self.written is None:
            raise cp.error.SolverError(NUMPY_ALONE)
        return self.written(y, f)

    def mean(self, f: Array) -> Array:
        return f if self.mean_of is None else np.asarray(self.mean_of(f), dtype=float)

    def link(self, mean: Array) -> Array:
        """The predictor at which each row's loss would be least if ``mean`` were its response, by bisection."""
        f = np.zeros(mean.size)
        step = 50 + 2 * np.abs(mean)
        for _ in range(50):
            with np.errstate(all="ignore"):
                slope = self.rows(mean, f)[1]
                step = step / 2
            f = f - step * np.sign(np.where(np.isnan(slope), f, slope))
        return f

    def information(self, response: Response, f: Array) -> Point:
        return response.at(f)

    def optimism(self, y: Array, f: Array) -> Array:
        return self.rows(y, f)[1] ** 2

    def response_slope(self, response: Response, f: Array) -> Array:
        return np.asarray(-response.weights * in_response(self.rows, response.y, f)[1])

    def probe_scale(self, y: Array, f: Array) -> float:
        raise ValueError("ranGACV is not defined for a loss of your own. Use criterion='alo', 'gacv' or 'cv'.")

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        if self.draw is not None:
            return checks.numbers("The result of sample", self.draw(rng, f), f.size)
        return resampled(self, rng, f, residuals)


class YesNo(Smooth):
    """For a response of zeros and ones, whose noise does not vanish as the classes separate."""

    estimates_scale = False
    separates = is_binary = True

    def working_dispersion(self, response: Response, f: Array, df: float) -> float:
        null = fit_glm(np.ones((f.size, 1)), response.loss).predictor + response.offset
        return max(self.dispersion(response, null, 1.0), self.dispersion(response, f, df))


@dataclass(frozen=True)
class Robust(LocationFamily, Smooth):
    """The user's loss, with a ``bend`` of this half width. If ``widened``, the declared loss is the smooth `loss`.

    A loss is widened by a factor ``c`` as ``c loss(residual / c)``, which keeps the slopes of its straight ends.
    """

    bend: float = np.inf
    spread: float = 1.0
    widened: bool = False

    @property
    def _factor(self) -> float:
        return max(NARROWEST * self.spread / self.bend, 1.0)

    def with_scale(self, scale: float, n_rows: float) -> Self:
        return replace(self, spread=scale)

    def rows(self, y: Array, f: Array) -> Derivatives:
        return self._wider_rows(self._factor, y, f)

    def _wider_rows(self, factor: float, y: Array, f: Array) -> Derivatives:
        value, gradient, curvature = self.derivatives(y / factor, f / factor)
        return value * factor, gradient, curvature / factor

    def expression(self, y: cp.Expression, f: cp.Expression) -> cp.Expression:
        factor = self._factor if self.widened else 1.0
        return factor * super().expression(y / factor, f / factor)

    def stand_in(self) -> "Robust | None":
        return None if self.widened or self._factor == 1 else replace(self, widened=True)

    def exact_loss(self, response: Response) -> Loss:
        def with_bend(bend: float) -> Loss:
            rows = partial(self._wider_rows, bend / self.bend, response.y)
            return ExplicitLoss(rows, response.weights, response.offset)

        return response.loss if self.stand_in() is None else Narrowing.down_to(self.bend, self.spread, with_bend)


NUMPY_ALONE = (
    "A loss from lc.losses.smooth is NumPy code, which only the fast solver can run. Leave out solver, and solve with "
    "method='lbp'; or write the loss in CVXPY's atoms."
)


def implied_chance(family: Family, f: Array) -> Array:
    """The chance of a one at which each predictor has the least expected loss: the inverse of the loss's own link."""
    flat = f.ravel()
    no, yes = (Response(family, y + 0 * flat, np.ones(f.size), 0 * flat).at(flat).gradient for y in (0.0, 1.0))
    return np.asarray(np.divide(no, no - yes, out=1.0 * (flat > 0), where=no != yes).clip(0, 1)).reshape(f.shape)


def _written_above_floor(written: Callable[[Any, Any], cp.Expression], floor: float, y: Any, f: Any) -> cp.Expression:
    return written(y, f) - floor


def _above_floor(derivatives: Callable[[Array, Array], Derivatives], y: Array, f: Array) -> Derivatives:
    """A loss less its value at ``f = y``. Where that would be mostly rounding, its slope is integrated instead."""
    value, slope, curvature = derivatives(y, f)
    floor, first_slope, first_curvature = derivatives(y, y)
    integral = (f - y) * (first_slope + slope) / 2 + (f - y) ** 2 * (first_curvature - curvature) / 12
    return np.where(np.abs(value - floor) > _RESOLVED * np.abs(floor), value - floor, integral), slope, curvature


def _is_of_residual(response: Response, f: Array) -> bool:
    """Whether the loss is a function of the residual alone."""
    here, moved = (replace(response, y=response.y + by).at(f + by).gradient for by in (0.0, response.y.std()))
    return bool(np.allclose(here, moved, rtol=1e-6, atol=1e-9 * np.abs(here).max()))


def resampled(family: Family, rng: np.random.Generator, f: Array, residuals: Residuals) -> Array:
    """Bootstrap responses at ``f``, for a loss that states no distribution.

    Zeros and ones are drawn by `implied_chance`. A loss of the residual gets resampled residuals. Any other takes the
    response of a row with a similar fit, so that counts stay counts.
    """
    y = residuals.response.y
    shares = residuals.shares
    if np.isin(y, (0, 1)).all():
        return 1.0 * (rng.random(f.size) < implied_chance(family, f))
    if _is_of_residual(residuals.response, residuals.f):
        return np.asarray(f + rng.choice(residuals.values, f.size, p=shares))
    rows = np.flatnonzero(shares)
    rows = rows[np.lexsort((rng.random(rows.size), residuals.f[rows]))]
    low, high = (residuals.f[rows].searchsorted(f + step) for step in (-1e-9, 1e-9))
    return np.asarray(y[rows[rng.integers((low - _N_NEIGHBOURS).clip(0), (high + _N_NEIGHBOURS).clip(max=rows.size))]])
