"""A dictionary at the rows of a table: the design of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lbp_cvx.terms.interaction_design import interaction_design
from lbp_cvx.terms.long_design import long_design
from lbp_cvx.terms.pieces import Dictionary, Piece, is_surface
from lbp_solvers.arrays import Array, require_memory
from lbp_solvers.designs.base import Design, SparseDesign
from lbp_solvers.designs.blocks import row_chunks

_MOST_HELD = 25_000_000  # cells; above this, interactions and the main effects of a long table are not built
_MOST_HELD_PAIRS = 10_000_000  # a lasso's pairs are then searched more quickly unbuilt
_FEWEST_LAZY_ROWS = 20_000
_FEWEST_SPARSE_CELLS = 1_000_000  # a smaller design is quicker held dense
_SPARSE_SHARE = 0.05  # of cells that are nonzero; so is a fuller one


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
    has_surfaces: bool = False
    """Whether some term is a smooth function of several variables."""

    @abstractmethod
    def take(self, index: Array) -> Dictionary:
        """The penalised columns at the sorted ``index``."""

    @property
    @abstractmethod
    def terms(self) -> Mapping[str, slice]:
        """The penalised columns of each term."""

    @property
    def blocks(self) -> Mapping[tuple[str, str], slice]:
        """The penalised columns of each term's blocks, by the term's and the block's names."""
        return {(term, "all"): span for term, span in self.terms.items()}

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
    """A dictionary whose columns can all be listed. ``matrix`` is their design, if that has been made.

    ``is_lasso`` promises a known loss with an l1 norm alone, for which pairs are quicker left unbuilt.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        values: Array,
        free: Sequence[Piece],
        *,
        standardise: bool = False,
        centred: bool = True,
        is_lasso: bool = False,
        matrix: Array | Design | None = None,
    ) -> None:
        self.dictionary = dictionary
        self.values = values
        self.size = dictionary.size
        self.centred = centred
        self.free = replace(dictionary, pieces=tuple(free))
        self.has_surfaces = any(map(is_surface, dictionary.pieces))
        n_rows = len(values)
        if matrix is not None:
            self.matrix = matrix
            return
        if standardise and _is_sparse(dictionary, values):
            self.matrix, self.scale = _sparse_design(replace(dictionary, pieces=(*free, *dictionary.pieces)), values)
            return
        if centred and (lazy := _lazy_design(self.free, dictionary, values, is_lasso=is_lasso)):
            self.matrix = lazy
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
        return self.dictionary if index.size == self.size else self.dictionary.take(index)

    @property
    def terms(self) -> Mapping[str, slice]:
        return self.dictionary.terms

    @property
    def column_kinds(self) -> Array:
        return self.dictionary.kinds

    def by_kind(self) -> Mapping[str, slice | Array]:
        return self._by_kind

    @cached_property
    def _by_kind(self) -> dict[str, slice | Array]:
        return dict(_runs([piece.kind for piece in self.dictionary.pieces], self.dictionary.edges))

    def by_order(self) -> Mapping[int, slice | Array]:
        dictionary = self.dictionary
        return dict(_runs([len(dictionary.variables[piece.term]) for piece in dictionary.pieces], dictionary.edges))

    def term_positions(self, index: Array) -> Array:
        return np.asarray(self.dictionary.term_of[index])


def _is_sparse(dictionary: Dictionary, values: Array) -> bool:
    """Whether the columns are those of a large table that is mostly zero."""
    if values.size < _FEWEST_SPARSE_CELLS or any(f.formula != "raw" for p in dictionary.pieces for f in p.factors):
        return False
    return bool(np.count_nonzero(values) < _SPARSE_SHARE * values.size)


def _sparse_design(dictionary: Dictionary, values: Array) -> tuple[Design, Array]:
    """The standardised design, and each column's scale."""
    index = np.arange(dictionary.size)
    chunks = (dictionary.take(index[span]).matrix(values) for span in row_chunks(index.size, len(values)))
    matrix = sparse.hstack(list(map(sparse.csc_array, chunks)), format="csc")
    norms = SparseDesign(matrix).norms
    scale = np.where(norms > 0, norms / np.sqrt(len(values)), 1.0)
    return SparseDesign(matrix @ sparse.diags_array(1 / scale)), scale


def _lazy_design(free: Dictionary, dictionary: Dictionary, values: Array, *, is_lasso: bool) -> Design | None:
    """A design that computes its columns on demand; None where it is better built whole."""
    cells = len(values) * dictionary.size
    is_long = len(values) >= _FEWEST_LAZY_ROWS
    order = max((len(piece.factors) for piece in dictionary.pieces), default=0)
    if order > 1 and (cells > _MOST_HELD or (order == 2 and is_lasso and cells > _MOST_HELD_PAIRS)):
        return interaction_design(free, dictionary, values, is_long=is_long)
    return long_design(free, dictionary, values) if is_long and cells > _MOST_HELD else None


def _runs(labels: list[Any], edges: Array) -> Iterator[tuple[Any, slice | Array]]:
    """The columns with each label, from a label for each piece."""
    for label in dict.fromkeys(labels):
        index = np.flatnonzero(np.repeat([other == label for other in labels], np.diff(edges)))
        if not index.size:
            continue
        first = int(index[0])
        last = int(index[-1])
        yield label, slice(first, last + 1) if last - first + 1 == index.size else index
