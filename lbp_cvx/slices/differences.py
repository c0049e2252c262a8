"""Finite differences that choose their own step, between the function's noise and its nearest kink."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from lbp_solvers.arrays import Array

Values: TypeAlias = Mapping[int, Array]
"""An array for each of some leaves, by id."""

_DIGITS = (4, 3, 5, 2, 6, 7, 8)  # the steps to try in turn, as the digits by which they are below the point's size
_CLOSE = 2e-4  # the relative error at which a slope is taken at once
_DOUBTFUL = 2e-2  # and that at which it is not trusted
_FLAT = 1e-2  # of the function's size over the point's: the error of a gentler slope is judged against this one


class Slope(NamedTuple):
    """The derivative of each of a function's results. It is ``doubtful`` at a kink, or where noise hides it."""

    values: dict[int, Array]
    doubtful: bool = False


class _Stencil(NamedTuple):
    """The slope from three points, and half the change between the slopes on either side of the middle one."""

    slope: Array
    bend: Array


class OutsideDomain(ValueError):
    """The function has no value on either side of the point."""


def slope_along(
    function: Callable[[Values], Values | None], at: Values, direction: Values, *, resolution: float = 0.0
) -> Slope:
    """The derivative of ``function`` in a direction. It returns None where it has no value; one side is then enough.

    A smooth function takes three evaluations. A relative change below ``resolution`` may go unnoticed by the function.
    """
    moving = [key for key in at if np.any(direction[key])]
    centre = function(at) if moving else None
    if not centre:
        return Slope({})
    size = min((np.abs(at[key]).max() or 1.0) / np.abs(direction[key]).max() for key in moving)

    @cache
    def change(step: float) -> Array | None:
        found = function({key: at[key] + step * direction[key] for key in at})
        flat = None if found is None else np.concatenate([np.ravel(found[key] - centre[key]) for key in centre])
        return flat if flat is not None and np.isfinite(flat).all() else None

    height = max(np.abs(value).max(initial=0.0) for value in centre.values())
    flat, error = _best_slope(change, size, _FLAT * height / size, resolution * height)
    parts = np.split(flat, np.cumsum([np.size(value) for value in centre.values()])[:-1])
    values = {key: part.reshape(np.shape(centre[key])) for key, part in zip(centre, parts, strict=True)}
    return Slope(values, error > _DOUBTFUL)


def _stencil(change: Callable[[float], Array | None], step: float) -> _Stencil | None:
    above = change(step)
    below = change(-step)
    if above is not None and below is not None:
        return _Stencil((above - below) / (2 * step), (above + below) / (2 * step))
    near = above
    if near is None:  # a one-sided difference, toward the side that has values
        near = below
        step = -step
    far = None if near is None else change(2 * step)
    if near is None or far is None:
        return None
    return _Stencil((4 * near - far) / (2 * step), (far - 2 * near) / (2 * step))


def _best_slope(
    change: Callable[[float], Array | None], size: float, flat: float, unnoticed: float
) -> tuple[Array, float]:
    """The slope at the step whose relative error is least, and that error.

    Where the function is smooth, a step a tenth as long has the same slope and a tenth of the bend.
    """
    stencils: dict[int, _Stencil] = {}
    errors: dict[int, float] = {}

    def note(digits: int, error: Array) -> None:
        relative = error.max() / max(np.abs(stencils[digits].slope).max(), flat, np.finfo(float).tiny)
        errors[digits] = min(errors.get(digits, np.inf), relative)

    for digits in _DIGITS:
        step = size / 10**digits
        stencil = _stencil(change, step)
        if stencil is None:
            continue
        if digits > _DIGITS[0] and stencils and np.abs(stencil.slope).max() * step < unnoticed:
            continue
        stencils[digits] = stencil
        note(digits, np.abs(stencil.bend))
        for longer in (digits - 1, digits):
            if longer in stencils and longer + 1 in stencils:
                long = stencils[longer]
                short = stencils[longer + 1]
                note(longer, np.abs(long.slope - short.slope) + np.abs(long.bend / 10 - short.bend))
        if min(errors.values()) <= _CLOSE:
            break
    if not errors:
        raise OutsideDomain
    best = min(errors, key=errors.__getitem__)
    return stencils[best].slope, errors[best]
