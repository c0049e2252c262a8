"""Euclidean norms."""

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
        entry = np.flatnonzero(lengths[self.run_of] > 0)
        run = self.run_of[entry]
        number = np.cumsum(lengths > 0) - 1
        return Structure(across[self.run_of], along[lengths > 0], number[run], entry, axes[entry] / lengths[run])

    def barrier(self, argument: Array, natural_steps: Array, gap: float) -> "_Cones":
        return _Cones(self, argument, gap)


class _Cones:
    """``x = (t, z)`` and ``s = (weight, -dual)`` in second-order cones, under the scaling of Nesterov and Todd.

    A vector lists the heads of all cones, and then their tails.
    """

    def __init__(self, atom: Euclidean, argument: Array, gap: float) -> None:
        self.atom = atom
        self.degree = atom.sizes.size
        weights = atom.weights[:, 0]
        self.cone = np.append(np.arange(self.degree), atom.run_of)
        self.head = np.append(np.ones(self.degree), np.zeros(argument.size))
        self.mirror = 2 * self.head - 1
        self.x = np.append(1.5 * atom.lengths(argument) + gap / weights, argument)
        self.s = np.append(weights, np.zeros(argument.size))

    @property
    def dual(self) -> Array:
        return -self.s[self.degree :]

    def _dot(self, left: Array, right: Array) -> Array:
        return np.bincount(self.cone, left * right)

    def _size(self, v: Array) -> Array:
        """For each cone, the square root of the determinant ``head^2 - |tail|^2``."""
        head = v[: self.degree]
        tail = self.atom.lengths(v[self.degree :])
        return np.sqrt(np.maximum(head - tail, 1e-17 * head) * (head + tail))

    def _boost(self, w: Array, v: Array) -> Array:
        """The hyperbolic rotation that takes the cone's axis to ``w``, applied to ``v``."""
        w = w + self.head
        return np.asarray(w * (self._dot(w, v) / w[: self.degree])[self.cone] - self.mirror * v)

    def gap(self, length: float = 0.0) -> float:
        return float((self.x + length * self.dx) @ (self.s + length * self.ds) if length else self.x @ self.s)

    def curvature(self, regularisation: Array) -> Structure:
        size_x = self._size(self.x)
        size_s = self._size(self.s)
        x = self.x / size_x[self.cone]
        s = self.s / size_s[self.cone]
        self.sizes = size_x, size_s
        self.units = x, s
        self.w = (x + self.mirror * s) / np.sqrt(2 + 2 * np.maximum(self._dot(x, s), 1.0))[self.cone]
        self.ratio = size_x / size_s
        along = 1 / (self.ratio * (2 * self.w[: self.degree] ** 2 - 1))
        return self.atom.around(self.w[self.degree :], 1 / self.ratio, along).softened(regularisation)

    def neutral_argument(self, target: float | None) -> Array:
        self.target_x = np.zeros(self.x.size)
        if target is not None:
            k = self.degree
            cone = self.cone
            left = self._boost(self.mirror * self.w, self.dx)
            right = self._boost(self.w, self.ds)
            residual = -left[cone] * right - right[cone] * left
            residual[:k] = target - self._dot(left, right)
            centre = self._boost(self.w, self.units[1])  # of determinant one; `residual` is divided by it
            first = self._dot(self.mirror * centre, residual)
            quotient = (residual - first[cone] * centre) / centre[cone]
            quotient[:k] = first
            self.target_x = self._boost(self.w, quotient) / self.sizes[1][cone]
        return self.target_x[self.degree :]

    def set_direction(self, move: Array, change: Array) -> float:
        self.ds = np.append(np.zeros(self.degree), -change)
        scaled_ds = 2 * self.w * self._dot(self.w, self.ds)[self.cone] + self.ds
        self.dx = self.target_x - self.x - self.ratio[self.cone] * scaled_ds
        steepest = 0.0
        for unit, size, move in zip(self.units, self.sizes, (self.dx, self.ds), strict=True):
            rotated = self._boost(self.mirror * unit, move)
            steepest = max(
                steepest, ((self.atom.lengths(rotated[self.degree :]) - rotated[: self.degree]) / size).max()
            )
        return float(steepest)

    def advance(self, length: float) -> None:
        self.x = self.x + length * self.dx
        self.s = self.s + length * self.ds

    def guess(self, argument: Array) -> tuple[Array, Array]:
        """A norm is taken for zero if the predictor step would remove more than half of it."""
        k = self.degree
        run_of = self.atom.run_of
        lengths = self.atom.lengths(argument)
        stays = (self.dx[:k] > -self.x[:k] / 2) & (lengths > 0)
        slopes = self.s[:k] / np.where(stays, lengths, 1.0)
        return argument * stays[run_of], np.where(stays[run_of], argument * slopes[run_of], self.dual)
