"""Kernels on [0, 1].

A kernel is a function ``kernel(s, t)`` of two arrays that broadcast against each other. Pass one as
``kernel=`` to replace the cubic spline's smooth part.
"""

from dataclasses import dataclass

import numpy as np

from lbp_cvx.checks import positive, whole_number
from lbp_solvers.arrays import Array

__all__ = ["Gaussian", "Periodic", "Polynomial", "Spline"]


def k1(t: Array) -> Array:
    """The scaled Bernoulli polynomial ``B_1(t) / 1!``; `k2` and `k4` are those of degrees 2 and 4."""
    return t - 0.5


def k2(t: Array) -> Array:
    return (k1(t) ** 2 - 1 / 12) / 2


def k4(t: Array) -> Array:
    square = k1(t) ** 2
    return (square * (square - 0.5) + 7 / 240) / 24


@dataclass(frozen=True)
class Spline:
    """The cubic spline's smooth part, ``k2(s) k2(t) - k4(|s - t|)``, from scaled Bernoulli polynomials."""

    def __call__(self, s: Array, t: Array) -> Array:
        return k2(s) * k2(t) - k4(np.abs(s - t))


@dataclass(frozen=True, kw_only=True)
class Periodic:
    """The periodic cubic spline, ``-k4(|s - t|)``, which has no linear part.

    ``period`` is in the column's units. By default it is the column's range, plus one if the values are whole numbers,
    so that months 1 to 12 have a period of 12.
    """

    period: float | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            positive("period", self.period)

    def __call__(self, s: Array, t: Array) -> Array:
        return -k4(np.abs(s - t))


@dataclass(frozen=True)
class Gaussian:
    """``exp(-(s - t)^2 / (2 width^2))``, with ``width`` as a fraction of the variable's range."""

    width: float = 0.2

    def __post_init__(self) -> None:
        positive("width", self.width)

    def __call__(self, s: Array, t: Array) -> Array:
        return np.asarray(np.exp(-0.5 * ((s - t) / self.width) ** 2))


@dataclass(frozen=True)
class Polynomial:
    """``(1 + s t)^degree``."""

    degree: int = 3

    def __post_init__(self) -> None:
        whole_number("degree", self.degree, 1)

    def __call__(self, s: Array, t: Array) -> Array:
        return (1 + s * t) ** self.degree


BUILT_IN: dict[str, type] = {"spline": Spline, "periodic": Periodic, "gaussian": Gaussian, "polynomial": Polynomial}


def whitening(gram: Array, term: str, most: int | None) -> Array:
    """``W`` with ``W' gram W = I``, from the ``most`` leading eigenvectors of a term's kernel matrix."""
    values, vectors = np.linalg.eigh(gram)
    size = np.abs(values).max()
    if values[0] < -1e-8 * size or np.abs(gram - gram.T).max() > 1e-8 * size:
        raise ValueError(f"The kernel of {term!r} is not symmetric and positive semidefinite, so it has no RKHS norm.")
    kept = np.flatnonzero(values > 1e-12 * size)[::-1][:most]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept])) if kept.size else np.zeros((values.size, 1))


SMOOTH_VARIANCE = 1 / 360
"""The mean over [0, 1] of the diagonal of the spline's kernel."""
SOBOLEV_VARIANCE = 1 / 12 + SMOOTH_VARIANCE
"""The same with the line's kernel added."""
