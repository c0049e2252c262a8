"""The loss of support vector regression: ``pos(abs(r) - width)`` is ``pos(r - width) + pos(-r - width)``."""

from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.internals import value_at
from lbp_cvx.plugin.parts import Unreadable
from lbp_cvx.plugin.rewrites.base import Rewrite
from lbp_cvx.plugin.summands import ABS, MAXIMUM, squared
from lbp_cvx.plugin.trees import Addend, addends, nodes, rebuilt, summed
from lbp_cvx.plugin.values import Inputs, dense

_ROUNDING = 1e-12  # relative error within which two expressions cancel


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
    """If the node is a dead zone: its two hinges, and the floor that they rise from."""
    if type(node) is not MAXIMUM:
        return None
    floor, *others = sorted(_candidates(node), key=lambda argument: not argument.is_constant())
    if not floor.is_constant() or len(others) > 2:
        return None
    return _of_absolute(node, floor, *others) if len(others) == 1 else _of_two_sides(node, floor, *others)


def _candidates(node: cp.Expression) -> list[cp.Expression]:
    """The arguments of a maximum, with those of any maxima among them."""
    return [each for argument in node.args for each in _candidates(argument)] if type(node) is MAXIMUM else [node]


def _of_two_sides(node: Any, floor: Any, one: Any, other: Any) -> tuple[cp.Expression, ...] | None:
    """Those of ``maximum(r - width, -r - width, floor)``, whose sides add up to at most twice the floor."""
    if not all(side.is_affine() and side.shape == node.shape and not side.is_complex() for side in (one, other)):
        return None
    numbers = np.zeros(node.shape)
    cancelling = []  # the variables must cancel, and so must a Parameter that stands for the response
    for sign, part in addends(floor + floor - one - other):
        if part.is_constant() and not part.parameters():
            numbers = numbers + sign * dense(part.value)
        elif not (part.is_constant() and (sign * part).is_nonneg()):
            cancelling.append(Addend(sign, part))
    return (cp.pos(one - floor), cp.pos(other - floor), floor) if (numbers >= 0).all() and _cancel(cancelling) else None


def _cancel(parts: list[Addend]) -> bool:
    """Whether these add up to zero at random values of their variables and Parameters, and so at all values."""
    atoms = [node for part in parts for node in nodes(part.node) if node.args and node.parameters()]
    if not all(atom.is_atom_affine() for atom in atoms):
        return False
    rng = np.random.default_rng(0)
    leaves = [leaf for part in parts for leaf in (*part.node.variables(), *part.node.parameters())]
    at = {leaf.id: rng.uniform(1, 2, leaf.shape) for leaf in leaves}
    values = [sign * value_at(node, at) for sign, node in parts]
    return bool(np.all(abs(sum(values)) <= _ROUNDING * sum(map(abs, values))))


def _of_absolute(node: Any, floor: Any, body: Any) -> tuple[cp.Expression, ...] | None:
    """Those of ``maximum(abs(r) + offset, floor)``."""
    parts = addends(body)
    varying = [part for part in parts if not part.node.is_constant()]
    if len(varying) != 1 or varying[0].sign < 0 or type(varying[0].node) is not ABS:
        return None
    residual = varying[0].node.args[0]
    offsets = [Addend(-part.sign, part.node) for part in parts if part is not varying[0]]
    width = summed([Addend(1.0, floor), *offsets], node.shape)
    is_wide = width.is_nonneg() if width.parameters() else (width.value >= 0).all()
    if not is_wide or not residual.is_affine() or residual.is_complex() or residual.shape != node.shape:
        return None
    return cp.pos(residual - width), cp.pos(-residual - width), floor
