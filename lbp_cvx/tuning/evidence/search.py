"""The search for the thetas: each block gets the prior variance that the data support, or is left out."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.progress import progress
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.terms.base import TermKey, evidence_of
from lbp_cvx.tuning.evidence.hurdles import Hurdles
from lbp_cvx.tuning.evidence.mode import LEAST_DISPERSION, BlockFit, TermBlock, coef_of, share_out, spans_of
from lbp_cvx.tuning.evidence.variances import average_over_effects, update_variances
from lbp_solvers.arrays import Array
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.methods.evidence import reweigh

_MOST_ROUNDS = 30
_FIRST_UPDATES = 3  # of the random effects' variances, before any term is weighed; a free scale needs one
_MOST_TRIES = 3  # of a block that keeps entering and leaving
_LENIENT, _STAYING = 0.5, 0.9  # shares of its hurdle that a block needs to compete, and to stay once it is in
_JOINT_ROBUSTNESS = 0.5  # in full it loses real interactions that act where the noise is large
_SETTLED = 0.05  # change of the log dispersion
_WORTH_A_REFIT, _MOST_REFITTED = 2.0, 2  # the rough evidence of a refused block, and how many such are refitted
_LOOSE = 100.0  # theta over the dispersion, in such a refit: it only keeps a separating coefficient finite


class BlockSource(Protocol):
    """Where blocks come from: a table's terms, or a declared problem. Simple ones are proposed at earlier stages."""

    free: list[TermBlock]
    row_sample: RowSample
    hurdles: Hurdles
    last_stage: int

    def distinct_rows(self) -> Array:
        """Numbers the distinct rows of X."""

    def propose(self, fit: BlockFit, refused: Mapping[Hashable, float], stage: int) -> list[TermBlock]:
        """Blocks to weigh next, the most promising first. ``refused`` has the gains of some that were weighed."""


def evidence_fit(
    source: BlockSource,
    response: Response,
    verbose: bool,
    *,
    finds_shape: bool = False,
    admits: Callable[[TermKey], bool] = bool,
    passed: Collection[TermKey] = (),
) -> BlockFit:
    """The fit among the terms that it ``admits``. ``finds_shape`` estimates the family's shape along the way.

    Copies of a row count once while the thetas are chosen. The groups do not discount the line or curve of a term
    that has ``passed`` a test which allows for them.
    """
    fit = BlockFit(response, source.free, source.row_sample, source.distinct_rows)
    if (once := fit.weights_without_copies) is not None:
        fit.reweight(once)
    with progress("weighing terms", verbose, unit=" rounds") as bar:
        _Search(fit, source, finds_shape, admits, passed).run(bar)
    if once is not None:
        fit.reweight(response.weights)
    average_over_effects(fit)
    return fit


class _Search:
    def __init__(
        self,
        fit: BlockFit,
        source: BlockSource,
        finds_shape: bool,
        admits: Callable[[TermKey], bool],
        passed: Collection[TermKey],
    ) -> None:
        self._passed = passed
        self._fit = fit
        self._source = source
        self._finds_shape = finds_shape
        self._admits = admits
        self._entries: Counter[Hashable] = Counter()
        self._refused: dict[Hashable, float] = {}
        self._promising: list[TermBlock] = []
        self._confirmed: dict[Hashable, float] = {}  # the least theta of each

    def run(self, bar: Any) -> None:
        """Take in blocks, the simple ones first, until no proposal passes its hurdle."""
        fit = self._fit
        stage = 0
        last = self._source.last_stage
        any(update_variances(fit) or fit.response.family.estimates_scale for _ in range(_FIRST_UPDATES))
        for _ in range(_MOST_ROUNDS):
            dispersion = self._reported_dispersion()
            present = {block.key for block in fit.blocks}
            self._weigh(self._proposals(stage))
            if self._finds_shape:
                fit.response = replace(fit.response, family=fit.response.family.with_shape(fit.response, fit.f, fit.df))
                fit.estimate_dispersion()
            fit.refit()
            bar.update()
            self._entries.update(new := {block.key for block in fit.blocks} - present)
            settled = (
                update_variances(fit) and not new and abs(np.log(self._reported_dispersion() / dispersion)) < _SETTLED
            )
            if settled and stage == last and not (self._confirm() or self._exchange()):
                break
            stage = min(stage + (settled or stage == 0 or len(new) < 2), last)

    def _reported_dispersion(self) -> float:
        return float(self._fit.dispersion / getattr(self._fit.response.family, "shape", 1.0))

    def _proposals(self, stage: int) -> list[TermBlock]:
        proposed = self._source.propose(self._fit, self._refused, stage)
        self._promising = [block for block in proposed if self._admits(block.term)]
        return [self._fit.with_theta(block, 0.0) for block in self._promising if self._entries[block.key] < _MOST_TRIES]

    def _weigh(self, proposed: list[TermBlock]) -> None:
        """New thetas for the fit's blocks and the proposed ones, on a quadratic model of the loss."""
        fit = self._fit
        blocks = self._fit.blocks + proposed
        curvature = fit.curvature(blocks, fit.dispersion, exact=False)
        spans = spans_of(blocks)
        penalised = list(zip(blocks, spans, strict=True))[fit.n_free :]
        owners = [(block, which) for block, _ in penalised for which in fit.places]
        groups = [span.reshape(block.coef.shape)[:, which].ravel() for block, span in penalised for which in fit.places]
        old = np.array([block.thetas[which][0] for block, which in owners])
        powers = np.array([self._robustness(block) for block, _ in owners])
        hurdle = partial(self._hurdle, owners, old)
        inflation = partial(_inflation, curvature, powers)
        least = curvature.clustering(fit.df, groups) ** np.array([not self._is_trusted(block) for block, _ in owners])
        weighing = reweigh(curvature.gram, curvature.rhs, groups, old, hurdle, inflation, least)
        for block in blocks:
            block.df = 0.0
        for (block, which), own, theta in zip(owners, groups, weighing.thetas, strict=True):
            block.thetas[which] = max(theta, self._confirmed.get(block.key, 0.0))
            block.df += float(weighing.df[own].sum()) if theta else own.size * (block.key in self._confirmed)
        self._refused |= {block.key: block.gain for block in proposed if not block.thetas.any()}
        # Where the quadratic model overshoots, as it can under a log link, the old coefficients start better.
        share_out(blocks, curvature.coef)
        starts = coef_of(blocks), weighing.mean
        share_out(blocks, min(starts, key=lambda start: fit.response.loss.at(curvature.block.times(start)).value))
        self._promising[:0] = [block for block in fit.blocks if not block.thetas.any()]
        fit.blocks = [block for block in blocks if block.thetas.any()]

    def _hurdle(
        self, owners: Sequence[tuple[TermBlock, slice]], old: Array, group: int, thetas: Array, sweep: int
    ) -> float:
        block, which = owners[group]
        if block.key in self._confirmed:
            return 0.0
        others = [(owners[k][0], owners[k][1].start) for k in thetas.nonzero()[0].tolist() if k != group]
        share = _STAYING if old[group] else 1.0 if sweep else _LENIENT
        return share * self._source.hurdles.beside(block, which.start, others)

    def _robustness(self, block: TermBlock) -> float:
        """The power of its inflation by which a block's evidence is discounted.

        Outliers, and noise that varies, would otherwise pass for steps and interactions; groups, for anything.
        """
        if self._fit.response.groups is not None or block.name == "step":
            return float(not self._is_trusted(block))
        return _JOINT_ROBUSTNESS * (len(block.term) > 1)

    def _is_trusted(self, block: TermBlock) -> bool:
        """A smooth part is, only while its term has no simpler one in the model."""
        if block.term not in self._passed or block.name in ("step", "rough"):
            return False
        simpler = (own.term == block.term and own.name != "smooth" for own in self._fit.blocks)
        return block.name != "smooth" or not any(simpler)

    def _confirm(self) -> bool:
        """Whether a main effect that was refused passes its hurdle by the likelihood ratio, and so is in for good.

        The quadratic model understates a strong effect where a class is small or the rows are few. It may even throw
        out a block that separates the classes.
        """
        fit = self._fit
        terms = {block.term for block in self._fit.blocks}
        out = [b for b in self._promising if len(b.term) == 1 and b.term not in terms and self._suits_ratio(b)]
        for block in [block for block in out if block.gain > _WORTH_A_REFIT][:_MOST_REFITTED]:
            evidence, theta = self._by_likelihood_ratio(block)
            if evidence > self._source.hurdles.beside(block, 0, [(own, 0) for own in fit.blocks if own.term]):
                self._confirmed[block.key] = theta
                fit.blocks.append(fit.with_theta(block, theta))
                fit.refit()
                return True
        return False

    def _suits_ratio(self, block: TermBlock) -> bool:
        """The ratio takes the rows as independent, and outliers for a step, unless that has been in the fit before."""
        response = self._fit.response
        was_in = self._entries[block.key] > 0 and not response.family.estimates_scale
        return (response.groups is None or block.term in self._passed) and (block.name != "step" or was_in)

    def _exchange(self) -> bool:
        """Whether a term's only block gave way to a refused one of its size, such as a line to a bend.

        A few groups can leave a block in doubt beside another, though it fits better in the other's place.
        """
        fit = self._fit
        dispersion = self._fit.dispersion
        for block in self._promising if fit.response.groups is not None else ():
            own = [other for other in fit.penalised if other.term == block.term]
            if len(own) == 1 and {own[0].name, block.name} == {"line", "bend"}:
                others = [other for other in fit.blocks if other is not own[0]]
                old, new = ([*others, fit.with_theta(tried, _LOOSE * dispersion)] for tried in (own[0], block))
                if fit.mode(new, dispersion).objective + dispersion < fit.mode(old, dispersion).objective:
                    fit.blocks = new
                    fit.refit()
                    return True
        return False

    def _by_likelihood_ratio(self, block: TermBlock) -> tuple[float, float]:
        """A block's evidence and its theta, with the likelihood ratio of a refit in place of its score statistic."""
        fit = self._fit
        response = self._fit.response
        dispersion = self._fit.dispersion
        blocks = [*fit.blocks, fit.with_theta(block, _LOOSE * dispersion)]
        before = fit.mode(fit.blocks, dispersion)
        after = fit.mode(blocks, dispersion)
        span = spans_of(blocks)[-1]
        ratio = 2 * (before.objective - after.objective) / dispersion
        if response.family.estimates_scale:  # the noise shrinks as the block enters
            left = max(response.n_observations - fit.df, 1.0)
            ratio = -left * np.log(max(1 - ratio / left, LEAST_DISPERSION))
        df = span.size // response.width * response.freedom
        own = after.coef[after.index >= span[0]]
        return float(evidence_of(ratio / df, df)), float(own @ own / df * (1 - df / max(ratio, df)))


def _inflation(curvature: Curvature, powers: Array, directions: Array, mean: Array, root: Callable[[], Array]) -> Array:
    """`Curvature.inflation` to these powers, at the posterior with this mean and this root of its covariance."""
    ratios = np.ones(powers.size)
    if (wary := (powers > 0) & directions.any(axis=0)).any():
        exact = curvature.response.groups is not None
        posterior = replace(curvature, exact=exact, factor=root)
        ratios[wary] = posterior.inflation(directions[:, wary], mean)
    return np.asarray(ratios**powers)
