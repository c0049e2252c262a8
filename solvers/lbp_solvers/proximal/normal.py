"""The splitting step's normal equations, which are diagonal wherever the problem acts entry by entry."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, cholesky, cholesky_solve, require_room_for_hessian
from lbp_solvers.designs.base import Design, SparseDesign
from lbp_solvers.designs.combined import Stack
from lbp_solvers.structured.systems import sparse_factor

_DAMPING = 1e-10  # of the diagonal, for columns that depend on each other. It changes steps, and never the optimum
_DENSE_ENOUGH = 0.1  # share of stored entries from which a dense factor is quicker


def as_sparse(design: Design) -> Any:
    """The design as a CSR matrix."""
    if isinstance(design, Stack):
        return sparse.kron(as_sparse(design.base), sparse.eye_array(design.n_predictors), format="csr")
    if isinstance(design, SparseDesign):
        return design.transposed.T.tocsr()
    return sparse.csr_array(design.columns(np.arange(design.shape[1])).toarray())


def sparse_gram(design: Design, weights: Array) -> Any:
    """``B' diag(weights) B`` as a sparse matrix. Predictors that share a design get the largest of their weights."""
    if isinstance(design, Stack):
        shared = sparse_gram(design.base, weights.reshape(-1, design.n_predictors).max(axis=1))
        return sparse.kron(shared, sparse.eye_array(design.n_predictors), format="csr")
    if isinstance(design, SparseDesign):
        return design.transposed @ sparse.diags_array(weights) @ design.transposed.T
    require_room_for_hessian(design.shape[1])
    return sparse.csr_array(design.columns(np.arange(design.shape[1])).gram(weights))


def solver_for(matrix: Any) -> Callable[[Array], Array]:
    """Solves equations with a sparse, positive semidefinite matrix."""
    diagonal = matrix.diagonal()
    is_diagonal = matrix.count_nonzero() == np.count_nonzero(diagonal)
    diagonal = positive(diagonal)
    if is_diagonal:
        return lambda right: right / diagonal
    matrix = matrix + sparse.diags_array(_DAMPING * diagonal)
    if matrix.nnz < _DENSE_ENOUGH * diagonal.size**2:
        solve: Callable[[Array], Array] = sparse_factor(sparse.csc_array(matrix), pivots=False).solve
        return solve
    return partial(cholesky_solve, cholesky(matrix.toarray()))


def positive(curvature: Array) -> Array:
    """The curvatures, with their mean in place of each zero."""
    return np.where(curvature > 0, curvature, curvature.mean() or 1.0)
