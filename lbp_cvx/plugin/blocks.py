"""An affine expression with its dense parts added up: one block of numbers for each variable."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgeqrf

from lbp_cvx.plugin.parts import Affine, Pick, Product, as_array
from lbp_cvx.plugin.values import Formula, Value, is_exactly, lift
from lbp_solvers.arrays import Array

# A sum such as a straight line's second differences leaves rounding errors, which must not constrain the line.
# An entry counts as zero if it is below both of these shares:
_CANCELLED = 1e-9  # of the numbers that were added
_BESIDE_COLUMN = 1e-14  # of the largest such sum in its column


def numbers_of(part: Pick | Product) -> Value:
    """A pick's scale, or a product's matrix."""
    return part.scale if isinstance(part, Pick) else part.matrix


def _is_dense(part: Pick | Product) -> bool:
    return isinstance(part, Product) and isinstance(part.matrix, np.ndarray | Formula)


def merged(side: Affine) -> Affine:
    """The same flat expression, with a variable's parts added into one if any of them is a dense matrix."""
    by_variable: dict[int, list[Pick | Product]] = {}
    for part in side.parts:
        by_variable.setdefault(part.variable.id, []).append(part)
    parts: list[Pick | Product] = []
    for alike in by_variable.values():
        dense = len(alike) > 1 and any(isinstance(getattr(part, "matrix", None), np.ndarray) for part in alike)
        if dense:
            parts.append(_block(side.size, alike))
        else:
            parts.extend(alike)
    return replace(side, parts=tuple(parts))


def _block(size: int, parts: list[Pick | Product]) -> Product:
    """The sum of one variable's parts, as a dense matrix on the entries that they use."""
    index = np.unique(np.concatenate([as_array(part.index) for part in parts]))
    places = [(index.searchsorted(as_array(part.index)), isinstance(part, Pick)) for part in parts]
    return Product(parts[0].variable, index, lift(partial(_added, (size, index.size), places), *map(numbers_of, parts)))


def _added(shape: tuple[int, int], places: list[tuple[Array, bool]], *numbers: Any) -> Array:
    total, sizes = np.zeros((2, *shape))
    for (columns, picked), number in zip(places, numbers, strict=True):
        if picked:
            piece = np.zeros(shape)
            piece[np.arange(shape[0]), columns] = number
        else:
            piece = number.toarray() if sparse.issparse(number) else number
            if not np.array_equal(columns, np.arange(shape[1])):
                piece = piece @ sparse.csr_array(
                    (np.ones(columns.size), (np.arange(columns.size), columns)), (columns.size, shape[1])
                )
        total += piece
        sizes += np.abs(piece)
    return np.asarray(total * ~(np.abs(total) < np.minimum(_CANCELLED * sizes, _BESIDE_COLUMN * sizes.max(axis=0))))


def shortened(side: Affine) -> Affine:
    """An expression with the same Euclidean norm and fewer entries, by a QR factorisation; or else ``side``."""
    flat = merged(side.flat()) if all(map(_is_plain, side.parts)) else side
    edges = np.cumsum([0, *(len(part.index) for part in flat.parts)])
    if not flat.parts or not all(map(_is_dense, flat.parts)) or side.size <= edges[-1] + 1:
        return side
    shifted = not is_exactly(side.offset, 0.0)

    def triangle(offset: Any, *matrices: Any) -> Array:
        dense = [matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices]
        if shifted:
            dense.append(np.zeros(side.size) + offset)
        whole = np.column_stack(dense)
        return np.triu(dgeqrf(whole)[0][: whole.shape[1]])

    factor = lift(triangle, side.offset, *map(numbers_of, flat.parts))
    parts = [
        Product(part.variable, part.index, lift(np.take, factor, np.arange(*edges[k : k + 2]), 1))
        for k, part in enumerate(flat.parts)
    ]
    return Affine(int(edges[-1]) + shifted, tuple(parts), lift(np.take, factor, -1, 1) if shifted else 0.0)


def _is_plain(part: Pick | Product) -> bool:
    return isinstance(part, Pick) or part.width == 1
