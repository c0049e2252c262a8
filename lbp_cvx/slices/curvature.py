"""The loss around a fit, as a quadratic in the coefficients of some columns, and how noisy its slope really is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lbp_cvx.families.base import Response, clear_overdispersion
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import Block, DenseBlock
from lbp_solvers.linear import inverse_root
from lbp_solvers.losses.base import Point

_MOST_EXACT = 1e9  # rows times squared columns; beyond it a long table's curvature comes from a sample of its rows
_LEAST_LEFT = 0.1  # of one less a leverage
_N_CORRECTIONS = 2  # a group's score at most triples
_SURELY_NOISIER = 3.5  # standard errors of a column's squared scores
_UNSEEN = 1e-3  # of the model's variance: the residuals cannot show the noise along such a direction


@dataclass(frozen=True)
class Expansion:
    """``c' gram c / 2 - pull' c`` is the loss over the ``dispersion``, near ``coef``, where it is ``point``.

    The fit has ``df`` degrees of freedom.
    """

    response: Response
    point: Point
    block: Block
    coef: Array
    dispersion: float
    df: float

    @cached_property
    def _exact(self) -> bool:
        small = self.point.gradient.size * self.coef.size**2 <= _MOST_EXACT
        return small or self.response.groups is not None or isinstance(self.block.sample()[0], slice)

    @cached_property
    def gram(self) -> Array:
        return self.point.curvature(self.block, exact=self._exact) / self.dispersion

    @cached_property
    def pull(self) -> Array:
        return np.asarray(self.gram @ self.coef - self.block.correlate(self.point.gradient) / self.dispersion)

    @cached_property
    def _rows(self) -> tuple[slice | Array, slice | Array, Array | float, Block]:
        """The entries of the predictor that are used, their rows, how many each stands for, and the columns there."""
        entries, shares, block = (slice(None), 1.0, self.block) if self._exact else self.block.sample()
        count = self.response.n_predictors
        return entries, entries if isinstance(entries, slice) else entries[::count] // count, shares, block

    @cached_property
    def _scores(self) -> Array:
        """What each independent row or group adds to the pull."""
        entries, rows, shares, block = self._rows
        if self._exact:
            parts = self.point.influence(block)
        else:
            parts = block.by_row(self.point.gradient[entries] * np.sqrt(shares), self.response.n_predictors)
        parts = self.response.independent(parts, rows)
        parts /= self.dispersion
        return parts

    @cached_property
    def _squares(self) -> Array:
        return np.asarray(np.einsum("ij,ij->j", self._scores, self._scores))

    @cached_property
    def design_effects(self) -> Array:
        """By how much groups raise the variance of each column's pull. Priors on the gram's scale are as much wider."""
        if self.response.groups is None:
            return np.ones(self.coef.size)
        return np.asarray(np.maximum(self._squares / np.maximum(self.gram.diagonal(), 1e-300), 1.0))

    def left_out_noise(self, fitted: Array, root: Array) -> Array:
        """The pull's covariance, from the residuals that rows or groups would have if they were left out.

        ``root`` is that of the covariance of the ``fitted`` columns' coefficients.
        """
        whole = np.zeros((self.coef.size, root.shape[1]))
        whole[fitted] = root
        whole, response = self.response.identified(whole), self.response
        if response.groups is not None:
            scores = self._left_out_groups(response.groups, whole)
            return np.asarray(scores.T @ scores)
        entries, rows, _, block = self._rows
        if self._exact and not response.family.has_intercept:
            block = DenseBlock(response.centred(self.point, block.toarray()).T)
        leverages = block.leverages(whole) * self.point.diagonal[entries] / self.dispersion
        leverages = leverages.reshape(-1, response.n_predictors).mean(axis=1)
        left = np.maximum(1 - leverages / response.repeats[rows], _LEAST_LEFT)
        return DenseBlock(self._scores.T, np.sqrt(self._squares)).gram(left**-2)

    def _left_out_groups(self, groups: Array, root: Array) -> Array:
        """Each group's score ``u`` at the fit without it, ``(I - G root root')^-1 u`` for its own information ``G``.

        The series of the inverse is cut short, as a group that has a column to itself makes it infinite.
        """
        response, columns, scores = self.response, self.block.toarray(), self._scores
        pushed, centred = self.point.apply(columns) / self.dispersion, response.centred(self.point, columns) @ root
        count = response.n_predictors
        for _ in range(_N_CORRECTIONS):
            moved = np.einsum("ij,ij->i", centred, (scores @ root)[np.repeat(groups, count)])
            scores = self._scores + response.independent(DenseBlock(pushed.T).by_row(moved, count))
        return scores

    def _trusts_family(self, dispersion: float) -> bool:
        """Whether the rows are a plain sample, and no column's scores are clearly noisier than the family says."""
        if self.response.groups is not None or self.response.sampled or not self.response.family.is_likelihood:
            return False
        excess = self._squares - self.gram.diagonal() * dispersion / self.dispersion
        suspects = np.flatnonzero(excess > _SURELY_NOISIER * self._squares / np.sqrt(len(self._scores)))
        errors = np.linalg.norm(self._scores[:, suspects] ** 2, axis=0)
        return not (excess[suspects] > _SURELY_NOISIER * errors).any()

    @cached_property
    def blur(self) -> float:
        """The family's resolution, shared among the fit's directions, as a multiple of the variance along each."""
        resolution = self.response.family.resolution(self.response, self.point)
        return float(resolution**2 * self.point.diagonal.sum() / self.dispersion / max(self.df, 2.0))

    def posterior(self, precision: Array) -> tuple[Array, Array]:
        """The coefficients' mean under a prior of this precision, and a root of their covariance.

        The covariance is the family's, or else the sandwich. Either way the prior's share stands for its bias.
        """
        response, root = self.response, inverse_root(self.gram + np.diag(precision))
        root = response.identified(root)
        mean, n = root @ (self.pull @ root), response.n_observations
        dispersion = (
            self.dispersion if response.family.estimates_scale else clear_overdispersion(self.dispersion, n - self.df)
        )
        if self._trusts_family(dispersion):
            return mean, root * np.sqrt(dispersion / self.dispersion)
        count = n if response.groups is None else np.unique(response.groups[response.weights > 0]).size
        scores = self._scores @ root * np.sqrt(count / max(count - 1, 1) * (n - 1) / max(n - self.df, 1))
        variances, axes = np.linalg.eigh(scores.T @ scores + root.T * (precision * self.design_effects) @ root)
        return mean, root @ axes * np.sqrt(np.where(variances > _UNSEEN, variances, 1.0) + self.blur)
