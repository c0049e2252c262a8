"""Parameters' values: setting them for a while, and numbers that are computed again only when they change.

A `Value` is a plain number or array, or a `Formula`. Reading a problem once with `lift` leaves a graph
of formulas, so that a later slice costs only the arithmetic that its new Parameter values touch.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias
from weakref import ref

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin import internals
from lbp_solvers.arrays import Array

Value: TypeAlias = Any
_STALE = object()


def is_callback(leaf: cp.Expression) -> bool:
    """Whether this is a Parameter whose value follows from others, and cannot be set."""
    return isinstance(leaf, cp.CallbackParam)


def can_be_lambda(parameter: cp.Parameter) -> bool:
    """Whether the Parameter is a nonnegative scalar that can be set."""
    return bool(parameter.size == 1 and parameter.is_nonneg() and not is_callback(parameter))


def dense(value: Any) -> Array:
    """A leaf's value as a dense array. CVXPY gives that of a diagonal leaf as a sparse matrix."""
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


@contextmanager
def restoring(leaves: Iterable[cp.Expression]) -> Iterator[None]:
    """Put the present values of these Parameters or variables back afterwards."""
    before = [(leaf, leaf.value) for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in before:
            internals.set_value(leaf, value)


@contextmanager
def assuming(changes: Sequence[tuple[cp.Parameter, Any]]) -> Iterator[None]:
    """Give Parameters these values for a while. A callback follows them, unless it is given a value too."""
    with ExitStack() as stack:
        stack.enter_context(restoring(parameter for parameter, _ in changes if not is_callback(parameter)))
        for parameter, value in changes:
            if is_callback(parameter):
                stack.enter_context(internals.overriding(parameter, value))
            else:
                internals.set_value(parameter, value)
        yield


def admits(parameter: cp.Parameter, value: Array) -> bool:
    """Whether the value has the Parameter's sign or definiteness, on which the problem's convexity may rest."""
    if parameter.attributes["PSD"] or parameter.attributes["NSD"]:
        eigenvalues = np.linalg.eigvalsh(value if parameter.attributes["PSD"] else -value)
        return bool(eigenvalues.min() >= -len(value) * np.finfo(float).eps * eigenvalues.max())
    return not ((parameter.is_nonneg() and (value < 0).any()) or (parameter.is_nonpos() and (value > 0).any()))


def conforming(parameter: cp.Parameter, change: Array) -> Array:
    """The part of a change that keeps the Parameter symmetric, diagonal or sparse, if it is declared so."""
    attributes = parameter.attributes
    if attributes["diag"]:
        return np.diag(np.diag(change))
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        return np.asarray(change + change.swapaxes(-1, -2)) / 2
    if attributes["sparsity"] is False:
        return change
    kept = np.zeros(parameter.shape)
    kept[parameter.sparse_idx] = change[parameter.sparse_idx]
    return kept


class Source:
    """A Parameter, with a copy of its last value, since users may change an array in place."""

    def __init__(self, parameter: cp.Parameter) -> None:
        self.parameter = parameter
        self.seen: Any = None
        self.dependents: list[ref[Formula]] = []
        """Weak, since a cycle would keep a dropped problem's design in memory until the collector runs."""

    def refresh(self) -> None:
        """Mark what depends on the Parameter as stale if it has changed."""
        value = self.parameter.value
        if value is None:
            raise cp.error.ParameterError(
                f"The Parameter {self.parameter.name()!r} has no value. Set its .value before solving."
            )
        value = dense(value)
        if self.seen is not None and not np.count_nonzero(value != self.seen):
            return
        if np.count_nonzero(value != value):
            raise ValueError(f"The Parameter {self.parameter.name()!r} holds NaN. Give it finite values.")
        for dependent in self.dependents:
            if formula := dependent():
                formula.cached = _STALE
        self.seen = value.copy()  # last, so that an interruption cannot leave an old result looking fresh


class Formula:
    """A function of other values, cached until one of its sources changes."""

    def __init__(self, function: Callable[..., Any], args: tuple[Value, ...], sources: set[Source]) -> None:
        self.function = function
        self.args = args
        self.sources = sources
        self.cached: Any = _STALE
        for source in sources:
            source.dependents.append(ref(self))


def now(value: Value) -> Any:
    """The number that a value has at present."""
    if not isinstance(value, Formula):
        return value
    if value.cached is _STALE:
        value.cached = value.function(*map(now, value.args))
    return value.cached


def lift(function: Callable[..., Any], *args: Value) -> Value:
    """``function(*args)``: at once if no argument depends on a Parameter, otherwise as a formula."""
    sources = {source for arg in args if isinstance(arg, Formula) for source in arg.sources}
    return Formula(function, args, sources) if sources else function(*args)


def is_exactly(value: Value, number: float) -> bool:
    """Whether a value equals ``number`` whatever the Parameters are."""
    if isinstance(value, float):
        return value == number
    return not isinstance(value, Formula) and bool(np.all(value == number))


def times(left: Value, right: Value) -> Value:
    """The product of two values. A factor of exactly 0 or 1 makes no formula."""
    if is_exactly(left, 1.0) or is_exactly(right, 0.0):
        return right
    return left if is_exactly(right, 1.0) or is_exactly(left, 0.0) else lift(np.multiply, left, right)


def plus(left: Value, right: Value) -> Value:
    """The sum of two values. A term of exactly 0 makes no formula."""
    if is_exactly(left, 0.0):
        return right
    return left if is_exactly(right, 0.0) else lift(np.add, left, right)


class Inputs:
    """The Parameters of one problem."""

    def __init__(self, parameters: list[cp.Parameter]) -> None:
        self._sources = {parameter.id: Source(parameter) for parameter in sorted(parameters, key=is_callback)}

    def refresh(self) -> None:
        """Take the Parameters' present values. Callbacks come last, as they fail on one that has none."""
        for source in self._sources.values():
            source.refresh()

    def formula(self, function: Callable[[], Any], parameters: list[cp.Parameter]) -> Formula:
        """``function()``, which reads only these Parameters."""
        return Formula(function, (), {self._sources[parameter.id] for parameter in parameters})

    def _source(self, parameter: cp.Parameter) -> Source:
        """The Parameter's source, made if need be: some versions of CVXPY do not list those in options or bounds."""
        return self._sources.setdefault(parameter.id, Source(parameter))

    def constant(self, expression: cp.Expression) -> Value:
        """The value of an expression without variables."""
        parameters = expression.parameters()
        sources = {parameter.id: self._source(parameter) for parameter in parameters}
        if not sources:
            return expression.value
        return self.formula(
            lambda: internals.value_at(expression, {key: s.seen for key, s in sources.items()}), parameters
        )
