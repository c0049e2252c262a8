"""A separable penalty on a banded or a wide design, where a large working set costs more than all columns do.

Newton's step goes first, as most such problems have few nonzeros. Once it has spent a share of what the structure
step would need, that one takes over, with the penalty's table as its atoms.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lbp_solvers.atoms.kinks import Kinks
from lbp_solvers.designs.base import DenseDesign, Design, SparseDesign
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.penalties import DOWN, UP, Penalty, RunPenalty
from lbp_solvers.structured.composite import AffineMap, Composite
from lbp_solvers.structured.hessians import FEW_COLUMNS, LONG, are_few
from lbp_solvers.structured.ldl import BLAS_SPEED

_INTERIOR_STEPS = 20
_SMOOTH_STEPS = 4  # where no column has a kink
# In the units of `sweep_work`:
_COLUMN = 1200  # a step's passes over its vectors, for each column
_PRODUCT = 2.5  # in a sparse factorisation


def structured_work(design: Design, penalty: Penalty | RunPenalty) -> float:
    """The structure step's predicted work on all columns. It is infinite unless that is linear in their number."""
    n_rows, size = design.shape
    if size <= FEW_COLUMNS or not isinstance(design, DenseDesign | SparseDesign) or not _is_entrywise(penalty):
        return np.inf
    assert isinstance(penalty, Penalty)
    products = n_rows**2 / BLAS_SPEED if are_few(n_rows, size) else np.inf
    if (width := _width(design)) ** 2 <= size * LONG:
        products = min(products, width**2 / 2)
    is_smooth = penalty.box is None and penalty.free.size == size
    return float((_SMOOTH_STEPS if is_smooth else _INTERIOR_STEPS) * size * (_COLUMN + _PRODUCT * products))


def is_narrow_band(design: Design, penalty: Penalty | RunPenalty) -> bool:
    """Whether the structure step is so cheap that a loss with kinks should go there at once."""
    return design.shape[1] > FEW_COLUMNS and _is_entrywise(penalty) and _width(design) <= LONG


def _is_entrywise(penalty: Penalty | RunPenalty) -> bool:
    return isinstance(penalty, Penalty) and penalty.group.max(initial=-1) < 0


def _width(design: Design) -> float:
    """The most columns that span one row, from their first entries to their last. It bounds a factor's columns."""
    if not isinstance(design, SparseDesign):
        return np.inf
    matrix = design.transposed
    used = np.flatnonzero(np.diff(matrix.indptr))
    opened = np.bincount(matrix.indices[matrix.indptr[used]], minlength=design.shape[0] + 1)
    closed = np.bincount(matrix.indices[matrix.indptr[used + 1] - 1] + 1, minlength=design.shape[0] + 1)
    return float(np.cumsum(opened - closed).max())


def as_atoms(penalty: Penalty) -> Composite:
    """The table's slopes and its box. The ridge and the linear term stay where they are."""
    size = penalty.group.size
    slopes = [penalty.table[[UP, DOWN]].T]
    offsets = [np.zeros(size)]
    for bound, forbidden in zip(() if penalty.box is None else penalty.box, ([0, np.inf], [np.inf, 0]), strict=False):
        is_bound = np.isfinite(bound) & (bound != 0)  # one at zero is a slope already
        slopes.append(np.where(is_bound[:, None], forbidden, 0.0))
        offsets.append(np.where(is_bound, -bound, 0.0))
    matrix = sparse.vstack([sparse.eye_array(size, format="csr")] * len(slopes), format="csr")
    kinks = Kinks(np.vstack(slopes), np.ones(matrix.shape[0], dtype=np.int64))
    return Composite(AffineMap(matrix, np.concatenate(offsets)), [kinks])


def without_atoms(solution: Solution) -> Solution:
    """A solution under `as_atoms`, as Newton's step would have left it."""
    return replace(solution, face=None)
