"""Score tests of terms that trust neither the family's variance nor the rows' weights.

A term's score is taken given the other terms of a fit. It must be large both against the information and against the
sandwich variance: the first fails where the family is wrong, the second where the residuals are skewed.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dtrtrs
from scipy.special import chdtrc

from lbp_cvx.families import MultivariateGaussian
from lbp_cvx.families.base import Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.inference.signs import sign_squares
from lbp_cvx.inference.tails import chi_square_tail, hotelling_tail
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.terms.base import TermKey
from lbp_cvx.terms.layout import Layout
from lbp_cvx.tuning.evidence.candidates import Candidates
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock, spans_of
from lbp_solvers.arrays import Array, cholesky

# A term is tested on its first 1, 2, 4 and 8 columns and on all, and these nested tests share its level.
_NESTED = np.array([1, 2, 4, 8, np.inf])
_SHARES = np.array([0.4, 0.2, 0.2, 0.1, 0.1])

# These three are shares of a column's information.
_JITTER = 1e-11  # added to keep a Cholesky factor finite
_DEPENDENT = 1e-7  # a column with less left, given the earlier ones, adds no degree of freedom
_FREED = 1e-4  # a prior precision that only keeps columns apart

_CURVED = ("smooth", "rough", "step")  # the blocks that can follow single rows
_FOLLOWED = 0.1  # a leverage
_NOISIER = 3.0  # times the median size of a residual, which is two standard deviations of normal noise

_WORTH_SIGNS = 0.5  # a p-value above this is not worth an exact fit to raise it
_VARYING = 0.01  # the level at which the residuals' spread is taken to vary
_BEYOND_DOUBT = 1e-12  # a p-value that no refit could bring near a level


class Augmented:
    """A fit's curvature, extended to ``further`` blocks that the fit left out, so that those can be tested too.

    ``blocks`` are the fit's and then the further ones; ``spans`` holds the positions of each one's coefficients.
    ``fitted`` are the positions that are not held at zero, and ``root`` is the root of their posterior covariance.
    """

    def __init__(self, fit: BlockFit, further: Sequence[TermBlock]) -> None:
        self.fit = fit
        self.blocks = [*fit.blocks, *further]
        self.spans = spans_of(self.blocks)
        self.curvature = fit.curvature(self.blocks, fit.mode_dispersion)
        self.fitted = np.flatnonzero(self.curvature.prior < np.inf)
        self.root = self.curvature.root[self.fitted]

    def of_term(self, term: TermKey) -> list[tuple[TermBlock, Array]]:
        """The term's blocks, each with its span."""
        return [(block, span) for block, span in zip(self.blocks, self.spans, strict=True) if block.term == term]

    def columns_of(self, term: TermKey) -> Array:
        return np.concatenate([span for _, span in self.of_term(term)])

    def freeing(self, columns: Array) -> Curvature:
        """The curvature with hardly any prior on these columns."""
        precision = self.curvature.prior.copy()
        precision[columns] = _FREED * self.curvature.gram.diagonal()[columns] + 1e-300
        return self.curvature.with_prior(precision)


class _NestedTests(NamedTuple):
    """Tests of more and more of a term's columns, along the last axis of each field."""

    squares: Array
    """Chi-squares: a row under the information, one under the sandwich, and for several responses one `_pooled`."""
    df: Array
    inverse_variance_df: Array
    """One over the degrees of freedom that random effects leave for the variance; zero without them."""

    def take(self, which: Array) -> "_NestedTests":
        return _NestedTests(self.squares[:, which], self.df[which], self.inverse_variance_df[which])


def p_value(augmented: Augmented, term: TermKey, spared: ArrayLike = ()) -> float:
    """The p-value of one term but for its ``spared`` columns, with no allowance for the other terms that are tested."""
    fit = augmented.fit
    curvature = augmented.curvature
    tested, n_first = _tested_columns(augmented, term, spared)
    if not tested.size:
        return 1.0
    others = curvature.free_apart_from(np.setdiff1d(augmented.columns_of(term), spared).astype(np.int64))
    is_fitted = others.size < augmented.fitted.size
    root = curvature.root_on(others) if is_fitted else augmented.root
    counts = np.minimum(n_first + (_NESTED - 1) * fit.n_predictors, tested.size).astype(int)
    absorbed = _absorbed_scores(augmented, term) if is_fitted else None
    tests = _score_tests(augmented, curvature, tested, others, root, absorbed).take(counts - 1)
    p = _combined(tests, fit)
    if p < _WORTH_SIGNS and _needs_signs(augmented, tested):
        squares = np.minimum(tests.squares, _sign_squares(augmented, tested, others, counts))
        return _combined(tests._replace(squares=squares), fit)
    if is_fitted and p > _BEYOND_DOUBT and not fit.response.family.estimates_scale:
        squares = tests.squares * _likelihood_ratio_factor(augmented, term, spared, others, root)
        return _combined(tests._replace(squares=squares), fit)
    return p


def p_values_by_predictor(augmented: Augmented, term: TermKey) -> Array:
    """The p-value of a term in each linear predictor, with the term left free in the others."""
    tested, n_first = _tested_columns(augmented, term)
    n_predictors = augmented.fit.n_predictors
    p_values = np.ones(n_predictors)
    if not tested.size:
        return p_values
    columns = augmented.columns_of(term)
    counts = np.minimum(n_first // n_predictors + _NESTED - 1, tested.size // n_predictors).astype(int)
    for k in range(n_predictors):
        in_predictor = slice(k, None, n_predictors)
        freed = augmented.freeing(np.delete(tested, in_predictor))
        others = freed.free_apart_from(columns[in_predictor])
        tests = _score_tests(augmented, freed, tested[in_predictor], others, freed.root_on(others))
        p_values[k] = _combined(tests.take(counts - 1), augmented.fit)
    return p_values


def _tested_columns(augmented: Augmented, term: TermKey, spared: ArrayLike = ()) -> tuple[Array, int]:
    """The columns to test, those most likely to show an effect first, and how many of them make the first test."""
    count = augmented.fit.n_predictors
    none = np.zeros(0, dtype=np.int64)
    spans = dict[str, Array]()
    for block, span in augmented.of_term(term):
        spans[block.name] = np.append(spans.get(block.name, none), span[~np.isin(span, spared)])
    line, bend, smooth, missing = (spans.get(name, none) for name in ("line", "bend", "smooth", "missing"))
    if len(term) > 1:
        sizes = augmented.curvature.gram.diagonal()[smooth].reshape(-1, count).sum(axis=1)
        smooth = smooth.reshape(-1, count)[np.argsort(-sizes, kind="stable")].ravel()
    # On a skewed variable the line in the user's units rests on a few rows, so the bent one goes first.
    first, later = (bend, line) if bend.size else (line, none)
    tested = np.concatenate([first, missing, smooth[:count], later, smooth[count:]])
    return tested, max(first.size + missing.size, count)


def _absorbed_scores(augmented: Augmented, term: TermKey) -> Array | None:
    """The scores that a term's curve has taken from the rows that it follows, if those are noisier than the rest.

    A curve that bends to a few noisy rows leaves them small residuals, so that the sandwich would not show their noise.
    """
    curvature = augmented.curvature
    response = curvature.response
    by_entry = isinstance(response.family, RowFamily | MultivariateGaussian)
    if not (by_entry and response.groups is None and not response.fixes_variance):
        return None
    coef = np.zeros(curvature.coef.size)
    for block, span in augmented.of_term(term):
        if block.name in _CURVED:
            coef[span] = curvature.coef[span]
    of_entries = partial(np.repeat, repeats=response.n_predictors)
    repeats = of_entries(response.repeats[curvature.used.rows])
    followed = np.flatnonzero(of_entries(curvature.leverages) / repeats > _FOLLOWED)
    if not (followed.size and coef.any()):
        return None
    entries = curvature.used.entries
    information = curvature.point.diagonal[entries] / repeats
    gradient = curvature.point.gradient[entries] / repeats
    sizes = np.abs(gradient) * of_entries(curvature.leave_one_out()) / np.sqrt(information + 1e-300)
    columns = curvature.used.block.on(followed).T
    taken = information[followed] * np.sqrt(repeats[followed]) * (columns @ coef)
    if taken**2 @ sizes[followed] <= _NOISIER * np.median(sizes) * (taken @ taken):
        return None
    by_row = (columns * taken[:, None]).reshape(-1, response.n_predictors, coef.size).sum(axis=1)
    return np.asarray(by_row / curvature.dispersion)


def _score_tests(
    augmented: Augmented, curvature: Curvature, tested: Array, others: Array, root: Array, absorbed: Array | None = None
) -> _NestedTests:
    """Tests of the first 1, 2, 3, ... ``tested`` columns given the ``others``, whose covariance has this ``root``.

    ``curvature`` is the augmented one, or that with another prior. ``absorbed`` are further scores for the sandwich.
    """
    score, information, regression = curvature.given(tested, others, root)
    both = np.append(tested, others)
    residualiser = np.vstack([np.eye(tested.size), -regression])

    def given_others(matrix: Array) -> Array:
        return np.asarray((residualiser.T @ matrix[both])[:, both] @ residualiser)

    bias = curvature.prior[others] * augmented.curvature.design_effects[others]
    sandwich = given_others(augmented.curvature.meat) + regression.T * bias @ regression
    if absorbed is not None:
        sandwich += given_others(absorbed.T @ absorbed)
    sizes = augmented.curvature.gram.diagonal()[tested] + 1e-300
    jitter = np.diag(_JITTER * sizes)
    kept = cholesky(information + jitter).diagonal() ** 2 > _DEPENDENT * sizes
    variances = [information, sandwich]
    if (count := curvature.response.n_responses) > 1:
        variances.append(_pooled(sandwich, count))
    squares = np.zeros((len(variances), tested.size))
    if kept.any():
        for row, variance in enumerate(variances):
            factor = cholesky((variance + jitter)[kept][:, kept])
            squares[row, kept] = dtrtrs(factor, score[kept], lower=True)[0] ** 2
    estimated_share = np.zeros(tested.size)
    if (satterthwaite_matrix := augmented.curvature.satterthwaite_matrix) is not None:
        estimated_share = given_others(satterthwaite_matrix).diagonal() / (information + jitter).diagonal()
    inverse_variance_df = np.maximum.accumulate(kept * estimated_share.clip(0, 1) ** 2)
    return _NestedTests(squares.cumsum(axis=1), kept.cumsum(), inverse_variance_df)


def _pooled(sandwich: Array, count: int) -> Array:
    """The sandwich as if ``count`` whitened responses were noisy in the same rows.

    Where a few rows hold most of the noise, they leave some mixture of the responses far too little variance by chance.
    """
    return np.kron(sum(sandwich[k::count, k::count] for k in range(count)) / count, np.eye(count))


def _needs_signs(augmented: Augmented, tested: Array) -> bool:
    """Whether a quantile's smooth loss may mislead: among ties, or where these columns change the residuals' spread."""
    response = augmented.fit.response
    if response.family.is_tied:
        return True
    if not response.family.counts_signs:
        return False
    residuals = response.y - augmented.fit.f
    ranks = np.abs(residuals - np.median(residuals)).argsort().argsort()
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1.0)
    columns = augmented.curvature.block.toarray()[:, tested]
    columns = columns - columns.mean(axis=0)
    coef, _, df, _ = np.linalg.lstsq(columns, ranks, rcond=_DEPENDENT)
    return bool(chdtrc(max(df, 1), ranks @ columns @ coef) < _VARYING)


def _sign_squares(augmented: Augmented, tested: Array, others: Array, counts: Array) -> Array:
    columns = augmented.curvature.block.toarray()
    ridge = augmented.curvature.prior[others] * augmented.curvature.dispersion
    return sign_squares(augmented.fit.response, columns[:, tested], columns[:, others], ridge, counts.tolist())


def _combined(tests: _NestedTests, fit: BlockFit) -> float:
    """One p-value, by Bonferroni's bound over the nested tests. Those that coincide pool their shares of the level."""
    df, distinct = np.unique(tests.df, return_index=True)
    shares = np.add.reduceat(_SHARES, distinct)
    tails = _tails(tests.take(distinct), fit)
    return float(min(np.min(np.where(df > 0, tails, 1.0) / shares), 1.0))


def _tails(tests: _NestedTests, fit: BlockFit) -> Array:
    """Each test's tail probability: the largest of those under the information and under the sandwiches.

    An estimated variance turns a chi-square into an F, and a sandwich from few groups into Hotelling's T squared.
    """
    response = fit.response
    squares = tests.squares
    df = np.maximum(tests.df, 1)
    residual_df = max(response.residual_df(fit.df), 1.0)
    inverse_df = np.maximum(tests.inverse_variance_df, response.family.estimates_scale / residual_df)
    tails = chi_square_tail(squares, df, inverse_df)
    if response.groups is not None:
        tails[1] = hotelling_tail(squares[1], df, int(response.groups.max()))
    return np.asarray(tails.max(axis=0))


def _likelihood_ratio_factor(
    augmented: Augmented, term: TermKey, spared: ArrayLike, others: Array, root: Array
) -> float:
    """The rise of the loss when the fit is made without the term, over the rise that the quadratic model predicts.

    The two differ where events are rare, and under separation, where the curvature vanishes.
    """
    fit = augmented.fit
    curvature = augmented.curvature
    coef = curvature.coef
    prior = curvature.prior[others] @ coef[others] ** 2 / 2
    predicted = coef @ (curvature.rhs - curvature.gram @ coef / 2) - np.sum((curvature.rhs[others] @ root) ** 2) / 2
    blocks = zip(fit.blocks, augmented.spans, strict=False)
    kept = [block for block, span in blocks if block.term != term or np.isin(span, spared).all()]
    without = fit.mode(kept, curvature.dispersion)
    rise = (without.objective + fit.response.left_out_of_loss(fit.f) - fit.point.value) / curvature.dispersion
    return float(max(rise - prior, 0.0) / max(predicted - prior, 1e-300))


def least_p_value(response: Response, f: Array, component: Array, dispersion: float) -> float:
    """A lower bound on any p-value of this fit's component, from the rise of the loss when it is taken out of ``f``."""
    rise = response.at(f - component.ravel()).value - response.at(f).value
    return float(chdtrc(1, max(2 * rise / dispersion, 0.0)))


def is_untested(layout: Layout, term: TermKey) -> bool:
    """Whether the term is no candidate: it is adjusted for, or is aliased with the strata or the adjusted columns."""
    return term in layout.adjusted or (len(term) == 1 and term[0] in layout.aliasing.variables)


def adjusted_p_values(
    candidates: Candidates, terms: Mapping[str, TermKey], raw: Mapping[TermKey, float]
) -> dict[str, float]:
    """The p-values of ``terms`` by name, allowing for the number of candidates. One without a ``raw`` p-value gets 1.

    A main effect has the weight 1. The interactions of one order together weigh at most as much as the main effects.
    """
    layout = candidates.layout
    n_mains = sum((main.position,) not in layout.adjusted for main in candidates.mains)
    n_listed = len(set(layout.listed) - layout.adjusted)
    counts = {order: candidates.count(order) for order in range(2, layout.order + 1)}
    weights = {order: min(max(n_mains, 1) / max(count, 1), 1.0) for order, count in counts.items()}
    total = n_mains + n_listed + sum(weights[order] * count for order, count in counts.items())
    adjusted = _holm(raw, {term: weights.get(len(term), 1.0) for term in raw}, total)
    return {name: np.nan if is_untested(layout, term) else adjusted.get(term, 1.0) for name, term in terms.items()}


def _holm(p_values: Mapping[TermKey, float], weights: Mapping[TermKey, float], total: float) -> dict[TermKey, float]:
    """Holm's weighted step-down. ``total`` is the weight of all terms, also of those that were not tested."""
    adjusted = {}
    highest = 0.0
    for term in sorted(p_values, key=lambda term: p_values[term] / weights[term]):
        highest = max(highest, p_values[term] * max(total / weights[term], 1.0))
        adjusted[term] = min(highest, 1.0)
        total -= weights[term]
    return adjusted
