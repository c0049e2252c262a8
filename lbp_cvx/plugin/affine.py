"""Reads one of CVXPY's affine expressions as an `Affine`. Matrices are flat, row by row."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.internals import DesignProduct
from lbp_cvx.plugin.parts import (
    Affine,
    Pick,
    Product,
    Unreadable,
    add,
    apply,
    flattened,
    padded,
    scale,
    select,
    stacked,
    values_at,
)
from lbp_cvx.plugin.values import Inputs, Value, lift, times
from lbp_solvers.arrays import Array

# Node types are taken from examples, as their names and homes differ between CVXPY versions.
# They are compared exactly, since a subclass may mean something else.
_x = cp.Variable(2)
ADD = type(_x + _x)
NEGATE = type(-_x)
DIVIDE = type(_x / 2)
MULTIPLY = type(cp.multiply(np.ones(2), _x))
MATMUL = type(np.eye(2) @ _x)
SUM = type(cp.sum(_x))
SLICE = type(_x[:1])
GATHER = type(_x[[1, 0]])
HSTACK = type(cp.hstack([_x, _x]))
VSTACK = type(cp.vstack([_x, _x]))
INEQUALITY = type(_x >= 0)
EQUALITY = type(_x == 0)
BROADCASTS = {
    type(cp.promote(_x[0], (2,))),
    type(getattr(cp, "broadcast_to", cp.promote)(_x[0], (2,))),  # not in every version
}
REORDERINGS = {type(cp.reshape(_x, (2, 1), order="F")), type(cp.Variable((2, 1)).T)}
SAME_ENTRIES = BROADCASTS | REORDERINGS
PLAIN_ATTRIBUTES = ("nonneg", "nonpos", "bounds")
_FEW_STACKED = 8  # arguments of a stack, each of which is padded to its whole size


def has_attributes(variable: cp.Variable, *, besides: tuple[str, ...] = ()) -> bool:
    """Whether the variable is declared ``nonneg``, ``symmetric`` or the like, apart from those ``besides``."""
    return any(v is not None and v is not False for k, v in variable.attributes.items() if k not in besides)


def is_vector(expression: cp.Expression) -> bool:
    return bool(expression.size == max(expression.shape, default=1))


def sources(node: cp.Expression, position: int = 0) -> Array | None:
    """For each entry of a node that reorders or broadcasts an argument, the entry of the argument that it holds.

    None if every entry stays where it is.
    """
    inner = node.args[position]
    moves = type(node) in REORDERINGS
    if inner.size == node.size and (not moves or (is_vector(inner) and is_vector(node))):
        return None
    positions = np.arange(inner.size).reshape(inner.shape)
    rows = np.ravel(node.numeric([positions]) if moves else np.broadcast_to(positions, node.shape)).astype(np.int64)
    return None if np.array_equal(rows, positions.ravel()) else rows


def entries(expression: cp.Expression, inputs: Inputs) -> Value:
    """The entries of a constant expression, flat. A scalar stays a scalar even when it is broadcast."""
    if type(expression) in SAME_ENTRIES:
        return entries_in(expression, 0, inputs)
    if type(expression) is NEGATE:
        return times(-1.0, entries(expression.args[0], inputs))
    return lift(flattened, inputs.constant(expression))


def entries_in(node: cp.Expression, position: int, inputs: Inputs) -> Value:
    """A constant argument, at each of the node's entries."""
    value = entries(node.args[position], inputs)
    if node.args[position].size == 1 or (rows := sources(node, position)) is None:
        return value
    return values_at(value, rows)


def split_scaling(node: cp.Expression, inputs: Inputs) -> tuple[int, Value]:
    """For an elementwise product or quotient: which argument varies, and the factor on it."""
    left, right = node.args
    if type(node) is DIVIDE and right.is_constant():
        return 0, lift(np.divide, 1.0, entries_in(node, 1, inputs))
    if type(node) is MULTIPLY and (left.is_constant() or right.is_constant()):
        return (1, entries_in(node, 0, inputs)) if left.is_constant() else (0, entries_in(node, 1, inputs))
    raise Unreadable


def split_matmul(node: cp.Expression, inputs: Inputs) -> tuple[int, Value, int]:
    """For a matrix product: which argument varies, the matrix that acts on it, and on how many columns."""
    left, right = node.args
    if left.ndim not in (1, 2) or right.ndim not in (1, 2):
        raise Unreadable
    if left.is_constant():
        matrix = lift(lambda m: m if m.ndim == 2 else m.reshape(1, -1), inputs.constant(left))
        return 1, matrix, right.size // left.shape[-1]
    if not right.is_constant():
        raise Unreadable
    matrix = lift(lambda m: m.T if m.ndim == 2 else m.reshape(1, -1), inputs.constant(right))
    if (n_rows := left.size // right.shape[0]) > 1:
        matrix = lift(lambda m: sparse.kron(sparse.eye_array(n_rows), sparse.coo_array(m), format="csr"), matrix)
    return 0, matrix, 1


def read_affine(node: cp.Expression, inputs: Inputs) -> Affine:
    """Read an expression, or raise `Unreadable`."""
    if node.ndim > 2 or not node.size:
        raise Unreadable
    if node.is_constant():
        return Affine(node.size, (), entries(node, inputs))
    if isinstance(node, cp.Variable):
        if not is_vector(node) and has_attributes(node, besides=PLAIN_ATTRIBUTES):
            raise Unreadable
        return Affine(node.size, (Pick(node, range(node.size), 1.0),), 0.0)
    if type(node) not in _READERS:
        raise Unreadable
    return _READERS[type(node)](node, inputs)


def argument_of(node: cp.Expression, position: int, inputs: Inputs) -> Affine:
    """One of the node's arguments, at each of the node's entries."""
    argument = node.args[position]
    if argument.is_constant():
        return Affine(node.size, (), entries_in(node, position, inputs))
    inner = read_affine(argument, inputs)
    if (rows := sources(node, position)) is None:
        return inner
    if 1 < inner.size < node.size and node.ndim == 2 and argument.shape[-1] == inner.size == node.shape[1]:
        return apply(np.ones((node.shape[0], 1)), node.size, inner, inner.size)  # an intercept for each column
    return select(inner, rows)


def _read_scaled(node: cp.Expression, inputs: Inputs) -> Affine:
    position, factor = split_scaling(node, inputs)
    varying = node.args[position]
    single = varying.args[0] if type(varying) in BROADCASTS else varying
    if single.size == 1 < node.size and isinstance(factor, np.ndarray):  # one column of data, as in b[j] * X[:, j]
        return apply(factor[:, None], node.size, read_affine(single, inputs))
    return scale(argument_of(node, position, inputs), factor)


def _read_product(node: cp.Expression, inputs: Inputs) -> Affine:
    position, matrix, width = split_matmul(node, inputs)
    return apply(matrix, node.size, read_affine(node.args[position], inputs), width)


def destinations(node: cp.Expression) -> Array:
    """For a node that reduces its argument along an axis, the entry that each of the argument's goes to."""
    inner = node.args[0]
    if node.size == 1:
        return np.zeros(inner.size, dtype=np.int64)
    if inner.ndim != 2 or node.axis not in (0, 1, -1, -2):
        raise Unreadable
    return np.asarray(np.indices(inner.shape)[1 - node.axis % 2].ravel())


def _read_sum(node: cp.Expression, inputs: Inputs) -> Affine:
    inner = read_affine(node.args[0], inputs)
    if inner.size == node.size:
        return inner
    if node.size == 1:
        return apply(np.ones((1, inner.size)), 1, inner)
    return apply(sparse.csr_array((np.ones(inner.size), (destinations(node), np.arange(inner.size)))), node.size, inner)


def _read_stack(node: cp.Expression, inputs: Inputs) -> Affine:
    edges = np.cumsum([0, *(arg.size for arg in node.args)])
    numbered = [start + np.arange(arg.size).reshape(arg.shape) for arg, start in zip(node.args, edges, strict=False)]
    places = np.split(np.argsort(np.ravel(node.numeric(numbered)), kind="stable"), edges[1:-1])
    inners = [read_affine(argument, inputs).flat() for argument in node.args]
    if len(inners) > _FEW_STACKED:
        return stacked(inners, places, node.size)
    return add([padded(inner, rows, node.size) for inner, rows in zip(inners, places, strict=True)])


def _read_convolution(node: cp.Expression, inputs: Inputs) -> Affine:
    kernel, signal = node.args
    if not kernel.is_constant():
        raise Unreadable

    def banded(taps: Any) -> Any:
        columns = np.tile(taps, signal.size)
        rows = np.add.outer(np.arange(signal.size), np.arange(kernel.size)).ravel()
        return sparse.csc_array((columns, rows, np.arange(signal.size + 1) * kernel.size), (node.size, signal.size))

    return apply(lift(banded, lift(np.ravel, inputs.constant(kernel))), node.size, read_affine(signal, inputs))


def _read_design(node: cp.Expression, inputs: Inputs) -> Affine:
    variable = node.args[0]
    if not isinstance(variable, cp.Variable):
        raise Unreadable
    return Affine(node.size, (Product(variable, range(variable.size), node.design),), 0.0)


_READERS: dict[type, Callable[[cp.Expression, Inputs], Affine]] = {
    ADD: lambda node, inputs: add([argument_of(node, position, inputs) for position in range(len(node.args))]),
    NEGATE: lambda node, inputs: scale(argument_of(node, 0, inputs), -1.0),
    **dict.fromkeys(SAME_ENTRIES, lambda node, inputs: argument_of(node, 0, inputs)),
    **dict.fromkeys((SLICE, GATHER), lambda node, inputs: select(read_affine(node.args[0], inputs), picked(node))),
    MULTIPLY: _read_scaled,
    DIVIDE: _read_scaled,
    MATMUL: _read_product,
    SUM: _read_sum,
    **dict.fromkeys((HSTACK, VSTACK), _read_stack),
    type(cp.convolve(np.ones(2), _x)): _read_convolution,
    DesignProduct: _read_design,
}


def picked(node: cp.Expression) -> range | Array:
    """The flat positions in its argument that an indexing node takes."""
    inner = node.args[0]
    if type(node) is SLICE and inner.ndim == 1 and len(node.key) == 1:
        key = node.key[0]
        if key.step == 1 and 0 <= key.start <= key.stop and key.stop - key.start == node.size:
            return range(key.start, key.stop)
    positions = np.arange(inner.size, dtype=float).reshape(inner.shape)
    return np.asarray(node.numeric([positions])).astype(np.int64).ravel()
