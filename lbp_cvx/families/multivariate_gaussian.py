"""Several numeric responses, whose errors may differ in size and be correlated."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy.linalg import eigh

from lbp_cvx import checks
from lbp_cvx.families.base import Family, Residuals, Response
from lbp_cvx.families.scale import LEAST_SCALE, rough_covariance
from lbp_cvx.frames import as_frame
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.rowwise import RowLoss, RowPoint

_DEPENDENT = 1e-6  # of a response's standard deviation: with less left, given the others, it is their sum


def has_several_columns(y: Any) -> bool:
    shape = np.shape(y) if hasattr(y, "shape") else np.asarray(y, dtype=object).shape
    return len(shape) == 2 and shape[1] > 1


def response_names(y: Any) -> tuple[str, ...]:
    """The names of the columns of ``y``; for an array they are y0, y1 and so on."""
    frame, labels = as_frame(y)
    names = tuple(f"y{k}" for k in range(frame.shape[1])) if labels is None else tuple(map(str, labels))
    if len(set(names)) < len(names):
        raise ValueError(f"y has two columns of the same name: {checks.listing(names)}. Rename one.")
    if {"time", "event"} <= set(names):
        raise ValueError("y has the columns 'time' and 'event'. Use LBPSurvival, COSSOSurvival or LPSSurvival.")
    return names


def response_table(y: Any, n_rows: int, *, allow_missing: bool = False) -> Array:
    """``y`` as floats, with a column for each response."""
    frame = as_frame(y)[0]
    named = zip(response_names(y), frame.items(), strict=True)
    columns = [checks.numbers(f"y[{name!r}]", each, n_rows, allow_missing=allow_missing) for name, (_, each) in named]
    return np.column_stack(columns)


def responses_like(y: Any, names: Sequence[str], n_rows: int) -> Array:
    """`response_table` of new rows, for a model of these responses. A frame with their names may have any order."""
    if not has_several_columns(y) or len(given := response_names(y)) != len(names):
        raise ValueError(f"y must have a column for each response of fit: {checks.listing(names)}.")
    table = response_table(y, n_rows, allow_missing=True)
    return table[:, list(map(given.index, names))] if set(given) == set(names) else table


@dataclass(frozen=True, eq=False)
class MultivariateGaussian(Family):
    """Generalised least squares, ``|y R^-1 - f|^2 / 2`` in each row, where ``R' R`` is the errors' covariance.

    The predictors are whitened, so that their errors are independent and of variance one. Penalties and tests then
    depend neither on the responses' units nor on their correlation. The means are ``f R``.
    """

    root: Array = field(default_factory=partial(np.eye, 0))

    name = "multivariate_gaussian"
    estimates_scale = True

    @property
    def to_units(self) -> Array:
        return self.root

    @cached_property
    def whitening(self) -> Array:
        sizes = np.linalg.norm(self.root, axis=0)
        return np.asarray(np.linalg.inv(self.root / sizes) / sizes[:, None])

    def read(self, y: Any, weights: Array, offset: Array | None) -> Response:
        if offset is not None:
            raise ValueError("With several columns in y there is no offset. Subtract it from those columns instead.")
        table = response_table(y, weights.size)
        _require_independent(table, weights, response_names(y))
        family = replace(self, root=_root_of(_spread(table, weights)))
        return Response(family, table, weights, np.zeros(table.size))

    def scaled(self, response: Response, values: Array, categorical: list[bool]) -> Response:
        covariance = rough_covariance(values, categorical, response.y, response.weights)
        return replace(response, family=self._with_covariance(response, covariance))

    def with_noise(self, response: Response, f: Array, df: float) -> Self:
        """The family with the covariance of this fit's residuals, if they are enough to show one."""
        residual_df = response.residual_df(df)
        if residual_df <= response.n_predictors:
            return self
        residuals = response.y - self.mean(f.reshape(response.y.shape))
        covariance = _products(residuals, response.weights / response.total)
        return self._with_covariance(response, covariance * response.n_observations / residual_df)

    def _with_covariance(self, response: Response, covariance: Array) -> Self:
        """A response without noise, or a sum of responses without any, is given a little."""
        spread = _spread(response.y, response.weights)
        sizes = np.sqrt(spread.diagonal())
        units = np.outer(sizes, sizes)
        shares, directions = eigh(covariance / units, spread / units)
        back = spread / units @ directions
        return replace(self, root=_root_of(back * np.maximum(shares, LEAST_SCALE**2) @ back.T * units))

    def mean(self, f: Array) -> Array:
        return np.asarray(f @ self.root)

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        weights = np.repeat(response.weights / response.total, response.n_predictors)
        whitened = cp.reshape(y @ self.whitening, (y.size,), order="C")
        if weights.all():
            return weights / 2 @ cp.square(f - whitened)
        entries = np.flatnonzero(weights)  # a cone with no cost would leave conic solvers without a unique point
        return weights[entries] / 2 @ cp.square(f[entries] - whitened[entries])

    def loss(self, response: Response) -> "_Squares":
        return _Squares(response.y @ self.whitening, response.weights, response.offset)

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        """The mean over the whitened responses, which is near 1."""
        point = response.at(f)
        squares = 2 * point.value if response.repeated else np.sum(point.gradient**2)
        return float(squares / point.diagonal.sum() * response.n_observations / max(response.residual_df(df), 1e-9))

    def reported_dispersion(self, response: Response, f: Array, df: float) -> Array:
        """The variance of each response's errors."""
        return np.asarray(np.sum(self.with_noise(response, f, df).root ** 2, axis=0))

    def predictor_unit(self, response: Response) -> float:
        return float(np.std(response.y @ self.whitening, axis=0).mean())

    def strata(self, response: Response) -> Array:
        return response.y[:, 0]

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        root = _symmetric_root(_products(residuals.values @ self.whitening, residuals.shares))
        return self.mean(f + rng.standard_normal(f.shape) @ root / np.sqrt(weights)[:, None])


@dataclass(slots=True)
class _SquaresPoint(RowPoint):
    n_predictors: int

    def influence(self, block: Block) -> Array:
        return block.by_row(self.gradient, self.n_predictors)


class _Squares:
    """Half the weighted sum of squares, in which a row's entries are one observation."""

    def __init__(self, targets: Array, weights: Array, offset: Array) -> None:
        self._count = targets.shape[1]
        halves = np.repeat(weights / 2, self._count)
        self._entries = RowLoss("square", halves, np.ones(halves.size), offset - targets.ravel(), 0 * halves)

    def at(self, predictor: Array) -> _SquaresPoint:
        point = self._entries.at(predictor)
        return _SquaresPoint(point.value, point.gradient, point.magnitude, point.diagonal, self._count)


def _products(table: Array, shares: Array) -> Array:
    return np.asarray(table.T * shares @ table)


def _spread(table: Array, weights: Array) -> Array:
    """The covariance of the columns."""
    shares = weights / weights.sum()
    return _products(table - shares @ table, shares)


def _symmetric_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(np.finfo(float).eps * values.max())) @ vectors.T)


def _root_of(covariance: Array) -> Array:
    """The root under which each whitened response is most like its own, whatever their units and their order."""
    sizes = np.sqrt(covariance.diagonal())
    return np.asarray(_symmetric_root(covariance / np.outer(sizes, sizes)) * sizes)


def _require_independent(table: Array, weights: Array, names: tuple[str, ...]) -> None:
    used = table[weights > 0]
    if len(used) <= len(names):
        raise ValueError(f"y has {len(names)} columns, which need more rows than {len(used)}. Fit fewer at once.")
    if (is_constant := np.ptp(used, axis=0) == 0).any():
        raise ValueError(f"The response {names[is_constant.argmax()]!r} is the same in every row. Drop it from y.")
    left = np.abs(np.diag(np.linalg.qr((used - used.mean(axis=0)) / used.std(axis=0), mode="r")))
    if (is_dependent := left < _DEPENDENT * np.sqrt(len(used))).any():
        raise ValueError(
            f"The response {names[is_dependent.argmax()]!r} is a linear function of the earlier ones, as a copy, a "
            "total or the last of some shares is. Drop it from y: its predictions follow from theirs."
        )
