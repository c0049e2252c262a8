"""An affine expression as a sum of `Pick` and `Product` parts and an offset, and its algebra."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.assembly import assemble
from lbp_cvx.plugin.values import Formula, Value, is_exactly, lift, plus, times
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design


class Unreadable(Exception):
    """The expression is outside the forms that this module knows."""


@dataclass(frozen=True)
class Pick:
    """``scale * variable[index]``. A range stays a range, so that a huge variable costs nothing."""

    variable: cp.Variable
    index: range | Array
    scale: Value


@dataclass(frozen=True)
class Product:
    """``matrix @ variable[index]``, with those entries as a matrix of ``width`` columns."""

    variable: cp.Variable
    index: range | Array
    matrix: Value
    width: int = 1

    def flat(self) -> "Product":
        """The same product, of a sparse matrix and a vector."""
        if self.width == 1:
            return self
        identity = sparse.eye_array(self.width)
        matrix = lift(lambda m: sparse.kron(sparse.coo_array(m), identity, format="csr"), self.matrix)
        return Product(self.variable, self.index, matrix)


@dataclass(frozen=True)
class Affine:
    """A vector of ``size`` entries: the sum of the ``parts`` and the ``offset``."""

    size: int
    parts: tuple[Pick | Product, ...]
    offset: Value

    def single_pick(self) -> Pick | None:
        """The only part if that is a `Pick`, and otherwise None."""
        part = self.parts[0] if len(self.parts) == 1 else None
        return part if isinstance(part, Pick) else None

    def has_data(self) -> bool:
        """Whether a part multiplies its variable by a matrix."""
        return any(isinstance(part, Product) for part in self.parts)

    def flat(self) -> "Affine":
        return replace(self, parts=tuple(part.flat() if isinstance(part, Product) else part for part in self.parts))


def as_array(index: range | Array) -> Array:
    return np.arange(index.start, index.stop, index.step) if isinstance(index, range) else index


def values_at(value: Value, key: int | slice | Array) -> Value:
    return lift(lambda v: v if np.ndim(v) == 0 else v[key], value)


def flattened(value: Any) -> Any:
    array = np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)
    return array.item() if array.size == 1 else array.ravel()


def stacked(inners: list[Affine], places: list[Array], size: int) -> Affine:
    """Each expression at its rows, with one product for each variable."""
    by_variable = defaultdict(list)
    for inner, rows in zip(inners, places, strict=True):
        for part in inner.parts:
            by_variable[part.variable.id].append((rows, part))

    def product(placed: list[tuple[Array, Pick | Product]]) -> Product:
        index = np.unique(np.concatenate([as_array(part.index) for _, part in placed]))
        cells = [(rows, index.searchsorted(as_array(part.index)), isinstance(part, Pick)) for rows, part in placed]
        numbers = [part.scale if isinstance(part, Pick) else _explicit_matrix(part) for _, part in placed]
        matrix = lift(lambda *numbers: assemble((size, index.size), cells, numbers), *numbers)
        return Product(placed[0][1].variable, index, matrix)

    def in_order(*offsets: Any) -> Array:
        whole = np.zeros(size)
        for rows, offset in zip(places, offsets, strict=True):
            whole[rows] = offset
        return whole

    offsets = [inner.offset for inner in inners]
    offset = 0.0 if all(is_exactly(offset, 0.0) for offset in offsets) else lift(in_order, *offsets)
    return Affine(size, tuple(map(product, by_variable.values())), offset)


def padded(inner: Affine, rows: Array, size: int) -> Affine:
    """``size`` entries, with these at ``rows`` and zeros elsewhere."""

    def among_zeros(values: Any) -> Array:
        whole = np.zeros((size, *np.shape(values)[1:]))
        whole[rows] = values
        return whole

    def place() -> Any:
        return sparse.csr_array((np.ones(rows.size), (rows, np.arange(rows.size))), (size, rows.size))

    def of(part: Pick | Product) -> Pick | Product:
        if isinstance(part, Pick):
            index = np.full(size, part.index[0])
            index[rows] = as_array(part.index)
            return Pick(part.variable, index, lift(among_zeros, part.scale))
        return replace(
            part, matrix=lift(lambda m: place() @ m if sparse.issparse(m) else among_zeros(m), _explicit_matrix(part))
        )

    offset = 0.0 if is_exactly(inner.offset, 0.0) else lift(among_zeros, inner.offset)
    return Affine(size, tuple(map(of, inner.parts)), offset)


def add(summands: list[Affine]) -> Affine:
    offset: Value = 0.0
    for summand in summands:
        offset = plus(offset, summand.offset)
    return Affine(summands[0].size, tuple(part for summand in summands for part in summand.parts), offset)


def _explicit_matrix(part: Product) -> Value:
    """The part's matrix. Raises `Unreadable` for a `Design`, whose rows cannot be scaled or picked."""
    if isinstance(part.matrix, Design):
        raise Unreadable
    return part.matrix


def _scale_rows(factor: Any, matrix: Any) -> Any:
    if np.ndim(factor) == 0:
        return matrix * factor
    return sparse.diags_array(factor) @ matrix if sparse.issparse(matrix) else matrix * factor[:, None]


def scale(inner: Affine, factor: Value) -> Affine:
    """``factor * inner``, entry by entry."""
    if any(isinstance(part, Product) and part.width > 1 for part in inner.parts):
        is_scalar = not isinstance(factor, Formula) and np.ndim(factor) == 0
        inner = inner if is_scalar else inner.flat()
    parts = tuple(
        replace(part, scale=times(factor, part.scale))
        if isinstance(part, Pick)
        else replace(part, matrix=lift(_scale_rows, factor, _explicit_matrix(part)))
        for part in inner.parts
    )
    return Affine(inner.size, parts, times(factor, inner.offset))


def apply(matrix: Value, size: int, inner: Affine, width: int = 1) -> Affine:
    """``matrix @ inner``, with ``inner`` as a matrix of ``width`` columns."""

    def through(part: Pick | Product) -> Product:
        whole = Product(part.variable, part.index, matrix, width)
        if isinstance(part, Product):
            if part.width != width:
                whole = whole.flat()
                part = part.flat()
            return replace(whole, matrix=lift(lambda outer, m: outer @ m, whole.matrix, _explicit_matrix(part)))
        if is_exactly(part.scale, 1.0):
            return whole
        whole = whole.flat()
        return replace(whole, matrix=lift(lambda m, s: _scale_rows(s, m.T).T, whole.matrix, part.scale))

    offset = 0.0
    if not is_exactly(inner.offset, 0.0):
        offset = lift(
            lambda m, o: flattened(m @ np.broadcast_to(o, inner.size).reshape(-1, width)), matrix, inner.offset
        )
    return Affine(size, tuple(map(through, inner.parts)), offset)


def weights_on_argument(matrix: Value, width: int, weight: Value, size: int) -> Value:
    """``matrix' @ weight``: the weights on a product's argument, from those on its ``size`` entries."""
    return lift(lambda m, w: flattened(m.T @ np.broadcast_to(w, size).reshape(-1, width)), matrix, weight)


def select(inner: Affine, rows: range | Array) -> Affine:
    """``inner[rows]``."""
    key = slice(rows.start, rows.stop) if isinstance(rows, range) else rows

    def of(part: Pick | Product) -> Pick | Product:
        if isinstance(part, Product):
            return replace(
                part, matrix=lift(lambda m: (m.tocsr() if sparse.issparse(m) else m)[key], _explicit_matrix(part))
            )
        if isinstance(part.index, range):
            index = part.index[key] if isinstance(key, slice) else part.index.start + key
            return Pick(part.variable, index, values_at(part.scale, key))
        return Pick(part.variable, part.index[key], values_at(part.scale, key))

    return Affine(len(rows), tuple(map(of, inner.flat().parts)), values_at(inner.offset, key))
