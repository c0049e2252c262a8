"""The sorted l1 norm of SLOPE and OSCAR."""

import numpy as np
from scipy.optimize import isotonic_regression

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure


class SortedL1(Atom):
    """``sum_i weight_i |z|_(i)``, where both the weights and the sizes fall."""

    def value(self, z: Array) -> float:
        return float(np.vdot(self.weights[:, ::-1], np.sort(np.abs(self.runs(z)))))

    def step(self, v: Array, length: Array) -> Array:
        """The sorted sizes less their weights, pooled until they fall (Bogdan and others 2015)."""
        sizes = np.abs(self.runs(v))
        for own, weights in zip(sizes, length[:, None] * self.weights, strict=True):
            order = np.argsort(-own)
            own[order] = isotonic_regression(own[order] - weights, increasing=False).x
        return np.asarray(np.sign(v) * np.maximum(sizes.ravel(), 0.0) + 0.0)

    def structure(self, z: Array, dual: Array) -> Structure:
        """Entries of one size move together, and zeros stay, unless their weights are all the same or zero."""
        sizes = np.abs(self.runs(z))
        order = (np.argsort(-sizes) + sizes.shape[1] * np.arange(len(sizes))[:, None]).ravel()
        falling = sizes.ravel()[order]
        weights = self.weights.ravel()
        opens = np.append(True, (falling[1:] != falling[:-1]) | (self.run_of[1:] != self.run_of[:-1]))
        last = np.where(falling == 0, 0.0, weights)[np.append(opens[1:], True)]
        cluster = np.empty(z.size, dtype=np.int64)
        cluster[order] = np.cumsum(opens) - 1
        held = (weights[opens] > last)[cluster]
        return Structure.of_clusters(np.where(held, np.inf, 0.0), np.where(held & (z != 0), cluster, -1), z)
