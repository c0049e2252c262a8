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

    def step(self, v: Array, metric: Array) -> Array:
        """The atom's entries after `Disjoint.step`."""
        atom, _, columns, factors = self
        return atom.step(factors * v[columns], factors[atom.starts] ** 2 / metric[columns[atom.starts]])


class Disjoint:
    """Each entry is a multiple of one coefficient, and no coefficient has two."""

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
            parts.append(
                Part(atom, entries, affine.matrix.indices[stored].astype(np.int64), affine.matrix.data[stored])
            )
        is_shared = parts and np.bincount(np.concatenate([part.columns for part in parts])).max() > 1
        return None if is_shared else cls(parts, affine.offset.size)

    def evened(self, metric: Array) -> Array:
        """The least metric above this one that gives the entries of a run one step length, as `step` needs."""
        even = metric.copy()
        for atom, _, columns, factors in self.parts:
            even[columns] = factors**2 * np.maximum.reduceat(metric[columns] / factors**2, atom.starts)[atom.run_of]
        return even

    def step(self, v: Array, metric: Array) -> Array:
        """The coefficients that minimise the atoms plus ``sum(metric * (coef - v)^2) / 2``."""
        coef = v.copy()
        for part in self.parts:
            coef[part.columns] = part.step(v, metric) / part.factors
        return coef

    def pair(self, coef: Array, subgradient: Array, metric: Array) -> tuple[Array, Array]:
        """The atoms' entries and their dual, from the coefficients and a subgradient in those."""
        z, dual = np.zeros((2, self._n_entries))
        for part in self.parts:
            _, entries, columns, factors = part
            is_even = not np.ptp(np.abs(factors))  # or else rounding has undone the ties, and the map must find them
            z[entries] = factors * coef[columns] if is_even else part.step(coef + subgradient / metric, metric)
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
