"""Predicts Clarabel's work, on the whole problem and on the hybrid route's subproblems, in stored entries.

The time of a conic solve is about proportional to that count. No choice of a route depends on the clock.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lbp_cvx.plugin.values import now
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.steps.base import cone_work

if TYPE_CHECKING:
    from lbp_cvx.plugin.anatomy import Anatomy

_SMALL = 20_000  # entries that take Clarabel some hundredths of a second, so that exact zeros matter more than time
_WORKING_SET = 100  # columns with an l1 norm that are expected to enter
_SQUARES_SOLVES = 2  # the model of a sum of squares is exact, and polishing costs about one more solve
_OTHER_SOLVES = 6  # Newton's steps on any other loss


class ConicWork(NamedTuple):
    """``whole`` is infinite if the problem is too small to be worth handing over."""

    whole: float
    hybrid: float

    @classmethod
    def of(cls, anatomy: "Anatomy") -> "ConicWork":
        assert anatomy.predictor and anatomy.remainder and anatomy.direct
        design = now(anatomy.predictor.design)
        if not isinstance(design, EnumerableDesign):
            return cls(np.inf, 0.0)
        n_rows, n_columns = design.shape
        n_cone_rows, n_entries = anatomy.remainder.size
        whole = cone_work(0, n_rows + n_cone_rows, design.n_stored + n_entries)
        n_working = max(now(anatomy.penalty).free.size, min(n_columns, _WORKING_SET))
        subproblem = cone_work(n_working, n_cone_rows, n_entries * n_working / n_columns)
        n_solves = _SQUARES_SOLVES if anatomy.direct.kind == "square" else _OTHER_SOLVES
        return cls(whole if whole > _SMALL else np.inf, n_solves * subproblem)
