"""How the rows are related: a matrix that the user gives, or one from the genotypes."""

import warnings
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpstrf

from lbp_cvx.checks import listing
from lbp_cvx.data.snps import centred
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks
from lbp_solvers.memory import require_memory

_COPIES = 12  # of an n by n matrix, at the peak of a fit
_ROUNDED = 1e-3  # of the mean diagonal: what a file's few digits, or missing calls, may leave of a negative eigenvalue
_FEWEST_SNPS, _MOST_SNPS, _MOST_ROWS = 20, 1000, 300  # from which relatedness is judged
_RELATED, _SURELY = 0.1, 6.0  # a correlation of two kinship matrices, and that in standard errors


def _products(genotypes: Array) -> Array:
    """Of each pair of rows, with each SNP centred (VanRaden 2008)."""
    columns = centred(genotypes)
    return np.asarray(columns @ columns.T)


def kinship_root(kinship: Any, values: Array, snps: Array, rows: Array, labels: pd.Index | None) -> Array:
    """``Z`` with ``Z Z'`` the kinship of the user's ``rows``, scaled so that the effects vary by 1 about their mean."""
    require_memory(_COPIES * len(values) ** 2, f"kinship among {len(values):,} rows", "Fit unrelated rows without it.")
    if not isinstance(kinship, bool | np.bool_):
        matrix = _read(kinship, rows.size, labels)[np.ix_(rows, rows)]
    elif snps.size < 2:
        raise ValueError("kinship=True needs columns of genotypes, coded 0, 1 and 2. Otherwise pass a matrix.")
    else:
        chunks = (_products(values[:, snps[some]]) for some in row_chunks(snps.size, len(values)))
        matrix = reduce(np.add, chunks)
    spread = matrix.diagonal().mean() - matrix.mean()
    if not spread > 0:
        raise ValueError("kinship must be positive semidefinite, and not the same for all pairs of rows. Check it.")
    return _root(matrix / spread)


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
        own
        for own in (*getattr(kinship, "axes", ()), labels)
        if own is not None and not own.equals(pd.RangeIndex(n_rows))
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


def _root(matrix: Array) -> Array:
    """By Cholesky's method with pivots; or, if that leaves something, by the eigenvalues."""
    factor, pivots, rank, _ = dpstrf(matrix, tol=1e-9, lower=True)
    root = np.zeros((len(matrix), rank))
    root[pivots - 1], rest = np.tril(factor[:, :rank]), pivots[rank:] - 1
    if np.abs(matrix[np.ix_(rest, rest)] - root[rest] @ root[rest].T).max(initial=0.0) < 1e-6:
        return root
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDED:
        raise ValueError(
            f"kinship is not positive semidefinite: an eigenvalue is {values[0]:.2g} times its diagonal. "
            "Set its negative eigenvalues to zero, or use kinship=True."
        )
    return np.asarray(vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9]))


def warn_if_related(values: Array, snps: Array) -> None:
    """Relatives are alike in the first third of the SNPs and in the last, which linkage does not join."""
    if snps.size < _FEWEST_SNPS:
        return
    sample, third = values[:: 1 + len(values) // _MOST_ROWS], snps.size // 3
    ends = (
        _products(np.nan_to_num(sample[:, own[:: 1 + third // _MOST_SNPS]])) for own in (snps[:third], snps[-third:])
    )
    first, last = (own[np.triu_indices(len(sample), 1)] for own in ends)
    first, last = first - first.mean(), last - last.mean()
    correlation = first @ last / (np.linalg.norm(first) * np.linalg.norm(last) + 1e-300)
    if correlation > max(_RELATED, _SURELY / np.sqrt(first.size)):
        warnings.warn(
            "The genotypes show relatives or populations among the rows, which give false patterns. Set kinship=True, "
            "or kinship=False if the SNPs are all from one region.",
            stacklevel=2,
        )
