"""Blocks of columns under normal priors, and their posterior mode."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate

import numpy as np

from lbp_cvx.families.base import Family, Response
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.terms.base import Residual, TermKey
from lbp_cvx.terms.pieces import Piece
from lbp_cvx.tuning.evidence.copies import without_copies
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design
from lbp_solvers.designs.blocks import Block, DenseBlock
from lbp_solvers.designs.combined import joined, stacked
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.methods.loop import minimise
from lbp_solvers.penalties import DOWN, RIDGE, UP, Penalty

_CROWDED = 0.1  # degrees of freedom for each row, beyond which the dispersion is checked against left-out rows
_LEAST_OF_LEFT_OUT = 0.5  # what the dispersion would be of their error, with half a degree of freedom for each row
_ROUNDED_LEFT = 1e-3  # of one less a leverage
LEAST_DISPERSION = 1e-9  # of the null model's: a response without noise is fitted to about five digits
_TOLERANCE = 1e-2  # on unpenalised columns, which the solver judges 10,000 times more strictly


@dataclass
class TermBlock:
    """Columns of one term, whose coefficients have the prior ``N(0, theta I)``. ``name`` says which of its blocks.

    They are those of ``pieces``, times any ``mixing``. In a fit there is a theta, and a column of ``coef``, for each
    predictor; a theta of infinity is no penalty. ``gain`` is about how much evidence the block had when it was
    proposed, and ``n_values`` is as in `Term`.
    """

    term: TermKey
    name: str
    key: Hashable
    columns: Block
    pieces: tuple[Piece, ...] = ()
    mixing: Array | None = None
    gain: float = 0.0
    n_values: int = 0
    thetas: Array = field(default_factory=partial(np.zeros, 0))
    coef: Array = field(default_factory=partial(np.zeros, (0, 0)))
    df: float = 0.0


class BlockFit:
    """The unpenalised blocks in ``free`` and then the others, at the posterior mode for their thetas.

    ``distinct_rows`` numbers the distinct rows of X, and a long table's curvature comes from its ``row_sample``.
    """

    def __init__(
        self, response: Response, free: Sequence[TermBlock], row_sample: RowSample, distinct_rows: Callable[[], Array]
    ) -> None:
        self.response = response
        self.count = response.n_predictors
        self.row_sample = row_sample
        self.blocks = [self.with_theta(block, np.inf) for block in free]
        self.n_free = len(free)
        self.dispersion = 1.0
        self.least = 0.0
        self._distinct_rows = distinct_rows
        self.refit()
        self.least = LEAST_DISPERSION * self.dispersion

    @property
    def penalised(self) -> list[TermBlock]:
        return self.blocks[self.n_free :]

    @property
    def df(self) -> float:
        return sum(block.df if block.thetas[0] < np.inf else block.coef.size for block in self.blocks)

    def with_theta(self, block: TermBlock, theta: float) -> TermBlock:
        """A copy of the block with this theta in each predictor, and coefficients of zero."""
        coef = np.zeros((block.columns.norms.size, self.count))
        return replace(block, thetas=np.full(self.count, theta), coef=coef, df=0.0)

    def design(self, blocks: Sequence[TermBlock]) -> Design:
        return stacked(joined([block.columns for block in blocks], self.row_sample), self.count)

    def curvature(self, blocks: Sequence[TermBlock], dispersion: float, exact: bool | None = None) -> Curvature:
        """At this fit, along the columns of its own blocks and of any further ones."""
        coef = coef_of(blocks)
        columns = self.design(blocks).columns(np.arange(coef.size))
        return Curvature(self.response, self.point, columns, coef, precision_of(blocks), dispersion, exact)

    def mode(self, blocks: Sequence[TermBlock], dispersion: float) -> Solution:
        """The posterior mode of a model with just these blocks."""
        precision = precision_of(blocks)
        out = precision == np.inf
        penalty = Penalty.none(precision.size)
        penalty.table[RIDGE, ~out] = dispersion * precision[~out]
        penalty.table[UP, out] = penalty.table[DOWN, out] = np.inf
        start = np.flatnonzero(~out), coef_of(blocks)[~out]
        return minimise(self.design(blocks), self.response.loss, penalty, start, tol=_TOLERANCE)

    def refit(self) -> None:
        """Go to the posterior mode, and estimate the dispersion there."""
        solution = self.mode(self.blocks, self.dispersion)
        size = coef_of(self.blocks).size
        share_out(self.blocks, np.bincount(solution.index, solution.coef, size) + 0.0)
        self.f = solution.predictor + self.response.offset
        self.point = self.response.family.information(self.response, self.f)
        self.mode_dispersion = self.dispersion
        self.estimate_dispersion()

    def under(self, family: Family) -> "BlockFit":
        """The same blocks and priors under another family, whose shape is estimated."""
        other = copy(self)
        other.blocks = list(map(copy, self.blocks))
        for _ in range(2):
            other.response = replace(self.response, family=family.with_shape(self.response, other.f, self.df))
            other.estimate_dispersion()
            other.refit()
        return other

    def estimate_dispersion(self) -> None:
        family = self.response.family
        self.dispersion = max(family.working_dispersion(self.response, self.f, self.df), self.least, 1e-200)
        if family.estimates_scale and self.count == 1 and self._is_crowded():
            self.dispersion = max(self.dispersion, _LEAST_OF_LEFT_OUT * self._left_out_dispersion())

    def reweight(self, weights: Array) -> None:
        """Go to the mode under other weights on the rows. The priors keep their pull against the whole loss."""
        before = self.response.total
        self.response = replace(self.response, weights=weights)
        for block in self.penalised:
            block.thetas *= before / self.response.total
        self.refit()

    @cached_property
    def weights_without_copies(self) -> Array | None:
        """None if there are no copies, or so many rows that no curve could follow them."""
        return None if self.row_sample.thins else without_copies(self.response, self.point.gradient, self._sites)

    @cached_property
    def _sites(self) -> Array:
        """Numbers the distinct rows of X."""
        return self._distinct_rows()

    @cached_property
    def _copies(self) -> Array:
        """Numbers the distinct rows of X and y."""
        rows = np.column_stack([self._sites, self.response.y])
        return np.asarray(np.unique(rows, axis=0, return_inverse=True)[1].ravel())

    def _is_crowded(self) -> bool:
        """Whether the curves have so much freedom that they might pass through every distinct row."""
        df = sum(block.df for block in self.blocks if block.n_values)
        fewest = max((block.n_values for block in self.blocks), default=0)  # and quick to count
        return df > _CROWDED * fewest and df > _CROWDED * (self._copies.max() + 1)

    def _left_out_dispersion(self) -> float:
        """The squared error on a row that is left out with its copies, which would pass for a lack of noise."""
        growth = self.curvature(self.blocks, self.mode_dispersion, exact=True).leave_one_out(
            _ROUNDED_LEFT, self._copies
        )
        return float(np.sum((self.point.gradient * growth) ** 2 / self.response.repeats) / self.point.diagonal.sum())

    def residuals(self) -> list[Residual]:
        """What each predictor leaves for further blocks to explain."""
        sample = self.row_sample
        residuals = []
        for k in range(self.count):
            own = [block for block in self.blocks if block.thetas[k]]
            score, information = (
                v[k :: self.count] / self.dispersion for v in (-self.point.gradient, self.point.diagonal)
            )
            sampled = information[sample.rows] * sample.shares
            columns = np.vstack([np.ones(sampled.size), *(_on_sample(block.columns, sample) for block in own)])
            precision = np.append(0.0, precision_of(own)[k :: self.count])
            point = RowPoint(0.0, 0 * sampled, 0.0, sampled)
            root = Curvature(self.response, point, DenseBlock(columns), 0 * precision, precision).root
            residuals.append(Residual(score, information, sample, sampled, (columns * sampled).T @ root))
        return residuals

    def weight(self, block: TermBlock, which: slice) -> float:
        """The weight on the block's norm, in these predictors, under which the mode minimises the summed loss.

        At the mode the block's gradient is ``dispersion c / theta`` (Wipf and Nagarajan 2008). One that is out gets
        twice what keeps it out.
        """
        if theta := block.thetas[which][0]:
            return float(self.mode_dispersion * np.linalg.norm(block.coef[:, which]) / theta)
        scores = [
            block.columns.correlate(self.point.gradient[k :: self.count].copy()) for k in range(self.count)[which]
        ]
        spread = np.sqrt(self.point.diagonal.mean() * self.mode_dispersion * len(scores))
        return (
            float(2 * max(np.linalg.norm(scores), spread * np.linalg.norm(block.columns.norms))) or self.mode_dispersion
        )

    @property
    def places(self) -> list[slice]:
        """The sets of predictors that share a theta."""
        return [slice(None)] if self.response.family.selects_together else [slice(k, k + 1) for k in range(self.count)]


def _on_sample(columns: Block, sample: RowSample) -> Array:
    return columns.on(sample.rows) if isinstance(columns, DenseBlock) else columns.sample()[2].on(slice(None))


def _flat(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])


def coef_of(blocks: Sequence[TermBlock]) -> Array:
    return _flat(block.coef for block in blocks)


def precision_of(blocks: Sequence[TermBlock]) -> Array:
    """Of each coefficient's prior; infinite for one that is out."""
    with np.errstate(divide="ignore"):
        return 1 / _flat(block.thetas[None].repeat(len(block.coef), axis=0) for block in blocks)


def spans_of(blocks: Sequence[TermBlock]) -> list[Array]:
    """The positions of each block's coefficients among all."""
    edges = [0, *accumulate(block.coef.size for block in blocks)]
    return list(map(np.arange, edges, edges[1:]))


def share_out(blocks: Sequence[TermBlock], coef: Array) -> None:
    for block, span in zip(blocks, spans_of(blocks), strict=True):
        block.coef = coef[span].reshape(block.coef.shape) * (block.thetas > 0)
