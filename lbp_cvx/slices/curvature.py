"""One factorisation of a fit's Hessian, and all that follows from it.

H, the scores, degrees of freedom, leave-one-out residuals, covariances and sandwiches are computed here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from lbp_cvx.families.base import Response, clear_overdispersion
from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.designs.blocks import Block, DenseBlock
from lbp_solvers.losses.base import Point
from lbp_solvers.losses.mixed import MixedPoint

_MOST_EXACT = 1e9  # rows times squared columns; beyond it a long table's curvature comes from a sample of its rows
_LEAST_LEFT = 0.1  # a floor on 1 - leverage
_N_CORRECTIONS = 2  # terms of the series that leaves a group out, so that its score at most triples
_SURELY_NOISIER = 3.5  # standard errors of a column's squared scores
_UNSEEN = 1e-3  # of the model's variance: the residuals cannot show the noise along such a direction


class UsedRows(NamedTuple):
    """The entries of the predictor that are used, their rows, how many each stands for, and the columns there."""

    entries: slice | Array
    rows: slice | Array
    shares: Array | float
    block: Block


class Given(NamedTuple):
    """Some columns' scores and information, with others integrated out; and their regression on those others."""

    score: Array
    information: Array
    regression: Array


@dataclass(frozen=True)
class Curvature:
    """Near ``coef``, where it is ``point``, the loss over the ``dispersion`` is ``c' gram c / 2 - rhs' c``.

    The penalty's curvature is that of a normal prior with this ``precision``, which is infinite for a coefficient that
    is held at zero. A solver that knows any other penalty's gives `root` itself, as ``factor``. Unless it is ``exact``,
    a long table's Hessian comes from a sample of its rows; None leaves that to the table's size.
    """

    response: Response
    point: Point
    block: Block
    coef: Array
    precision: Array | float = 0.0
    dispersion: float = 1.0
    exact: bool | None = True
    factor: Callable[[], Array] | None = None

    @cached_property
    def _is_exact(self) -> bool:
        if isinstance(self.point, MixedPoint):
            return True
        if self.exact is None:
            small = self.point.gradient.size * self.coef.size**2 <= _MOST_EXACT
            return small or self.response.groups is not None or isinstance(self.block.sample()[0], slice)
        return self.exact

    @cached_property
    def used(self) -> UsedRows:
        entries, shares, block = (slice(None), 1.0, self.block) if self._is_exact else self.block.sample()
        count = self.response.n_predictors
        return UsedRows(entries, entries if isinstance(entries, slice) else entries[::count] // count, shares, block)

    @cached_property
    def gram(self) -> Array:
        """The loss's Hessian in the coefficients, ``B' W B``, over the dispersion."""
        return self.point.curvature(self.block, exact=self._is_exact) / self.dispersion

    @cached_property
    def rhs(self) -> Array:
        """The right-hand side of the normal equations: ``B' W z``, for the working response ``z``."""
        return np.asarray(self.gram @ self.coef - self.block.correlate(self.point.gradient) / self.dispersion)

    @cached_property
    def prior(self) -> Array:
        """``precision``, with an entry for each coefficient."""
        return np.zeros(self.coef.size) + self.precision

    def with_prior(self, precision: Array) -> "Curvature":
        """The same loss under another prior. What does not depend on the prior is not computed again."""
        other = replace(self, precision=precision, factor=None)
        for name in ("gram", "rhs", "scores", "satterthwaite_matrix"):
            if name in vars(self):
                vars(other)[name] = vars(self)[name]
        return other

    def free_apart_from(self, columns: Array) -> Array:
        """The other coefficients that are not held at zero."""
        is_free = self.prior < np.inf
        is_free[columns] = False
        return is_free.nonzero()[0]

    def root_on(self, columns: Array) -> Array:
        """``R`` with ``R R'`` the inverse Hessian in these coefficients, when all others are held."""
        hessian = self.gram.take(columns, axis=0).take(columns, axis=1)
        hessian.ravel()[:: columns.size + 1] += self.prior[columns]
        return inverse_root(hessian)

    @cached_property
    def root(self) -> Array:
        """``R`` with ``R R'`` the inverse Hessian: a further gradient ``g`` moves the coefficients by ``-R R' g``."""
        if self.factor is not None:
            return self.factor()
        free = np.flatnonzero(self.prior < np.inf)
        on_free = self.root_on(free)
        root = np.zeros((self.coef.size, on_free.shape[1]))
        root[free] = on_free
        return root

    @cached_property
    def identified_root(self) -> Array:
        """`root` less what no response can show, such as a shift of all classes. It needs columns in all predictors."""
        return self.response.identified(self.root)

    def solve(self, vector: Array) -> Array:
        """The inverse Hessian times a vector."""
        return np.asarray(self.root @ (vector @ self.root))

    def given(self, columns: Array, others: Array, root: Array) -> Given:
        """The score and information of ``columns`` with ``others`` integrated out. ``root`` is `root_on` those."""
        rows = self.gram[columns]
        known = rows[:, others] @ root
        regression = root @ known.T
        score = self.rhs[columns] - self.rhs[others] @ regression
        return Given(score, rows[:, columns] - known @ known.T, regression)

    @cached_property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom. Their sum is ``tr(W H)``."""
        return np.asarray(np.sum(self.gram @ self.root * self.root, axis=1))

    @cached_property
    def variances(self) -> Array:
        """The diagonal of ``B R R' B'`` on the `used` entries, which is that of H in the LBP paper."""
        return self.used.block.leverages(self.root)

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of the hat matrix ``W H``, for each of the `used` rows."""
        response = self.response
        entries, _, _, block = self.used
        if isinstance(entries, slice) and response.family.profiles:
            block = DenseBlock(response.centred(self.point, block.toarray()).T)
        plain = block is self.used.block and response.width == 1
        variances = self.variances if plain else block.leverages(self.identified_root)
        by_entry = variances * self.point.diagonal[entries] / self.dispersion
        return np.asarray(by_entry.reshape(-1, response.n_predictors).mean(axis=1))

    def leave_one_out(self, least: float = _LEAST_LEFT, copies: Array | None = None) -> Array:
        """The factor by which each row's residual would grow, by one Newton step, if the row were left out.

        Of a weighted row, one repeat is left out. With ``copies``, all rows that share its label there are.
        """
        if copies is None:
            return np.asarray(1 / np.maximum(1 - self.leverages / self.response.repeats[self.used.rows], least))
        return np.asarray(1 / np.maximum(1 - np.bincount(copies, self.leverages)[copies], least))

    @cached_property
    def scores(self) -> Array:
        """What each independent row or group adds to the gradient."""
        entries, rows, shares, block = self.used
        if isinstance(self.point, MixedPoint) and self.response.groups is None:
            return self._mixed_scores(self.point) / self.dispersion
        if isinstance(entries, slice):
            parts = self.point.influence(block)
        else:
            parts = block.by_row(self.point.gradient[entries] * np.sqrt(shares), self.response.n_predictors)
        parts = self.response.independent(parts, rows)
        parts /= self.dispersion
        return parts

    def _mixed_scores(self, point: MixedPoint) -> Array:
        """The rows' parts, and then the random effects'. Both are scaled up by what predicting the effects shrank."""
        response = self.response
        left = 1 - point.leverages.reshape(-1, response.n_predictors).mean(axis=1) / response.repeats
        rows = point.influence(point.centred(self.block)) / np.sqrt(np.maximum(left, _LEAST_LEFT))[:, None]
        return np.vstack([response.independent(rows), point.between(self.block) * point.effects[:, None]])

    @cached_property
    def satterthwaite_matrix(self) -> Array | None:
        """Along any direction, this over the information is the inverse root of Satterthwaite's degrees of freedom.

        They are finite where the information comes from comparing levels, whose variance is itself estimated.
        Without random effects there is none.
        """
        if not isinstance(self.point, MixedPoint):
            return None
        design = self.point.design
        between = self.point.between(self.block)
        df = np.repeat([max(levels.count - 2, 1) for levels in design.levels], [size for size, _ in design.parts])
        return np.asarray(between.T / np.sqrt(df) @ between / self.dispersion) if between.any() else None

    @cached_property
    def _squares(self) -> Array:
        return np.asarray(np.einsum("ij,ij->j", self.scores, self.scores))

    @cached_property
    def design_effects(self) -> Array:
        """By how much groups raise the variance of each column's score. A prior on `gram`'s scale widens as much."""
        if self.response.groups is None:
            return np.ones(self.coef.size)
        return np.asarray(np.maximum(self._squares / np.maximum(self.gram.diagonal(), 1e-300), 1.0))

    @cached_property
    def meat(self) -> Array:
        """The middle of the sandwich: the covariance of `rhs`, from the residuals of rows or groups left out."""
        if self.response.groups is None:
            growth = self.leave_one_out()
            growth = np.pad(growth, (0, len(self.scores) - growth.size), constant_values=1.0)
            return DenseBlock(self.scores.T, np.sqrt(self._squares)).gram(growth**2)
        scores = self._leave_groups_out(self.response.groups)
        return np.asarray(scores.T @ scores)

    def _leave_groups_out(self, groups: Array) -> Array:
        """Each group's score ``u`` at the fit without it, ``(I - G R R')^-1 u`` for its own information ``G``.

        The series of the inverse is cut short, as a group that has a column to itself makes it infinite.
        """
        response = self.response
        columns = self.block.toarray()
        scores = self.scores
        root = self.identified_root
        weighted = self.point.apply(columns) / self.dispersion
        centred = response.centred(self.point, columns) @ root
        count = response.n_predictors
        for _ in range(_N_CORRECTIONS):
            moved = np.einsum("ij,ij->i", centred, (scores @ root)[np.repeat(groups, count)])
            scores = self.scores + response.independent(DenseBlock(weighted.T).by_row(moved, count))
        return scores

    def inflation(self, directions: Array, at: Array) -> Array:
        """The sandwich's variance of the score along each of some directions, over the family's, at the fit ``at``.

        A row's residual is that with the row left out. A group's is only made unbiased: one that decides much of a
        strong effect would otherwise have that effect counted as its noise.
        """
        response = self.response
        entries, rows, shares, block = self.used
        count = response.n_predictors
        whole = isinstance(entries, slice)

        def hessian_times(columns: Array) -> Array:
            """The Hessian in the predictor, times these. On sampled rows only its diagonal is known."""
            return self.point.apply(columns) if count > 1 and whole else self.point.diagonal[entries, None] * columns

        gradient = self.point.gradient[entries, None] + hessian_times(block.times(at - self.coef)[:, None])
        along = np.column_stack(list(map(block.times, directions.T)))
        along = response.centred(self.point, along) if whole else along
        if response.groups is None:
            gradient = gradient * np.repeat(self.leave_one_out(), count)[:, None]
        along *= np.sqrt(np.reshape(shares, (-1, 1)))
        by_row = (-1, count, along.shape[1])
        scores = (along * gradient).reshape(by_row).sum(axis=1)
        information = (along * hessian_times(along)).reshape(by_row).sum(axis=1)
        squares = response.independent(scores, rows) ** 2
        total = information.sum(axis=0) + 1e-300
        if response.groups is not None:
            squares /= np.maximum(1 - response.independent(information) / total, _LEAST_LEFT)
        return np.asarray(squares.sum(axis=0) / total / self.dispersion)

    def clustering(self, df: float, blocks: Sequence[Array]) -> Array:
        """The factor by which an effect that each group's rows share raises the variance of each block's score.

        That is given the other columns of this fit, which spent ``df``, and whose residuals show the effect's variance.
        """
        response = self.response
        point = self.point
        ratios = np.ones(len(blocks))
        if response.groups is None:
            return ratios

        def by_group(values: Array) -> Array:
            return response.independent(values.reshape(len(response.y), -1))

        scores = by_group(point.gradient)
        sizes = by_group(point.diagonal)
        squares = scores**2 / self.dispersion / max(1 - df / scores.size, 0.5)
        variance = max(np.sum((squares - sizes) / (sizes + 1e-300)) / sizes.sum(), 0.0) / self.dispersion
        sums = by_group(point.apply(self.block.toarray())).reshape(sizes.size, -1)
        for k, columns in enumerate(blocks):
            others = self.free_apart_from(columns)
            _, information, regression = self.given(columns, others, self.root_on(others))
            unexplained = sums[:, columns] - sums[:, others] @ regression
            ratios[k] += variance * np.sum(unexplained**2) / max(np.trace(information), 1e-300)
        return ratios

    def _trusts_family(self, dispersion: float) -> bool:
        """Whether the rows are a plain sample, and no column's scores are clearly noisier than the family says."""
        if self.response.groups is not None or self.response.sampled or not self.response.family.is_likelihood:
            return False
        excess = self._squares - self.gram.diagonal() * dispersion / self.dispersion
        suspects = np.flatnonzero(excess > _SURELY_NOISIER * self._squares / np.sqrt(len(self.scores)))
        errors = np.linalg.norm(self.scores[:, suspects] ** 2, axis=0)
        return not (excess[suspects] > _SURELY_NOISIER * errors).any()

    def tie_variance_inflation(self, df: float) -> float:
        """The family's resolution, shared among a fit's ``df`` directions, as a multiple of the variance along each."""
        resolution = self.response.family.resolution(self.response, self.point)
        return float(resolution**2 * self.point.diagonal.sum() / self.dispersion / max(df, 2.0))

    def posterior(self, df: float) -> tuple[Array, Array]:
        """The coefficients' mean and a root of their covariance, from the residuals of a fit that spent ``df``.

        The covariance is the family's, or else the sandwich. Either way the prior's share stands for its bias.
        """
        response = self.response
        root = self.identified_root
        dispersion = self.dispersion
        mean = root @ (self.rhs @ root)
        n = response.n_observations
        if not response.family.estimates_scale:
            dispersion = clear_overdispersion(dispersion, n - df)
        if self._trusts_family(dispersion):
            return mean, self._widened() * np.sqrt(dispersion / self.dispersion)
        if response.groups is None:
            scores = self.scores @ root * np.sqrt(n / max(response.residual_df(df), 1))
        else:  # the jackknife (MacKinnon, Nielsen and Webb 2023)
            scores = self._leave_groups_out(response.groups) @ root
        variances, axes = np.linalg.eigh(scores.T @ scores + root.T * (self.prior * self.design_effects) @ root)
        spreads = np.sqrt(np.where(variances > _UNSEEN, variances, 1.0) + self.tie_variance_inflation(df))
        return mean, self._widened() @ (axes * spreads)

    def _widened(self) -> Array:
        """`identified_root`, with normal 95% intervals stretched to Student's where levels are few."""
        root = self.identified_root
        if self.satterthwaite_matrix is None:
            return root
        sizes, axes = np.linalg.eigh(root.T @ self.satterthwaite_matrix @ root)
        stretch = stdtrit(1 / sizes.clip(1e-4, 1.0) ** 2, 0.975) / ndtri(0.975)
        return np.asarray(root @ (axes * stretch @ axes.T))
