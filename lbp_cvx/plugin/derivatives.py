"""Derivatives of CVXPY expressions: forward to the second order, and backward to their leaves."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from math import prod
from typing import Any, TypeAlias, cast

import cvxpy as cp
import numpy as np
from scipy.special import expit, softmax

from lbp_cvx.plugin import affine, internals
from lbp_cvx.plugin.internals import KnownLoss
from lbp_cvx.plugin.parts import Unreadable, as_array
from lbp_cvx.plugin.values import dense
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.losses.explicit import Derivatives

LeafValues: TypeAlias = Mapping[int, Any]
"""By id, for the leaves that are not to have their present values."""

_x = cp.Variable(2)
_MAXIMUM = type(cp.maximum(_x, 0))
_MINIMUM = type(cp.minimum(_x, 0))
_NORMS = {type(cp.pnorm(_x)), type(cp.norm(_x))}
_LOG_SUM_EXP = type(cp.log_sum_exp(_x))
_SUM_SQUARES = type(cp.quad_over_lin(_x, 1))
_NORM1 = type(cp.norm1(_x))
_QUAD_FORM = type(cp.quad_form(_x, np.eye(2)))
_POWER = type(cp.square(_x))
_PRODUCTS = (affine.MULTIPLY, affine.DIVIDE, affine.MATMUL)
_STEP = 1e-4  # of a response, in a central difference


def _power(node: Any, x: Array) -> tuple[Array, Array]:
    p = float(node.p.value)
    nonzero = np.where(x == 0, 1.0, x)
    return p * x ** (p - 1), p * (p - 1) * nonzero ** (p - 2) * ((x != 0) | (p == 2))


_SLOPES: dict[type, Callable[[Any, Array], tuple[Any, Any]]] = {
    type(cp.exp(_x)): lambda node, x: (np.exp(x), np.exp(x)),
    type(cp.log(_x)): lambda node, x: (1 / x, -1 / x**2),
    type(cp.log1p(_x)): lambda node, x: (1 / (1 + x), -1 / (1 + x) ** 2),
    type(cp.logistic(_x)): lambda node, x: (expit(x), expit(x) * expit(-x)),
    type(cp.abs(_x)): lambda node, x: (np.sign(x), 0.0),
    type(cp.huber(_x)): lambda node, x: (2 * np.clip(x, -node.M.value, node.M.value), 2.0 * (abs(x) <= node.M.value)),
    _POWER: _power,
}
"""The first two derivatives of the atoms of one argument that act on each entry."""


def forward(node: cp.Expression, variable: cp.Variable, values: LeafValues) -> Derivatives:
    """The value, and its first two derivatives as all entries of the variable rise together.

    Raises `Unreadable` at an atom whose derivatives are not known.
    """
    value, slopes = _forward(node, variable, values)
    first, second = slopes or (0 * value, 0 * value)
    return value, first, second


def _forward(node: Any, variable: cp.Variable, values: LeafValues) -> tuple[Array, tuple[Array, Array] | None]:
    """The node's value, and its first two derivatives or None if it does not depend on the variable."""
    if not node.args:
        value = internals.value_at(node, values)
        return value, (np.ones(node.shape), np.zeros(node.shape)) if node is variable else None
    arguments, slopes = zip(*(_forward(argument, variable, values) for argument in node.args), strict=True)
    if isinstance(node, KnownLoss) and node.rule.rows and slopes[0]:
        value, first, second = node.rule.rows(arguments[1], arguments[0])
        return value, _chained(first, second, slopes[0])
    value = node.numeric(list(arguments))
    if not any(slopes):
        return value, None
    if type(node) in _SLOPES:
        return value, _chained(*_SLOPES[type(node)](node, arguments[0]), slopes[0])
    if type(node) in _PRODUCTS and not all(slopes):
        moved = [slope or (argument, argument) for argument, slope in zip(arguments, slopes, strict=True)]
    else:
        moved = [slope or (0 * argument, 0 * argument) for argument, slope in zip(arguments, slopes, strict=True)]
    firsts, seconds = map(list, zip(*moved, strict=True))
    if node.is_atom_affine() or (type(node) in _PRODUCTS and not all(slopes)):
        return value, (node.numeric(firsts), node.numeric(seconds))
    if type(node) in (_MAXIMUM, _MINIMUM):
        attains = [argument == value for argument in arguments]
        return value, (np.select(attains, firsts), np.select(attains, seconds))
    return value, _reduced(node, value, arguments[0], firsts[0], seconds[0])


def bounded_powers(node: Any) -> list[Any]:
    """The powers in the expression that restrict their argument to be nonnegative.

    CVXPY defines all but the 2nd, 4th, 8th and so on only from zero up. Unlike a logarithm's bound, theirs does not
    show in their values.
    """
    found = [power for argument in node.args for power in bounded_powers(argument)]
    if type(node) is not _POWER or node.is_constant() or node.args[0].is_nonneg() or node.p.parameters():
        return found
    if node.p.value > 1 and len(node.domain) > len(node.args[0].domain):
        found.append(node)
    return found


def _chained(first: Any, second: Any, inner: tuple[Array, Array]) -> tuple[Array, Array]:
    """The chain rule: a composition's first two derivatives, from the outer function's and the inner one's."""
    return first * inner[0], second * inner[0] ** 2 + first * inner[1]


def _reduced(node: Any, value: Array, x: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The first two derivatives of a Euclidean norm or a log-sum-exp along an axis, from its argument's."""
    total = partial(np.sum, axis=getattr(node, "axis", None), keepdims=getattr(node, "keepdims", False))
    if type(node) in _NORMS and node.p == 2:
        slope = total(x * first) / value
        return slope, (total(first**2 + x * second) - slope**2) / value
    if type(node) is not _LOG_SUM_EXP:
        raise Unreadable
    shares = softmax(x, axis=node.axis)
    slope = total(shares * first)
    return slope, total(shares * (first**2 + second)) - slope**2


def in_response(rows: Callable[[Array, Array], Derivatives], y: Array, f: Array) -> Array:
    """The derivatives of each row's value, gradient and curvature in its ``y``, by central differences."""
    step = _STEP * (np.abs(y - f).mean() or 1.0)
    return np.asarray((np.array(rows(y + step, f)) - np.array(rows(y - step, f))) / (2 * step))


class Tape:
    """Evaluates expressions at some values, and carries gradients back to the leaves whose ids are ``wanted``.

    A variable whose id is in ``definitions`` stands for that expression.
    """

    def __init__(self, values: LeafValues, wanted: Collection[int], definitions: Mapping[int, cp.Expression]) -> None:
        self._values = values
        self._wanted = wanted
        self._definitions = definitions
        self._seen: dict[int, tuple[Any, bool]] = {}
        self.gradients: dict[int, Array] = {}

    def _defined(self, node: Any) -> Any:
        return self._definitions.get(node.id, node) if isinstance(node, cp.Variable) else node

    def _evaluated(self, node: Any) -> tuple[Any, bool]:
        """The value, and whether it depends on a wanted leaf."""
        node = self._defined(node)
        if id(node) not in self._seen:
            if node.args:
                arguments, wanted = zip(*map(self._evaluated, node.args), strict=True)
                self._seen[id(node)] = node.numeric(list(arguments)), any(wanted)
            else:
                self._seen[id(node)] = internals.value_at(node, self._values), getattr(node, "id", None) in self._wanted
        return self._seen[id(node)]

    def value(self, node: cp.Expression) -> Any:
        return self._evaluated(node)[0]

    def backward(self, node: Any, gradient: Any) -> None:
        """Adds to `gradients` those of ``sum(gradient * node)``. At a kink, any subgradient may stand in.

        Raises `Unreadable` at an atom whose derivative is not known.
        """
        node = self._defined(node)
        if not self._evaluated(node)[1]:
            return
        gradient = _summed_to(gradient, node.shape)
        if not node.args:
            self.gradients[node.id] = self.gradients.get(node.id, 0.0) + gradient
            return
        arguments = list(map(self.value, node.args))
        for k, argument in enumerate(node.args):
            if self._evaluated(argument)[1]:
                self.backward(argument, _argument_gradient(node, k, arguments, gradient))


def _summed_to(gradient: Any, shape: tuple[int, ...]) -> Array:
    """The transpose of broadcasting."""
    gradient = np.asarray(gradient, dtype=float)
    if gradient.size == prod(shape):
        return gradient.reshape(shape)
    gradient = np.broadcast_to(gradient, np.broadcast_shapes(gradient.shape, shape))
    gradient = gradient.sum(axis=tuple(range(gradient.ndim - len(shape))))
    return np.asarray(gradient.sum(axis=tuple(k for k, size in enumerate(shape) if size == 1), keepdims=True))


def _argument_gradient(node: Any, k: int, arguments: list[Any], gradient: Array) -> Any:
    """The gradient in the node's ``k``-th argument. The usual atoms are quicker here than through CVXPY's Jacobians."""
    kind = type(node)
    argument = arguments[k]
    if kind is affine.ADD or kind in affine.BROADCASTS or (kind is affine.SUM and node.size == 1):
        return gradient
    if kind is affine.NEGATE:
        return -gradient
    if kind in _PRODUCTS:
        return _through_product(kind, k, arguments, gradient)
    if kind in _SLOPES:
        return gradient * _SLOPES[kind](node, argument)[0]
    if kind in (affine.SLICE, affine.GATHER):
        return np.bincount(as_array(affine.picked(node)), gradient.ravel(), np.size(argument))
    if isinstance(node, internals.DesignProduct):
        return cast(EnumerableDesign, node.design).correlate(gradient)
    if isinstance(node, KnownLoss) and node.rule.rows and k:
        return gradient * in_response(node.rule.rows, argument, arguments[0])[0]
    if node.is_atom_affine() or (isinstance(node, KnownLoss) and not k):
        return _through_jacobian(node, k, arguments, gradient)
    return _through_convex(node, k, arguments, gradient)


def _through_convex(node: Any, k: int, arguments: list[Any], gradient: Array) -> Any:
    """`_argument_gradient` for the convex atoms that take several numbers at a time, such as norms."""
    kind = type(node)
    x = dense(arguments[0])
    value = node.numeric(arguments)
    if kind in (_MAXIMUM, _MINIMUM):
        attains = np.broadcast_arrays(*(dense(argument) == value for argument in arguments))
        return gradient * (np.argmax(attains, axis=0) == k)
    if kind is _SUM_SQUARES and k:
        return -gradient * value / arguments[1]
    if k:
        raise Unreadable
    if kind is _QUAD_FORM:
        return gradient * (arguments[1] @ x + arguments[1].T @ x)
    if getattr(node, "axis", None) is not None and not node.keepdims:
        gradient = np.expand_dims(gradient, node.axis)
        value = np.expand_dims(value, node.axis)
    if kind in _NORMS and node.p == 2:
        return gradient * x / np.where(value > 0, value, 1.0)
    if kind is _SUM_SQUARES:
        return gradient * 2 * x / arguments[1]
    if kind is _LOG_SUM_EXP:
        return gradient * softmax(x, axis=node.axis)
    if kind is _NORM1:
        return gradient * np.sign(x)
    raise Unreadable


def _through_product(kind: type, k: int, arguments: list[Any], gradient: Array) -> Any:
    argument = arguments[k]
    other = arguments[1 - k]
    if kind is affine.DIVIDE:
        return -gradient * other / argument**2 if k else gradient / other
    if kind is affine.MULTIPLY or not (np.ndim(argument) and np.ndim(other)):
        return gradient * dense(other)
    left, right = (
        array if array.ndim == 2 else array.reshape(shape)
        for array, shape in zip(arguments, ((1, -1), (-1, 1)), strict=True)
    )
    gradient = gradient.reshape(left.shape[0], right.shape[1])
    return left.T @ gradient if k else gradient @ right.T


def _through_jacobian(node: Any, k: int, arguments: list[Any], gradient: Array) -> Any:
    """`_argument_gradient` from CVXPY's Jacobian. That needs a variable, so one stands in for the argument."""
    stand_ins = [cp.Variable(a.shape) if j == k else cp.Constant(arguments[j]) for j, a in enumerate(node.args)]
    jacobian = internals.jacobians(node.copy(stand_ins), list(map(dense, arguments)))[k]
    product = jacobian * gradient if np.ndim(jacobian) == 0 else jacobian @ gradient.ravel(order="F")
    return np.asarray(product).reshape(node.args[k].shape, order="F")
