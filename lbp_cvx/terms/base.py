"""`Term`, the interface of every main effect; the blocks of columns that it proposes; and their approximate evidence.

Each kind of term is one file in `kinds`, and no other module asks which one it has. A block's *gain* is the rise in log
marginal likelihood (the evidence) that a score test predicts if the block is added to the model.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from lbp_cvx.terms.pieces import Dictionary, Factor, Piece
from lbp_solvers.arrays import Array
from lbp_solvers.designs.grids import Grid, RowSample
from lbp_solvers.methods.evidence import best_theta

TermKey: TypeAlias = tuple[int, ...]
"""The positions of a term's main effects among those of the table. The intercept has none."""

_LEAST_LEFT = 1e-7  # of a column's information: less is what rounding leaves of a column that the model has


class Curves(NamedTuple):
    """A factor, and its functions as a table on a grid."""

    factor: Factor
    grid: Grid
    table: Array

    def take(self, columns: Array) -> "Curves":
        return Curves(self.factor.take(columns), self.grid, self.table[:, columns])


@dataclass(frozen=True)
class Proposal:
    """A block of columns that could enter the model, with its ``gain`` in log evidence.

    The columns are the products of ``curves``, one for each variable, or else are those of ``pieces``.
    """

    term: TermKey
    name: str
    curves: tuple[Curves, ...]
    gain: float = 0.0
    pieces: tuple[Piece, ...] = ()

    @property
    def key(self) -> Hashable:
        """Identifies the block. A term may have several steps, which differ in their places."""
        places = [(c.factor.anchors.tobytes(), c.table.argmax()) for c in self.curves if self.name == "step"]
        return self.term, self.name, *places


class Residual(NamedTuple):
    """One predictor's score and information in each row, over the dispersion.

    On the rows of the ``sample``, ``sampled`` is the information that each stands for, and ``explained`` has
    orthogonal columns that span what the model can already fit.
    """

    score: Array
    information: Array
    sample: RowSample
    sampled: Array
    explained: Array


@dataclass(frozen=True)
class Sample:
    """The training rows that terms are made for.

    ``empty`` is a dictionary without pieces, which holds the columns' axes and kernels. ``n_waves`` is the number of
    functions in a smooth block. Some main effects have ``forms`` that the user chose, and ``bounds`` on their number of
    columns.
    """

    empty: Dictionary
    values: Array
    weights: Array
    n_waves: int
    forms: Mapping[int, str] = field(default_factory=dict)
    bounds: Mapping[int, int] = field(default_factory=dict)
    at_rows: bool = True
    """Whether a surface may take its kernels at the rows' own places."""


class Term:
    """A main effect of the columns in ``variables``, identified by its ``position``. This base class is zero.

    It offers *blocks* of columns, such as a line and a smooth part. The coefficients of a block share one prior
    variance. Tests, intervals and the evidence know a term only by its blocks.
    """

    n_leading: ClassVar[int] = 3
    """How many leading smooth functions test a term that is out of the model; the fit would have seen more."""

    def __init__(self, sample: Sample, position: int, name: str, variables: tuple[int, ...]) -> None:
        self.sample = sample
        self.position = position
        self.name = name
        self.variables = variables
        self.bound = sample.bounds.get(position)

    @property
    def n_values(self) -> int:
        """How many distinct values a curve could pass through; zero for a term that is no curve."""
        return 0

    @property
    def variance(self) -> float:
        """The mean diagonal of COSSO's kernel."""
        return 1.0

    @property
    def offered(self) -> dict[str, Proposal]:
        """Its blocks by name, apart from steps. A term that does not vary has none."""
        return {}

    def propose(
        self, residuals: Sequence[Residual], together: bool, least_step: float, share: float
    ) -> Iterator[Proposal]:
        """Each block with its gain, given the model's residuals; and the best step, if it gains over ``least_step``.

        ``together`` says that a block enters all predictors at once. ``share`` is the fraction of the term's
        information that strata and random effects leave.
        """
        return iter(())

    @property
    def zero(self) -> Factor:
        """A column of zeros, for a problem that needs one."""
        return Factor(self.variables[0], "missing", np.zeros(1))

    def plain_factors(self) -> list[Factor]:
        """The columns that adjusting for it leaves unpenalised."""
        return []

    def lbp_columns(self) -> list[tuple[str, Factor]]:
        """LBP's columns and their kinds, unless the term takes them at the table's basis points."""
        return [("pi", self.zero)]

    def rkhs_factors(self, rank: int | None) -> list[Factor]:
        """COSSO's whitened columns, likewise. ``rank`` bounds their number for each variable."""
        return [self.zero]


def unexplained(information: Array, overlaps: Array) -> Array:
    """Each column's information less the part that the model explains, from its products with `Residual.explained`."""
    explained = np.einsum("ij,ij->i", overlaps, overlaps)
    return np.asarray(np.maximum(information - explained, _LEAST_LEFT * information))


def gain_of_columns(columns: Array, residuals: Sequence[Residual], together: bool) -> float:
    """The gain of a block whose columns are the rows of ``columns``."""
    sampled = columns[:, residuals[0].sample.rows]
    informations = [unexplained(sampled**2 @ r.sampled, sampled @ r.explained) for r in residuals]
    return gain_of(informations, [columns @ r.score for r in residuals], together)


def gain_of(informations: Sequence[Array] | Array, scores: Sequence[Array] | Array, together: bool) -> float:
    """A block's gain if its columns were uncorrelated, from each predictor's informations and scores."""
    if len(scores) > 1 and together:
        informations = [np.concatenate(informations)]
        scores = [np.concatenate(scores)]
    return round(max(best_theta(s, q**2)[1] for s, q in zip(informations, scores, strict=True)), 6)


def single_gains(informations: Array, scores: Array, together: bool) -> Array:
    """The gain of each column alone. The first axis is that of the predictors."""
    ratios = scores**2 / np.maximum(informations, 1e-300)
    if together:
        return evidence_of(ratios.mean(axis=0), len(ratios))
    return evidence_of(ratios.max(axis=0), 1)


def evidence_of(ratios: Array | float, df: float) -> Array:
    """The most log evidence that ``df`` columns of equal information have, from their chi-square over ``df``."""
    ratios = np.maximum(ratios, 1.0)
    return np.asarray(df * (ratios - 1 - np.log(ratios)) / 2).round(6)
