"""Terms that are one function of a point of several variables, such as a place on a map."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.spatial.distance import cdist

from lbp_cvx.terms.base import Curves, Proposal, Residual, Sample, Term, gain_of, unexplained
from lbp_cvx.terms.kernels import SMOOTH_VARIANCE, SOBOLEV_VARIANCE, whitening
from lbp_cvx.terms.pieces import Factor
from lbp_solvers.arrays import Array, require_memory
from lbp_solvers.designs.blocks import row_chunks
from lbp_solvers.designs.grids import Grid

_ANCHOR_FACTOR = 6.0  # times the root of the number of rows
_MOST_ANCHORS = 200
_MOST_CANDIDATES = 5000  # places among which the anchors are chosen
_BLEND = np.array([0.63, 0.23, 0.14])  # of a place and its two nearest: no place itself, even on a grid
_FAINT = 1e-14  # of a block's largest variance on the rows


class SurfaceTerm(Term, ABC):
    """A kind says which ``kernel`` it `takes`, and gives its `blocks` as kernels at some of the places."""

    kinds: ClassVar[list[type["SurfaceTerm"]]] = []
    n_leading = 12

    def __init_subclass__(cls) -> None:
        SurfaceTerm.kinds.append(cls)

    @staticmethod
    def kind_for(kernel: Any) -> type["SurfaceTerm"]:
        """The latest defined kind that takes this kernel."""
        return next(kind for kind in reversed(SurfaceTerm.kinds) if kind.takes(kernel))

    def __init__(self, sample: Sample, variables: tuple[int, ...]) -> None:
        name = ":".join(sample.empty.axes[j].column.name for j in variables)
        super().__init__(sample, variables[0], name, variables)
        points = sample.values[:, variables]
        known = ~np.isnan(points).any(axis=1)
        self.places, codes = np.unique(points[known], axis=0, return_inverse=True)
        if len(self.places) < len(variables) + 2:
            raise ValueError(f"kernel: {name!r} has only {len(self.places)} distinct places, too few for a surface.")
        bins = np.full(known.size, len(self.places) - 1, dtype=np.int32)
        bins[known] = codes.ravel()
        self.grid = Grid(bins, np.where(known, 0.0, 1.0), len(self.places) + 1)
        self.mass = self.grid.sums(sample.weights) / sample.weights.sum()

    @classmethod
    @abstractmethod
    def takes(cls, kernel: Any) -> bool:
        """Whether this is the kind for the user's choice of kernel."""

    @abstractmethod
    def blocks(self) -> dict[str, Curves]:
        """The blocks by name, apart from the mark of a missing value."""

    def embedded(self, points: Array) -> Array:
        """Coordinates in which distances are fair."""
        return points

    def located(self, points: Array) -> Array:
        """The inverse of `embedded`."""
        return points

    @property
    def n_values(self) -> int:
        return len(self.places)

    @property
    def variance(self) -> float:
        return SOBOLEV_VARIANCE

    @property
    def may_be_rough(self) -> bool:
        return self.position not in self.sample.forms

    @cached_property
    def anchors(self) -> Array:
        """Places that cover the others, and lie closer together where there are more rows."""
        count = min(round(_ANCHOR_FACTOR * np.sqrt(self.sample.weights.sum())), _MOST_ANCHORS)
        count = max(count, 2 * (self.bound or 0))
        what = f"{self.name!r}, with {count:,} basis points and {self.n_values:,} places,"
        require_memory(8.0 * count * self.n_values, what, "Round the coordinates, or give it a smaller n_basis.")
        some = slice(None, -1, 1 + self.n_values // _MOST_CANDIDATES)
        places = self.places[:: some.step]
        points = self.embedded(places)
        chosen = spread_out(points, self.mass[some], count)
        if self.sample.at_rows:
            return np.asarray(places[chosen])
        distances = cdist(points[chosen], points)
        nearest = np.argsort((distances / distances.max()).round(9), kind="stable")[:, : _BLEND.size]
        return self.located(_BLEND @ points[nearest])

    def factor(self, formula: str, mixing: Array | None = None) -> Factor:
        return Factor(self.position, formula, self.anchors, mixing, self.variables[1:])

    def at_anchors(self, formula: str) -> Array:
        return self.sample.empty.factor_matrix(self.factor(formula), self.anchors)

    def whitened(self, formula: str, free: Array) -> Array:
        """A mixing in which the kernel's norm is Euclidean, for weights on the anchors that ignore ``free`` columns."""
        left, sizes, _ = np.linalg.svd(free)
        null = left[:, np.count_nonzero(sizes > 1e-9 * sizes.max(initial=0.0)) :]
        gram = null.T @ self.at_anchors(formula)[:, : len(null)] @ null
        return np.asarray(null @ whitening(gram, self.name, None))

    def table(self, formula: str, mixing: Array) -> Array:
        """The mixed functions at each distinct place."""
        chunks = row_chunks(self.n_values, 4 * len(self.anchors))
        factor = self.factor(formula)
        return np.vstack([self.sample.empty.factor_matrix(factor, self.places[rows]) @ mixing for rows in chunks])

    def centred(self, formula: str, mixing: Array, table: Array | None = None, most: int | None = None) -> Curves:
        """The functions' leading principal components on the rows, of which the first has unit variance."""
        table = self.table(formula, mixing) if table is None else table
        mass = self.mass[:-1] / self.mass[:-1].sum()
        mean = mass @ table
        table = table - mean
        sizes, axes = np.linalg.eigh(table.T * mass @ table)
        turn = axes[:, np.flatnonzero(sizes > _FAINT * sizes[-1])[::-1][:most]] / np.sqrt(sizes[-1])
        factor = self.factor(formula, np.vstack([0 * mean, -mean, mixing]) @ turn)
        return Curves(factor, self.grid, np.vstack([table @ turn, 0 * mean @ turn]))

    @cached_property
    def offered(self) -> dict[str, Proposal]:
        blocks = {name: curves for name, curves in self.blocks().items() if curves.table.size}
        if share := self.mass[-1]:
            mixing = np.vstack([1 - share, -share, np.zeros((len(self.variables), 1))])
            table = np.append(np.full(self.n_values, -share), 1 - share)[:, None]
            blocks["missing"] = Curves(self.factor("plane", mixing), self.grid, table)
        return {name: Proposal((self.position,), name, (curves,)) for name, curves in blocks.items()}

    def propose(
        self, residuals: Sequence[Residual], together: bool, least_step: float, share: float
    ) -> Iterator[Proposal]:
        sampled = self.grid.on(residuals[0].sample.rows)
        sums = [(self.grid.sums(r.score), sampled.sums(r.sampled), sampled.sums(r.explained)) for r in residuals]
        for proposal in self.offered.values():
            table = proposal.curves[0].table
            scores = [score @ table for score, _, _ in sums]
            informations = [
                share * unexplained(information @ table**2, table.T @ explained) for _, information, explained in sums
            ]
            yield replace(proposal, gain=gain_of(informations, scores, together))

    def plain_factors(self) -> list[Factor]:
        return [self._scaled(name, 1 / 12) for name in ("line", "missing") if name in self.offered]

    def _scaled(self, name: str, variance: float) -> Factor:
        """A block with this variance in all, as that of one variable has in the papers' kernels."""
        factor, _, table = self.offered[name].curves[0]
        return replace(factor, mixing=factor.mixing * np.sqrt(variance / (self.mass @ table**2).sum()))

    def rkhs_factors(self, rank: int | None) -> list[Factor]:
        smooth = [self._scaled("smooth", SMOOTH_VARIANCE)] if "smooth" in self.offered else []
        most = rank * len(self.variables) ** 2 if rank else None
        return self.plain_factors() + [factor.take(np.arange(factor.width)[:most]) for factor in smooth]

    def lbp_columns(self) -> list[tuple[str, Factor]]:
        """The plane, and the smooth part's kernel at each anchor."""
        columns = [("pi", factor) for factor in self.plain_factors()]
        for factor in self.rkhs_factors(None)[len(columns) :]:
            at_anchors = self.sample.empty.factor_matrix(factor, self.anchors)
            columns.append(("s", replace(factor, mixing=factor.mixing @ at_anchors.T)))
        return columns


def spread_out(points: Array, mass: Array, count: int) -> list[int]:
    """The positions of ``count`` points that cover the others, by a weighted farthest-point rule.

    Each next one has the largest squared distance from its nearest chosen point, times the mass nearest to that point.
    """
    points = points - mass @ points / mass.sum()
    points = points / np.linalg.norm(points, axis=1).max()
    chosen = [int(np.sum(points**2, axis=1).round(9).argmax())]
    nearest = np.zeros(len(points), dtype=np.int64)
    squares = np.sum((points - points[chosen[0]]) ** 2, axis=1)
    while len(chosen) < count and squares.max() > 1e-18:
        urgency = squares * np.bincount(nearest, mass)[nearest]
        chosen.append(int((urgency / urgency.max()).round(9).argmax()))
        to_latest = np.sum((points - points[chosen[-1]]) ** 2, axis=1)
        nearest[to_latest < squares * (1 - 1e-9)] = len(chosen) - 1
        squares = np.minimum(to_latest, squares)
    return chosen
