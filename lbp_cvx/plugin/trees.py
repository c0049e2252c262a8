"""Searches the trees of a problem's expressions, and rebuilds them with some nodes replaced."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin import affine, internals

Replacement: TypeAlias = Callable[[Any], cp.Expression | None]
"""What is to stand for a node, or None if the node stays."""


def nodes(root: Any) -> Iterator[Any]:
    """Every node of an expression or a whole problem, once for each use."""
    waiting = [root.objective, *root.constraints] if isinstance(root, cp.Problem) else [root]
    while waiting:
        node = waiting.pop()
        yield node
        if not isinstance(node, cp.Problem):  # one that is nested, as by partial_optimize, has variables of its own
            waiting += node.args


def holds(piece: Any, variable: cp.Variable) -> bool:
    return any(node is variable for node in nodes(piece))


def substituted(node: Any, replacement: Replacement) -> Any:
    """The expression, objective or constraint with its outermost replacements made. A constraint keeps its id."""
    if (new := replacement(node)) is not None:
        return new
    arguments = [substituted(argument, replacement) for argument in node.args]
    if all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return node
    return internals.with_arguments(node, arguments)


def rebuilt(
    problem: cp.Problem,
    replacement: Replacement,
    *,
    without: Collection[cp.Constraint] = (),
    adding: Sequence[cp.Constraint] = (),
) -> cp.Problem:
    """The problem ``without`` some constraints and ``adding`` others, and then with the replacements made."""
    dropped = {constraint.id for constraint in without}
    constraints = [constraint for constraint in (*problem.constraints, *adding) if constraint.id not in dropped]
    return internals.plain_problem(
        substituted(problem.objective, replacement),
        [substituted(constraint, replacement) for constraint in constraints],
    )


class Addend(NamedTuple):
    sign: float
    node: cp.Expression


def addends(node: cp.Expression, sign: float = 1.0) -> list[Addend]:
    """The expression as a sum of signed nodes, none of which is a sum or a negation."""
    if type(node) is affine.ADD:
        return [addend for argument in node.args for addend in addends(argument, sign)]
    return addends(node.args[0], -sign) if type(node) is affine.NEGATE else [Addend(sign, node)]


def summed(parts: Sequence[Addend], shape: tuple[int, ...]) -> cp.Expression:
    """The inverse of `addends`, with this shape. Constants come last, so that the sum's first term varies."""
    signed = [node if sign > 0 else -node for sign, node in sorted(parts, key=lambda part: part.node.is_constant())]
    total = reduce(add, signed) if signed else cp.Constant(0.0)
    return total if total.shape == shape else total + np.zeros(shape)


def solved_for(variable: cp.Variable, side: cp.Expression) -> tuple[float, cp.Expression] | None:
    """``sign`` and ``rest`` such that ``side`` is ``sign * (variable - rest)``; None unless it is one plain addend."""
    parts = addends(side)
    holding = [part for part in parts if holds(part.node, variable)]
    if len(holding) != 1 or holding[0].node is not variable or side.shape != variable.shape:
        return None
    sign = holding[0].sign
    others = [Addend(-sign * part.sign, part.node) for part in parts if part is not holding[0]]
    return sign, summed(others, variable.shape)


def sign_constraints(variable: cp.Variable) -> list[cp.Constraint] | None:
    """The variable's sign as a constraint, if it has one; None if it has other attributes."""
    if affine.has_attributes(variable, besides=("nonneg", "nonpos")):
        return None
    attributes = variable.attributes
    return [variable >= 0] * bool(attributes["nonneg"]) + [variable <= 0] * bool(attributes["nonpos"])
