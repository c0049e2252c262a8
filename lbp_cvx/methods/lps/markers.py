"""Each SNP by itself, and the patterns whose SNPs are linked."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from lbp_cvx.data.snps import as_copies, centred, chromosome_of
from lbp_cvx.data.table import Table
from lbp_cvx.inference.regression import Regression
from lbp_cvx.methods.responses import with_noise_given
from lbp_cvx.parallel import on_threads
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import first_copies
from lbp_solvers.methods.glm import fit_glm

_CHUNK = 600  # columns, which stay in the cache
_NEAR = 1_000_000  # base pairs, within which two SNPs may mark one haplotype though they are uncorrelated
_LINKED = 0.2  # a correlation
_SURELY = 4.0  # standard errors


def additive_tests(calls: Array, model: Regression, given: Array, n_jobs: int | None) -> Array:
    """Rao's chi-square of each SNP's number of copies, in a model with the ``given`` columns."""
    count = model.response.n_predictors
    curvature = model.curvature(given, fit_glm(given, model.loss).coef, given.shape[1])
    point = curvature.point
    known = curvature.point.apply(given @ curvature.root) / np.sqrt(curvature.dispersion)

    def chi_squares(rows: Array) -> Array:
        columns = model.stacked(centred(as_copies(calls[rows]).astype(float)))
        parts = columns, point.apply(columns), known.T @ columns
        copies, pushed, seen = (part.reshape(len(part), rows.size, count) for part in parts)
        whole = np.einsum("isk,isl->skl", copies, pushed)
        left = whole - np.einsum("isk,isl->skl", seen, seen) + 1e-9 * whole * np.eye(count)
        scores = (point.gradient @ columns).reshape(-1, count)
        return np.asarray(np.einsum("sk,skl,sl->s", scores, np.linalg.pinv(left), scores) / curvature.dispersion)

    distinct, copy_of = np.unique(first_copies(calls), return_inverse=True)
    chunks = np.array_split(distinct, 1 + distinct.size * count // _CHUNK)
    return np.asarray(np.concatenate(list(on_threads(chi_squares, chunks, n_jobs)))[copy_of])


def marker_table(table: Table, coding: Coding, model: Regression, n_jobs: int | None) -> pd.DataFrame:
    """Each SNP's place, and its additive test given the free columns. With a free scale that is the F test."""
    response = model.response
    count = model.response.n_predictors
    snps = coding.snps
    free = model.stacked(coding.free_columns)
    statistics = additive_tests(coding.calls, with_noise_given(model, free), free, n_jobs)
    df = response.residual_df(free.shape[1])
    p_values = chdtrc(round(response.freedom / response.width * count), statistics)
    if response.family.estimates_scale:  # with several responses, that of Pillai's trace
        left = max(df - count, 1)
        p_values = fdtrc(count, left, statistics * left / count / np.maximum(df - statistics, 1e-300))
    places = [table.columns[j].snp or ("", np.nan, "", "") for j in snps]
    index = pd.Index([table.columns[j].name for j in snps], name="snp")
    names = ["chromosome", "position", "allele", "other"]
    return pd.DataFrame(list(map(tuple, places)), index, names).assign(p_value=p_values)


def is_linked(table: Table, variables: Sequence[int]) -> bool:
    """Whether two of these SNPs could stand in for one variant that was not typed."""
    for pair in combinations(variables, 2):
        one, other = (table.columns[j].snp for j in pair)
        if one and other and chromosome_of(one) and chromosome_of(other):
            if chromosome_of(one) != chromosome_of(other):
                continue
            if min(one.position, other.position) > 0 and abs(one.position - other.position) <= _NEAR:
                return True
        correlation = np.corrcoef(centred(table.values[:, pair]).T)[0, 1]
        if abs(correlation) > max(_LINKED, _SURELY / np.sqrt(len(table.values))):
            return True
    return False
