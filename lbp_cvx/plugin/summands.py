"""Splits an objective into weighted terms. Every leaf of the sum becomes a term, known or not."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin import affine
from lbp_cvx.plugin.affine import Affine, Unreadable, entries, is_vector, read_affine
from lbp_cvx.plugin.internals import KnownLoss
from lbp_cvx.plugin.values import Inputs, Value, lift, times

Kind: TypeAlias = Literal["constant", "linear", "logistic", "exp", "square", "known", "abs", "norm", "unknown"]
Path: TypeAlias = tuple[int, ...]

_x = cp.Variable(2)
_ELEMENTWISE: dict[type, Kind] = {type(cp.logistic(_x)): "logistic", type(cp.exp(_x)): "exp", type(cp.abs(_x)): "abs"}
_POWER, _SUM_SQUARES = type(cp.square(_x)), type(cp.quad_over_lin(_x, 1))
_NORM1, _MAX = type(cp.norm1(_x)), type(cp.max(_x))
_PNORMS = {type(cp.pnorm(_x, 2)), type(cp.norm(_x, 2))}


@dataclass(frozen=True)
class Summand:
    """``sum(weight * kind(argument))``, or ``weight * |argument|_2``; ``path`` leads from the root to ``node``."""

    path: Path
    node: cp.Expression
    kind: Kind
    weight: Value
    argument: Affine


def split(node: cp.Expression, weight: Value, inputs: Inputs, path: Path = ()) -> Iterator[Summand]:
    """The terms of ``sum(weight * node)``."""
    try:
        if not is_vector(node):
            raise Unreadable
        children = [] if node.is_constant() else _children(node, weight, inputs)
        if not children:
            yield Summand(path, node, *_read_leaf(node, weight, inputs))
    except Unreadable:
        yield Summand(path, node, "unknown", weight, Affine(0, (), 0.0))
        return
    for position, child_weight in children:
        yield from split(node.args[position], child_weight, inputs, (*path, position))


def total(weight: Value, size: int) -> Value:
    """Sum of a weight over ``size`` entries."""
    return lift(lambda w: float(np.sum(w) if np.ndim(w) else w * size), weight)


def _children(node: cp.Expression, weight: Value, inputs: Inputs) -> list[tuple[int, Value]]:
    """The weights that a linear node passes down to its arguments; none for any other node."""

    def down(position: int, child_weight: Value) -> tuple[int, Value]:
        broadcast = node.args[position].size < node.size
        return position, total(child_weight, node.size) if broadcast else child_weight

    kind = type(node)
    if kind is affine.ADD:
        return [down(position, weight) for position in range(len(node.args))]
    if kind is affine.NEGATE:
        return [(0, times(-1.0, weight))]
    if kind in affine.SAME_ENTRIES or kind is affine.SUM or (kind is _MAX and node.args[0].size == 1):
        return [down(0, weight)]
    if kind in (affine.MULTIPLY, affine.DIVIDE):
        position, factor = affine.split_scaling(node, inputs)
        return [down(position, times(weight, factor))]
    if kind is affine.MATMUL:
        position, matrix = affine.split_matmul(node, inputs)
        pulled = lift(lambda m, w: np.asarray(m.T @ np.broadcast_to(w, node.size)).squeeze(), matrix, weight)
        return [(position, pulled)]
    return []


def _is_norm2(node: cp.Expression) -> bool:
    return type(node) in _PNORMS and node.p == 2 and node.size == 1


def _read_leaf(node: cp.Expression, weight: Value, inputs: Inputs) -> tuple[Kind, Value, Affine]:
    if node.is_constant():
        return "constant", weight, read_affine(node, inputs)
    if node.is_affine():
        return "linear", weight, read_affine(node, inputs)
    inner, kind = node.args[0], type(node)
    if kind in _ELEMENTWISE:
        return _ELEMENTWISE[kind], weight, read_affine(inner, inputs)
    if kind is KnownLoss:
        return "known", weight, read_affine(inner, inputs)
    if kind is _NORM1:
        return "abs", weight, read_affine(inner, inputs)
    if _is_norm2(node):
        return "norm", weight, read_affine(inner, inputs)
    if kind is _SUM_SQUARES and node.args[1].is_constant():
        weight = times(weight, lift(np.divide, 1.0, entries(node.args[1], inputs)))
    elif not (kind is _POWER and not node.p.parameters() and node.p.value == 2):
        raise Unreadable
    return "square", weight, read_affine(inner.args[0] if _is_norm2(inner) else inner, inputs)


def prune(node: cp.Expression, keep: list[Path]) -> cp.Expression:
    """The objective with only the terms at these paths, and zeros in place of the others."""
    if not keep:
        return cp.Constant(np.zeros(node.shape))
    if () in keep:
        return node
    args = [
        arg
        if arg.is_constant() and type(node) is not affine.ADD
        else prune(arg, [path[1:] for path in keep if path[0] == position])
        for position, arg in enumerate(node.args)
    ]
    return sum(args[1:], args[0]) if type(node) is affine.ADD else node.copy(args)
