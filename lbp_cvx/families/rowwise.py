"""Families with one predictor, whose loss is a sum over the rows."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Family, Response
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.losses.explicit import Derivatives, ExplicitLoss
from lbp_solvers.losses.rowwise import Kind, RowLoss, RowPoint, RowSum

_ATOMS = {"logistic": cp.logistic, "exp": cp.exp, "square": cp.square, "huber": cp.huber}
_LARGEST_LOG = 100.0  # an offset beyond this is an exposure, not its logarithm


class LossTerm(NamedTuple):
    """``weight * kind(scale * f + shift) + linear * f``."""

    kind: Kind
    weight: Any = 1.0
    scale: float = 1.0
    shift: Any = None
    linear: Any = None


class RowFamily(Family):
    """The papers' scores, which leave out one row at a time, apply to these."""

    canonical: ClassVar[bool] = False
    """Whether the curvature is the same for any response."""
    atoms: tuple[type, ...] = ()
    """The CVXPY atoms that `expression` uses."""

    def expression(self, y: cp.Expression, f: cp.Expression) -> cp.Expression:
        """Each row's exact loss in CVXPY's own atoms, for other solvers."""
        raise cp.error.SolverError(
            f"family={self.name!r} has no form in CVXPY's cones, so only the fast solver takes it. "
            "Leave out solver, or solve with method='lbp'."
        )

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        rule = LossRule(self.name, partial(self._fast, response), partial(self._expand, response), self.atoms)
        return KnownLoss(f, y, rule)

    def _fast(self, response: Response, y: Array, offset: Array, factor: float) -> Loss:
        weights = factor * response.weights / response.total
        return self.exact_loss(replace(response, y=y, offset=offset, weights=weights))

    def _expand(self, response: Response, f: cp.Expression, y: cp.Expression) -> tuple[cp.Expression, list[Any]]:
        rows = np.flatnonzero(response.weights)
        return response.weights[rows] / response.total @ self.expression(y[rows], f[rows]), []

    def link(self, mean: Array) -> Array:
        return mean

    def least_loss(self, response: Response) -> float:
        return response.at(self.link(response.y)).value

    def optimism(self, y: Array, f: Array) -> Array:
        """What a row adds to the numerator of the (generalised) approximate cross-validation scores, ACV and GACV."""
        return ((y - self.mean(f)) * self.canonical_slope(f)) ** 2

    def units(self, y: Array, weights: Array) -> list[tuple[Array, Array]]:
        """The responses of the single observations behind each row, and how many there are of each."""
        return [(y, weights)]

    def probe_scale(self, y: Array, f: Array) -> Array | float:
        """The unit of ranGACV's perturbation."""
        return 1.0

    @abstractmethod
    def loss(self, response: Response) -> RowSum | ExplicitLoss: ...

    def point(self, y: Array, f: Array, weights: Array) -> RowPoint:
        return self.loss(Response(self, y, weights, np.zeros(y.size))).at(f)

    def information(self, response: Response, f: Array) -> Point:
        if self.canonical:
            return response.at(f)
        expected = self.point(self.mean(f), f, response.weights).diagonal
        return replace(self.point(response.y, f, response.weights), diagonal=expected)

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        point = self.information(response, f)
        n = response.n_observations
        squares = response.weights @ self.optimism(response.y, f) if response.repeated else np.sum(point.gradient**2)
        return float(squares / max(point.diagonal.sum(), 1e-300) * n / max(n - df, 1e-9))


class ConeFamily(RowFamily):
    """The loss is a sum of `LossTerm`, which states it once for CVXPY and NumPy alike."""

    @abstractmethod
    def terms(self, y: Any) -> list[LossTerm]:
        """The negative log likelihood of a row, less what does not depend on ``f``."""

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        weights = response.weights / response.total
        parts = []
        if not weights.all():  # a cone with no cost would leave conic solvers without a unique point
            rows = np.flatnonzero(weights)
            y = y[rows]
            f = f[rows]
            weights = weights[rows]
        for term in self.terms(y):
            argument = f if term.scale == 1 else term.scale * f
            curved = _ATOMS[term.kind](argument if term.shift is None else argument + term.shift)
            varies = isinstance(term.weight, cp.Expression)
            parts.append((cp.multiply(weights, term.weight) if varies else weights * term.weight) @ curved)
            if term.linear is not None:
                parts.append(cp.multiply(weights, term.linear) @ f)
        return sum(parts[1:], parts[0])

    def loss(self, response: Response) -> RowSum:
        weights = response.weights
        ones = np.ones(response.y.size)
        parts = []
        for term in self.terms(response.y):
            shift = term.scale * response.offset + (0.0 if term.shift is None else term.shift)
            linear = 0.0 if term.linear is None else term.linear
            parts.append(RowLoss(term.kind, weights * term.weight, term.scale * ones, shift, weights * linear))
        return RowSum(*parts)


class ExplicitFamily(RowFamily):
    """The loss is given by its derivatives."""

    @abstractmethod
    def rows(self, y: Array, f: Array) -> Derivatives:
        """Each row's loss, and its first two derivatives in ``f``."""

    def loss(self, response: Response) -> Any:
        return ExplicitLoss(partial(self.rows, response.y), response.weights, response.offset)

    declare = RowFamily.declare


class LogLinkFamily(ConeFamily):
    ratio = "mean_ratio"
    separates = True
    signed = False

    def mean(self, f: Array) -> Array:
        return np.asarray(np.exp(f))

    def link(self, mean: Array) -> Array:
        return np.asarray(np.log(np.maximum(mean, 1e-300)))

    def check(self, y: Array) -> None:
        self._require(y < 0, y, "zero or more", "Use family='gaussian' for a response of either sign.")
        if not y.any():
            raise ValueError(f"y is zero in every row, so family={self.name!r} has no finite fit.")

    def read(self, y: Any, weights: Array, offset: Array | None) -> Response:
        response = super().read(y, weights, offset)
        if (largest := response.offset[weights > 0].max()) > _LARGEST_LOG:
            raise ValueError(
                f"offset reaches {largest:g}, but with family={self.name!r} it is added to the log of the mean. "
                "Pass the log of an exposure."
            )
        return response
