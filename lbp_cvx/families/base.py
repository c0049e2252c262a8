"""`Family`, the traits and methods by which other modules know a loss; and `Response`, the ``y`` that one has read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from lbp_cvx import checks
from lbp_cvx.types import CriterionName
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss, Point

_CLEARLY = 3.0  # standard errors


@dataclass(frozen=True)
class Response:
    """A checked response, with its family, weights and offset.

    ``y`` has a column for each predictor if there are several. Linear predictors, ``offset`` among them, are flat,
    with a row's entries next to each other. If ``repeated``, a weight counts as repeats of its row; otherwise a row is
    one observation whatever its weight, and ``sampled`` says that the weights are survey weights. ``groups`` numbers
    the rows that belong together.
    """

    family: "Family"
    y: Array
    weights: Array
    offset: Array
    repeated: bool = True
    sampled: bool = False
    groups: Array | None = None

    @property
    def n_predictors(self) -> int:
        return self.y.size // len(self.y)

    @property
    def n_responses(self) -> int:
        """How many numbers with noise of their own a row has. A class is one, whatever its predictors."""
        return self.n_predictors if self.family.estimates_scale else 1

    def residual_df(self, df: float) -> float:
        """The degrees of freedom that each response has left, after a fit that spent ``df`` on all."""
        return self.n_observations - df / self.n_responses

    @cached_property
    def total(self) -> float:
        """The number of rows, with repeats."""
        return float(self.weights.sum())

    @cached_property
    def n_observations(self) -> float:
        return self.total if self.repeated else float(np.count_nonzero(self.weights))

    @cached_property
    def loss(self) -> Loss:
        """The summed loss, of a predictor that lacks the offset."""
        return self.family.loss(self)

    @cached_property
    def repeats(self) -> Array:
        """How many independent observations each row stands for."""
        return np.maximum(self.weights, 1.0) if self.repeated else np.ones(self.weights.size)

    @cached_property
    def fixes_variance(self) -> bool:
        """`Family.fixes_variance`, which also holds for proportions that are all 0 or 1."""
        return self.family.fixes_variance or (self.family.is_binary and is_whole(self.y))

    @property
    def has_known_variance(self) -> bool:
        """Whether the rows are a plain sample, and the predictor gives each one's variance."""
        return self.fixes_variance and self.groups is None and not self.sampled

    @property
    def table_weights(self) -> Array:
        """What each row counts for in the quantiles, cuts and scaling of the table's columns."""
        return self.weights

    @property
    def group_df(self) -> float:
        """The degrees of freedom of a variance that is estimated from the groups' scores; infinite without groups.

        Unequal groups count as Kish's effective number of equal ones.
        """
        if self.groups is None:
            return np.inf
        return float(max(self.total**2 / np.sum(np.bincount(self.groups, self.weights) ** 2) - 1, 1.0))

    def grouped(self, groups: Array) -> "Response":
        return replace(self, groups=groups)

    def taken(self, rows: Array) -> "Response":
        """The response of the rows in this mask alone."""
        groups = None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]
        offset = self.offset[np.repeat(rows, self.n_predictors)]
        return replace(self, y=self.y[rows], weights=self.weights[rows], offset=offset, groups=groups)

    def independent(self, parts: Array, rows: slice | Array = slice(None)) -> Array:
        """From the rows' contributions to some sums, a matrix ``S`` for which ``S.T @ S`` estimates their covariance.

        The rows of a group are added up, and a row that stands for repeats is scaled down.
        """
        if self.groups is None:
            return parts if (self.repeats == 1).all() else np.asarray(parts / np.sqrt(self.repeats[rows])[:, None])
        groups = self.groups[rows]
        return np.asarray(csr_array((np.ones(groups.size), (groups, np.arange(groups.size)))) @ parts)

    @property
    def width(self) -> int:
        """How many of a column's coefficients, one in each predictor, are selected together."""
        return self.n_predictors if self.family.selects_together else 1

    @cached_property
    def freedom(self) -> int:
        """The degrees of freedom of those coefficients."""
        return round(float(np.trace(self.identified(np.eye(self.width)))))

    def identified(self, coef: Array) -> Array:
        """`Family.identified` along the first axis, on which coefficients that are selected together are neighbours."""
        if self.width == 1 or not coef.size:
            return coef
        table = coef.reshape(len(coef) // self.width, self.width, -1).swapaxes(1, 2)
        return self.family.identified(table).swapaxes(1, 2).reshape(coef.shape)

    def centred(self, point: Point, columns: Array) -> Array:
        """The columns less what the loss takes off by itself: under Cox's model, their means in the risk sets."""
        if not self.family.profiles:
            return columns
        return np.asarray(point.apply(columns) / np.where(point.diagonal > 0, point.diagonal, np.inf)[:, None])

    @property
    def absorb(self) -> Callable[[Array], Array] | None:
        """The map `centred` at the empty model, if the loss absorbs more than one constant, as with strata."""
        return None

    def at(self, f: Array) -> Point:
        """The summed loss around a predictor that has the offset in it."""
        return self._without_offset.at(f)

    def left_out_of_loss(self, f: Array) -> float:
        """The constant by which `at` exceeds `loss`, which drops what depends only on the offset."""
        return self.at(f).value - self.loss.at(f - self.offset).value if self.offset.any() else 0.0

    @cached_property
    def _without_offset(self) -> Loss:
        return replace(self, offset=0 * self.offset).loss if self.offset.any() else self.loss


def clear_overdispersion(dispersion: float, residual_df: float) -> float:
    """The dispersion if it is clearly above 1, and otherwise 1."""
    return dispersion if dispersion > 1 + _CLEARLY * np.sqrt(2 / max(residual_df, 1.0)) else 1.0


def is_whole(values: Array) -> bool:
    return bool(np.allclose(values, values.round(), rtol=1e-7, atol=1e-7))


class Residuals(NamedTuple):
    """A fit's residuals, each one's share of the weight, the response that they are of, and the fit's predictor."""

    values: Array
    shares: Array
    response: Response
    f: Array = np.zeros(0)


class Family(ABC):
    """A loss of the response and of one or more linear predictors. A family with options is a frozen dataclass."""

    name: ClassVar[str]
    has_intercept: ClassVar[bool] = True
    """False where the loss takes off a constant by itself."""
    nonneg_response: bool = False
    """Whether the loss is convex only for a nonnegative response."""
    signed: ClassVar[bool] = True
    """Whether the response may be negative."""
    has_curvature: ClassVar[bool] = True
    """Whether `loss` is exact, so that fits have a sensitivity and unpenalised refits can be made."""
    estimates_scale: ClassVar[bool] = False
    """Whether the family says nothing of the size of the noise."""
    selects_together: ClassVar[bool] = True
    """Whether COSSO selects a term for all predictors at once."""
    home: ClassVar[str | None] = None
    """The estimators that take this family's response, unless those are the regressors."""
    is_likelihood: ClassVar[bool] = True
    """Whether the loss's curvature is, but for the dispersion, the variance of its gradient."""
    merges_rows: ClassVar[bool] = True
    """Whether the loss sees only the mean response of identical rows. If not, `sample` gets every row, in order."""
    criterion: ClassVar[CriterionName] = "alo"
    """The default score under an l1 penalty. GACV averages the leverages, which often differ too much."""
    group_criterion: ClassVar[CriterionName] = "alo"
    """The same under COSSO's penalty."""
    fixes_variance: ClassVar[bool] = False
    """Whether a row can have no other variance than its predictor gives it, as one event or one class cannot."""
    is_binary: ClassVar[bool] = False
    """Whether the mean is the chance of an event."""
    separates: ClassVar[bool] = False
    """Whether rows can be fitted ever better as the predictor grows without end."""
    ratio: ClassVar[str | None] = None
    """What the exponential of a difference in the linear predictor is called, if it means anything."""

    @property
    def profiles(self) -> bool:
        """Whether the loss fits some of the model by itself, such as a baseline hazard or random effects."""
        return not self.has_intercept

    @property
    def counts_signs(self) -> bool:
        """Whether the exact fit depends only on the residuals' signs, so that their density decides its variance."""
        return False

    @property
    def is_tied(self) -> bool:
        """Whether the response has ties on which the exact loss's kink can rest."""
        return False

    @property
    def to_units(self) -> Array | None:
        """If the predictors are whitened, the matrix that takes a row of them to the responses' units."""
        return None

    def read(self, y: Any, weights: Array, offset: Array | None) -> Response:
        """The user's ``y``, checked. Weights and offsets have been checked as numbers."""
        values = checks.numbers("y", y, weights.size)
        self.check(values[weights > 0])
        return Response(self, values, weights, np.zeros(values.size) if offset is None else offset)

    def joined(self, y: Any, keys: Sequence[Array]) -> tuple[Any, Array]:
        """``y`` with the rows made one that are parts of one observation, and a mask of the rows that remain.

        Such rows agree in all of the ``keys``.
        """
        return y, np.ones(len(keys[0]), dtype=bool)

    def part(self, response: Response, rows: Array) -> Response:
        """The response with weight only on the rows in this mask."""
        return replace(response, weights=response.weights * rows)

    def for_predictions(self, *, chances: bool) -> "Family | None":
        """A family to keep for its means, or for the ``chances`` of a classifier, if those are the user's code."""
        return None

    def scaled(self, response: Response, values: Array, categorical: list[bool]) -> Response:
        """The response, with a family that has estimated the residuals' scale from the table, if its loss needs one."""
        return response

    def bend_in(self, response: Response) -> float | None:
        """For a loss of the residual with straight ends, the half width of the bend between them."""
        return None

    def check(self, y: Array) -> None:  # noqa: B027
        """Refuse a response that this family cannot fit."""

    def require_estimable(self) -> None:  # noqa: B027
        """Refuse a loss that makes a sound problem, but no estimate that could predict new rows."""

    def check_mean(self, mean: Array) -> None:  # noqa: B027
        """Refuse what cannot be the true mean of the response."""

    @abstractmethod
    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        """The mean loss, for CVXPY."""

    @abstractmethod
    def loss(self, response: Response) -> Loss:
        """The summed loss for the solver, of a predictor that lacks the offset."""

    def exact_loss(self, response: Response) -> Loss:
        """What a reported fit minimises. Where that has kinks, `loss` is a smooth one close to it."""
        return response.loss

    def stand_in(self) -> "Family | None":
        """For a declared loss with kinks, a family that declares `loss`, on which lambdas are chosen faster."""
        return None

    @abstractmethod
    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        """Means of ``weights > 0`` draws at ``f``. The ``residuals`` are for a family that does not fix its noise."""

    def held_out(self, response: Response, f: Array, rows: Array) -> float:
        """What the rows in this mask add to the mean loss, at a fit that did not see them.

        Under a loss that `profiles`, it is the loss of all rows less that of the others (Verweij and van Houwelingen
        1993).
        """
        if self.profiles:
            without = replace(response, weights=response.weights * ~rows)
            return (response.at(f).value - without.at(f).value) / response.total
        return replace(response, weights=response.weights * rows).at(f).value / response.total

    def strata(self, response: Response) -> Array:
        """Rows are dealt out to folds in this order, so that a rare class is spread over them."""
        return response.y

    def predictor_unit(self, response: Response) -> float:
        """The response's standard deviation, as a unit for the linear predictor."""
        return float(np.std(response.y))

    def start(self, response: Response) -> Array | None:
        """A flat predictor to expand the loss around, for a family that cannot be fitted without CVXPY."""
        return None

    def information(self, response: Response, f: Array) -> Point:
        """The loss around ``f``, with the expected curvature (Fisher's information) in place of the observed one."""
        return response.at(f)

    def resolution(self, response: Response, point: Point) -> float:
        """The typical distance between what `loss` and `exact_loss` estimate. It does not shrink with more rows."""
        return 0.0

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        """How much noisier the response is than the family says, at a fit with ``df`` degrees of freedom."""
        return 1.0

    def working_dispersion(self, response: Response, f: Array, df: float) -> float:
        """The dispersion that selection allows for. A family with a scale of its own is never taken as less noisy."""
        ratio = self.dispersion(response, f, df)
        return ratio if self.estimates_scale else max(ratio, 1.0)

    def least_loss(self, response: Response) -> float:
        """The summed loss of a perfect fit, from which deviance is counted."""
        return 0.0

    def with_shape(self, response: Response, f: Array, df: float) -> "Family":
        """The family with its ``shape``, if it has one, estimated at a fit with ``df`` degrees of freedom."""
        return self

    def working_family(self, dispersion: float) -> "Family | None":
        """A second family to test under, with the same mean and a ``shape``, if it suits this dispersion better."""
        return None

    def regrouped(self, response: Response) -> Response:
        """The same likelihood, with weights that are exposures or numbers of trials no longer taken for repeats."""
        return response

    def reported_dispersion(self, response: Response, f: Array, df: float) -> float | Array:
        """The dispersion as it is reported: the factor on the variance function."""
        return self.dispersion(response, f, df)

    def canonical_slope(self, f: Array) -> Array:
        """Derivative of the canonical parameter with respect to ``f``."""
        return np.ones(f.size)

    def response_slope(self, response: Response, f: Array) -> Array:
        """How fast each entry of the gradient falls as its response rises."""
        return np.asarray(np.repeat(response.weights, response.n_predictors) * self.canonical_slope(f))

    def identified(self, table: Array) -> Array:
        """The identifiable part of an array whose last axis is that of the predictors."""
        return table

    def mean(self, f: Array) -> Array:
        return f

    def log_probabilities(self, f: Array) -> Array:
        """For a family that `is_binary`: of no event and of an event, in two columns."""
        with np.errstate(divide="ignore"):
            return np.column_stack([np.log1p(-self.mean(f)), np.log(self.mean(f))])

    def linked(self, draws: Array) -> Array:
        """Maps predictors, of shape (rows, predictors, draws), to a scale on which each mean has its own interval.

        The first draw is a value, and the others are small changes of it. `unlinked` leads from there to the means.
        """
        return draws

    def unlinked(self, values: Array) -> Array:
        return self.mean(values)

    def _require(self, wrong: Array, y: Array, needed: str, remedy: str) -> None:
        if wrong.any():
            raise ValueError(
                f"family={self.name!r} needs y to be {needed}, but {wrong.sum()} rows are outside that range, "
                f"such as {y[wrong][0]:g}. {remedy}"
            )
