"""Predicts Clarabel's work, on the whole problem and on the hybrid route's subproblems, in stored entries.

The time of a conic solve is about proportional to that count. No choice of a route depends on the clock.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lbp_cvx.plugin.values import now
from lbp_solvers.atoms.euclidean import Euclidean
from lbp_solvers.atoms.sorted_l1 import SortedL1
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.steps.base import cone_work

if TYPE_CHECKING:
    from lbp_cvx.plugin.anatomy import Anatomy

_SMALL = 20_000  # entries that take Clarabel some hundredths of a second, so that exact zeros matter more than time
_WORKING_SET = 100  # columns with an l1 norm that are expected to enter
_SQUARES_SOLVES = 2  # the model of a sum of squares is exact, and polishing costs about one more solve
_OTHER_SOLVES = 6  # Newton's steps on any other loss
_FEW_COLUMNS = 200  # up to which a Gram matrix is cheap
_FILL = 10  # cells of a Gram matrix for each stored entry of the design, up to which it is cheap too
_FEW_ENTRIES = 50  # of a column, up to which dense products gain little over Clarabel's sparse ones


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


def outgrows_data(design: Any, penalty: Any) -> bool:
    """Whether the Gram matrix of the columns without an l1 norm would be far larger than the design."""
    if not isinstance(design, EnumerableDesign) or design.lazy:
        return False
    n_free = penalty.free.size
    return bool(n_free > _FEW_COLUMNS and n_free**2 > _FILL * design.n_stored)


def gains_little(anatomy: "Anatomy") -> bool:
    """Whether one structured solve takes a good part of Clarabel's time, so that a sequence of them takes more.

    That is so with few data for each column, and with a norm for each pixel, where a warm start saves few steps.
    """
    assert anatomy.predictor and anatomy.atoms
    design = now(anatomy.predictor.design)
    if not isinstance(design, EnumerableDesign):
        return False
    n_norms = sum(len(atom.weights) for atom in now(anatomy.atoms.composite).atoms if isinstance(atom, Euclidean))
    return bool(design.n_stored <= _FEW_ENTRIES * design.shape[1] or 2 * n_norms > design.shape[1] > design.shape[0])


def has_dense_equations(anatomy: "Anatomy") -> bool:
    """Whether ``sum_largest`` fills Newton's equations for a long signal, where Clarabel's stay sparse."""
    assert anatomy.predictor and anatomy.atoms
    atoms = now(anatomy.atoms.composite).atoms
    sums_largest = any(isinstance(atom, SortedL1) and np.unique(atom.weights).size <= 2 for atom in atoms)
    return sums_largest and outgrows_data(now(anatomy.predictor.design), now(anatomy.penalty))
