"""A dictionary at the rows of a table: the design of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lbp_cvx.dictionaries.memory import require_memory
from lbp_cvx.dictionaries.pieces import Dictionary
from lbp_solvers.arrays import Array
from lbp_solvers.designs import Design

_MOST_HELD = 25_000_000  # cells; above this, a table with enough rows keeps its design lazy
_FEWEST_LAZY_ROWS = 20_000


class Sampled(ABC):
    """Columns of a problem: ``n_free`` unpenalised ones, the first of them constant, then ``size`` labelled ones.

    The solver's variable is the coefficients times ``scale``, which conditions the conic solvers.
    """

    values: Array
    matrix: Array | Design
    size: int
    n_free: int = 1
    scale: Array | None = None
    centred: bool = True
    """Whether a term's effect is reported with its training mean taken off."""

    @abstractmethod
    def take(self, index: Array) -> Dictionary:
        """The labelled columns at the sorted ``index``."""

    @property
    @abstractmethod
    def terms(self) -> Mapping[str, slice]:
        """The labelled columns of each term."""

    @property
    @abstractmethod
    def column_kinds(self) -> Array:
        """The kind of each labelled column."""

    @abstractmethod
    def by_kind(self) -> Mapping[str, slice | Array]:
        """The labelled columns of each kind."""

    @abstractmethod
    def by_order(self) -> Mapping[int, slice | Array]:
        """The labelled columns whose terms have each number of variables."""

    @abstractmethod
    def term_positions(self, index: Array) -> Array:
        """For each labelled column in ``index``, the position of its term in `terms`."""

    def to_paper_units(self, index: Array, coef: Array) -> Array:
        """Coefficients from the solver's variable at ``index``."""
        return coef if self.scale is None else coef / self.scale[index]


class LazyMatrix:
    """A design that ``np.asarray`` builds on request."""

    def __init__(self, sampled: Sampled) -> None:
        self._sampled = sampled
        self.shape = (len(sampled.values), sampled.size)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        n, m = self.shape
        require_memory(n * m + 100 * m, f"The dense design of {n:,} by {m:,}", "The solver does not need it built.")
        return np.asarray(self._sampled.take(np.arange(m)).matrix(self._sampled.values), dtype=dtype)


class Listed(Sampled):
    """A dictionary whose columns can all be listed. ``free`` holds further unpenalised columns."""

    def __init__(
        self, dictionary: Dictionary, values: Array, *, standardise: bool = False, free: Array | None = None
    ) -> None:
        self.dictionary, self.values, self.size = dictionary, values, dictionary.size
        n_rows = len(values)
        if free is None and n_rows >= _FEWEST_LAZY_ROWS and n_rows * self.size > _MOST_HELD:
            from lbp_cvx.dictionaries.long import long_design

            self.matrix = long_design(dictionary, values)
            return
        require_memory(
            3 * n_rows * self.size,
            f"A design of {n_rows:,} rows by {self.size:,} columns",
            "Lower n_basis, or name fewer interactions.",
        )
        free = np.ones((n_rows, 1)) if free is None else free
        self.n_free = free.shape[1]
        self.matrix = matrix = np.empty((n_rows, self.n_free + self.size), order="F")
        matrix[:, : self.n_free] = free
        dictionary.matrix(values, out=matrix[:, self.n_free :])
        if standardise:
            rms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / n_rows)
            self.scale = np.where(rms > 0, rms, 1.0)
            matrix /= self.scale

    def take(self, index: Array) -> Dictionary:
        return self.dictionary.take(index)

    @property
    def terms(self) -> Mapping[str, slice]:
        return self.dictionary.terms

    @property
    def column_kinds(self) -> Array:
        return self.dictionary.kinds

    def by_kind(self) -> Mapping[str, slice | Array]:
        return dict(_runs(self.column_kinds))

    def by_order(self) -> Mapping[int, slice | Array]:
        orders = np.array([len(variables) for variables in self.dictionary.variables.values()], dtype=int)
        return dict(_runs(orders[self.dictionary.term_of]))

    def term_positions(self, index: Array) -> Array:
        return np.asarray(self.dictionary.term_of[index])


def _runs(labels: Array) -> Iterator[tuple[Any, slice | Array]]:
    for label in dict.fromkeys(labels.tolist()):
        index = np.flatnonzero(labels == label)
        first, last = int(index[0]), int(index[-1])
        yield label, slice(first, last + 1) if last - first + 1 == index.size else index
