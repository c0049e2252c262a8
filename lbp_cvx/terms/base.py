"""What every kind of term offers. Each kind is one file in `kinds`, and no other module asks which one it has."""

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
    """Columns that are the products of ``curves``, one for each variable, or else are those of ``pieces``."""

    term: TermKey
    name: str
    curves: tuple[Curves, ...]
    gain: float = 0.0
    pieces: tuple[Piece, ...] = ()

    @property
    def key(self) -> Hashable:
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
    """The rows that terms are made for. ``empty`` has their axes and kernels. ``n_waves`` is a smooth block's size.

    Some main effects have ``forms`` that the user chose, and ``bounds`` on their number of columns.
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
    """A main effect of the columns in ``variables``, which goes by its ``position``. This base class is zero.

    It offers *blocks* of columns, such as a line and a smooth part. Within a block, equal coefficients are equally
    likely, so each has one prior variance. Tests, intervals and the evidence know a term only by them.
    """

    n_leading: ClassVar[int] = 3
    """The functions of its smooth block that are tested while it is out; more would have been seen by the fit."""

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
        """Every block with its evidence, given the model's residuals; and a step, if that has more than ``least_step``.

        ``together`` says that all predictors take a block at once. Strata and random effects leave a ``share`` of its
        information.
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
        """The same for COSSO, whitened. ``rank`` bounds their number for each variable."""
        return [self.zero]


def unexplained(own: Array, known: Array) -> Array:
    """What is left of columns' information, given their products with `Residual.explained`."""
    return np.asarray(np.maximum(own - np.einsum("ij,ij->i", known, known), _LEAST_LEFT * own))


def gain_of_columns(columns: Array, residuals: Sequence[Residual], together: bool) -> float:
    """`gain_of` some columns that are held, transposed."""
    sampled = columns[:, residuals[0].sample.rows]
    informations = [unexplained(sampled**2 @ r.sampled, sampled @ r.explained) for r in residuals]
    return gain_of(informations, [columns @ r.score for r in residuals], together)


def gain_of(informations: Sequence[Array] | Array, scores: Sequence[Array] | Array, together: bool) -> float:
    """The evidence if the columns were uncorrelated. There is an array of each for every predictor."""
    if len(scores) > 1 and together:
        informations = [np.concatenate(informations)]
        scores = [np.concatenate(scores)]
    return round(max(best_theta(s, q**2)[1] for s, q in zip(informations, scores, strict=True)), 6)


def single_gains(informations: Array, scores: Array, together: bool) -> Array:
    """The evidence for each column alone. The first axis is that of the predictors."""
    ratios = scores**2 / np.maximum(informations, 1e-300)
    ratios, count = (ratios.mean(axis=0), len(ratios)) if together else (ratios.max(axis=0), 1)
    return evidence_of(ratios, count)


def evidence_of(ratios: Array | float, df: float) -> Array:
    """The most log evidence that ``df`` columns of equal information have, from their chi-square over ``df``."""
    ratios = np.maximum(ratios, 1.0)
    return np.asarray(df * (ratios - 1 - np.log(ratios)) / 2).round(6)
