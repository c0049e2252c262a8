"""The cubic spline's eigenfunctions on [0, 1], which are the modes of a beam with free ends.

Wave 0 is the line. Each has mean 0 and variance 1 on even values, and is taken as straight between 129 of them.
"""

import numpy as np

from lbp_cvx.terms.axes import Axis
from lbp_solvers.arrays import Array
from lbp_solvers.designs.grids import Grid

MOST_WAVES = 32
_PLACES = np.linspace(0, 1, 129)


def _frequencies() -> Array:
    """The roots of ``cos(b) cosh(b) = 1``."""
    roots = np.pi * (np.arange(1, MOST_WAVES + 1) + 0.5)
    for _ in range(6):
        roots += (np.cos(roots) - 1 / np.cosh(roots)) / np.sin(roots)
    return roots


def _modes(b: Array, t: Array) -> Array:
    even = np.cos(b * t) / np.cos(b / 2) + np.cosh(b * t) / np.cosh(b / 2)
    odd = np.sin(b * t) / np.sin(b / 2) + np.sinh(b * t) / np.sinh(b / 2)
    return np.hstack([np.sqrt(12) * t, np.where(np.arange(b.size) % 2, odd, even)])


_FREQUENCIES = _frequencies()
_MODES = _modes(_FREQUENCIES, _PLACES[:, None] - 0.5)
SPECTRUM = (_FREQUENCIES[0] / _FREQUENCIES) ** 2
"""Waves 1, 2, ... times these have equal RKHS norms."""


def wave_knots(axis: Axis) -> tuple[Array, Array]:
    """The values between which the waves are straight, and which of the places each one is."""
    return np.unique(axis.at(_PLACES), return_index=True)


def waves(axis: Axis, x: Array, numbers: Array) -> Array:
    knots, places = wave_knots(axis)
    return Grid.of(x, knots).values(_MODES[np.append(places, 0)][:, numbers.astype(int)]).T
