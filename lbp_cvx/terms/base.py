"""What every kind of term offers. Each kind is one file in `kinds`, and no other module asks which one it has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from lbp_cvx.dictionaries.pieces import Dictionary
from lbp_cvx.terms.proposals import Proposal, Residual
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class Sample:
    """The rows that terms are made for. ``empty`` has their axes and kernels. ``n_waves`` is a smooth block's size."""

    empty: Dictionary
    values: Array
    weights: Array
    n_waves: int


class Term(ABC):
    """A main effect: the ``position``-th of its table, of the columns in ``variables``.

    It offers *blocks* of columns, such as a line and a smooth part. Within a block, equal coefficients are equally
    likely, so each has one prior variance. Tests, intervals and the evidence know a term only by them.
    """

    def __init__(self, sample: Sample, position: int, name: str, variables: tuple[int, ...]) -> None:
        self.sample, self.position, self.name, self.variables = sample, position, name, variables

    @property
    def n_values(self) -> int:
        """How many distinct values a curve could pass through; zero for a term that is no curve."""
        return 0

    @property
    @abstractmethod
    def offered(self) -> dict[str, Proposal]:
        """Its blocks by name, apart from steps. A term that does not vary has none."""

    @abstractmethod
    def propose(
        self, residuals: Sequence[Residual], together: bool, least_step: float, share: float
    ) -> Iterator[Proposal]:
        """Every block with its evidence, given the model's residuals; and a step, if that has more than ``least_step``.

        ``together`` says that all predictors take a block at once. Strata leave a ``share`` of its information.
        """
