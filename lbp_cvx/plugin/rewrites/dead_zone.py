"""The loss of support vector regression: ``pos(abs(r) - width)`` is ``pos(r - width) + pos(-r - width)``."""

from typing import Any

import cvxpy as cp

from lbp_cvx.plugin.parts import Unreadable
from lbp_cvx.plugin.rewrites.base import Rewrite
from lbp_cvx.plugin.summands import ABS, MAXIMUM, squared
from lbp_cvx.plugin.trees import Addend, addends, nodes, rebuilt, summed
from lbp_cvx.plugin.values import Inputs


class DeadZone(Rewrite):
    """At most one of the two hinges is above zero, so the square of their sum is the sum of their squares too."""

    def accepts(self, problem: cp.Problem) -> bool:
        return any(_hinges(node) for node in nodes(problem))

    def apply(self, problem: cp.Problem) -> cp.Problem:
        return rebuilt(problem, _as_hinges)


def _as_hinges(node: Any) -> cp.Expression | None:
    if hinges := _hinges(node):
        return hinges[0] + hinges[1] + hinges[2]
    hinges = _hinges(node.args[0]) if node.args and isinstance(node, cp.Expression) else None
    if not hinges or not hinges[2].is_zero() or not _is_square(node):
        return None
    return node.copy([hinges[0], *node.args[1:]]) + node.copy([hinges[1], *node.args[1:]])


def _is_square(node: cp.Expression) -> bool:
    try:
        squared(node, 1.0, Inputs(node.parameters()))
    except Unreadable:
        return False
    return True


def _hinges(node: Any) -> tuple[cp.Expression, ...] | None:
    """If the node is ``maximum(abs(r) + offset, floor)``: the two hinges, and the floor that they rise from."""
    if type(node) is not MAXIMUM or len(node.args) != 2:
        return None
    floor, body = sorted(node.args, key=lambda argument: not argument.is_constant())
    parts = addends(body)
    varying = [part for part in parts if not part.node.is_constant()]
    if not floor.is_constant() or len(varying) != 1 or varying[0].sign < 0 or type(varying[0].node) is not ABS:
        return None
    residual = varying[0].node.args[0]
    offsets = [Addend(-part.sign, part.node) for part in parts if part is not varying[0]]
    width = summed([Addend(1.0, floor), *offsets], node.shape)
    is_wide = width.is_nonneg() if width.parameters() else (width.value >= 0).all()
    if not is_wide or not residual.is_affine() or residual.is_complex() or residual.shape != node.shape:
        return None
    return cp.pos(residual - width), cp.pos(-residual - width), floor
