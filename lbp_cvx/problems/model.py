"""All that a problem is declared from, and all that the layers above may know of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lbp_cvx import checks
from lbp_cvx.data.table import Table, read_table, require_complete
from lbp_cvx.families.base import Family, Response
from lbp_cvx.problems.parts import Constraints, PenaltyFunction
from lbp_cvx.terms.columns import Columns
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign, Design
from lbp_solvers.designs.combined import stacked

FREE = -1
"""Stands for the position of a term where a column is unpenalised."""


@dataclass(frozen=True)
class Model:
    """``minimise loss(response, design @ c) + penalty(c)`` within ``constraints``.

    Positions are those of the solver's variable, in which each column has an entry for each predictor.
    ``spare`` names lambdas that exist even if no column uses them, and ``step`` is the ratio between neighbouring
    lambdas on a default path. ``has_ties`` says that columns often depend on each other exactly, as patterns do.
    """

    columns: Columns
    response: Response
    penalty: PenaltyFunction
    constraints: Constraints | None = None
    spare: tuple[str, ...] = ()
    step: float = 2**0.5
    has_ties: bool = False
    named: bool = False
    """Whether the table had column names, which new rows must then match."""

    @cached_property
    def design(self) -> Design:
        matrix = self.columns.matrix
        return stacked(matrix if isinstance(matrix, Design) else DenseDesign(matrix), self.response.n_predictors)

    @property
    def n_free(self) -> int:
        return self.columns.free.size * self.response.n_predictors

    def terms_at(self, index: Array) -> Array:
        """For each position, that of its term in ``columns.terms``, or `FREE`."""
        terms = np.full(index.size, FREE)
        penalised = index >= self.n_free
        terms[penalised] = self.columns.term_positions((index[penalised] - self.n_free) // self.response.n_predictors)
        return terms

    def names_at(self, index: Array) -> list[str]:
        """The term at each of the sorted positions."""
        used, rows = np.unique(index // self.response.n_predictors, return_inverse=True)
        dictionary = self.columns.whole(used)
        return [dictionary.pieces[piece].term for piece in dictionary.edges.searchsorted(rows, side="right") - 1]

    def in_paper_units(self, index: Array, coef: Array) -> Array:
        scale = self.columns.scale
        return coef if scale is None else coef / scale[index // self.response.n_predictors]

    def function(self, index: Array, coef: Array) -> Function:
        """The function with these coefficients, in the solver's units, at the sorted ``index``."""
        count = self.response.n_predictors
        used, rows = np.unique(index // count, return_inverse=True)
        table = np.zeros((used.size, count))
        table[rows, index % count] = self.in_paper_units(index, coef)
        return Function.of(self.columns.whole(used), self.response.family.identified(table))


def read_data(X: Any, y: Any, categorical: Any, family: Family, weights: Any, offset: Any) -> tuple[Table, Response]:
    table = read_table(X, categorical)
    require_complete(table.names, table.values)
    n_rows = len(table.values)
    offset = None if offset is None else checks.numbers("offset", offset, n_rows)
    response = family.read(y, checks.row_weights("weights", weights, n_rows), offset)
    return table, response.family.scaled(response, table.values, table.categorical)
