"""What every kind of term offers. Each kind is one file in `kinds`, and no other module asks which one it has."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from lbp_cvx.terms.pieces import Dictionary, Factor
from lbp_cvx.terms.proposals import Proposal, Residual
from lbp_solvers.arrays import Array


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
