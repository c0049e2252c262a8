"""P-values and intervals for LBP and COSSO, from a fit of the model's own terms that is let loose a little.

A fit that selects and shrinks is too sure of itself. So intervals come from a reference model in which every term
has an almost free line and some room to bend, whatever the penalty made of it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from lbp_cvx.families import Mixed
from lbp_cvx.inference.augmented import Augmented, left_out_blocks
from lbp_cvx.inference.leeway import leeways
from lbp_cvx.inference.significance import holm, p_value, p_values_by_predictor
from lbp_cvx.inference.uncertainty import Uncertainty, with_room
from lbp_cvx.terms.base import Term, TermKey
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.random import with_random_pieces
from lbp_cvx.tuning.evidence.candidates import Candidates
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.methods.evidence import best_theta


class _Room(NamedTuple):
    """A block's least prior variance, over the sampling variance of its best known column; and its theta's factor."""

    least: float
    loosening: float


_ROOM = {
    "line": _Room(50.0, 100.0),
    "missing": _Room(50.0, 100.0),
    "bend": _Room(10.0, 10.0),
    "smooth": _Room(2.0, 3.0),
    "rough": _Room(6.0, 2.0),
    "step": _Room(1.0, 100.0),
}
_MOST_JOINT, _ROWS_FOR_EACH = 200, 2  # columns of terms that are out, and the rows that each needs
_RELATED = 4.0  # the chi-square of a correlation at which a column may be a confounder
_MOST_TESTED = 300  # interactions that are out
_MOST_TESTED_CELLS = 3_000_000  # those times the rows

_Batch: TypeAlias = dict[TermKey, list[TermBlock]]


class Inference(NamedTuple):
    """``p_values`` allow for the number of terms. An adjusted or aliased column has none; a term too many has 1.

    Where terms are selected for each predictor apart, ``by_predictor`` has such p-values for each.
    """

    p_values: dict[str, float]
    uncertainty: Uncertainty
    by_predictor: list[dict[str, float]]


def infer(fit: BlockFit, candidates: Candidates, terms: Mapping[str, TermKey], nonzero: Sequence[str]) -> Inference:
    """For these terms, of which the model that is reported has the ``nonzero`` ones."""
    layout = candidates.layout
    raw = dict[TermKey, float]()
    apart = dict[str, Function]()
    each = dict[TermKey, Array]()
    family = fit.response.family
    working = [fit.under(own) for own in filter(None, [family.working_family(fit.dispersion)])]
    for number, batch in enumerate(_batches(fit, candidates, list(terms.values()), {terms[t] for t in nonzero})):
        further = [block for blocks in batch.values() for block in blocks]
        augmented, *_ = tests = [Augmented(own, further) for own in (fit, *working)]
        tested = [term for term in batch if not _is_untested(layout, term)]
        raw |= {term: min(len(tests) * min(p_value(own, term) for own in tests), 1.0) for term in tested}
        if not family.selects_together:
            each |= {term: p_values_by_predictor(augmented, term) for term in tested}
        if number:
            apart |= {layout.name(term): _apart(augmented, layout, term) for term in batch if batch[term]}
        else:
            lines = _confounders(
                augmented, candidates, [main for main in candidates.mains if (main.position,) not in batch]
            )
            joint = _joint(Augmented(fit, further + lines) if lines else augmented, layout)
    count = 0 if fit.response.family.selects_together else fit.count
    adjusted = partial(_adjusted, candidates, terms)
    by_predictor = [adjusted({term: float(own[k]) for term, own in each.items()}) for k in range(count)]
    return Inference(
        adjusted(raw), Uncertainty(joint, apart, df=fit.response.group_df, leeways=leeways(fit, layout)), by_predictor
    )


def _adjusted(candidates: Candidates, terms: Mapping[str, TermKey], raw: dict[TermKey, float]) -> dict[str, float]:
    adjusted = holm(raw, *_shares(candidates, list(raw)))
    layout = candidates.layout
    return {name: np.nan if _is_untested(layout, term) else adjusted.get(term, 1.0) for name, term in terms.items()}


def _is_untested(layout: Layout, term: TermKey) -> bool:
    return term in layout.adjusted or (len(term) == 1 and term[0] in layout.aliasing.variables)


def _shares(candidates: Candidates, tested: Sequence[TermKey]) -> tuple[dict[TermKey, float], float]:
    """Each term's share of the level, and the sum over all terms. All pairs together count as the main effects do."""
    layout = candidates.layout
    n_mains = sum((main.position,) not in layout.adjusted for main in candidates.mains)
    counts = {order: candidates.count(order) for order in range(2, layout.order + 1)}
    each = {order: min(max(n_mains, 1) / max(count, 1), 1.0) for order, count in counts.items()}
    total = (
        n_mains
        + len(set(layout.listed) - layout.adjusted)
        + sum(each[order] * count for order, count in counts.items())
    )
    return {term: each.get(len(term), 1.0) for term in tested}, total


def _batches(
    fit: BlockFit, candidates: Candidates, terms: Sequence[TermKey], nonzero: set[TermKey]
) -> Iterator[_Batch]:
    """Terms with their left-out blocks. The first batch has the fit's terms, and the main effects if all have room."""
    left_out = partial(left_out_blocks, fit, candidates)
    inside = dict.fromkeys(b.term for b in fit.blocks if b.term)
    first = {term: left_out(term) for term in inside}
    out = [term for term in terms if term not in inside]
    declared = {term: left_out(term) for term in out if len(term) == 1 or term in candidates.layout.listed}
    if _width(declared.values()) <= min(_MOST_JOINT, fit.response.n_observations / _ROWS_FOR_EACH):
        first = first | declared
        declared = {}
    yield first
    others = [term for term in out if term not in first and term not in declared]
    if len(others) > min(_MOST_TESTED, _MOST_TESTED_CELLS / _n_sampled(fit.row_sample)):
        others = [term for term in others if term in nonzero]
    batch = {}
    width = 0
    for term in [*declared, *others]:
        batch[term] = declared.pop(term) if term in declared else left_out(term)
        if (width := width + _width([batch[term]])) > _MOST_JOINT / 2:
            yield batch
            batch = {}
            width = 0
    if batch:
        yield batch


def _confounders(augmented: Augmented, candidates: Candidates, out: Sequence[Term]) -> list[TermBlock]:
    """The lines of main effects that have no room as a whole. If those are too many as well, it is double selection.

    That keeps the lines that go with a term of the fit (Belloni, Chernozhukov and Hansen 2014), or with its residuals.
    """
    fit = augmented.fit
    lines = [main.offered["line"] for main in out if "line" in main.offered]
    blocks = [fit.with_theta(candidates.built(proposal), 0.0) for proposal in lines]
    room = min(_MOST_JOINT, fit.response.n_observations / _ROWS_FOR_EACH - fit.df)
    if _width([blocks]) <= room:
        return blocks
    weights = fit.response.weights
    own = [b.columns for b in fit.blocks if b.term and b.name in ("line", "bend")]
    targets = np.vstack([fit.point.gradient[:: fit.count] / weights, *(columns.on(slice(None)) for columns in own)])
    targets = (targets - np.average(targets, 1, weights)[:, None]) * weights
    targets /= np.linalg.norm(targets / np.sqrt(weights), axis=1)[:, None] + 1e-300
    columns = (block.columns.on(slice(None)) for block in blocks)
    sizes = [np.max((own @ targets.T) ** 2 / (own**2 @ weights + 1e-300)[:, None]) for own in columns]
    ranked = [blocks[k] for k in np.argsort(np.negative(sizes)) if sizes[k] * fit.response.total > _RELATED]
    return ranked[: np.searchsorted(np.cumsum([len(block.coef) for block in ranked]), room, side="right")]


def _n_sampled(sample: RowSample) -> int:
    return sample.n_rows if isinstance(sample.rows, slice) else sample.rows.size


def _width(blocks: Iterable[Sequence[TermBlock]]) -> int:
    return sum(len(block.coef) for own in blocks for block in own)


def _loosened(augmented: Augmented, block: TermBlock, span: Array) -> Array:
    """The precision of a block's coefficients in the reference model."""
    present = {other.name for other, _ in augmented.of_term(block.term) if other.thetas.any()}
    sizes = augmented.curvature.gram.diagonal()[span]
    thetas = block.thetas
    (least, loosening) = _ROOM.get(block.name, _ROOM["smooth"])
    if not thetas.any() and block.name in ("smooth", "rough"):
        score, information, _ = augmented.curvature.given(span, augmented.fitted, augmented.root)
        squares = score**2 / augmented.curvature.design_effects[span]
        thetas = thetas + best_theta(np.maximum(information.diagonal(), 1e-3 * sizes), squares)[0]
    if block.name == "rough" and present.isdisjoint(("smooth", "step")):  # the term is fitted as a line
        least = 1e-6
    return np.tile(1 / np.maximum(thetas * loosening, max(least, 1e-6) / max(sizes.max(), 1e-200)), len(block.coef))


def _joint(augmented: Augmented, layout: Layout) -> Function:
    precision = [_loosened(augmented, *pair) for pair in zip(augmented.blocks, augmented.spans, strict=True)]
    reference = augmented.curvature.with_prior(np.concatenate([np.zeros(0), *precision]))
    fit = augmented.fit
    (mean, root) = reference.posterior(fit.df)
    family = fit.response.family
    if family.counts_signs and not family.is_tied:
        # The fit's curvature is drawn toward the mean, and so overstates the density where the spread is wide.
        root = _wider_of(root, replace(reference, point=fit.response.at(fit.f)).posterior(fit.df)[1])
    if isinstance(family, Mixed):
        effects = augmented.random_effects(mean, root)
        root = np.pad(root, ((0, 0), (0, effects.shape[1] - 1 - root.shape[1])))
    function = augmented.random_function(layout.sample.empty, augmented.blocks, mean, root)
    function = function.with_margins(layout.sample.values, fit.response.weights)
    return (
        with_random_pieces(function, family, with_room(effects, fit.count)) if isinstance(family, Mixed) else function
    )


def _wider_of(root: Array, other: Array) -> Array:
    """The root of a covariance that is at least as large as either, along every direction."""
    axes, ratios, _ = np.linalg.svd(np.linalg.lstsq(root, other, rcond=None)[0], full_matrices=True)
    return np.asarray(root @ (axes * np.maximum(np.pad(ratios, (0, len(axes) - ratios.size)), 1.0)))


def _apart(augmented: Augmented, layout: Layout, term: TermKey) -> Function:
    """A term that is out, given those of the fit. It is as much noisier as its own scores are."""
    pairs = augmented.of_term(term)
    curvature = augmented.curvature
    own = np.concatenate([span for _, span in pairs])
    precision = np.concatenate([_loosened(augmented, *pair) for pair in pairs])
    score, information, _ = curvature.given(own, augmented.fitted, augmented.root)
    root = augmented.fit.response.identified(inverse_root(information + np.diag(precision)))
    noisier = max(curvature.meat.diagonal()[own].sum() / max(curvature.gram.diagonal()[own].sum(), 1e-200), 1.0)
    spread = np.sqrt(noisier + curvature.tie_variance_inflation(augmented.fit.df))
    return augmented.random_function(layout.sample.empty, [b for b, _ in pairs], root @ (score @ root), root * spread)
