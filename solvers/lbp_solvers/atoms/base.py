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
        """The structure with one direction for each cluster, along which all its entries grow alike in size.

        ``cluster`` labels the entries, with -1 for those in no cluster. ``along`` gives, for each entry, its cluster's
        curvature in the sum of the sizes.
        """
        entry = np.flatnonzero(cluster >= 0)
        _, first, number, counts = np.unique(cluster[entry], return_index=True, return_inverse=True, return_counts=True)
        along = np.broadcast_to(along, z.size)[entry[first]] * counts
        return cls(across, along, number, entry, np.sign(z[entry]) / np.sqrt(counts)[number])

    @classmethod
    def of_updates(cls, diagonal: Array, run_of: Array, vector: Array, factors: Array) -> "Structure":
        """A barrier's Hessian ``diag(diagonal) + factor v v'``, with a vector ``v`` and a factor for each run.

        The vectors are not of unit length, so only `excess` has its usual meaning, and ``along`` has not.
        """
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
        """One value for each direction, from values that all of its entries share."""
        per_direction = np.empty(self.along.size)
        per_direction[self.number] = values[self.entry]
        return per_direction

    @cached_property
    def excess(self) -> Array:
        """By how much the curvature along each direction exceeds that across it."""
        return np.asarray(self.along - self._of_directions(self.across))

    @cached_property
    def held(self) -> Array:
        """Which entries cannot move at all."""
        return np.asarray((self.across == np.inf) & (np.bincount(self.entry, minlength=self.across.size) == 0))

    def softened(self, regularisation: Array) -> "Structure":
        """With ``regularisation`` added to the inverse of the curvature: the Hessian of the Moreau envelope."""
        with np.errstate(divide="ignore", over="ignore"):
            across = 1 / (1 / self.across + regularisation)
            along = 1 / (1 / self.along + self._of_directions(regularisation))
        return replace(self, across=across, along=along)

    def times(self, move: Array) -> Array:
        """The product of the curvature, which must be finite, with a move of the entries."""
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
        """The complementarity gap, which is the sum of the pairs' products, after a step of this length."""

    def curvature(self, regularisation: Array) -> Structure:
        """The derivative of the dual in the argument. Rigid entries get ``regularisation`` as their inverse."""

    def neutral_argument(self, target: float | None) -> Array:
        """The argument at which the linearised dual would not change.

        ``target`` is None for a predictor step. For a corrector step, it is the product that each pair aims at.
        """

    def set_direction(self, move: Array, change: Array) -> float:
        """Record a step with these changes of the argument and the dual. Returns 1 / its longest feasible length."""

    def advance(self, length: float) -> None:
        """Move the variables this far along the recorded step."""

    def guess(self, argument: Array) -> tuple[Array, Array]:
        """After a predictor step: the argument with the zeros that it tends to, and a subgradient there."""


@dataclass(frozen=True)
class Atom(ABC):
    """A sum of one convex function over runs of consecutive entries, with a row of ``weights`` for each run.

    A run whose weights are all zero adds nothing. ``sizes`` has each run's number of entries. If the atom needs
    runs of one shape, such as matrices, ``shape`` is that.
    """

    weights: Array
    sizes: Array
    shape: tuple[int, ...] = ()

    selects: ClassVar[bool] = True
    """Whether the function tends to keep entries at zero, so that their columns can stay out of a working set."""
    most_directions: ClassVar[float] = np.inf
    """That a `Structure` can have in one run. With one at most, sparse equations keep their pattern in every step."""

    @abstractmethod
    def value(self, z: Array) -> float:
        """The sum over the runs. A constraint counts as zero."""

    @abstractmethod
    def step(self, v: Array, length: Array) -> Array:
        """The proximal map: the ``z`` that minimises ``value(z) + |z - v|^2 / (2 length)``, with a length a run."""

    @abstractmethod
    def structure(self, z: Array, dual: Array) -> Structure:
        """The curvature at ``z``, which `step` returned, where ``dual`` is a subgradient.

        It says how ``z`` can move while the subgradient changes a little: its zeros and ties have infinite curvature.
        """

    def is_held(self, z: Array, dual: Array) -> bool:
        """Whether there is a direction in which ``z`` cannot move."""
        return bool(np.isinf(self.structure(z, dual).across).any())

    def violation(self, v: Array) -> Array:
        """By how much the entries lie outside the function's domain."""
        return np.zeros(v.size)

    def barrier(self, argument: Array, natural_steps: Array, gap: float) -> Barrier | None:
        """A start for the interior point method, or None if the atom has no cones. It speeds up hard problems.

        Each complementary pair's product is about ``gap``. For ``natural_steps``, see `AffineMap.natural_steps`.
        """
        return None

    @property
    def is_quadratic(self) -> bool:
        """Whether the function is quadratic on an affine set, and infinite off it."""
        return False

    def runs(self, z: Array) -> Array:
        """The entries as a matrix with a row for each run. The runs must have one size."""
        return z.reshape(self.sizes.size, -1)

    @cached_property
    def run_of(self) -> Array:
        """The run of each entry."""
        return np.repeat(np.arange(self.sizes.size), self.sizes)

    @cached_property
    def starts(self) -> Array:
        """The first entry of each run."""
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    @cached_property
    def live(self) -> Array:
        """A mask of the runs that have a nonzero weight."""
        return np.asarray((self.weights != 0) @ np.ones(self.weights.shape[1]) > 0)

    def sums(self, values: Array) -> Array:
        """The sum of the values over each run."""
        if values.size == self.sizes.size:
            return values
        if self._has_one_size:  # BLAS is several times as fast
            return np.asarray(self.runs(values) @ np.ones(self.sizes[0]))
        return np.bincount(self.run_of, values, self.sizes.size)

    @cached_property
    def _has_one_size(self) -> bool:
        return bool((self.sizes == self.sizes[0]).all())

    def take(self, kept: Array) -> Self:
        """The atom on these runs alone."""
        return replace(self, weights=self.weights[kept], sizes=self.sizes[kept])
