"""The concave functions of a size that `reweighted` knows by name, and those that a user gives by their slope."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy  # which loads scipy.integrate only once it is used

from lbp_solvers.arrays import Array

Function: TypeAlias = Callable[[Array, Any, Any], Array]
"""Of the sizes, lambda and gamma."""

_TINY = np.finfo(float).tiny


class Rule(NamedTuple):
    """A penalty's slope and value; its usual ``gamma``, and the number that any gamma must exceed."""

    slope: Function
    value: Function
    gamma: float = 1.0
    least_gamma: float = 0.0


def _mcp_slope(size: Array, lam: Any, gamma: Any) -> Array:
    """Zhang (2010), equation (2.2)."""
    return np.asarray(np.maximum(lam * gamma - size, 0.0) / np.maximum(gamma, _TINY))


def _mcp_value(size: Array, lam: Any, gamma: Any) -> Array:
    return np.asarray(np.minimum(size, lam * gamma) * (lam + _mcp_slope(size, lam, gamma)) / 2)


def _scad_slope(size: Array, lam: Any, gamma: Any) -> Array:
    """Fan and Li (2001), equation (2.7): the lasso's up to lambda, and MCP's beyond."""
    return np.where(size <= lam, lam, _mcp_slope(size - lam, lam, np.maximum(gamma - 1, 0.0)))


def _scad_value(size: Array, lam: Any, gamma: Any) -> Array:
    beyond = np.maximum(size - lam, 0.0)
    return np.asarray(lam * (size - beyond) + _mcp_value(beyond, lam, np.maximum(gamma - 1, 0.0)))


def _log_slope(size: Array, lam: Any, gamma: Any) -> Array:
    """Candès, Wakin and Boyd (2008), with their epsilon as gamma, and scaled to start with the slope lambda."""
    return np.asarray(lam * gamma / np.maximum(gamma + size, _TINY))


def _log_value(size: Array, lam: Any, gamma: Any) -> Array:
    return np.asarray(lam * gamma * np.log1p(size / gamma))


RULES = {
    "mcp": Rule(_mcp_slope, _mcp_value, gamma=3.0),
    "scad": Rule(_scad_slope, _scad_value, gamma=3.7, least_gamma=1.0),
    "log": Rule(_log_slope, _log_value),
}


class OwnSlope:
    """The `Rule` of a user's function of ``(size, lam)``."""

    def __init__(self, function: Callable[[Array, Any], Any]) -> None:
        self._function = function

    def rule(self) -> Rule:
        return Rule(self._slope, self._value)

    def _slope(self, size: Array, lam: Any, gamma: Any) -> Array:
        if not np.any(lam):
            return np.zeros(size.shape)
        with np.errstate(all="ignore"):
            slopes, first = (np.zeros(size.shape) + self._function(at, lam) for at in (size, 0 * size))
        if not (np.isfinite(first).all() and (slopes >= 0).all() and (slopes <= first * (1 + 1e-9)).all()):
            raise ValueError(
                "rule must give a slope that is finite at a size of zero, never rises above that, and is never "
                "negative. For a power, add a small number to the size, as in lam / (size + 0.01) ** 0.5."
            )
        return np.asarray(slopes)

    def _value(self, size: Array, lam: Any, gamma: Any) -> Array:
        mean_slope = scipy.integrate.quad_vec(lambda share: self._slope(share * size, lam, gamma), 0, 1, epsrel=1e-8)[0]
        return np.asarray(size * mean_slope)
