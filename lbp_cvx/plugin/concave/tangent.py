"""`reweighted`: a concave penalty, written as its tangent at some sizes. That is a convex CVXPY expression."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.plugin.concave.rules import RULES, OwnSlope, Rule
from lbp_cvx.plugin.internals import Derived
from lbp_solvers.arrays import Array

_STEP = 1e-6  # of a size, in a central difference of the slope


class Anchor(NamedTuple):
    """The entries whose sizes are not zero, in order, and those sizes."""

    entries: Array = np.zeros(0, dtype=np.int64)
    sizes: Array = np.zeros(0)

    def at(self, entries: Array) -> Array:
        """The sizes of these entries, among which are all of the anchor's."""
        sizes = np.zeros(entries.size)
        sizes[entries.searchsorted(self.entries)] = self.sizes
        return sizes


class Tangent:
    """The tangent of a rule at its ``anchor``: ``weights @ sizes + offset``, in Parameters that follow lambda.

    ``first`` stands for all the weights where they are too many to list: it is the slope at a size of zero.
    """

    def __init__(self, rule: Rule, lam: cp.Expression, gamma: cp.Expression, size: int) -> None:
        self._rule = rule
        self.lam = lam
        self.gamma = gamma
        self._size = size
        self.anchor = Anchor()
        self.is_stepping = False
        """Whether a solve is under way, which needs no offset."""
        self.weights = Derived(self, self._weights, size, nonneg=True, name="weights")
        self.first = Derived(self, self._first, (), nonneg=True, name="first weight")
        self.offset = Derived(self, self._offset, (), name="offset")

    def _numbers(self, entries: Array | slice) -> list[Any]:
        """Lambda and gamma at these entries."""
        for parameter in (*self.lam.parameters(), *self.gamma.parameters()):
            if parameter.value is None:
                raise cp.error.ParameterError(
                    f"The Parameter {parameter.name()!r} has no value. Set its .value before solving."
                )
        with np.errstate(divide="ignore", invalid="ignore"):
            values = [np.ravel(number.value) for number in (self.lam, self.gamma)]
        if not np.isfinite(values[1]).all():  # gamma = c / lam has no value at a lambda of zero, and needs none
            values[1] = np.where(values[0] > 0, values[1], 1.0)
        return [float(value[0]) if value.size == 1 else value[entries] for value in values]

    def slopes(self, entries: Array, sizes: Array) -> Array:
        return self._rule.slope(sizes, *self._numbers(entries))

    def curvatures(self, entries: Array, sizes: Array) -> Array:
        """The slopes' derivatives, which are never positive."""
        step = _STEP * sizes
        return np.minimum(self.slopes(entries, sizes + step) - self.slopes(entries, sizes - step), 0.0) / (2 * step)

    def _first(self) -> Any:
        lam, gamma = self._numbers(slice(None))
        slopes = self._rule.slope(np.zeros(np.broadcast(lam, gamma).size), lam, np.where(gamma > 0, gamma, 1.0))
        return slopes if slopes.size > 1 else slopes[0]

    def _weights(self) -> Array:
        weights = np.full(self._size, self._first())
        weights[self.anchor.entries] = self.slopes(*self.anchor)
        return weights

    def _offset(self) -> float:
        return 0.0 if self.is_stepping else self.intercept(self.anchor)

    def intercept(self, anchor: Anchor) -> float:
        """What the penalty at these sizes has beyond its slopes times them."""
        if not anchor.entries.size:
            return 0.0
        values = self._rule.value(anchor.sizes, *self._numbers(anchor.entries))
        return float(values.sum() - self.slopes(*anchor) @ anchor.sizes)


def reweighted(
    sizes: cp.Expression | Sequence[cp.Expression],
    lam: cp.Expression | ArrayLike,
    rule: Literal["mcp", "scad", "log"] | Callable[[Array, Any], ArrayLike],
    *,
    gamma: cp.Expression | ArrayLike | None = None,
) -> cp.Expression:
    """A concave penalty on each entry of ``sizes``, summed. Add it to an objective, or return it from ``penalty=``.

    The result is convex: the penalty's tangent at the last solution. ``method="lbp"`` starts from the tangent at zero,
    and solves and moves it in turn until the solution is stationary. Any other solver gets the present tangent.

    Parameters
    ----------
    sizes : Expression, or list of them
        Convex and nonnegative, such as ``cp.abs(b)``, ``cp.abs(cp.diff(b))`` or a list of norms.
    lam : number, array or Parameter
        The slope at a size of zero: one for all, or one for each entry.
    rule : "mcp", "scad", "log" or function
        The slope is ``max(lam - size / gamma, 0)`` for MCP, and ``lam / (1 + size / gamma)`` for the log penalty.
        SCAD's is ``lam`` up to a size of ``lam``, and falls to zero at ``gamma * lam``. A function takes
        ``(size, lam)``, with an array of sizes, and returns their slopes.
    gamma : number, array or Parameter, optional
        By default 3 for MCP, 3.7 for SCAD and 1 for the log penalty. The larger it is, the nearer is the lasso.

    Examples
    --------
    >>> import cvxpy as cp, lbp_cvx as lc
    >>> b = cp.Variable(3)
    >>> cost = cp.sum_squares(b - [0.5, 2, 4]) / 2 + lc.penalties.reweighted(cp.abs(b), 1.0, "mcp")
    >>> _ = cp.Problem(cp.Minimize(cost)).solve(method="lbp")
    >>> b.value.round(4)
    array([0. , 1.5, 4. ])
    """
    flat = _flat_sizes(sizes)
    if callable(rule) and gamma is not None:
        raise ValueError("gamma is for the rules that have a name. Write it into your own function instead.")
    chosen = OwnSlope(rule).rule() if callable(rule) else RULES[checks.one_of("rule", rule, tuple(RULES))]
    gammas = _number("gamma", chosen.gamma if gamma is None else gamma, flat.size)
    if not gammas.parameters() and not np.all(gammas.value > chosen.least_gamma):
        raise ValueError(f"gamma must be above {chosen.least_gamma:g} for the rule {rule!r}.")
    tangent = Tangent(chosen, _number("lam", lam, flat.size), gammas, flat.size)
    # The zeros make lambda and gamma Parameters of the problem, although only the callbacks read them.
    named = [0 * cp.sum(parameter) for parameter in (*tangent.lam.parameters(), *gammas.parameters())]
    return sum(named, cp.sum(cp.multiply(tangent.weights, flat)) + tangent.offset)


def _flat_sizes(sizes: Any) -> cp.Expression:
    pieces = [sizes] if isinstance(sizes, cp.Expression) or not np.iterable(sizes) else list(sizes)
    if not pieces or not all(isinstance(piece, cp.Expression) and not piece.is_constant() for piece in pieces):
        raise TypeError("sizes must be a CVXPY expression of the variables, such as cp.abs(b), or a list of such.")
    if not all(piece.is_convex() and piece.is_nonneg() for piece in pieces):
        raise ValueError("sizes must be convex and nonnegative by CVXPY's rules. Write cp.abs(b), not b, or use norms.")
    if len(pieces) > 1 or pieces[0].ndim == 0:
        return cp.hstack([piece if piece.ndim < 2 else cp.vec(piece, order="C") for piece in pieces])
    return pieces[0] if pieces[0].ndim == 1 else cp.vec(pieces[0], order="C")


def _number(name: str, given: Any, size: int) -> cp.Expression:
    number = given if isinstance(given, cp.Expression) else cp.Constant(np.asarray(given, dtype=float))
    if not number.is_constant() or number.size not in (1, size):
        raise ValueError(f"{name} must be one number, or one for each of the {size:,} sizes, and hold no variable.")
    if not number.is_nonneg() or not (number.parameters() or np.isfinite(number.value).all()):
        raise ValueError(f"{name} must be finite and not negative. Declare a Parameter with nonneg=True.")
    return number


def tangents_in(piece: Any) -> list[Tangent]:
    """Those of an expression's or a problem's reweighted penalties."""
    return list(dict.fromkeys(parameter.owner for parameter in piece.parameters() if isinstance(parameter, Derived)))


@contextmanager
def at_zero(tangents: Sequence[Tangent]) -> Iterator[None]:
    """Let the tangents start from zero for a while, wherever the last solve has left them."""
    before = [(tangent.anchor, tangent.is_stepping) for tangent in tangents]
    try:
        for tangent in tangents:
            tangent.anchor = Anchor()
            tangent.is_stepping = True
        yield
    finally:
        for tangent, state in zip(tangents, before, strict=True):
            tangent.anchor, tangent.is_stepping = state
