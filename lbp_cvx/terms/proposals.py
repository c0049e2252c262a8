"""A block that a term offers to a model, with about how much evidence it has there."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from lbp_cvx.terms.pieces import Factor, Piece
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
