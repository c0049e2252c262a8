"""Columns of the user's own matrix that share a label in ``terms=``. They are one block, each with unit variance."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lbp_cvx.terms.base import Proposal, Residual, Term, gain_of_columns
from lbp_cvx.terms.pieces import Factor, Piece
from lbp_solvers.arrays import Array


class MatrixTerm(Term):
    @cached_property
    def _scaling(self) -> tuple[Array, Array, Array]:
        """The columns that vary, their means and their standard deviations."""
        values = self.sample.values[:, self.variables]
        shares = self.sample.weights / self.sample.weights.sum()
        means = shares @ values
        varies = np.ptp(values, axis=0) > 0
        return np.array(self.variables)[varies], means[varies], np.sqrt(shares @ (values - means) ** 2)[varies]

    @cached_property
    def offered(self) -> dict[str, Proposal]:
        pieces = tuple(
            Piece(self.name, "line", (Factor(int(j), "raw", np.zeros(1), np.array([[0.0], [-mean], [1.0]]) / spread),))
            for j, mean, spread in zip(*self._scaling, strict=True)
        )
        return {"line": Proposal((self.position,), "line", (), pieces=pieces)} if pieces else {}

    def lbp_columns(self) -> list[tuple[str, Factor]]:
        return [("pi", Factor(j, "raw", np.zeros(1))) for j in self.variables]

    def propose(
        self, residuals: Sequence[Residual], together: bool, least_step: float, share: float
    ) -> Iterator[Proposal]:
        variables, means, spreads = self._scaling
        columns = (self.sample.values[:, variables] - means) / spreads
        yield replace(self.offered["line"], gain=gain_of_columns(columns.T, residuals, together))
