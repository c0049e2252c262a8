"""What a pass over all patterns is asked, and what it finds."""

from typing import NamedTuple, Protocol

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

POOL_CUT = 0.75
"""Patterns this close to violating are kept as candidates for the next lambdas."""


class Memory(NamedTuple):
    """A pass's residual, and in units of its largest entry a bound on the gradients below each pair of factors."""

    residual: Array
    bounds: Array


class Request(NamedTuple):
    """What a pass needs beyond the data: ``thresholds`` is indexed by order."""

    residual: Array
    thresholds: Array
    capacity: int
    memory: Memory | None = None

    def of(self, roots: Array) -> "Request":
        """With only the bounds that these roots need."""
        return self._replace(memory=self.memory and self.memory._replace(bounds=self.memory.bounds[roots]))


class Hits(NamedTuple):
    """Patterns and their scores: upper bounds on their gradients, over their thresholds.

    A pattern whose score is above both 1 and ``cut`` is among them, or else one with the same rows is.
    """

    patterns: Array
    scores: Array
    cut: float
    bounds: Array
    """As in `Memory`, with a row for each root; without columns where pairs are the longest patterns."""


class Layout(Protocol):
    """The factors as a kernel wants them. A pass has ``n_roots`` independent parts, and ``work`` rows to add in all."""

    n_roots: int
    work: float

    def scan(self, roots: Array, request: Request) -> Hits:
        """Those parts of a pass. ``request`` is `Request.of` these roots."""


def unit_of(residual: Array) -> float:
    """The scale at which a residual fits into float32."""
    return float(np.abs(residual).max()) or 1.0


@compiled(eager=True)
def thin(found: Array, scores: Array, cut: float) -> tuple[int, float]:
    """Raise the cut until a full buffer is half empty."""
    count = scores.size
    while 2 * count > scores.size:
        cut *= 1.05
        kept = 0
        for k in range(count):
            if scores[k] > cut:
                scores[kept] = scores[k]
                for d in range(found.shape[1]):
                    found[kept, d] = found[k, d]
                kept += 1
        count = kept
    return count, cut
