"""The joint test of an adjusted term's unpenalised columns: Wald's, from the covariance that gives the intervals."""

from collections.abc import Mapping, Sequence

import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.inference.tails import chi_square_tail, hotelling_tail
from lbp_cvx.inference.uncertainty import given_zero
from lbp_cvx.terms.base import TermKey
from lbp_cvx.terms.pieces import Dictionary
from lbp_solvers.arrays import Array

_DEPENDENT = 1e-7  # a direction with less standard error, among coefficients with one of 1, is no degree of freedom


def joint_tests(
    response: Response,
    draws: Array,
    df: float,
    plain: Mapping[TermKey, Array],
    curves: Mapping[TermKey, Array],
    free: Dictionary | None = None,
) -> dict[TermKey, float]:
    """The p-value of each term in ``plain``, which has the positions of its unpenalised coefficients.

    ``draws`` has each coefficient's mean and then a root of their covariance, from a fit that spent ``df``. A term is
    tested given that its ``curves`` are zero, and so are the adjusted interactions that contain it. That is the test
    of type II, which does not depend on how levels are coded.

    ``free`` has the unpenalised columns, with which the coefficients start. Those among them that are about a missing
    value of the term's variables are neither tested nor taken as zero.
    """
    residual_df = max(response.residual_df(df), 1.0)
    if response.sampled and response.groups is None:
        # A survey's variance is that of a total: unpenalised columns cost it one degree of freedom in all.
        n_free = round(sum(map(len, plain.values())) * response.freedom / response.width)
        n_free += response.family.has_intercept * response.freedom * response.n_predictors // response.width
        draws = np.column_stack([draws[:, 0], draws[:, 1:] * np.sqrt(residual_df / (residual_df + n_free - 1))])
    p_values = {}
    for term, columns in plain.items():
        containing = [span for other, span in plain.items() if set(other) > set(term)]
        zero = np.concatenate([curves.get(term, columns[:0]), *containing])
        spared = of_missing_values(free, term, response.n_predictors) if free else columns[:0]
        zero = np.setdiff1d(zero, spared)
        tested = draws[np.setdiff1d(columns, spared)]
        tested = tested @ given_zero(draws[zero]) if zero.size else tested
        p_values[term] = _p_value(response, *wald(tested), residual_df)
    return p_values


def of_missing_values(free: Dictionary, variables: Sequence[int], count: int) -> Array:
    """The positions, with ``count`` predictors, of the coefficients for the rows that lack one of these variables."""
    marks = [free.missing_marks[j] for j in variables if j in free.missing_marks]
    return np.flatnonzero(np.repeat(np.any(marks, axis=0), count))


def wald(draws: Array) -> tuple[float, int]:
    """The chi-square of these coefficients against zero, and its degrees of freedom."""
    draws = draws / (np.linalg.norm(draws[:, 1:], axis=1, keepdims=True) + 1e-100)
    axes, errors, _ = np.linalg.svd(draws[:, 1:], full_matrices=False)
    kept = errors > _DEPENDENT
    return float(np.sum((draws[:, 0] @ axes[:, kept] / errors[kept]) ** 2)), int(kept.sum())


def _p_value(response: Response, square: float, df: int, residual_df: float) -> float:
    if not df:
        return np.nan
    if response.groups is not None:
        return float(hotelling_tail(square, df, response.group_df))
    is_estimated = response.family.estimates_scale or response.sampled
    return float(chi_square_tail(square, df, is_estimated / residual_df))
