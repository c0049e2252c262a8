"""Splits an objective into weighted terms. Every leaf of the sum becomes a term, known or not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin import affine
from lbp_cvx.plugin.affine import entries, is_vector, read_affine
from lbp_cvx.plugin.internals import KnownLoss
from lbp_cvx.plugin.parts import Affine, Unreadable, add, apply, as_array, scale, select, values_at, weights_on_argument
from lbp_cvx.plugin.values import Inputs, Value, dense, is_exactly, lift, times
from lbp_solvers.arrays import Array, pivoted_root

Kind: TypeAlias = Literal[
    "constant", "linear", "logistic", "exp", "square", "huber", "squared_hinge", "abs", "hinge",
    "norm", "softmax", "quadratic", "known", "within", "at_most", "unknown",
]  # fmt: skip
Path: TypeAlias = tuple[int, ...]
KINKED = ("abs", "hinge", "norm")

_x = cp.Variable(2)
_POWER = type(cp.square(_x))
_SUM_SQUARES = type(cp.quad_over_lin(_x, 1))
ABS = type(cp.abs(_x))
NORM_INF = type(cp.norm_inf(_x))
NORM1 = type(cp.norm1(_x))
MAX = type(cp.max(_x))
MAXIMUM = type(cp.maximum(_x, 0))
_MINIMUM = type(cp.minimum(_x, 0))
_PNORMS = {type(cp.pnorm(_x, 2)), type(cp.norm(_x, 2))}
QUAD_FORM = type(cp.quad_form(_x, np.eye(2)))
_LARGEST_FORM = 3000  # columns of a sparse quadratic form whose dense root is worth finding


@dataclass(frozen=True)
class _Leaf:
    """``sum(weight * kind(argument))``.

    A ``norm`` or a ``softmax`` takes ``width`` neighbouring entries at a time, and has a weight for each such run.
    ``bend`` is Huber's threshold. A ``hinge`` is ``max(argument, 0) + rest``, and a ``quadratic`` is a sum of squares
    whose matrix is the root of a quadratic form, and not data.
    """

    kind: Kind
    weight: Value
    argument: Affine
    width: int = 1
    bend: Value = 1.0
    rest: Affine | None = None


@dataclass(frozen=True, kw_only=True)
class Summand(_Leaf):
    """A term of the objective. ``path`` leads from the root to its ``node``, by each argument's position."""

    path: Path
    node: cp.Expression


def split(node: cp.Expression, weight: Value, inputs: Inputs, path: Path = ()) -> Iterator[Summand]:
    """The terms of ``sum(weight * node)``."""
    try:
        if node.ndim > 2 or not node.size:
            raise Unreadable
        passed = [] if node.is_constant() else children(node, weight, inputs)
        if not passed:
            yield Summand(**vars(_read_leaf(node, weight, inputs)), path=path, node=node)
    except Unreadable:
        yield Summand("unknown", weight, Affine(0, (), 0.0), path=path, node=node)
        return
    for position, child_weight in passed:
        yield from split(node.args[position], child_weight, inputs, (*path, position))


def sign_of(objective: cp.Minimize | cp.Maximize) -> float:
    """The factor that makes the objective one to minimise."""
    return -1.0 if isinstance(objective, cp.Maximize) else 1.0


def total(weight: Value, size: int) -> Value:
    """Sum of a weight over ``size`` entries."""
    return lift(lambda w: float(np.sum(w) if np.ndim(w) else w * size), weight)


def _gathered(weight: Value, rows: Array, size: int) -> Value:
    return lift(lambda w: np.bincount(rows, np.broadcast_to(w, rows.size), size), weight)


def _passed_down(node: cp.Expression, position: int, weight: Value) -> tuple[int, Value]:
    """The position of an argument that the node reorders or broadcasts, and the weight on its entries."""
    size = node.args[position].size
    if size == 1 < node.size:
        return position, total(weight, node.size)
    rows = affine.sources(node, position)
    return position, weight if rows is None else _gathered(weight, rows, size)


def _spread(node: cp.Expression, weight: Value) -> Value:
    """The weight on each entry of what the node sums."""
    return weight if node.size in (1, node.args[0].size) else values_at(weight, affine.destinations(node))


def _only_sums(node: cp.Expression) -> bool:
    """Whether the node just adds up its argument, as the l1 norm of nonnegative entries does."""
    kind = type(node)
    if kind is NORM1:
        return bool(not node.args[0].is_affine() and node.args[0].is_nonneg())
    return kind is affine.SUM or (kind is MAX and node.args[0].size == 1)


def children(node: cp.Expression, weight: Value, inputs: Inputs) -> list[tuple[int, Value]]:
    """The weights that a linear node passes down to its arguments; none for any other node."""
    kind = type(node)
    if kind is affine.ADD or kind in affine.SAME_ENTRIES:
        return [_passed_down(node, position, weight) for position in range(len(node.args))]
    if kind is affine.NEGATE:
        return [(0, times(-1.0, weight))]
    if _only_sums(node):
        return [(0, _spread(node, weight))]
    if kind in (affine.MULTIPLY, affine.DIVIDE):
        position, factor = affine.split_scaling(node, inputs)
        return [_passed_down(node, position, times(weight, factor))]
    if kind is affine.MATMUL:
        position, matrix, width = affine.split_matmul(node, inputs)
        return [(position, weights_on_argument(matrix, width, weight, node.size))]
    if kind in (affine.SLICE, affine.GATHER) and _is_fitted_matrix(node.args[0]):
        return [(0, _gathered(weight, as_array(affine.picked(node)), node.args[0].size))]
    if kind is affine.HSTACK and node.ndim == 1:
        edges = np.cumsum([0] + [arg.size for arg in node.args])
        spans = [start if stop == start + 1 else slice(start, stop) for start, stop in pairwise(edges.tolist())]
        return [(k, values_at(weight, span)) for k, span in enumerate(spans)]  # one entry's weight is a scalar
    return []


def _is_fitted_matrix(node: cp.Expression) -> bool:
    """Whether the node is an affine matrix, such as the scores from which each row's class is picked."""
    if type(node) in affine.REORDERINGS:
        return _is_fitted_matrix(node.args[0])
    return type(node) in (affine.ADD, affine.MATMUL) and not is_vector(node) and bool(node.is_affine())


def is_norm2(node: cp.Expression) -> bool:
    return type(node) in _PNORMS and node.p == 2


def _summed(node: cp.Expression, inner: cp.Expression, inputs: Inputs) -> Affine:
    """Read ``inner``, which the node reduces. If that is to one number, reorderings of it are skipped."""
    while node.size == 1 and type(inner) in affine.REORDERINGS:
        inner = inner.args[0]
    return read_affine(inner, inputs)


def in_runs(node: cp.Expression, inner: cp.Expression, inputs: Inputs) -> Affine:
    """Read ``inner``, which has the shape of the node's argument, in the order of the node's reductions.

    Entries that are reduced together, such as a row under ``norm(X, axis=1)``, become neighbours.
    """
    argument = _summed(node, inner, inputs)
    if node.size == 1:
        return argument
    goes_to = affine.destinations(node)
    if (np.diff(goes_to) < 0).any():
        return select(argument, np.argsort(goes_to, kind="stable"))
    return argument


def _in_runs(kind: Kind, node: cp.Expression, weight: Value, inputs: Inputs) -> _Leaf:
    return _Leaf(kind, weight, in_runs(node, node.args[0], inputs), node.args[0].size // node.size)


def _read_norm(node: cp.Expression, weight: Value, inputs: Inputs) -> _Leaf:
    if not is_norm2(node):
        raise Unreadable
    return _in_runs("norm", node, weight, inputs)


def _read_hinge(node: cp.Expression, weight: Value, inputs: Inputs) -> _Leaf:
    """``max(a, b) = max(a - b, 0) + b``, and ``min(a, b) = -max(-a, -b)``."""
    if len(node.args) != 2:
        raise Unreadable
    first, second = (affine.argument_of(node, k, inputs) for k in ((1, 0) if node.args[0].is_constant() else (0, 1)))
    if type(node) is _MINIMUM:
        weight = times(-1.0, weight)
        first = scale(first, -1.0)
        second = scale(second, -1.0)
    return _Leaf("hinge", weight, add([first, scale(second, -1.0)]), rest=second)


def _squares(inner: cp.Expression, weight: Value, inputs: Inputs) -> _Leaf:
    """``sum(weight * inner ** 2)``."""
    if type(inner) is affine.NEGATE and not inner.is_affine():
        return _squares(inner.args[0], weight, inputs)
    if is_norm2(inner):
        if type(inner.args[0]) in (MAXIMUM, _MINIMUM):
            return _squares(inner.args[0], _spread(inner, weight), inputs)
        return _Leaf("square", _spread(inner, weight), _summed(inner, inner.args[0], inputs))
    if type(inner) not in (MAXIMUM, _MINIMUM):
        return _Leaf("square", weight, read_affine(inner, inputs))
    hinge = _read_hinge(inner, 1.0, inputs)
    if hinge.rest is None or hinge.rest.parts or not is_exactly(hinge.rest.offset, 0.0):
        raise Unreadable
    return _Leaf("squared_hinge", weight, hinge.argument)


def squared(node: cp.Expression, weight: Value, inputs: Inputs) -> tuple[cp.Expression, Value]:
    """What the node squares, and the weight on each square."""
    if type(node) is _POWER and not node.p.parameters() and node.p.value == 2:
        return node.args[0], weight
    if type(node) is not _SUM_SQUARES or not node.args[1].is_constant() or node.args[1].size > 1:
        raise Unreadable
    return node.args[0], _spread(node, times(weight, lift(np.divide, 1.0, entries(node.args[1], inputs))))


def _read_huber(node: cp.Expression, weight: Value, inputs: Inputs) -> _Leaf:
    if len(node.args) > 1 or not node.M.is_constant():
        raise Unreadable
    return _Leaf("huber", weight, read_affine(node.args[0], inputs), bend=entries(node.M, inputs))


def _read_form(node: cp.Expression, weight: Value, inputs: Inputs) -> _Leaf:
    if not node.args[1].is_constant() or node.args[1].parameters():
        raise Unreadable
    inner = read_affine(node.args[0], inputs)
    sign = 1.0 if node.is_atom_convex() else -1.0
    matrix = node.args[1].value * sign
    diagonal = matrix.diagonal()
    if not (diagonal >= 0).all():
        raise Unreadable
    if (matrix != 0).sum() == np.count_nonzero(diagonal):
        return _Leaf("square", times(weight, sign * diagonal), inner)
    if sparse.issparse(matrix) and diagonal.size > _LARGEST_FORM:
        raise Unreadable
    if (factor := pivoted_root(dense(matrix))) is None:
        raise Unreadable
    return _Leaf("quadratic", times(weight, sign), apply(factor.root, len(factor.root), inner))


_Reader: TypeAlias = Callable[[cp.Expression, Value, Inputs], _Leaf]


def _of_argument(kind: Kind) -> _Reader:
    return lambda node, weight, inputs: _Leaf(kind, weight, read_affine(node.args[0], inputs))


_READERS: dict[type, _Reader] = {
    type(cp.logistic(_x)): _of_argument("logistic"),
    type(cp.exp(_x)): _of_argument("exp"),
    ABS: _of_argument("abs"),
    KnownLoss: _of_argument("known"),
    NORM1: lambda node, weight, inputs: _Leaf("abs", _spread(node, weight), _summed(node, node.args[0], inputs)),
    type(cp.log_sum_exp(_x)): lambda node, weight, inputs: _in_runs("softmax", node, weight, inputs),
    **dict.fromkeys(_PNORMS, _read_norm),
    **dict.fromkeys((MAXIMUM, _MINIMUM), _read_hinge),
    **dict.fromkeys((_POWER, _SUM_SQUARES), lambda node, w, inputs: _squares(*squared(node, w, inputs), inputs)),
    type(cp.huber(_x)): _read_huber,
    QUAD_FORM: _read_form,
}


def _read_leaf(node: cp.Expression, weight: Value, inputs: Inputs) -> _Leaf:
    if node.is_constant():
        return _Leaf("constant", weight, read_affine(node, inputs))
    if node.is_affine():
        return _Leaf("linear", weight, read_affine(node, inputs))
    if type(node) not in _READERS:
        raise Unreadable
    return _READERS[type(node)](node, weight, inputs)


def prune(node: cp.Expression, keep: list[Path]) -> cp.Expression:
    """The objective with only the terms at these paths, and zeros in place of the others."""
    if not keep:
        return cp.Constant(np.zeros(node.shape))
    if () in keep:
        return node
    args = [
        arg
        if arg.is_constant() and type(node) not in (affine.ADD, affine.HSTACK)
        else prune(arg, [path[1:] for path in keep if path[0] == position])
        for position, arg in enumerate(node.args)
    ]
    return sum(args[1:], args[0]) if type(node) is affine.ADD else node.copy(args)
