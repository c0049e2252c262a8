"""How the rows are related: a matrix that the user gives, or one from the genotypes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpstrf

from lbp_cvx.checks import listing
from lbp_cvx.data.snps import as_copies
from lbp_cvx.parallel import on_threads
from lbp_solvers.arrays import Array, require_memory
from lbp_solvers.designs.blocks import row_chunks

_COPIES = 12  # of an n by n matrix, at the peak of a fit
_ROUNDED = 1e-3  # of the mean diagonal: what a file's few digits, or missing calls, may leave of a negative eigenvalue


def genotype_products(calls: Array, n_jobs: int | None = 1) -> Array:
    """Of each pair of rows, with each SNP centred (VanRaden 2008). A missing call is taken for its SNP's mean.

    Whole copies multiply exactly in float32, so the centring comes last.
    """
    products = np.zeros((calls.shape[1],) * 2)
    for part in on_threads(_uncentred_products, [calls[some] for some in row_chunks(*calls.shape)], n_jobs):
        products += part
    means = products.mean(axis=0)
    products -= means
    products -= (means - means.mean())[:, None]
    return products


def _uncentred_products(calls: Array) -> Array:
    copies = as_copies(calls)
    if (calls == 3).any():
        copies = np.where(np.isnan(copies), np.nanmean(copies, axis=0, dtype=float), copies)
    return np.asarray(copies @ copies.T)


def kinship_matrix(kinship: Any, calls: Array, rows: Array, labels: pd.Index | None, n_jobs: int | None) -> Array:
    """That of the user's ``rows``: the one given, or else from the genotypes. It is scaled to a `spread_of` one."""
    n_rows = int(rows.sum())
    remedy = "Keep one row of each family, or pass the families as groups=. kinship=False ignores the relatives."
    require_memory(_COPIES * n_rows**2, f"The kinship of {n_rows:,} rows", remedy)
    if not isinstance(kinship, bool | np.bool_ | None):
        matrix = _read(kinship, rows.size, labels)[np.ix_(rows, rows)]
    elif len(calls) < 2:
        raise ValueError("kinship=True needs columns of genotypes, coded 0, 1 and 2. Otherwise pass a matrix.")
    else:
        matrix = genotype_products(calls, n_jobs)
    if not (spread := spread_of(matrix)) > 0:
        raise ValueError("kinship must be positive semidefinite, and not the same for all pairs of rows. Check it.")
    return matrix / spread


def spread_of(covariance: Array) -> float:
    """The variance, about their own mean, of effects with this covariance."""
    return float(covariance.diagonal().mean() - covariance.mean())


def _read(kinship: Any, n_rows: int, labels: pd.Index | None) -> Array:
    try:
        matrix = np.asarray(kinship.toarray() if hasattr(kinship, "toarray") else kinship, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            "kinship must be True, or a matrix of numbers with a row and a column for each row of X."
        ) from None
    if matrix.shape != (n_rows, n_rows):
        raise ValueError(
            f"kinship has shape {matrix.shape}, but X has {n_rows:,} rows. Give it a row and a column for each; in "
            "cross-validation, use kinship=True."
        )
    sides = [
        side
        for side in (*getattr(kinship, "axes", ()), labels)
        if side is not None and not side.equals(pd.RangeIndex(n_rows))
    ]
    for side in sides[1:]:
        if (differs := side.astype(str) != sides[0].astype(str)).any():
            raise ValueError(
                f"kinship is labelled otherwise than its columns or the rows of X, as at {listing(side[differs][:3])}. "
                "Pass kinship.loc[X.index, X.index]."
            )
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ValueError("kinship must be finite and symmetric. Fill both of its triangles.")
    return matrix


def kinship_root(matrix: Array) -> Array:
    """``Z`` with ``Z Z'`` the matrix. By pivoted Cholesky; or, if that leaves something, by the eigenvalues."""
    factor, pivots, rank, _ = dpstrf(matrix, tol=1e-9, lower=True)
    root = np.zeros((len(matrix), rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    rest = pivots[rank:] - 1
    if np.abs(matrix[np.ix_(rest, rest)] - root[rest] @ root[rest].T).max(initial=0.0) < 1e-6:
        return root
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDED:
        raise ValueError(
            f"kinship is not positive semidefinite: an eigenvalue is {values[0]:.2g} times its diagonal. "
            "Set its negative eigenvalues to zero, or use kinship=True."
        )
    return np.asarray(vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9]))
