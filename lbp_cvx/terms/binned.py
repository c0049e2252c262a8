"""Terms of one variable. Their blocks are tables on a grid of its values, so sums over rows become sums over bins."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.base import Curves, Proposal, Residual, Sample, Term, gain_of, unexplained
from lbp_cvx.terms.kernels import whitening
from lbp_cvx.terms.pieces import Factor, plain_factor
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array
from lbp_solvers.designs.grids import Grid

JOINT_BLOCKS = ("line", "bend", "smooth", "rough")


class PaperFactors(NamedTuple):
    """What a variable brings to the columns of LBP. ``line`` is the parametric factor taken at each basis point."""

    parametric: Factor | None
    straight: Factor | None = None
    smooth: Factor | None = None
    line: Factor | None = None
    missing: Factor | None = None


class BinnedTerm(Term, ABC):
    """A kind of term says which columns it `takes`, and gives its `blocks` and the papers' factors.

    Of the kinds that take a column, the one with the user's ``form`` gets it, or else the most derived one.
    """

    kinds: ClassVar[list[type["BinnedTerm"]]] = []
    form: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        """Keep `kinds` in order of precedence: those with a form, then the most derived, then the latest defined."""
        BinnedTerm.kinds.insert(0, cls)
        BinnedTerm.kinds.sort(key=lambda kind: (kind.form is None, -len(kind.__mro__)))

    @staticmethod
    def kind_for(axis: Axis, kernel: Kernel, form: str | None) -> type["BinnedTerm"]:
        """The first kind that takes a column, for which the user may have chosen a ``form``."""
        return next(kind for kind in BinnedTerm.kinds if kind.form in (None, form) and kind.takes(axis, kernel))

    def __init__(self, sample: Sample, variable: int) -> None:
        self.axis = sample.empty.axes[variable]
        self.kernel = sample.empty.kernels[variable]
        super().__init__(sample, variable, self.axis.column.name, (variable,))

    @classmethod
    @abstractmethod
    def takes(cls, axis: Axis, kernel: Kernel) -> bool:
        """Whether a column with this axis and this kernel is of this kind."""

    @abstractmethod
    def blocks(self) -> dict[str, Curves]:
        """The blocks of the main effect by name, apart from steps and the mark of a missing value."""

    @abstractmethod
    def lbp_factors(self, anchors: Array, every_level: bool) -> PaperFactors:
        """For the basis points at these places in [0, 1]. ``every_level`` is as in `lbp_dictionary`."""

    @abstractmethod
    def kernel_factor(self, anchors: Array) -> Factor:
        """COSSO's kernel at the basis points."""

    def whitened(self, points: Array, anchors: Array, rank: int | None) -> Iterator[tuple[Factor, Array | None]]:
        """The kernel's space as factors with mixings, in which its norm is Euclidean; ``rank`` bounds its size."""
        factor = self.kernel_factor(anchors)
        yield factor, whitening(self.sample.empty.factor_matrix(factor, points), self.name, rank)

    def is_spanned(self, factor: Factor) -> bool:
        """Whether a factor adds nothing to the variable's unpenalised columns, once it is adjusted for."""
        return True

    def plain_factors(self) -> list[Factor]:
        factors = [plain_factor(self.position, self.axis)]
        if self.missing_factor is not None:
            factors.append(self.missing_factor)
        return factors

    def factor(self, formula: str, anchors: ArrayLike) -> Factor:
        return Factor(self.position, formula, np.array(anchors, dtype=float, ndmin=1))

    @property
    def missing_factor(self) -> Factor | None:
        return self.factor("missing", 1) if self.axis.column.missing else None

    @cached_property
    def x(self) -> Array:
        return self.axis.wrapped(self.sample.values[:, self.position])

    @cached_property
    def knots(self) -> Array:
        return self.axis.knots

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.x, self.knots)

    @cached_property
    def mass(self) -> Array:
        """The share of the rows at each knot, and last that of the missing values."""
        return np.asarray(self.grid.sums(self.sample.weights) / self.sample.weights.sum())

    def strata(self) -> Array:
        """Labels of the rows that any sample of a long table must cover."""
        return np.asarray(self.grid.bins + (self.grid.fraction == 1))

    def centred(self, formula: str, anchors: Array, mixing: Array, knots: Array | None = None) -> Curves:
        """Functions that average zero over the observed values, and are zero at a missing one."""
        if knots is None:
            knots = self.knots
            grid = self.grid
            mass = self.mass[:-1]
        else:
            grid = Grid.of(self.x, knots)
            mass = grid.sums(self.sample.weights)[:-1]
        factor = self.factor(formula, anchors)
        table = self.sample.empty.factor_matrix(factor, knots) @ mixing
        mean = mass @ table / mass.sum()
        factor = replace(factor, mixing=np.vstack([0 * mean, -mean, mixing]))
        return Curves(factor, grid, np.vstack([table - mean, 0 * mean]))

    def or_missing(self, curves: Curves) -> Curves:
        """The curves and, if the variable has missing values, their centred indicator."""
        if not (share := self.mass[-1]):
            return curves
        mixing = np.asarray(curves.factor.mixing)
        weights = np.zeros(len(mixing))
        column = np.full(curves.grid.size, -share)
        weights[:2] = (1 - share, -share)
        column[-1] = 1 - share
        factor = replace(curves.factor, mixing=np.column_stack([mixing, weights]))
        return Curves(factor, curves.grid, np.column_stack([curves.table, column]))

    @cached_property
    def line(self) -> Curves:
        """The line in the user's units."""
        return self.centred("straight", np.ones(1), np.full((1, 1), np.sqrt(12)))

    @cached_property
    def missing(self) -> Curves:
        """The centred indicator of a missing value."""
        return self.or_missing(self.centred("missing", np.zeros(1), np.zeros((1, 1)))).take(np.array([1]))

    @cached_property
    def offered(self) -> dict[str, Proposal]:
        blocks = self.blocks()
        if self.mass[-1]:
            blocks = blocks | {"missing": self.missing}
        return {name: Proposal((self.position,), name, (curves,)) for name, curves in blocks.items()}

    @cached_property
    def joint_blocks(self) -> dict[str, Curves]:
        """The variable's functions in each block of an interaction. Blocks that do not differ share one object."""
        only_missing = list(self.offered) == ["missing"]
        return dict.fromkeys(JOINT_BLOCKS, self.missing if only_missing else self.or_missing(self.line))

    def cuts(self, n_cells: int) -> Array:
        """Values that part the variable into about so many cells, on which interactions are scored."""
        return self.knots[1:]

    def cell_steps(self, line: Array, mass: Array) -> Array:
        """The functions that can be a step of an interaction, on cells with this ``mass`` and these ``line`` values."""
        return line

    def cell_step(self, cuts: Array, number: int) -> Curves:
        """One of `cell_steps`, on the rows."""
        return self.joint_blocks["line"].take(np.array([number]))

    def sketch(self, size: int) -> Array:
        """A few uncorrelated functions of the variable, as a table, on which all pairs are screened."""
        return self.uncorrelated(self.joint_blocks["rough"].table, 2 * size)

    def uncorrelated(self, table: Array, most: int) -> Array:
        """The table's ``most`` leading principal components on the rows, each with unit mean square."""
        sizes, axes = np.linalg.eigh(table.T * self.mass @ table)
        kept = np.flatnonzero(sizes > 1e-9 * sizes[-1])[::-1][:most].tolist()
        return np.asarray(table @ axes[:, kept] / np.sqrt(sizes[kept]))

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        """All blocks side by side, their squares, and twice their products between neighbouring knots."""
        table = np.hstack([proposal.curves[0].table for proposal in self.offered.values()])
        return table, table**2, 2 * table[1:] * table[:-1]

    def propose(
        self, residuals: Sequence[Residual], together: bool, least_step: float, share: float
    ) -> Iterator[Proposal]:
        table, squares, neighbours = self._tables
        sampled = self.grid.on(residuals[0].sample.rows)
        sums = [
            BinSums(self.grid.sums(r.score), *sampled.bands(r.sampled), sampled.sums(r.explained)) for r in residuals
        ]
        scores = [bins.score @ table for bins in sums]
        informations = [
            share * unexplained(bins.diagonal @ squares + bins.beside @ neighbours, table.T @ bins.explained)
            for bins in sums
        ]
        start = 0
        for proposal in self.offered.values():
            span = slice(start, start + proposal.curves[0].table.shape[1])
            gain = gain_of([s[span] for s in informations], [q[span] for q in scores], together)
            yield replace(proposal, gain=gain)
            start = span.stop
        if least_step < np.inf:
            yield from self.steps(sums, residuals, together, least_step, share)

    def steps(
        self, sums: Sequence["BinSums"], residuals: Sequence[Residual], together: bool, least: float, share: float
    ) -> Iterator[Proposal]:
        """The best step, for a kind that has steps, if its evidence is above ``least``."""
        return iter(())


class BinSums(NamedTuple):
    """A `Residual` summed at each knot: the score, the two bands of the information, and what is explained."""

    score: Array
    diagonal: Array
    beside: Array
    explained: Array
