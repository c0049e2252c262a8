"""An ordinary generalised linear model on a few patterns, with its BGACV score and its standard errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from lbp_cvx.families.base import Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.inference.selection import Selection
from lbp_cvx.inference.uncertainty import interval
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.tuning.scores import HeldOut, generalised, sparse_factor
from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.losses.base import Point
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.penalties import RIDGE, Penalty

_PRIOR_SD = 2.5  # of the normal prior that makes a separating coefficient finite
_TIE = 1e-10
_MOVED = 0.25  # standard errors; a smaller shift hardly changes a test
_SATURATED = 1e-7  # a row this flat, against the null model, is fitted perfectly


@dataclass(frozen=True)
class Estimates:
    coef: Array
    centre: Array
    """Of the intervals. Among ties a quantile jumps from value to value, and the smooth loss's estimate does not."""
    root: Array
    """Of the coefficients' covariance."""
    separated: Array
    residual_df: float
    """Infinite unless the family's scale is estimated, or there are groups."""
    selection: Selection | None = None

    def table(self, held: Array | bool = False) -> dict[str, Array]:
        """With 95% intervals and two-sided Wald tests, but no test of what a constraint ``held``.

        After a selection, the standard error is that of a normal interval which is as wide.
        """
        draws = np.column_stack([self.centre, self.root])
        found = interval(self.coef, [draws], 0.95, self.residual_df, debiased=True, selection=self.selection)
        return {
            "coef": self.coef,
            "std_error": (found["upper"] - found["lower"]) / (2 * stdtrit(min(self.residual_df, 1e15), 0.975)),
            "lower": np.minimum(found["lower"], self.coef),
            "upper": np.maximum(found["upper"], self.coef),
            "p_value": np.where(held, np.nan, found["p_value"]),
        }


class Regression:
    """Maximum likelihood on explicit columns, which begin with ``constant``."""

    def __init__(self, response: Response, criterion: str = "bgacv", held_out: HeldOut | None = None) -> None:
        self._factor = sparse_factor(response) if criterion == "bgacv" else 1.0
        self._held_out = held_out
        if not response.family.has_curvature:
            raise ValueError("Step 2 and the screen of LPS need a smooth loss. Use LPSProblem with this one.")
        self.family = response.family
        self.response = response
        self.loss = response.loss
        self.exact_loss = self.family.exact_loss(response)
        self.constant = self.stacked(np.ones((response.weights.size, int(self.family.has_intercept))))
        null = fit_glm(self.constant, self.loss)
        self.null_coef = null.coef
        self._typical = self._information(null.predictor).diagonal
        self._null_loss = null.objective / response.total

    @property
    def least_gain(self) -> float:
        """The deviance that a pattern must gain, about, for `score` to keep it."""
        return 2 * self._factor * self.response.freedom

    def _null_among(self, size: int) -> Array:
        return np.pad(self.null_coef, (0, size - self.null_coef.size))

    def margin(self, score: float) -> float:
        """Scores this close to ``score`` tie with it, as those of separating models do, which all tend to zero."""
        return _TIE * (abs(score) + 10 * abs(self._null_loss - score))

    def stacked(self, columns: Array) -> Array:
        """Each column in each predictor."""
        count = self.response.n_predictors
        return np.asarray(columns, dtype=float) if count == 1 else np.kron(columns, np.eye(count))

    def _information(self, predictor: Array) -> Point:
        return self.family.information(self.response, predictor + self.response.offset)

    def _saturated(self, predictor: Array) -> Array:
        return self._information(predictor).diagonal < _SATURATED * self._typical

    def score(self, columns: Array, coef: Array) -> float:
        """BGACV, equation (10) of the LPS paper; or GACV, or the loss on a tuning set.

        Rows that are fitted perfectly would make ``tr H`` infinite, and so throw out the strongest patterns.
        They are given the null model's variance.
        """
        response = self.response
        predictor = columns @ coef
        block = DenseBlock(columns.T)
        f = predictor + response.offset
        if self._held_out:
            return self._held_out(f)
        curvature = Curvature(response, response.at(f), block, coef)
        if (saturated := self._saturated(predictor)).any():
            stiffened = curvature.gram + block.gram(saturated * self._typical)
            curvature = replace(curvature, factor=partial(inverse_root, stiffened))
        trace = float(curvature.variances @ np.repeat(response.weights, response.n_predictors))
        df = min(curvature.root.shape[1], coef.size // response.width * response.freedom)
        return generalised(response, f, trace, df, factor=self._factor).value

    def curvature(self, columns: Array, coef: Array, df: int | None = None) -> Curvature:
        """The expected curvature. With the ``df`` that the fit spent, it is over the dispersion."""
        predictor = columns @ coef
        response = self.response
        curvature = Curvature(response, self._information(predictor), DenseBlock(columns.T), coef, exact=None)
        if df is None:
            return curvature
        dispersion = self.family.working_dispersion(response, predictor + response.offset, df)
        return replace(curvature, dispersion=max(dispersion, 1e-200))

    def variances(self, columns: Array, coef: Array) -> Array:
        """Of the coefficients, for a dispersion of one."""
        return np.asarray((self.curvature(columns, coef).identified_root ** 2).sum(axis=1))

    def dispersion(self, columns: Array, coef: Array) -> float:
        """How much noisier the response is than its family says."""
        return self.family.working_dispersion(self.response, columns @ coef + self.response.offset, coef.size)

    def separated(self, columns: Array, coef: Array) -> Array:
        """The coefficients that have no maximum."""
        response = self.response
        block = DenseBlock(columns.T)
        separated = np.zeros(coef.size, dtype=bool)
        if (saturated := self._saturated(columns @ coef)).any() or not response.weights.all():
            # Such a coefficient is not determined by the other rows.
            values, vectors = np.linalg.eigh(
                block.gram(np.repeat(response.weights, response.n_predictors) * ~saturated)
                / np.outer(block.norms, block.norms)
            )
            separated = np.abs(vectors[:, values < 1e-10]).sum(axis=1) > 1e-6
        if not isinstance(self.family, RowFamily):  # curvature can then vanish though that of no row does
            here, at_null = (self.variances(columns, at) for at in (coef, self._null_among(coef.size)))
            separated |= _SATURATED * here > at_null
        return np.repeat(separated.reshape(-1, response.width).any(axis=1), response.width)

    def estimate(self, columns: Array, coef: Array) -> Estimates:
        """Standard errors at the maximum ``coef``. Coefficients that have no maximum get a weak normal prior."""
        size = coef.size
        penalty = Penalty.none(coef.size)
        separated = self.separated(columns, coef)
        if separated.any():
            penalty.table[RIDGE] = separated * columns.max(axis=0) ** 2 / _PRIOR_SD**2
            penalty.table[RIDGE, : self.null_coef.size] = 0.0
            coef = fit_glm(columns, self.loss, penalty=penalty).coef
        coef = self.response.identified(coef)
        centre = fit_glm(columns, self.loss, coef).coef if self.family.is_tied else coef
        curvature = self.curvature(columns, centre, size)
        root = curvature.with_prior(penalty.table[RIDGE] / curvature.dispersion).posterior(size)[1]
        df = max(self.response.residual_df(root.shape[1]), 1e-9) if self.family.estimates_scale else np.inf
        return Estimates(coef, centre, root, separated, min(df, self.response.group_df))

    def held(self, columns: Array, coef: Array) -> Array:
        """The coefficients that a constraint moves, so that their standard errors say nothing of them."""
        errors = np.sqrt(self.variances(columns, coef) * self.dispersion(columns, coef))
        return np.asarray(np.abs(fit_glm(columns, self.exact_loss, coef).coef - coef) > _MOVED * errors)
