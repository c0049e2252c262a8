"""The working state of the search for the thetas: blocks of columns under normal priors, at their posterior mode."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np

from lbp_cvx.families import Mixed, SurvivalResponse
from lbp_cvx.families.base import Family, Response, is_whole
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.terms.base import Residual, TermKey
from lbp_cvx.terms.pieces import Piece
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design
from lbp_solvers.designs.blocks import Block, DenseBlock
from lbp_solvers.designs.combined import joined, stacked
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.methods.loop import minimise
from lbp_solvers.penalties import DOWN, RIDGE, UP, Penalty

LEAST_DISPERSION = 1e-9  # of the null model's: a response without noise is fitted to about five digits
_TOLERANCE = 1e-2  # on unpenalised columns, which the solver judges 10,000 times more strictly
_CROWDED = 0.1  # degrees of freedom for each row, beyond which the dispersion is checked against left-out rows
_LEAST_RESIDUAL_SHARE = 1e-3  # a floor on one minus a leverage, against rounding

_FEWEST_DISTINCT = 30  # rows of X; on fewer, a curve may need its repeats
_MOSTLY = 0.9  # of the repeats' squared residuals: so much cannot agree by chance
_FEWEST_AGREEING = 3.0  # of residuals on either side of the fit: where only one side agrees, that is an effect
_MOST_COPIES = 8  # times the median: a larger set of equal rows, such as all the unexposed, is many people


@dataclass
class TermBlock:
    """Columns of one term, whose coefficients have the prior ``N(0, theta I)``."""

    term: TermKey
    name: str
    """Which of the term's blocks it is: "line", "smooth", "step" and so on."""
    key: Hashable
    """Tells it from every other block, the term's other steps included."""
    columns: Block
    pieces: tuple[Piece, ...] = ()
    """The functions whose values, times any ``mixing``, are the columns."""
    mixing: Array | None = None
    gain: float = 0.0
    """About how much evidence it had when it was proposed."""
    n_values: int = 0
    """As in `Term`."""
    thetas: Array = field(default_factory=partial(np.zeros, 0))
    """One for each predictor. Zero leaves the block out, and infinity leaves it unpenalised."""
    coef: Array = field(default_factory=partial(np.zeros, (0, 0)))
    """Of shape (columns, predictors)."""
    df: float = 0.0


class BlockFit:
    """The unpenalised blocks in ``free`` and then the others, at the posterior mode for their thetas.

    ``count`` is the number of linear predictors, ``f`` their values, and ``point`` the loss around those. The mode was
    found under ``mode_dispersion``, and ``dispersion`` was then estimated there. A long table's curvature comes from
    its ``row_sample``. ``distinct_rows()`` gives equal rows of X the same number.
    """

    def __init__(
        self, response: Response, free: Sequence[TermBlock], row_sample: RowSample, distinct_rows: Callable[[], Array]
    ) -> None:
        self.response = response
        self.n_predictors = response.n_predictors
        self.row_sample = row_sample
        self.blocks = [self.with_theta(block, np.inf) for block in free]
        self.n_free = len(free)
        self.dispersion = 1.0
        self._least_dispersion = 0.0
        self.refit()  # with no penalised block the fit is not crowded, so this needs no `_repeats` yet
        self._repeats = _Repeats(distinct_rows, response, self.point.gradient)
        self._least_dispersion = LEAST_DISPERSION * self.dispersion

    @property
    def penalised(self) -> list[TermBlock]:
        return self.blocks[self.n_free :]

    @property
    def df(self) -> float:
        return sum(block.df if block.thetas[0] < np.inf else block.coef.size for block in self.blocks)

    @property
    def predictor_sets(self) -> list[slice]:
        """The sets of predictors that share a theta: all together, or each alone."""
        return (
            [slice(None)]
            if self.response.family.selects_together
            else [slice(k, k + 1) for k in range(self.n_predictors)]
        )

    def with_theta(self, block: TermBlock, theta: float) -> TermBlock:
        """A copy of the block with this theta in each predictor, and coefficients of zero."""
        coef = np.zeros((block.columns.norms.size, self.n_predictors))
        return replace(block, thetas=np.full(self.n_predictors, theta), coef=coef, df=0.0)

    def design(self, blocks: Sequence[TermBlock]) -> Design:
        return stacked(joined([block.columns for block in blocks], self.row_sample), self.n_predictors)

    def curvature(self, blocks: Sequence[TermBlock], dispersion: float, exact: bool | None = None) -> Curvature:
        """The curvature at this fit, along the columns of ``blocks``: the fit's own, and any further ones."""
        coef = coef_of(blocks)
        columns = self.design(blocks).columns(np.arange(coef.size))
        return Curvature(self.response, self.point, columns, coef, precision_of(blocks), dispersion, exact)

    def mode(self, blocks: Sequence[TermBlock], dispersion: float) -> Solution:
        """The posterior mode of a model with just these blocks, which is a ridge regression."""
        precision = precision_of(blocks)
        is_out = precision == np.inf
        penalty = Penalty.none(precision.size)
        penalty.table[RIDGE, ~is_out] = dispersion * precision[~is_out]
        penalty.table[UP, is_out] = penalty.table[DOWN, is_out] = np.inf
        start = np.flatnonzero(~is_out), coef_of(blocks)[~is_out]
        return minimise(self.design(blocks), self.response.loss, penalty, start, tol=_TOLERANCE)

    def refit(self) -> None:
        """Go to the posterior mode, and estimate the dispersion there."""
        solution = self.mode(self.blocks, self.dispersion)
        coef = np.zeros(coef_of(self.blocks).size)
        coef[solution.index] = solution.coef
        set_coef(self.blocks, coef)
        self.f = solution.predictor + self.response.offset
        self.point = self.response.family.information(self.response, self.f)
        self.mode_dispersion = self.dispersion
        self._estimate_dispersion()

    def reweight(self, weights: Array) -> None:
        """Go to the mode under other weights on the rows. The priors keep their strength relative to the whole loss."""
        old_total = self.response.total
        self.response = replace(self.response, weights=weights)
        for block in self.penalised:
            block.thetas *= old_total / self.response.total
        self.refit()

    def under(self, family: Family) -> "BlockFit":
        """A fit of the same blocks and priors under another family, whose shape is estimated."""
        other = copy(self)
        other.blocks = list(map(copy, self.blocks))
        for _ in range(2):
            other.response = self.response
            other.estimate_shape(family)
            other.refit()
        return other

    def estimate_shape(self, family: Family) -> None:
        """Adopt this family, with the shape and the dispersion that suit the present predictor."""
        self.response = replace(self.response, family=family.with_shape(self.response, self.f, self.df))
        self._estimate_dispersion()

    def _estimate_dispersion(self) -> None:
        family = self.response.family
        self.dispersion = max(family.working_dispersion(self.response, self.f, self.df), self._least_dispersion, 1e-200)
        if family.estimates_scale and self._is_crowded():
            # At a leverage h, the noise is 1 - h of the left-out error. A fit is allowed an h of a half.
            self.dispersion = max(self.dispersion, self._left_out_error() / 2)

    def _is_crowded(self) -> bool:
        """Whether the curves have so much freedom that they might pass through every distinct row."""
        df = sum(block.df for block in self.blocks if block.n_values) / self.n_predictors
        fewest_distinct = max((block.n_values for block in self.blocks), default=0)  # a bound that saves counting
        return df > _CROWDED * fewest_distinct and df > _CROWDED * (self._repeats.copies.max() + 1)

    def _left_out_error(self) -> float:
        """The mean squared error on a row that is left out together with its copies."""
        curvature = self.curvature(self.blocks, self.mode_dispersion, exact=True)
        growth = curvature.leave_one_out(_LEAST_RESIDUAL_SHARE, self._repeats.copies)
        squares = np.sum(self.point.gradient.reshape(growth.size, -1) ** 2, axis=1)
        return float(np.sum(squares * growth**2 / self.response.repeats) / self.point.diagonal.sum())

    @cached_property
    def weights_without_copies(self) -> Array | None:
        """As in `_Repeats`; None too on so many rows that no curve could follow their copies."""
        return None if self.row_sample.thins else self._repeats.weights_without_copies()

    def residuals(self) -> list[Residual]:
        """What each predictor leaves for further blocks to explain."""
        return [self._residual(k) for k in range(self.n_predictors)]

    def _residual(self, predictor: int) -> Residual:
        sample = self.row_sample
        entries = slice(predictor, None, self.n_predictors)
        blocks = [block for block in self.blocks if block.thetas[predictor]]
        score = -self.point.gradient[entries] / self.dispersion
        information = self.point.diagonal[entries] / self.dispersion
        sampled = information[sample.rows] * sample.shares
        # A free constant comes first, since some losses have no intercept and yet ignore a shift.
        columns = np.vstack([np.ones(sampled.size), *(_on_sample(block.columns, sample) for block in blocks)])
        precision = np.append(0.0, precision_of(blocks)[entries])
        least_squares = RowPoint(0.0, 0 * sampled, 0.0, sampled)
        root = Curvature(self.response, least_squares, DenseBlock(columns), 0 * precision, precision).root
        return Residual(score, information, sample, sampled, (columns * sampled).T @ root)


class _Repeats:
    """Rows with equal X, which are said to share a *site*. They are *copies* if their residuals are equal too.

    Copies would pass for proof of any curve that goes through them. Where nearly all repeats are copies, as in a
    bootstrap sample, `weights_without_copies` counts each set once. Otherwise they keep their weight, but are left out
    together when a crowded fit's dispersion is checked. ``gradient`` is that of the fit without penalised blocks.
    """

    def __init__(self, distinct_rows: Callable[[], Array], response: Response, gradient: Array) -> None:
        self._distinct_rows = distinct_rows
        self._response = response
        self._gradient = gradient.reshape(len(response.y), -1)

    @cached_property
    def sites(self) -> Array:
        """A number for each row, which is the same for equal X."""
        return self._distinct_rows()

    @cached_property
    def copies(self) -> Array:
        """A number for each row, which is the same for copies.

        The residual stands for all that a family reads of a row: its response, and perhaps its offset or its time.
        """
        residuals = self._gradient / np.maximum(self._response.weights, 1e-300)[:, None]
        rounded = np.round(residuals / (np.abs(residuals).max() + 1e-300), 9)
        rows = np.column_stack([self.sites, rounded])
        return np.asarray(np.unique(rows, axis=0, return_inverse=True)[1].ravel())

    def weights_without_copies(self) -> Array | None:
        """Weights under which each set of copies counts once; None if the repeats are observations of their own."""
        if not self._could_be_copies():
            return None
        response = self._response
        rows = np.flatnonzero(response.weights)
        keys = self.sites if response.groups is None else self.sites * (response.groups.max() + 1) + response.groups
        _, first, site = np.unique(keys[rows], return_index=True, return_inverse=True)
        repeats = response.repeats[rows]
        residuals = self._gradient[rows] / repeats[:, None]

        # These have an entry for each site.
        sizes = np.bincount(site, repeats)
        is_small = sizes <= _MOST_COPIES * np.median(sizes)
        squares = np.bincount(site, repeats * np.sum(residuals**2, axis=1)) * (sizes > 1) * is_small
        if not squares.any():
            return None
        copies = self.copies[rows]
        agrees = np.bincount(site, copies != copies[first][site]) == 0
        if squares @ agrees <= _MOSTLY * squares.sum():
            return None
        if not _on_both_sides(response, residuals[first[agrees & (squares > 0)]]):
            return None

        is_copied = agrees & is_small
        weights = response.weights.copy()
        weights[rows[~is_small[site]]] /= sizes[is_small].mean()  # many people, each copied as often as the others
        weights[rows[is_copied[site]]] = 0.0
        weights[rows[first[is_copied]]] = (response.weights[rows] / repeats)[first[is_copied]]
        return weights

    def _could_be_copies(self) -> bool:
        response = self._response
        family = response.family
        # Random effects can explain a class or a count that stays the same, but not a measurement or an event's time.
        if isinstance(family, Mixed) and not (family.estimates_scale or isinstance(response, SurvivalResponse)):
            return False
        are_counts = is_whole(response.weights) and (family.estimates_scale or is_whole(response.y))
        if response.repeated and not are_counts:
            return False
        return bool(self.sites.max() + 1 >= _FEWEST_DISTINCT)


def _on_both_sides(response: Response, residuals: Array) -> bool:
    """Whether enough of these residuals, of repeats that agree, lie above the fit and enough below it.

    A class or a count that the fit expects agrees by chance, so it counts only as much as its residual.
    """
    votes = np.sign(residuals) if response.family.estimates_scale else residuals.clip(-1, 1)
    above = votes.clip(0).sum(axis=0)
    below = -votes.clip(None, 0).sum(axis=0)
    return bool(np.minimum(above, below).max() >= _FEWEST_AGREEING)


def _on_sample(columns: Block, sample: RowSample) -> Array:
    """The columns on the sampled rows, transposed."""
    return columns.on(sample.rows) if isinstance(columns, DenseBlock) else columns.sample()[2].on(slice(None))


def _flat(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])


def coef_of(blocks: Sequence[TermBlock]) -> Array:
    """All the blocks' coefficients, as one vector."""
    return _flat(block.coef for block in blocks)


def set_coef(blocks: Sequence[TermBlock], coef: Array) -> None:
    """Give each block its part of such a vector, with zeros in any predictor that it is out of."""
    for block, span in zip(blocks, spans_of(blocks), strict=True):
        block.coef = coef[span].reshape(block.coef.shape) * (block.thetas > 0)


def precision_of(blocks: Sequence[TermBlock]) -> Array:
    """The prior precision of each coefficient; infinite for one that is out."""
    with np.errstate(divide="ignore"):
        return 1 / _flat(block.thetas[None].repeat(len(block.coef), axis=0) for block in blocks)


def spans_of(blocks: Sequence[TermBlock]) -> list[Array]:
    """The positions of each block's coefficients among all."""
    edges = accumulate((block.coef.size for block in blocks), initial=0)
    return [np.arange(start, stop) for start, stop in pairwise(edges)]
