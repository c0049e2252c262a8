"""Gives Parameters other values for a while, and tells which values they can take."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin import internals
from lbp_solvers.arrays import Array


def is_callback(leaf: cp.Expression) -> bool:
    """Whether this is a Parameter whose value follows from others, and cannot be set."""
    return isinstance(leaf, cp.CallbackParam)


def can_be_lambda(parameter: cp.Parameter) -> bool:
    return bool(parameter.size == 1 and parameter.is_nonneg() and not is_callback(parameter))


def dense(value: Any) -> Array:
    """A leaf's value as an array. That of a diagonal one is sparse."""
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
