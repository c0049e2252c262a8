"""The values that a search may give to one lambda, or to several that are tied."""

from dataclasses import dataclass, replace

import numpy as np

from lbp_solvers.arrays import Array

_ABOVE, _BELOW = 2.0**16, 2.0**-32  # how far a default range extends from its start
_FAR_BELOW = 2.0**-48  # under a penalty that may be a ridge, whose directions enter over many more octaves


@dataclass(frozen=True)
class Ladder:
    """Values that the lambdas in ``names`` take together. A walk begins at rung ``first``.

    The model grows from rung to rung, so they fall, unless they are a budget's.
    """

    names: tuple[str, ...]
    values: Array
    first: int = 0
    is_limit: bool = False
    """Whether it is the default range of a lambda in a constraint."""

    @classmethod
    def around(
        cls, names: tuple[str, ...], top: float, step: float, *, is_limit: bool = False, deep: bool = False
    ) -> "Ladder":
        above, below = (round(np.log(ratio) / abs(np.log(step))) for ratio in (_ABOVE, _FAR_BELOW if deep else _BELOW))
        return cls(names, top * step ** np.arange(above, below - 1, -1.0), above, is_limit)

    @property
    def loose(self) -> int:
        """A rung at which these lambdas hardly hold the model back."""
        return min(2 * self.first, self.values.size - 1) if self.first else self.values.size - 1

    def halvings(self, rung: int, later: int) -> float:
        """How many times the value is halved or doubled between two rungs. A step to zero counts as one."""
        return abs(float(np.log2(self.values[rung] / self.values[later]))) if self.values[later] else 1.0

    def refined(self, rungs: Array) -> tuple["Ladder", Array]:
        """With a new rung halfway down from each of these, which are sorted; and where each old rung now is."""
        values = np.insert(self.values, rungs + 1, np.sqrt(self.values[rungs] * self.values[rungs + 1]))
        old = np.arange(self.values.size)
        moved = old + rungs.searchsorted(old)
        return replace(self, values=values, first=int(moved[self.first])), moved
