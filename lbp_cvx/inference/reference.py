"""P-values and intervals for LBP and COSSO.

A fit that selects and shrinks is too sure of itself. So intervals come from a *reference model*: the same terms under
wider priors, in which every term has an almost free line and may bend, whatever the penalty made of it.

`infer` adds the blocks that the fit left out to its curvature, a batch at a time. Each batch gives its terms' tests,
from `significance.py`, and their posterior in the reference model.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from lbp_cvx.families import Mixed
from lbp_cvx.inference.joint import joint_tests, of_missing_values
from lbp_cvx.inference.significance import Augmented, adjusted_p_values, is_untested, p_value, p_values_by_predictor
from lbp_cvx.inference.uncertainty import Uncertainty, leeways, with_zero_draws
from lbp_cvx.terms.base import Term, TermKey
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.random import with_random_pieces
from lbp_cvx.tuning.evidence.candidates import Candidates
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock, spans_of
from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.losses.mixed import MixedPoint
from lbp_solvers.methods.evidence import best_theta


class _Widening(NamedTuple):
    """A block's prior variance in the reference model is the fit's times ``factor``, but no less than ``least``.

    The unit of ``least`` is the sampling variance of the block's best determined coefficient.
    """

    least: float
    factor: float


_WIDENINGS = {
    "line": _Widening(50.0, 100.0),
    "missing": _Widening(50.0, 100.0),
    "bend": _Widening(10.0, 10.0),
    "smooth": _Widening(2.0, 3.0),
    "rough": _Widening(6.0, 2.0),
    "step": _Widening(1.0, 100.0),
}
_MOST_JOINT = 200  # columns of left-out terms in the joint reference model
_ROWS_PER_COLUMN = 2  # that each of those columns needs
_RELATED = 4.0  # the chi-square of a correlation at which a column may be a confounder
_MOST_TESTED = 300  # left-out interactions
_MOST_TESTED_CELLS = 3_000_000  # those times the rows
_N_PRODUCTS = 4  # columns of the smooth block of a left-out interaction; more would have been seen by the fit
_N_ROUGH = 12  # columns of the rough block of a fitted main effect, for a sharp bend that the fit smoothed over
_N_DRAWS = 128  # more random effects than this keep their exact variances, but only approximate correlations

_Batch: TypeAlias = dict[TermKey, list[TermBlock]]


class Inference(NamedTuple):
    """``p_values`` allow for the number of terms.

    An aliased column has NaN, and an interaction that was one of too many to test has 1. An adjusted term has its joint
    test, with no such allowance. Where terms are selected for each predictor apart, ``by_predictor`` has the p-values
    of the candidates in each.
    """

    p_values: dict[str, float]
    uncertainty: Uncertainty
    by_predictor: list[dict[str, float]]


def infer(fit: BlockFit, candidates: Candidates, terms: Mapping[str, TermKey], nonzero: Sequence[str]) -> Inference:
    """Tests and intervals for ``terms``, given by name. ``nonzero`` names those that the reported model has."""
    layout = candidates.layout
    family = fit.response.family
    fits = [fit]
    if (working_family := family.working_family(fit.dispersion)) is not None:
        fits.append(fit.under(working_family))

    raw = dict[TermKey, float]()
    raw_by_predictor = dict[TermKey, Array]()
    apart = dict[str, Function]()
    for number, batch in enumerate(_batches(fit, candidates, list(terms.values()), {terms[name] for name in nonzero})):
        further = [block for blocks in batch.values() for block in blocks]
        tests = [Augmented(under_family, further) for under_family in fits]
        augmented = tests[0]
        for term in batch:
            if is_untested(layout, term):
                continue
            raw[term] = min(len(tests) * min(p_value(test, term) for test in tests), 1.0)  # Bonferroni over families
            if not family.selects_together:
                raw_by_predictor[term] = p_values_by_predictor(augmented, term)
        if number == 0:
            outside = [main for main in candidates.mains if (main.position,) not in batch]
            lines = _confounders(fit, candidates, outside)
            whole = Augmented(fit, further + lines) if lines else augmented
            mean, root = _reference_posterior(whole)
            joint = _joint_function(whole, layout, mean, root)
            origin = _origin(whole, mean, root)
            of_adjusted = _adjusted_tests(whole, layout, np.column_stack([mean, root]))
        else:
            apart |= {layout.name(term): _posterior_apart(augmented, layout, term) for term in batch if batch[term]}

    adjusted = partial(adjusted_p_values, candidates, terms)
    by_predictor = []
    if not family.selects_together:
        by_predictor = [
            adjusted({term: float(p[k]) for term, p in raw_by_predictor.items()}) for k in range(fit.n_predictors)
        ]
    uncertainty = Uncertainty(joint, apart, df=fit.response.group_df, leeways=leeways(fit, layout), origin=origin)
    joint_p_values = {name: of_adjusted[term] for name, term in terms.items() if term in of_adjusted}
    return Inference(adjusted(raw) | joint_p_values, uncertainty, by_predictor)


def _adjusted_tests(augmented: Augmented, layout: Layout, draws: Array) -> dict[TermKey, float]:
    """Wald's test of each adjusted term's levels and lines; or, if the fit gave it a curve too, a candidate's test."""
    fit = augmented.fit
    plain = {}
    curves = {}
    for term in layout.adjusted & {block.term for block in fit.blocks[: fit.n_free]}:
        columns = augmented.columns_of(term)
        is_plain = augmented.curvature.prior[columns] == 0
        plain[term] = columns[is_plain]
        curves[term] = columns[~is_plain]
    curved = plain.keys() & {block.term for block in fit.penalised if block.thetas.any()}
    free = replace(layout.sample.empty, pieces=tuple(block.pieces[0] for block in fit.blocks[: fit.n_free]))
    wald = joint_tests(fit.response, draws, fit.df, plain, curves, free)
    return wald | {term: p_value(augmented, term, of_missing_values(free, term, fit.n_predictors)) for term in curved}


def _batches(
    fit: BlockFit, candidates: Candidates, terms: Sequence[TermKey], nonzero: set[TermKey]
) -> Iterator[_Batch]:
    """The terms to test, each with its left-out blocks, in batches that keep a curvature small.

    The first batch makes the joint reference model. It has the fit's terms, and also all main effects and listed
    interactions if the rows can carry their columns. Of very many other interactions, only the ``nonzero`` are tested.
    """
    left_out = partial(_left_out_blocks, fit, candidates)
    fitted = dict.fromkeys(block.term for block in fit.blocks if block.term)
    first = {term: left_out(term) for term in fitted}
    unfitted = [term for term in terms if term not in fitted]
    declared = {term: left_out(term) for term in unfitted if len(term) == 1 or term in candidates.layout.listed}
    n_declared = sum(map(_n_columns, declared.values()))
    if n_declared <= min(_MOST_JOINT, fit.response.n_observations / _ROWS_PER_COLUMN):
        first |= declared
        declared = {}
    yield first

    others = [term for term in unfitted if term not in first and term not in declared]
    if len(others) > min(_MOST_TESTED, _MOST_TESTED_CELLS / _n_sampled(fit.row_sample)):
        others = [term for term in others if term in nonzero]
    batch = {}
    width = 0
    for term in [*declared, *others]:
        batch[term] = declared.pop(term) if term in declared else left_out(term)
        width += _n_columns(batch[term])
        if width > _MOST_JOINT / 2:
            yield batch
            batch = {}
            width = 0
    if batch:
        yield batch


def _left_out_blocks(fit: BlockFit, candidates: Candidates, term: TermKey) -> list[TermBlock]:
    """The blocks of a term that the fit lacks, with prior variance zero. Wide ones keep their leading columns."""
    present = {block.key for block in fit.blocks} | candidates.fixed
    is_fitted = any(block.term == term for block in fit.blocks)
    blocks = []
    for name, proposal in candidates.offered(term).items():
        if proposal.key in present or (name == "rough" and (not is_fitted or len(term) > 1)):
            continue
        if name == "rough":
            (curves,) = proposal.curves
            proposal = replace(proposal, curves=(curves.take(np.arange(curves.factor.width)[:_N_ROUGH]),))
        if name == "smooth" and not is_fitted:
            sizes = np.prod([curves.table.std(axis=0) for curves in proposal.curves], axis=0)
            most = candidates.layout.mains[term[0]].n_leading if len(term) == 1 else _N_PRODUCTS
            kept = np.argsort(-sizes.round(9), kind="stable")[:most]
            proposal = replace(proposal, curves=tuple(curves.take(np.sort(kept)) for curves in proposal.curves))
        blocks.append(fit.with_theta(candidates.built(proposal), 0.0))
    return blocks


def _confounders(fit: BlockFit, candidates: Candidates, outside: Sequence[Term]) -> list[TermBlock]:
    """The lines of the main effects that are ``outside`` the joint reference model, for it to adjust for.

    If even the lines are too many, double selection (Belloni, Chernozhukov and Hansen 2014) keeps those that are
    correlated with a term of the fit or with its residuals.
    """
    proposals = [main.offered["line"] for main in outside if "line" in main.offered]
    lines = [fit.with_theta(candidates.built(proposal), 0.0) for proposal in proposals]
    most_columns = min(_MOST_JOINT, fit.response.n_observations / _ROWS_PER_COLUMN - fit.df)
    if _n_columns(lines) <= most_columns:
        return lines
    squares = _squared_correlations(fit, lines)
    ranked = [lines[k] for k in np.argsort(np.negative(squares)) if squares[k] * fit.response.total > _RELATED]
    return ranked[: np.searchsorted(np.cumsum([len(line.coef) for line in ranked]), most_columns, side="right")]


def _squared_correlations(fit: BlockFit, blocks: Sequence[TermBlock]) -> list[float]:
    """For each block, the largest between one of its columns and the residuals, or a line or bend of the fit."""
    weights = fit.response.weights
    residuals = fit.point.gradient[:: fit.n_predictors] / weights
    fitted = [block.columns.on(slice(None)) for block in fit.blocks if block.term and block.name in ("line", "bend")]
    targets = np.vstack([residuals, *fitted])
    targets = (targets - np.average(targets, 1, weights)[:, None]) * weights
    targets /= np.linalg.norm(targets / np.sqrt(weights), axis=1)[:, None] + 1e-300
    squares = []
    for block in blocks:
        columns = block.columns.on(slice(None))
        squares.append(np.max((columns @ targets.T) ** 2 / (columns**2 @ weights + 1e-300)[:, None]))
    return squares


def _n_sampled(sample: RowSample) -> int:
    return sample.n_rows if isinstance(sample.rows, slice) else sample.rows.size


def _n_columns(blocks: Iterable[TermBlock]) -> int:
    return sum(len(block.coef) for block in blocks)


def _reference_precision(augmented: Augmented, block: TermBlock, span: Array) -> Array:
    """The prior precision of a block's coefficients in the reference model."""
    curvature = augmented.curvature
    sizes = curvature.gram.diagonal()[span]
    least, factor = _WIDENINGS.get(block.name, _WIDENINGS["smooth"])
    thetas = block.thetas
    if not thetas.any() and block.name in ("smooth", "rough"):  # left out, so estimate its variance from its scores
        score, information, _ = curvature.given(span, augmented.fitted, augmented.root)
        squares = score**2 / curvature.design_effects[span]
        thetas = thetas + best_theta(np.maximum(information.diagonal(), 1e-3 * sizes), squares)[0]
    present = {other.name for other, _ in augmented.of_term(block.term) if other.thetas.any()}
    if block.name == "rough" and present.isdisjoint(("smooth", "step")):  # the term is fitted as a line
        least = 1e-6
    variances = np.maximum(thetas * factor, least / max(sizes.max(), 1e-200))
    return np.tile(1 / variances, len(block.coef))


def _reference_posterior(augmented: Augmented) -> tuple[Array, Array]:
    """The mean of all the augmented blocks' coefficients under the reference model, and a root of their covariance."""
    fit = augmented.fit
    family = fit.response.family
    pairs = zip(augmented.blocks, augmented.spans, strict=True)
    precisions = [_reference_precision(augmented, block, span) for block, span in pairs]
    reference = augmented.curvature.with_prior(np.concatenate([np.zeros(0), *precisions]))
    mean, root = reference.posterior(fit.df)
    if family.counts_signs and not family.is_tied:
        # The fit's curvature is drawn toward the mean, and so overstates the density where the spread is wide.
        observed = replace(reference, point=fit.response.at(fit.f))
        root = _wider_of(root, observed.posterior(fit.df)[1])
    return mean, root


def _origin(augmented: Augmented, mean: Array, root: Array) -> Array:
    """The draws at which the reference model's coefficients are those of the fit."""
    errors = np.linalg.norm(root, axis=1) + 1e-300
    fitted = augmented.fit.response.identified(augmented.curvature.coef)
    return np.asarray(np.linalg.lstsq(root / errors[:, None], (fitted - mean) / errors, None)[0])


def _joint_function(augmented: Augmented, layout: Layout, mean: Array, root: Array) -> Function:
    """All of the augmented blocks, and any random effects, as one random function."""
    fit = augmented.fit
    family = fit.response.family
    if isinstance(family, Mixed):
        effects = _random_effects(augmented, mean, root)
        root = np.pad(root, ((0, 0), (0, effects.shape[1] - 1 - root.shape[1])))  # as many draws as the effects have
    function = _centred_function(fit, layout, augmented.blocks, mean, root)
    function = function.with_margins(layout.sample.values, fit.response.weights)
    if isinstance(family, Mixed):
        return with_random_pieces(function, family, with_zero_draws(effects, fit.n_predictors))
    return function


def _wider_of(root: Array, other: Array) -> Array:
    """From the roots of two covariances, the root of one that is at least as large as either in every direction."""
    axes, ratios, _ = np.linalg.svd(np.linalg.lstsq(root, other, rcond=None)[0], full_matrices=True)
    return np.asarray(root @ (axes * np.maximum(np.pad(ratios, (0, len(axes) - ratios.size)), 1.0)))


def _random_effects(augmented: Augmented, mean: Array, root: Array) -> Array:
    """A row for each effect: its mean, its response to each draw of the coefficients, and then independent draws."""
    curvature = augmented.curvature
    point = cast(MixedPoint, curvature.point)
    shared = -point.regression(curvature.block) @ np.column_stack([mean - curvature.coef, root])
    shared[:, 0] += point.effects
    size = point.effects.size
    noise = np.eye(size) if size <= _N_DRAWS else np.random.default_rng(0).standard_normal((size, _N_DRAWS))
    independent = point.hessian.colour(noise)
    independent *= np.sqrt(curvature.dispersion * point.variances / np.sum(independent**2, axis=1))[:, None]
    return np.hstack([shared, augmented.fit.response.identified(independent)])


def _posterior_apart(augmented: Augmented, layout: Layout, term: TermKey) -> Function:
    """One left-out term as a random function, given the fit's terms.

    Its variance is raised by the ratio of its scores' sandwich variance to their information, if that is above 1.
    """
    fit = augmented.fit
    curvature = augmented.curvature
    pairs = augmented.of_term(term)
    columns = augmented.columns_of(term)
    precision = np.concatenate([_reference_precision(augmented, block, span) for block, span in pairs])
    score, information, _ = curvature.given(columns, augmented.fitted, augmented.root)
    root = fit.response.identified(inverse_root(information + np.diag(precision)))
    ratio = curvature.meat.diagonal()[columns].sum() / max(curvature.gram.diagonal()[columns].sum(), 1e-200)
    inflation = max(ratio, 1.0) + curvature.tie_variance_inflation(fit.df)
    blocks = [block for block, _ in pairs]
    return _centred_function(fit, layout, blocks, root @ (score @ root), root * np.sqrt(inflation))


def _centred_function(fit: BlockFit, layout: Layout, blocks: Sequence[TermBlock], mean: Array, root: Array) -> Function:
    """The random function of blocks whose coefficients have this mean and root of covariance. Each term is centred."""
    shares = fit.response.weights / fit.response.total
    draws = np.column_stack([mean, with_zero_draws(root, fit.n_predictors)])
    coef = [np.zeros((0, fit.n_predictors * draws.shape[1]))]
    centres = dict[str, Array]()
    for block, span in zip(blocks, spans_of(blocks), strict=True):
        block_draws = draws[span].reshape(len(block.coef), -1)
        term = block.pieces[0].term
        centres[term] = centres.get(term, 0.0) + block.columns.correlate(shares) @ block_draws
        coef.append(block_draws if block.mixing is None else block.mixing @ block_draws)
    dictionary = replace(layout.sample.empty, pieces=tuple(piece for block in blocks for piece in block.pieces))
    function = replace(Function.of(dictionary, np.vstack(coef)), n_random=fit.n_predictors)
    return function.shifted({term: centres[term] for term in function.centres})
