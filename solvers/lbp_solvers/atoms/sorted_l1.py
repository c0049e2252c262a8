"""The sorted l1 norm of SLOPE and OSCAR."""

import numpy as np
import scipy  # which loads scipy.optimize only once it is used

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure


class SortedL1(Atom):
    """``sum_i weight_i |z|_(i)``, where both the weights and the sizes are in decreasing order."""

    def value(self, z: Array) -> float:
        return float(np.vdot(self.weights[:, ::-1], np.sort(np.abs(self.runs(z)))))

    def step(self, v: Array, length: Array) -> Array:
        """The isotonic regression of the sorted sizes less their weights (Bogdan and others 2015)."""
        sizes = np.abs(self.runs(v))
        for run, weights in zip(sizes, length[:, None] * self.weights, strict=True):
            order = np.argsort(-run)
            run[order] = scipy.optimize.isotonic_regression(run[order] - weights, increasing=False).x
        return np.asarray(np.sign(v) * np.maximum(sizes.ravel(), 0.0) + 0.0)

    def structure(self, z: Array, dual: Array) -> Structure:
        """Entries of one size move together, and zeros stay, unless their weights are all the same or zero."""
        sizes = np.abs(self.runs(z))
        order = (np.argsort(-sizes) + sizes.shape[1] * np.arange(len(sizes))[:, None]).ravel()
        falling = sizes.ravel()[order]
        weights = self.weights.ravel()
        starts_cluster = np.append(True, (falling[1:] != falling[:-1]) | (self.run_of[1:] != self.run_of[:-1]))
        last_weight = np.where(falling == 0, 0.0, weights)[np.append(starts_cluster[1:], True)]
        cluster = np.empty(z.size, dtype=np.int64)
        cluster[order] = np.cumsum(starts_cluster) - 1
        held = (weights[starts_cluster] > last_weight)[cluster]
        return Structure.of_clusters(np.where(held, np.inf, 0.0), np.where(held & (z != 0), cluster, -1), z)
