"""A dictionary at the rows of a table: the design of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lbp_cvx.dictionaries.memory import require_memory
from lbp_cvx.dictionaries.pieces import Dictionary, Piece
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design

_MOST_HELD = 25_000_000  # cells; above this, a table with enough rows keeps its design lazy
_FEWEST_LAZY_ROWS = 20_000


class Columns(ABC):
    """The unpenalised columns in ``free``, such as the intercept, then ``size`` penalised ones.

    The solver's variable is the coefficients times ``scale``, which conditions the conic solvers.
    """

    values: Array
    free: Dictionary
    matrix: Array | Design
    size: int
    scale: Array | None = None
    centred: bool = True
    """Whether a term's effect is reported with its training mean taken off."""

    @abstractmethod
    def take(self, index: Array) -> Dictionary:
        """The penalised columns at the sorted ``index``."""

    @property
    @abstractmethod
    def terms(self) -> Mapping[str, slice]:
        """The penalised columns of each term."""

    @property
    @abstractmethod
    def column_kinds(self) -> Array:
        """The kind of each penalised column."""

    @abstractmethod
    def by_kind(self) -> Mapping[str, slice | Array]:
        """The penalised columns of each kind."""

    @abstractmethod
    def by_order(self) -> Mapping[int, slice | Array]:
        """The penalised columns whose terms have each number of variables."""

    @abstractmethod
    def term_positions(self, index: Array) -> Array:
        """For each penalised column in ``index``, the position of its term in `terms`."""

    def whole(self, index: Array) -> Dictionary:
        """The columns at the sorted ``index``, which counts the unpenalised ones too."""
        split = index.searchsorted(self.free.size)
        penalised = self.take(index[split:] - self.free.size)
        return replace(penalised, pieces=self.free.take(index[:split]).pieces + penalised.pieces)


class LazyMatrix:
    """A design that ``np.asarray`` builds on request."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self.shape = (len(columns.values), columns.size)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        n, m = self.shape
        require_memory(n * m + 100 * m, f"The dense design of {n:,} by {m:,}", "The solver does not need it built.")
        return np.asarray(self._columns.take(np.arange(m)).matrix(self._columns.values), dtype=dtype)


class ListedColumns(Columns):
    """A dictionary whose columns can all be listed. ``matrix`` is their design, if that has been made."""

    def __init__(
        self,
        dictionary: Dictionary,
        values: Array,
        free: Sequence[Piece],
        *,
        standardise: bool = False,
        centred: bool = True,
        matrix: Array | Design | None = None,
    ) -> None:
        self.dictionary, self.values, self.size, self.centred = dictionary, values, dictionary.size, centred
        self.free = replace(dictionary, pieces=tuple(free))
        n_rows = len(values)
        if matrix is not None:
            self.matrix = matrix
            return
        if centred and n_rows >= _FEWEST_LAZY_ROWS and n_rows * self.size > _MOST_HELD:
            from lbp_cvx.dictionaries.long import long_design

            self.matrix = long_design(self.free, dictionary, values)
            return
        require_memory(
            3 * n_rows * self.size,
            f"A design of {n_rows:,} rows by {self.size:,} columns",
            "Lower n_basis, or name fewer interactions.",
        )
        self.matrix = held = replace(dictionary, pieces=(*free, *dictionary.pieces)).matrix(values)
        if standardise:
            rms = np.sqrt(np.einsum("ij,ij->j", held, held) / n_rows)
            self.scale = np.where(rms > 0, rms, 1.0)
            held /= self.scale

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
