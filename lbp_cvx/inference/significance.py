"""Tests of terms that trust neither the family's variance nor the rows' weights.

A term's score is taken given the other terms of a fit. It must be large both against the family's
variance and against the residuals' own: the first fails where the family is wrong, the second where they are skewed.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.special import chdtrc, fdtrc

from lbp_cvx.families.base import Response
from lbp_cvx.inference.augmented import Augmented
from lbp_cvx.inference.signs import sign_squares
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.terms.base import TermKey
from lbp_solvers.arrays import Array, cholesky

# A term is tested on its first 1, 2, 4 and 8 columns and on all, and these tests share its level.
_NESTED = np.array([1, 2, 4, 8, np.inf])
_SHARES = np.array([0.4, 0.2, 0.2, 0.1, 0.1])
_JITTER, _DEPENDENT = 1e-11, 1e-7  # of a column's information: what keeps a factor finite, and what counts as none
_WORTH_SIGNS = 0.5  # a p-value above this is not worth an exact fit to raise it
_VARYING = 0.01  # the level at which the spread is taken to vary
_BEYOND_DOUBT = 1e-12  # a p-value that no refit could bring near a level


def p_value(augmented: Augmented, term: TermKey) -> float:
    """For one term, with no allowance for the others that are tested."""
    own, first = _ordered(augmented, term)
    if not own.size:
        return 1.0
    of_term = np.concatenate([span for _, span in augmented.of_term(term)])
    others = augmented.curvature.free_apart_from(of_term)
    is_in = others.size < augmented.fitted.size
    root = augmented.curvature.root_on(others) if is_in else augmented.root
    statistics = _statistics(augmented, augmented.curvature, own, others, root)
    ends = np.minimum(first + (_NESTED - 1) * augmented.fit.count, own.size).astype(int) - 1
    squares, df, scarce = (column[..., ends] for column in statistics)
    p = _combined(squares, df, scarce, augmented)
    if p < _WORTH_SIGNS and _needs_signs(augmented, own):
        return _combined(np.minimum(squares, _sign_squares(augmented, own, others, ends)), df, scarce, augmented)
    if is_in and p > _BEYOND_DOUBT and not augmented.fit.response.family.estimates_scale:
        p = _combined(squares * _likelihood_ratio(augmented, term, others, root), df, scarce, augmented)
    return p


def p_values_by_predictor(augmented: Augmented, term: TermKey) -> Array:
    """For a term in each linear predictor, with the term left free in the others."""
    (own, first) = _ordered(augmented, term)
    count = augmented.fit.count
    if not own.size:
        return np.ones(count)
    of_term = np.concatenate([span for _, span in augmented.of_term(term)])
    ends = np.minimum(first // count + _NESTED - 1, own.size // count).astype(int) - 1
    p_values = np.ones(count)
    for k in range(count):
        freed = augmented.freeing(np.delete(own, slice(k, None, count)))
        others = freed.free_apart_from(of_term[k::count])
        squares, df, scarce = _statistics(augmented, freed, own[k::count], others, freed.root_on(others))
        p_values[k] = _combined(squares[:, ends], df[ends], scarce[ends], augmented)
    return p_values


def _ordered(augmented: Augmented, term: TermKey) -> tuple[Array, int]:
    """The columns to test, the likeliest first, and how many of them make the first test."""
    spans = {block.name: span for block, span in augmented.of_term(term)}
    count = augmented.fit.count
    none = np.zeros(0, dtype=np.int64)
    line, bend, smooth, missing = (spans.get(name, none) for name in ("line", "bend", "smooth", "missing"))
    if len(term) > 1:
        sizes = augmented.curvature.gram.diagonal()[smooth].reshape(-1, count).sum(axis=1)
        smooth = smooth.reshape(-1, count)[np.argsort(-sizes, kind="stable")].ravel()
    # On a skewed variable the line in the user's units rests on a few rows, so the bent one goes first.
    first, later = (bend, line) if bend.size else (line, none)
    own = np.concatenate([first, missing, smooth[:count], later, smooth[count:]])
    return own, max(first.size + missing.size, count)


def _statistics(
    augmented: Augmented, curvature: Curvature, own: Array, others: Array, root: Array
) -> tuple[Array, Array, Array]:
    """Chi-squares of the first 1, 2, ... columns under each of the two variances, and their degrees of freedom.

    Last comes the inverse of the degrees of freedom that random effects leave for those variances.
    """
    score, information, regression = curvature.given(own, others, root)
    both = np.append(own, others)
    turn = np.vstack([np.eye(own.size), -regression])

    def turned(matrix: Array) -> Array:
        return np.asarray((turn.T @ matrix[both])[:, both] @ turn)

    bias = curvature.prior[others] * augmented.curvature.design_effects[others]
    sandwich = turned(augmented.curvature.meat) + regression.T * bias @ regression
    sizes = augmented.curvature.gram.diagonal()[own] + 1e-300
    jitter = np.diag(_JITTER * sizes)
    kept = cholesky(information + jitter).diagonal() ** 2 > _DEPENDENT * sizes
    squares = np.zeros((2, own.size))
    for row, variance in zip(squares, (information, sandwich) if kept.any() else (), strict=False):
        row[kept] = dtrtrs(cholesky((variance + jitter)[kept][:, kept]), score[kept], lower=True)[0] ** 2
    satterthwaite_matrix = augmented.curvature.satterthwaite_matrix
    scarce = (
        0 * sizes
        if satterthwaite_matrix is None
        else turned(satterthwaite_matrix).diagonal() / (information + jitter).diagonal()
    )
    return squares.cumsum(axis=1), kept.cumsum(), np.maximum.accumulate(kept * scarce.clip(0, 1) ** 2)


def _needs_signs(augmented: Augmented, own: Array) -> bool:
    """Whether a quantile's smooth loss may mislead: among ties, or where these columns change the residuals' spread."""
    response = augmented.fit.response
    if response.family.is_tied or not response.family.counts_signs:
        return response.family.is_tied
    residuals = response.y - augmented.fit.f
    columns = augmented.curvature.block.toarray()[:, own]
    ranks = np.abs(residuals - np.median(residuals)).argsort().argsort()
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1.0)
    columns = columns - columns.mean(axis=0)
    coef, _, df, _ = np.linalg.lstsq(columns, ranks, rcond=_DEPENDENT)
    return bool(chdtrc(max(df, 1), ranks @ columns @ coef) < _VARYING)


def _sign_squares(augmented: Augmented, own: Array, others: Array, ends: Array) -> Array:
    columns = augmented.curvature.block.toarray()
    ridge = augmented.curvature.prior[others] * augmented.curvature.dispersion
    return sign_squares(augmented.fit.response, columns[:, own], columns[:, others], ridge, (ends + 1).tolist())


def _combined(statistics: Array, df: Array, scarce: Array, augmented: Augmented) -> float:
    """Bonferroni's bound over the nested tests; those that coincide pool their shares."""
    distinct, which = np.unique(df, return_index=True)
    shares = np.add.reduceat(_SHARES, which)
    tails = _tails(
        statistics[:, which], np.maximum(distinct, 1), scarce[which], augmented.fit.response, augmented.fit.df
    )
    return float(min(np.min(np.where(distinct > 0, tails, 1.0) / shares), 1.0))


def _tails(statistics: Array, df: Array, scarce: Array, response: Response, used: float) -> Array:
    """The larger of the two tails. An estimated variance makes a chi-square an F, and few groups Hotelling's."""
    scarce = np.maximum(scarce, response.family.estimates_scale / max(response.n_observations - used, 1.0))
    tails = np.where(scarce > 1e-9, fdtrc(df, 1 / np.maximum(scarce, 1e-9), statistics / df), chdtrc(df, statistics))
    if response.groups is not None:
        count = int(response.groups.max())
        spare = np.maximum(count - df + 1, 1)
        tails[1] = np.where(df <= count, fdtrc(df, spare, statistics[1] * spare / (df * count)), 1.0)
    return np.asarray(tails.max(axis=0))


def _likelihood_ratio(augmented: Augmented, term: TermKey, others: Array, root: Array) -> float:
    """The rise of the loss when the term is taken out, over what the quadratic model says.

    The two part where events are rare, and under separation, where the curvature vanishes.
    """
    fit = augmented.fit
    curvature = augmented.curvature
    coef = curvature.coef
    prior = augmented.curvature.prior[others] @ coef[others] ** 2 / 2
    foreseen = coef @ (curvature.rhs - curvature.gram @ coef / 2) - np.sum((curvature.rhs[others] @ root) ** 2) / 2
    without = fit.mode([block for block in fit.blocks if block.term != term], curvature.dispersion)
    rise = (without.objective + fit.response.left_out_of_loss(fit.f) - fit.point.value) / curvature.dispersion
    return float(max(rise - prior, 0.0) / max(foreseen - prior, 1e-300))


def holm(p_values: Mapping[TermKey, float], weights: Mapping[TermKey, float], total: float) -> dict[TermKey, float]:
    """Holm's step-down, in which each term has a share of the level. ``total`` counts untested terms too."""
    adjusted = {}
    highest = 0.0
    for term in sorted(p_values, key=lambda term: p_values[term] / weights[term]):
        adjusted[term] = highest = min(max(highest, p_values[term] * max(total / weights[term], 1.0)), 1.0)
        total -= weights[term]
    return adjusted


def least_p_value(response: Response, f: Array, component: Array, dispersion: float) -> float:
    """From the rise of the loss when a component is taken out of ``f``: no test of that fit can say more."""
    rise = response.at(f - component.ravel()).value - response.at(f).value
    return float(chdtrc(1, max(2 * rise / dispersion, 0.0)))
