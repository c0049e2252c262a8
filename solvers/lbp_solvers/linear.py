"""Factorisations of positive semidefinite matrices, straight from LAPACK for the sake of small ones."""

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dpstrf, dtrtri

from lbp_solvers.arrays import Array


def cholesky(matrix: Array) -> Array:
    """A factor for `cholesky_solve`, of the matrix with as little added to its diagonal as that takes."""
    factor, failed = dpotrf(matrix.T, lower=True, clean=False)
    jitter = 1e-12
    while failed and jitter < 1e3:
        factor, failed = dpotrf(matrix + np.diag(jitter * matrix.diagonal()), lower=True, clean=False)
        jitter *= 100
    return np.asarray(factor)


def cholesky_solve(factor: Array, right: Array) -> Array:
    if factor.size and right.ndim == 1:  # twice as fast as LAPACK's routine for many vectors
        return np.asarray(dtrsv(factor, dtrsv(factor, right, lower=True), lower=True, trans=True, overwrite_x=True))
    return np.asarray(dpotrs(factor, right, lower=True)[0]) if factor.size else right


def inverse_root(matrix: Array) -> Array:
    """``R`` with ``R R'`` a generalised inverse of a positive semidefinite matrix, and as many columns as rank."""
    diagonal = matrix.diagonal()
    if not diagonal.any():
        return np.zeros((diagonal.size, 0))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    factor, pivots, rank, _ = dpstrf((matrix * scale * scale[:, None]).T, tol=1e-13, lower=True, overwrite_a=True)
    root = np.zeros((diagonal.size, rank))
    kept = pivots[:rank] - 1
    inverse = dtrtri(factor[:rank, :rank], lower=True, overwrite_c=True)[0].T
    root[kept] = np.triu(inverse) * scale[kept, None]
    return root
