"""Reads a vector-shaped affine expression as ``sum of picks and products + offset``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.internals import DesignProduct
from lbp_cvx.plugin.values import Inputs, Value, is_exactly, lift, plus, times
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design

# Node types are taken from examples, as their names and homes differ between CVXPY versions.
# They are compared exactly, since a subclass may mean something else.
_x = cp.Variable(2)
ADD, NEGATE, DIVIDE = type(_x + _x), type(-_x), type(_x / 2)
MULTIPLY, MATMUL, SUM = type(cp.multiply(np.ones(2), _x)), type(np.eye(2) @ _x), type(cp.sum(_x))
SLICE, GATHER, HSTACK = type(_x[:1]), type(_x[[1, 0]]), type(cp.hstack([_x, _x]))
INEQUALITY, EQUALITY = type(_x >= 0), type(_x == 0)
SAME_ENTRIES = {
    type(cp.reshape(_x, (2, 1), order="F")),
    type(cp.Variable((2, 1)).T),
    type(cp.promote(_x[0], (2,))),
    type(getattr(cp, "broadcast_to", cp.promote)(_x[0], (2,))),  # not in every version
}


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
    """``matrix @ variable[index]``."""

    variable: cp.Variable
    index: range | Array
    matrix: Value


@dataclass(frozen=True)
class Affine:
    size: int
    parts: tuple[Pick | Product, ...]
    offset: Value

    def single_pick(self) -> Pick | None:
        part = self.parts[0] if len(self.parts) == 1 else None
        return part if isinstance(part, Pick) else None


def is_vector(expression: cp.Expression) -> bool:
    return bool(expression.size == max(expression.shape, default=1))


def as_array(index: range | Array) -> Array:
    return np.arange(index.start, index.stop, index.step) if isinstance(index, range) else index


def entries(expression: cp.Expression, inputs: Inputs) -> Value:
    """A vector-shaped constant, flat; a scalar stays a scalar even when it is broadcast."""
    while type(expression) in SAME_ENTRIES:
        expression = expression.args[0]
    if not is_vector(expression):
        raise Unreadable
    if type(expression) is NEGATE:
        return times(-1.0, entries(expression.args[0], inputs))
    return lift(_flat, inputs.constant(expression))


def _flat(value: Any) -> Any:
    array = np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)
    return array.item() if array.size == 1 else array.ravel()


def split_scaling(node: cp.Expression, inputs: Inputs) -> tuple[int, Value]:
    """For an elementwise product or quotient: which argument varies, and the factor on it."""
    left, right = node.args
    if type(node) is DIVIDE and right.is_constant():
        return 0, lift(np.divide, 1.0, entries(right, inputs))
    if type(node) is MULTIPLY and (left.is_constant() or right.is_constant()):
        return (1, entries(left, inputs)) if left.is_constant() else (0, entries(right, inputs))
    raise Unreadable


def split_matmul(node: cp.Expression, inputs: Inputs) -> tuple[int, Value]:
    """For a matrix product: which argument varies, and the matrix that acts on its entries."""
    left, right = node.args
    if left.is_constant() and left.ndim in (1, 2) and left.shape[-1] == right.size:
        return 1, lift(lambda m: m if m.ndim == 2 else m.reshape(1, -1), inputs.constant(left))
    if right.is_constant() and right.ndim in (1, 2) and right.shape[0] == left.size:
        return 0, lift(lambda m: m.T if m.ndim == 2 else m.reshape(1, -1), inputs.constant(right))
    raise Unreadable


def read_affine(node: cp.Expression, inputs: Inputs) -> Affine:
    """Read an expression, or raise `Unreadable`."""
    if not is_vector(node):
        raise Unreadable
    if node.is_constant():
        return Affine(node.size, (), entries(node, inputs))
    if isinstance(node, cp.Variable):
        return Affine(node.size, (Pick(node, range(node.size), 1.0),), 0.0)
    if type(node) not in _READERS:
        raise Unreadable
    return _READERS[type(node)](node, inputs)


def _argument(node: cp.Expression, position: int, inputs: Inputs) -> Affine:
    """One of the node's arguments, broadcast to its size."""
    inner = read_affine(node.args[position], inputs)
    return inner if inner.size == node.size else _repeat(inner, node.size)


def _read_scaled(node: cp.Expression, inputs: Inputs) -> Affine:
    position, factor = split_scaling(node, inputs)
    return _scale(_argument(node, position, inputs), factor)


def _read_product(node: cp.Expression, inputs: Inputs) -> Affine:
    position, matrix = split_matmul(node, inputs)
    return _apply(matrix, node.size, read_affine(node.args[position], inputs))


def _read_sum(node: cp.Expression, inputs: Inputs) -> Affine:
    inner = read_affine(node.args[0], inputs)
    return inner if inner.size == node.size else _apply(np.ones((1, inner.size)), 1, inner)


def _read_stack(node: cp.Expression, inputs: Inputs) -> Affine:
    pieces, start = [], 0
    for arg in node.args:
        place = sparse.eye_array(node.size, arg.size, k=-start, format="csr")
        pieces.append(_apply(place, node.size, read_affine(arg, inputs)))
        start += arg.size
    return _add(pieces)


def _read_design(node: cp.Expression, inputs: Inputs) -> Affine:
    if not isinstance(variable := node.args[0], cp.Variable):
        raise Unreadable
    return Affine(node.size, (Product(variable, range(variable.size), node.design),), 0.0)


_READERS: dict[type, Callable[[cp.Expression, Inputs], Affine]] = {
    ADD: lambda node, inputs: _add([_argument(node, position, inputs) for position in range(len(node.args))]),
    NEGATE: lambda node, inputs: _scale(_argument(node, 0, inputs), -1.0),
    **dict.fromkeys(SAME_ENTRIES, lambda node, inputs: _argument(node, 0, inputs)),
    **dict.fromkeys((SLICE, GATHER), lambda node, inputs: _select(read_affine(node.args[0], inputs), _rows(node))),
    MULTIPLY: _read_scaled,
    DIVIDE: _read_scaled,
    MATMUL: _read_product,
    SUM: _read_sum,
    HSTACK: _read_stack,
    DesignProduct: _read_design,
}


def _rows(node: cp.Expression) -> range | Array:
    inner = node.args[0]
    if type(node) is SLICE and inner.ndim == 1 and len(node.key) == 1:
        key = node.key[0]
        if key.step == 1 and 0 <= key.start <= key.stop and key.stop - key.start == node.size:
            return range(key.start, key.stop)
    positions = np.arange(inner.size, dtype=float).reshape(inner.shape)
    return np.asarray(node.numeric([positions])).astype(np.int64).ravel()


def _add(summands: list[Affine]) -> Affine:
    offset: Value = 0.0
    for summand in summands:
        offset = plus(offset, summand.offset)
    return Affine(summands[0].size, tuple(part for summand in summands for part in summand.parts), offset)


def _held(part: Product) -> Value:
    if isinstance(part.matrix, Design):
        raise Unreadable
    return part.matrix


def _scale_rows(factor: Any, matrix: Any) -> Any:
    if np.ndim(factor) == 0:
        return matrix * factor
    return sparse.diags_array(factor) @ matrix if sparse.issparse(matrix) else matrix * factor[:, None]


def _scale(inner: Affine, factor: Value) -> Affine:
    parts = tuple(
        replace(part, scale=times(factor, part.scale))
        if isinstance(part, Pick)
        else replace(part, matrix=lift(_scale_rows, factor, _held(part)))
        for part in inner.parts
    )
    return Affine(inner.size, parts, times(factor, inner.offset))


def _apply(matrix: Value, size: int, inner: Affine) -> Affine:
    def through(part: Pick | Product) -> Value:
        if isinstance(part, Product):
            return lift(lambda outer, m: outer @ m, matrix, _held(part))
        return matrix if is_exactly(part.scale, 1.0) else lift(lambda m, s: _scale_rows(s, m.T).T, matrix, part.scale)

    offset = 0.0
    if not is_exactly(inner.offset, 0.0):
        offset = lift(lambda m, o: _flat(m @ np.broadcast_to(o, inner.size)), matrix, inner.offset)
    return Affine(size, tuple(Product(part.variable, part.index, through(part)) for part in inner.parts), offset)


def _repeat(inner: Affine, size: int) -> Affine:
    if inner.size != 1:
        raise Unreadable
    return _select(inner, np.zeros(size, dtype=np.int64)) if inner.parts else replace(inner, size=size)


def _select(inner: Affine, rows: range | Array) -> Affine:
    key = slice(rows.start, rows.stop) if isinstance(rows, range) else rows

    def of(value: Value) -> Value:
        return lift(lambda v: v if np.ndim(v) == 0 else v[key], value)

    def select(part: Pick | Product) -> Pick | Product:
        if isinstance(part, Product):
            return replace(part, matrix=lift(lambda m: (m.tocsr() if sparse.issparse(m) else m)[key], _held(part)))
        if isinstance(part.index, range):
            index = part.index[key] if isinstance(key, slice) else part.index.start + key
            return Pick(part.variable, index, of(part.scale))
        return Pick(part.variable, part.index[key], of(part.scale))

    return Affine(len(rows), tuple(map(select, inner.parts)), of(inner.offset))
