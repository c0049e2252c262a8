"""All that the structured solver knows about a penalty."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np

from lbp_solvers.arrays import Array


def _no_index() -> Array:
    return np.zeros(0, dtype=np.int64)


@dataclass
class Structure:
    """A penalty's curvature around a point, by its eigenvalues. It is infinite where the point cannot move.

    Direction ``k`` has the entries ``value[number == k]`` at ``entry[number == k]``, and the curvature ``along[k]``.
    The directions are orthonormal. At right angles to them, each entry has the curvature ``across``, which is the same
    for all entries of one direction.
    """

    across: Array
    along: Array = field(default_factory=lambda: np.zeros(0))
    number: Array = field(default_factory=_no_index)
    entry: Array = field(default_factory=_no_index)
    value: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of_clusters(cls, across: Array, cluster: Array, z: Array, along: Array | float = 0.0) -> "Structure":
        """With a direction for each cluster, in which its entries grow alike in size. Cluster -1 is none.

        ``along`` is the curvature in the sum of the sizes, for each entry's cluster.
        """
        entry = np.flatnonzero(cluster >= 0)
        _, first, number, counts = np.unique(cluster[entry], return_index=True, return_inverse=True, return_counts=True)
        along = np.broadcast_to(along, z.size)[entry[first]] * counts
        return cls(across, along, number, entry, np.sign(z[entry]) / np.sqrt(counts)[number])

    @classmethod
    def of_updates(cls, diagonal: Array, run_of: Array, vector: Array, factors: Array) -> "Structure":
        """A barrier's ``diag(diagonal) + factor v v'``, for each run's ``v``. It has only an `excess`."""
        updates = cls(diagonal, factors, run_of, np.arange(diagonal.size), vector)
        updates.excess = factors
        return updates

    @classmethod
    def joined(cls, parts: list["Structure"]) -> "Structure":
        """The structure of these parts' entries, one after another."""
        if len(parts) == 1:
            return parts[0]
        pieces = []
        n_entries = 0
        n_directions = 0
        for part in parts:
            pieces.append((part.across, part.along, part.number + n_directions, part.entry + n_entries, part.value))
            n_entries = n_entries + part.across.size
            n_directions = n_directions + part.along.size
        whole = cls(*map(np.concatenate, zip(*pieces, strict=True)))
        with np.errstate(invalid="ignore"):
            whole.excess = np.concatenate([part.excess for part in parts])
        return whole

    def _of_directions(self, values: Array) -> Array:
        own = np.empty(self.along.size)
        own[self.number] = values[self.entry]
        return own

    @cached_property
    def excess(self) -> Array:
        """By how much the curvature along each direction exceeds that across it."""
        return np.asarray(self.along - self._of_directions(self.across))

    @cached_property
    def held(self) -> Array:
        """Which entries cannot move at all."""
        return np.asarray((self.across == np.inf) & (np.bincount(self.entry, minlength=self.across.size) == 0))

    def softened(self, give: Array) -> "Structure":
        """With ``give`` added to the inverse of the curvature: the Hessian of the Moreau envelope."""
        with np.errstate(divide="ignore", over="ignore"):
            across = 1 / (1 / self.across + give)
            along = 1 / (1 / self.along + self._of_directions(give))
        return replace(self, across=across, along=along)

    def times(self, move: Array) -> Array:
        """The product with a finite curvature."""
        product = self.across * move
        if self.along.size:
            shares = self.excess * np.bincount(self.number, self.value * move[self.entry], self.along.size)
            product += np.bincount(self.entry, self.value * shares[self.number], move.size)
        return np.asarray(product)


class Barrier(Protocol):
    """An atom's primal and dual variables inside their cones, for `structured.interior`."""

    degree: int
    """The number of complementary pairs."""

    @property
    def dual(self) -> Array: ...

    def gap(self, length: float = 0.0) -> float:
        """The sum of their products, after a step of this length."""

    def curvature(self, give: Array) -> Structure:
        """How the dual follows the argument, to first order. A rigid entry must yield by ``give``."""

    def aim(self, target: float | None) -> Array:
        """The argument at which the dual stays as it is: for the predictor, or for a corrector toward ``target``."""

    def direct(self, move: Array, change: Array) -> float:
        """Take these changes of the argument and the dual as the step. Returns the inverse of its greatest length."""

    def advance(self, length: float) -> None: ...

    def guess(self, argument: Array) -> tuple[Array, Array]:
        """After a predictor: the argument with the zeros that it tends to, and a subgradient there."""


@dataclass(frozen=True)
class Atom(ABC):
    """A sum of one convex function over runs of consecutive entries, with a row of ``weights`` for each run.

    A run whose weights are all zero adds nothing. Runs that are alike have the ``shape`` that their reader gave.
    """

    weights: Array
    sizes: Array
    shape: tuple[int, ...] = ()

    selects: ClassVar[bool] = True
    """Whether the function tends to keep entries at zero, so that their columns can stay out of a working set."""

    @abstractmethod
    def value(self, z: Array) -> float:
        """The sum over the runs. A constraint counts as zero."""

    @abstractmethod
    def step(self, v: Array, length: Array) -> Array:
        """The proximal map: the ``z`` that minimises ``value(z) + |z - v|^2 / (2 length)``, with a length a run."""

    @abstractmethod
    def structure(self, z: Array, dual: Array) -> Structure:
        """How ``z``, a result of `step`, may move while ``dual``, a subgradient there, changes a little."""

    def violation(self, v: Array) -> Array:
        """By how much the entries lie outside the function's domain."""
        return np.zeros(v.size)

    def barrier(self, argument: Array, reach: Array, gap: float) -> Barrier | None:
        """An interior point whose products are about ``gap``, if the atom has cones. That speeds up hard problems."""
        return None

    @property
    def is_quadratic(self) -> bool:
        """Whether the function is quadratic on an affine set, and infinite off it."""
        return False

    def runs(self, z: Array) -> Array:
        """Entries of runs that are alike, with a row for each run."""
        return z.reshape(self.sizes.size, -1)

    @cached_property
    def run_of(self) -> Array:
        return np.repeat(np.arange(self.sizes.size), self.sizes)

    @cached_property
    def live(self) -> Array:
        """Which runs have a weight."""
        return np.asarray((self.weights != 0) @ np.ones(self.weights.shape[1]) > 0)

    def sums(self, values: Array) -> Array:
        """Over each run."""
        return values if values.size == self.sizes.size else np.bincount(self.run_of, values, self.sizes.size)

    def take(self, kept: Array) -> Self:
        return replace(self, weights=self.weights[kept], sizes=self.sizes[kept])
