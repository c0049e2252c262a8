"""Euclidean norms."""

from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure


class Euclidean(Atom):
    """``weight |z|_2``, of runs of any sizes."""

    most_directions = 1

    def lengths(self, z: Array) -> Array:
        return np.sqrt(self.sums(z * z))

    def value(self, z: Array) -> float:
        return float(self.weights[:, 0] @ self.lengths(z))

    def step(self, v: Array, length: Array) -> Array:
        lengths = self.lengths(v)
        kept = np.maximum(lengths - length * self.weights[:, 0], 0.0) / np.where(lengths > 0, lengths, 1.0)
        return np.asarray(v * kept[self.run_of])

    def structure(self, z: Array, dual: Array) -> Structure:
        with np.errstate(divide="ignore"):
            return self.around(z, self.weights[:, 0] / self.lengths(z), np.zeros(self.sizes.size))

    def around(self, axes: Array, across: Array, along: Array) -> Structure:
        """The structure with each run's curvature across and along its axis, which may be zero."""
        lengths = self.lengths(axes)
        if lengths.all():
            return Structure(across[self.run_of], along, self.run_of, np.arange(axes.size), axes / lengths[self.run_of])
        entry = np.flatnonzero(lengths[self.run_of] > 0)
        run = self.run_of[entry]
        number = np.cumsum(lengths > 0) - 1
        return Structure(across[self.run_of], along[lengths > 0], number[run], entry, axes[entry] / lengths[run])

    def barrier(self, argument: Array, natural_steps: Array, gap: float) -> "_Cones":
        return _Cones(self, argument, gap)


class _Vector(NamedTuple):
    """An element of each cone's space: a ``head`` for each run, and a ``tail`` for each entry."""

    head: Array
    tail: Array

    def mirrored(self) -> "_Vector":
        return _Vector(self.head, -self.tail)

    def plus(self, length: float, move: "_Vector") -> "_Vector":
        return _Vector(self.head + length * move.head, self.tail + length * move.tail)


class _Cones:
    """``x = (t, z)`` and ``s = (weight, -dual)`` in second-order cones, under the scaling of Nesterov and Todd."""

    def __init__(self, atom: Euclidean, argument: Array, gap: float) -> None:
        self.atom = atom
        self.degree = atom.sizes.size
        weights = atom.weights[:, 0]
        self.x = _Vector(1.5 * atom.lengths(argument) + gap / weights, argument)
        self.s = _Vector(weights, np.zeros(argument.size))

    @property
    def dual(self) -> Array:
        return -self.s.tail

    def _dot(self, left: _Vector, right: _Vector) -> Array:
        return np.asarray(left.head * right.head + self.atom.sums(left.tail * right.tail))

    def _times(self, factors: Array, tail: Array) -> Array:
        """Each cone's tail times its factor."""
        return np.asarray(factors.take(self.atom.run_of) * tail)

    def _normalised(self, v: _Vector) -> tuple[Array, _Vector]:
        """For each cone, the square root of the determinant ``head^2 - |tail|^2``; and the vector over that."""
        length = self.atom.lengths(v.tail)
        size = np.sqrt(np.maximum(v.head - length, 1e-17 * v.head) * (v.head + length))
        return size, _Vector(v.head / size, self._times(1 / size, v.tail))

    def _boost(self, w: _Vector, v: _Vector) -> _Vector:
        """The hyperbolic rotation that takes the cone's axis to ``w``, applied to ``v``."""
        head = self._dot(w, v)
        return _Vector(head, v.tail + self._times((head + v.head) / (1 + w.head), w.tail))

    def gap(self, length: float = 0.0) -> float:
        x = self.x.plus(length, self.dx) if length else self.x
        s = self.s.plus(length, self.ds) if length else self.s
        return float(self._dot(x, s).sum())

    def curvature(self, regularisation: Array) -> Structure:
        self.size_x, x = self._normalised(self.x)
        self.size_s, s = self._normalised(self.s)
        self.unit_x = x
        self.unit_s = s
        inverse = (2 + 2 * np.maximum(self._dot(x, s), 1.0)) ** -0.5
        self.w = _Vector(inverse * (x.head + s.head), self._times(inverse, x.tail - s.tail))
        self.ratio = self.size_x / self.size_s
        least = self.atom.sums(regularisation) / self.atom.sizes
        along = 1 / (self.ratio * (2 * self.w.head**2 - 1) + least)
        return self.atom.around(self.w.tail, 1 / (self.ratio + least), along)

    def neutral_argument(self, target: float | None) -> Array:
        self.target_x = self._aim(target) if target is not None else _Vector(0 * self.x.head, 0 * self.x.tail)
        return self.target_x.tail

    def _aim(self, target: float) -> _Vector:
        """The ``x`` whose Jordan product with ``s`` is the target, less Mehrotra's second-order term."""
        left = self._boost(self.w.mirrored(), self.dx)
        right = self._boost(self.w, self.ds)
        second_order = self._times(left.head, right.tail) + self._times(right.head, left.tail)
        residual = _Vector(target - self._dot(left, right), -second_order)
        centre = self._boost(self.w, self.unit_s)  # of determinant one; `residual` is divided by it
        first = self._dot(centre.mirrored(), residual)
        rest = self._times(1 / (centre.head * self.size_s), residual.tail - self._times(first, centre.tail))
        return self._boost(self.w, _Vector(first / self.size_s, rest))

    def set_direction(self, move: Array, change: Array) -> float:
        w = self.w
        self.ds = _Vector(np.zeros(self.degree), -change)
        along = 2 * self.ratio * self.atom.sums(w.tail * change)
        scaled_change = _Vector(along * w.head, self._times(along, w.tail) + self._times(self.ratio, change))
        self.dx = _Vector(*(aim - x + part for aim, x, part in zip(self.target_x, self.x, scaled_change, strict=True)))
        return max(self._rate(self.unit_x, self.size_x, self.dx), self._rate(self.unit_s, self.size_s, self.ds))

    def _rate(self, unit: _Vector, size: Array, move: _Vector) -> float:
        """1 / the longest step along ``move`` that keeps ``size * unit`` in the cones."""
        rotated = self._boost(unit.mirrored(), move)
        return float(((self.atom.lengths(rotated.tail) - rotated.head) / size).max())

    def advance(self, length: float) -> None:
        self.x = self.x.plus(length, self.dx)
        self.s = self.s.plus(length, self.ds)

    def guess(self, argument: Array) -> tuple[Array, Array]:
        """A norm is taken for zero if the predictor step would remove more than half of it."""
        run_of = self.atom.run_of
        lengths = self.atom.lengths(argument)
        stays = (self.dx.head > -self.x.head / 2) & (lengths > 0)
        slopes = self.s.head / np.where(stays, lengths, 1.0)
        return argument * stays[run_of], np.where(stays[run_of], argument * slopes[run_of], self.dual)
