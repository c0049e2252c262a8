"""Any family with random effects, which its loss finds by itself, as Cox's finds the baseline hazard.

So a model's predictor has only the other terms, and their curvature, tests and scores allow for the effects.
"""

from collections.abc import Sequence
from dataclasses import replace
from inspect import get_annotations
from typing import Any, cast

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Family, Residuals, Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_solvers.arrays import Array, require_memory
from lbp_solvers.losses.mixed import Levels, MixedLoss, MixedPoint, RandomDesign

_FAR = 3.0  # of the predictor: the largest shift of a row for the uncertainty of its effects
_STEP = 1e-4  # of the predictor, for the slope of the curvature


class Mixed(Family):
    """The ``inner`` family with random effects, and with its traits. A loss with kinks is replaced by its stand-in.

    The ``shift`` of the predictor allows for the uncertainty of each effect; see `averaged`.
    """

    def __init__(self, inner: Family, design: RandomDesign, shift: Array | float = 0.0) -> None:
        self.inner = inner.stand_in() or inner
        self.design = design
        self.shift = shift
        traits = list(get_annotations(Family))
        if hasattr(inner, "shape"):
            traits.append("shape")
        vars(self).update({trait: getattr(inner, trait) for trait in traits}, merges_rows=False)
        self._latest: tuple[Response, Array, MixedPoint] | None = None

    @classmethod
    def around(cls, response: Response, levels: Sequence[Levels]) -> Response:
        """The response with random effects of these levels, whose variances are yet to be estimated."""
        family = response.family
        roots = [np.zeros((grouping.width, grouping.width)) for grouping in levels]
        if not family.has_curvature:
            raise ValueError("Random effects need a smooth loss. Use a built-in family, or lc.losses.smooth.")
        if response.n_responses > 1:
            raise ValueError(
                "With several columns in y there are no random effects and no kinship. Pass the levels as groups=, "
                "or fit each column alone. If the genotypes show relatives, kinship=False ignores that."
            )
        design = RandomDesign(levels, roots, response.n_predictors)
        if isinstance(family, RowFamily):  # the first set of levels has a block diagonal Hessian
            dense = design.size - design.parts[0][0]
            cells = 3 * dense**2
        else:
            dense = design.size
            cells = 3 * dense * (dense + response.y.size)
        require_memory(cells, f"A joint fit of {dense:,} random effects", "Pass the largest set of levels as groups=.")
        return replace(response, family=cls(family, design))

    @property
    def profiles(self) -> bool:
        return True

    def at(self, response: Response, f: Array) -> MixedPoint:
        """``response.at(f)``. The latest is cached, because each takes a fit of the effects."""
        if (latest := self._latest) is None or latest[0] is not response or latest[1] is not f:
            self._latest = latest = response, f, cast(MixedPoint, response.at(f))
        return latest[2]

    def conditional(self, response: Response, f: Array) -> tuple[Response, Array]:
        """The inner family's response, and the predictor with the effects in it."""
        return replace(response, family=self.inner), f + self.shift + self.design.matrix @ self.at(response, f).effects

    def loss(self, response: Response, factor: float = 1.0) -> MixedLoss:
        return MixedLoss(replace(response, family=self.inner).loss, self.design, factor, self.shift)

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        plain = replace(response, family=self.inner)

        def fast(y: Array, offset: Array, factor: float) -> MixedLoss:
            return self.loss(replace(response, y=y, offset=offset), factor / response.total)

        def expand(f: cp.Expression, y: Any) -> tuple[cp.Expression, list[Any]]:
            effects = cp.Variable(self.design.size)
            loss = self.inner.declare(plain, y, f + self.shift + self.design.matrix @ effects)
            return loss + cp.sum_squares(effects) / (2 * response.total), []

        return KnownLoss(f, y, LossRule(f"mixed {self.name}", fast, expand, tuple(expand(f, y)[0].atoms())))

    def information(self, response: Response, f: Array) -> MixedPoint:
        rows = self.inner.information(*self.conditional(response, f))
        return MixedPoint(rows, self.at(response, f).effects, self.design)

    @property
    def bends(self) -> bool:
        """Whether the loss is a likelihood, and a sum over the rows, whose curvature moves with the predictor."""
        return isinstance(self.inner, RowFamily) and self.is_likelihood and not self.estimates_scale

    def averaged(self, response: Response, f: Array) -> "Mixed":
        """The family with the shift that gives the loss at ``f`` the gradient of Laplace's, including ``log det A``.

        The joint mode takes the effects as known, which shrinks the other terms. Unlike a linear term, a shift keeps
        the loss bounded below.
        """
        inner = cast(RowFamily, self.inner)
        matrix = self.design.matrix
        mode = Mixed(self.inner, self.design)
        response = replace(response, family=mode)
        point = mode.information(response, f)
        whole = mode.conditional(response, f)[1]
        # The gradient of log det A / 2 in each row's predictor, over its curvature; and what the effects absorb of it.
        correction = point.hessian.squares(matrix) * mode.bending(response, f) / 2
        absorbed = matrix @ point.hessian.colour(point.hessian.whiten(matrix.T @ (correction * point.diagonal)))
        slope = (inner.mean(whole + _STEP) - inner.mean(whole - _STEP)) / (2 * _STEP)
        mean = inner.mean(whole) + slope * (correction - absorbed)
        mean = np.clip(mean, inner.mean(whole - _FAR), inner.mean(whole + _FAR))
        return Mixed(inner, self.design, (inner.link(mean) - whole).clip(-_FAR, _FAR) + absorbed)

    def bending(self, response: Response, f: Array) -> Array:
        """The slope of each row's log curvature, where the family `bends`."""
        if not self.bends:
            return np.zeros(f.size)
        plain, whole = self.conditional(response, f)
        high, low = (self.inner.information(plain, whole + step).diagonal + 1e-300 for step in (_STEP, -_STEP))
        return np.asarray(np.log(high / low) / (2 * _STEP))

    def _conditional_with_df(self, response: Response, f: Array, df: float) -> tuple[Response, Array, float]:
        """`conditional`, and all degrees of freedom. At REML's optimum the effects' are ``|v|^2 / dispersion``."""
        plain, whole = self.conditional(response, f)
        n = response.n_observations
        squares = np.sum(self.at(response, f).effects ** 2)
        effects_df = squares * max(n - df, 0.0) / (n * self.inner.dispersion(plain, whole, 0.0) + squares + 1e-300)
        return plain, whole, df + effects_df

    def dispersion(self, response: Response, f: Array, df: float) -> float:
        return self.inner.dispersion(*self._conditional_with_df(response, f, df))

    def working_dispersion(self, response: Response, f: Array, df: float) -> float:
        return self.inner.working_dispersion(*self._conditional_with_df(response, f, df))

    def with_shape(self, response: Response, f: Array, df: float) -> Family:
        return Mixed(self.inner.with_shape(*self._conditional_with_df(response, f, df)), self.design, self.shift)

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        """With new effects for the same levels."""
        plain, whole, df = self._conditional_with_df(residuals.response, residuals.f, 0.0)
        effects = rng.standard_normal(self.design.size) * np.sqrt(self.inner.working_dispersion(plain, whole, df))
        left = (plain.y - self.mean(whole.reshape(f.shape))) * np.sqrt(plain.total / max(plain.total - df, 1.0))
        drawn = f + (self.design.matrix @ effects).reshape(f.shape)
        return self.inner.sample(rng, drawn, weights, Residuals(left, residuals.shares, plain, whole))

    def check_mean(self, mean: Array) -> None:
        raise ValueError("criterion='ckl' is not defined with random effects. Use 'alo' or 'cv'.")

    def response_slope(self, response: Response, f: Array) -> Array:
        return np.full(f.size, np.nan)  # a row's response moves every row of its level

    def strata(self, response: Response) -> Array:
        return self.inner.strata(response)

    def identified(self, table: Array) -> Array:
        return self.inner.identified(table)

    def mean(self, f: Array) -> Array:
        return self.inner.mean(f)
