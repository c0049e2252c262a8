"""The proximal map of atoms that each act on coefficients of their own."""

from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom
from lbp_solvers.atoms.sorted_l1 import SortedL1
from lbp_solvers.structured.composite import Composite


class Part(NamedTuple):
    """An atom of ``factors * coef[columns]``, which are these ``entries`` of the composite."""

    atom: Atom
    entries: Array
    columns: Array
    factors: Array


class Disjoint:
    """Each entry is a multiple of one coefficient, and no coefficient has two. A run's factors differ only in sign."""

    def __init__(self, parts: list[Part], n_entries: int) -> None:
        self.parts = parts
        self._n_entries = n_entries

    @classmethod
    def of(cls, composite: Composite) -> "Disjoint | None":
        """None if the composite is of another form."""
        affine = composite.affine
        parts = []
        for whole, span in composite:
            if not whole.live.any():
                continue
            atom = whole if whole.live.all() else whole.take(whole.live)
            entries = span.start + np.flatnonzero(whole.live[whole.run_of])
            if (affine.counts[entries] != 1).any() or affine.offset[entries].any():
                return None
            stored = affine.matrix.indptr[entries]
            factors = affine.matrix.data[stored]
            if (np.abs(factors) != np.abs(factors[atom.starts])[atom.run_of]).any():
                return None
            parts.append(Part(atom, entries, affine.matrix.indices[stored].astype(np.int64), factors))
        is_shared = parts and np.bincount(np.concatenate([part.columns for part in parts])).max() > 1
        return None if is_shared else cls(parts, affine.offset.size)

    def evened(self, metric: Array) -> Array:
        """The least metric above this one that is constant on each run, as `step` needs."""
        even = metric.copy()
        for atom, _, columns, _ in self.parts:
            even[columns] = np.maximum.reduceat(metric[columns], atom.starts)[atom.run_of]
        return even

    def step(self, v: Array, metric: Array) -> Array:
        """The coefficients that minimise the atoms plus ``sum(metric * (coef - v)^2) / 2``."""
        coef = v.copy()
        for atom, _, columns, factors in self.parts:
            length = factors[atom.starts] ** 2 / metric[columns[atom.starts]]
            coef[columns] = atom.step(factors * v[columns], length) / factors
        return coef

    def pair(self, coef: Array, subgradient: Array) -> tuple[Array, Array]:
        """The atoms' entries and their dual, from the coefficients and a subgradient in those."""
        z, dual = np.zeros((2, self._n_entries))
        for _, entries, columns, factors in self.parts:
            z[entries] = factors * coef[columns]
            dual[entries] = subgradient[columns] / factors
        return z, dual

    def optional(self) -> Array:
        """The columns that `on` can leave out: those under one sorted l1 norm."""
        return np.concatenate([np.zeros(0, np.int64), *(part.columns for part in self.parts if _can_shorten(part))])

    def on(self, index: Array, size: int) -> "Disjoint":
        """The map of the columns in ``index``, when all others of the ``size`` are zero."""
        if index.size == size:
            return self
        position = np.full(size, -1)
        position[index] = np.arange(index.size)
        parts = []
        for atom, entries, columns, factors in self.parts:
            kept = position[columns] >= 0
            count = int(np.count_nonzero(kept))
            shorter = atom if kept.all() else SortedL1(atom.weights[:, :count], np.array([count]), (count,))
            if count:
                parts.append(Part(shorter, entries[kept], position[columns[kept]], factors[kept]))
        return Disjoint(parts, self._n_entries)


def _can_shorten(part: Part) -> bool:
    """Zeros come last in the order, so the other entries have the sorted l1 norm with the first weights."""
    return isinstance(part.atom, SortedL1) and part.atom.sizes.size == 1
