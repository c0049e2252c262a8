"""The mixed model of related rows: a random effect for each, whose covariance is a multiple of the kinship."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from lbp_cvx.families import Mixed, Working
from lbp_cvx.families.base import Residuals, Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_cvx.tuning.evidence.variances import update_variances
from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.losses.correlated import CorrelatedLoss
from lbp_solvers.losses.mixed import Levels

_MOST_UPDATES = 8
_SCORING_STEPS = 2


def related(response: Response, root: Array) -> Response:
    """The response with effects whose kinship has this root, and whose variance is yet to be estimated."""
    if response.groups is not None:
        raise ValueError("kinship already says which rows belong together. Leave out groups.")
    return Mixed.around(response, [Levels(root, 1)])


def mixed_fit(response: Response, columns: Array) -> BlockFit:
    """The fit of these unpenalised columns, with the effects' variance at its REML estimate."""
    block = TermBlock((), "line", (), DenseBlock(np.ascontiguousarray(columns.T)))
    n_rows = len(columns)
    fit = BlockFit(response, [block], RowSample(n_rows, slice(None), 1.0), partial(np.arange, n_rows))
    is_quadratic = response.family.name == "gaussian"
    any(update_variances(fit) or is_quadratic for _ in range(_MOST_UPDATES))
    return fit


class NullModel:
    """The mixed model with only the ``free`` columns."""

    def __init__(self, response: Response, free: Array) -> None:
        self.fit = mixed_fit(response, free)
        self._free = free
        self.response = self.fit.response
        self._family = cast(Mixed, self.fit.response.family)

    @property
    def has_working(self) -> bool:
        """Whether there is one predictor, so that least squares can stand in for the loss."""
        return self.response.n_predictors == 1

    @cached_property
    def kinship(self) -> Array:
        return np.asarray(self._family.design.unscaled @ self._family.design.unscaled.T)

    @property
    def variance(self) -> float:
        """Of the effects, over the dispersion."""
        return float(self._family.design.roots[0].item() ** 2)

    @cached_property
    def working(self) -> Response:
        return self.working_under(self.kinship)

    def working_under(self, kinship: Array) -> Response:
        """The working response, with effects of this fit's variance and this kinship."""
        return Working.at(self.response, self._family, self.fit.f, self.variance * kinship)

    def to_search(self, max_order: int, is_pruned: bool) -> Response:
        """The cheapest sound response. One that ignores the kinship will do if this fit's likelihood prunes after."""
        if self.has_working:
            return self._for_patterns() if max_order > 1 else self.working
        return replace(self.response, family=self._family.inner) if is_pruned else self.response

    def _for_patterns(self) -> Response:
        """`working`, with a second effect whose covariance is the kinship's square, entry by entry.

        That is the sum of all pairs' small effects. A pattern can mark a family that no sum of single SNPs marks, so
        without it the pairs' statistics have tails that are several times too heavy.
        """
        response = self.working
        family = cast(Working, self.working.family)
        parts = (self.kinship, self.kinship**2)
        variances = np.array([self.variance, 0.0])
        for _ in range(_SCORING_STEPS):
            if (variances := (variances + _scoring_step(response, self._free, parts)).clip(0))[1] == 0:
                return self.working
            covariance = variances[0] * parts[0] + variances[1] * parts[1]
            response = replace(response, family=Working(response, family.curvature, covariance))
        return response

    @property
    def heritability(self) -> float:
        """The effects' share of the variance that is left. Under the logit, that is of the logistic liability."""
        if not isinstance(self._family.inner, RowFamily):
            return np.nan
        noise = (
            np.pi**2 / 3 if self._family.ratio == "odds_ratio" else self.response.total / self.fit.point.diagonal.sum()
        )
        return float(self.variance / (self.variance + noise))

    def drawn(self, rng: np.random.Generator) -> Response:
        """A response with new effects. A permuted one would no longer be alike in relatives."""
        response = self.response
        f = self.fit.f
        residuals = Residuals(response.y, response.weights / response.total, response, f)
        return replace(response, y=self._family.sample(rng, f, response.weights, residuals))


def _scoring_step(response: Response, free: Array, parts: Sequence[Array]) -> Array:
    """REML's step by the average information (Gilmour, Thompson and Cullis 1995), with no product of matrices."""
    precision = cast(CorrelatedLoss, response.loss).precision.matrix
    y = response.y - response.offset
    known = precision @ free @ inverse_root(free.T @ precision @ free)
    df = response.n_observations - free.shape[1]
    residual = precision @ y - known @ (y @ known)
    if not response.fixes_variance:
        residual /= np.sqrt(max(residual @ y / df, 1e-300 if response.family.estimates_scale else 1.0))
    moved = np.array([part @ residual for part in parts])
    squares = moved @ residual
    traces = [np.vdot(precision, part) - np.vdot(known, part @ known) for part in parts]
    information = moved @ precision @ moved.T - moved @ known @ (moved @ known).T
    information -= response.family.estimates_scale * np.outer(squares, squares) / df
    return np.asarray(np.linalg.lstsq(information, squares - traces, rcond=None)[0])
