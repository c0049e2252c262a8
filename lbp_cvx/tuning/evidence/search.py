"""The search for the thetas: each block gets the prior variance that the data support, or is left out."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import comb, log
from typing import Any, NamedTuple, Protocol

import numpy as np

from lbp_cvx.families import Mixed
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.terms.base import TermKey, evidence_of
from lbp_cvx.tuning.evidence.mode import LEAST_DISPERSION, BlockFit, TermBlock, coef_of, set_coef, spans_of
from lbp_cvx.tuning.evidence.variances import update_variances
from lbp_solvers.arrays import Array
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.methods.evidence import Weighing, reweigh

# Hurdles, in units of log evidence. docs/mathematics.md says which data chose them.
_MAIN_EFFECT = 0.5  # to bring a main effect in, beyond the log odds against it
_FEW_ROWS = 250  # with more rows that grows by half their log, as in BIC, so that false terms become rare
_LEAST_FIRST = 0.15  # to bring any term in, where most terms are in already
_FIRST = {"bend": 0.3, "smooth": 1.5, "rough": 2.5}  # more, where such a block would bring its term in
_FURTHER = 1.0  # for a further block of a term that is in
_FURTHER_IN_MAIN = {"line": 0.2, "missing": 0.5, "smooth": 0.7, "rough": 1.5}  # in place of that, in a main effect
STEP_HURDLE = 7.5  # the best of about a hundred places passes this by chance once in some hundred tries
_EASING = 0.5  # each block of the same name in the model makes another more plausible
SHARE_TO_COMPETE = 0.5  # of its hurdle: with less, a block is not weighed against the others
_SHARE_TO_STAY = 0.9  # of its hurdle, for a block that is in already

N_PROPOSED = 40  # blocks in a round
_MOST_ROUNDS = 30
_MOST_ENTRIES = 3  # of a block that keeps entering and leaving
_FIRST_UPDATES = 3  # of the random effects' variances, before any term is weighed
_SETTLED = 0.05  # change of the log dispersion in a round
_INTERACTION_DISCOUNT = 0.5  # a power; the full discount loses real interactions that act where the noise is large
_WORTH_A_REFIT = 2.0  # the approximate evidence that a refused block needs for one
_MOST_REFITS = 2  # of refused blocks in a round
_VAGUE_THETA = 100.0  # over the dispersion, in a refit: it only keeps a separating coefficient finite


@dataclass(frozen=True)
class Hurdles:
    """The log evidence that a block must add to be in a model.

    ``counts(k)`` is the number of terms of order ``k`` to choose from; up to ``order`` those are all the products.
    The ``adjusted`` terms are always in.
    """

    n_rows: float
    counts: Callable[[int], int]
    order: int = 1
    adjusted: Collection[TermKey] = ()

    def of(self, term: TermKey, name: str, terms: Collection[TermKey], n_alike: int = 0) -> float:
        """The hurdle of a term's named block, in a model with these ``terms`` and ``n_alike`` blocks of that name."""
        is_main = len(term) == 1
        if term in terms or term in self.adjusted:
            further = STEP_HURDLE if name == "step" else _FURTHER
            return _FURTHER_IN_MAIN.get(name, further) / (1 + _EASING * n_alike) if is_main else further
        first = _FIRST.get(name, 0.0)
        if is_main:
            first += _MAIN_EFFECT + log(max(self.n_rows / _FEW_ROWS, 1.0)) / 2
        first = max(first + self._log_odds(term, terms), _LEAST_FIRST)
        return STEP_HURDLE + first if name == "step" else first

    def beside(self, block: TermBlock, predictor: Hashable, others: Sequence[tuple[TermBlock, Hashable]]) -> float:
        """The hurdle of a block in one predictor, in a model with these other blocks in their predictors."""
        n_alike = sum(other.name == block.name and len(other.term) == 1 for other, _ in others)
        terms = {other.term for other, its_predictor in others if its_predictor == predictor}
        return self.of(block.term, block.name, terms, n_alike)

    def _log_odds(self, term: TermKey, terms: Collection[TermKey]) -> float:
        """The log odds against a new term: those of its order that are out, over those that are in and one more.

        An interaction of variables that are all in the model competes only with other such interactions.
        """
        order = len(term)
        n_in = sum(len(other) == order for other in terms)
        count = self.counts(order)
        if 1 < order <= self.order:
            variables = {j for other in terms for j in other}
            if variables.issuperset(term):
                count = comb(len(variables), order)
        return log(max(count - n_in, 1) / (n_in + 1))


class BlockSource(Protocol):
    """Where blocks come from: a table's terms, or a declared problem. Simple ones are proposed at earlier stages."""

    free: list[TermBlock]
    """The unpenalised blocks."""
    row_sample: RowSample
    hurdles: Hurdles
    last_stage: int

    def distinct_rows(self) -> Array:
        """A number for each row, which is the same for equal rows of X."""

    def propose(self, fit: BlockFit, refused: Mapping[Hashable, float], stage: int) -> list[TermBlock]:
        """Blocks to weigh next, the most promising first. ``refused`` has the gains of some that were weighed."""


class _Prior(NamedTuple):
    """Coefficients that share one theta: a block's in some predictors, with their positions among all."""

    block: TermBlock
    predictors: slice
    positions: Array


class ThetaSearch:
    """Changes a fit by three moves, until none finds anything.

    - *Reweigh*, in every round: new thetas for the fit's blocks and some proposed ones, on a quadratic model of the
      loss. A block enters or leaves as its evidence passes its hurdle or fails it.
    - *Add* and *swap*, once that has settled: a refused block is tried in an exact refit, for the cases in which
      reweighing is known to misjudge it. The rounds go on if the block is taken.

    Only terms that the search ``admits`` may enter. ``significant`` terms have passed a test that allows for the
    groups, so their evidence is not discounted for those again. ``finds_shape`` estimates the family's shape too.
    """

    def __init__(
        self,
        fit: BlockFit,
        source: BlockSource,
        finds_shape: bool,
        admits: Callable[[TermKey], bool],
        significant: Collection[TermKey],
    ) -> None:
        self._fit = fit
        self._source = source
        self._finds_shape = finds_shape
        self._admits = admits
        self._significant = significant
        self._has_groups = fit.response.groups is not None
        self._has_effects = isinstance(fit.response.family, Mixed)
        self._entries: Counter[Hashable] = Counter()  # how often each block has entered
        self._refused: dict[Hashable, float] = {}  # the gain that each had when it was proposed
        self._least_thetas: dict[Hashable, float] = {}  # of the blocks that `_add` put in for good

    def run(self, bar: Any) -> None:
        """Take in blocks, the simple ones first, and leave the fit at the posterior mode."""
        fit = self._fit
        last_stage = self._source.last_stage
        stage = 0
        if self._has_effects:
            self._start_variances()
        for _ in range(_MOST_ROUNDS):
            dispersion = self._reported_dispersion()
            present = {block.key for block in fit.blocks}
            proposed = [block for block in self._source.propose(fit, self._refused, stage) if self._admits(block.term)]
            dropped = self._reweigh(proposed)
            entered = {block.key for block in fit.blocks} - present
            self._entries.update(entered)
            settled = self._refit(dispersion) and not entered
            bar.update()
            if settled and stage == last_stage:
                doubtful = dropped + proposed
                if not (self._add(doubtful) or self._swap(doubtful)):
                    break
            if stage == 0 or len(entered) < 2:
                stage = min(stage + 1, last_stage)

    def _start_variances(self) -> None:
        """First estimates of the random effects' variances. With a free scale, one step is enough."""
        for _ in range(_FIRST_UPDATES):
            if update_variances(self._fit) or self._fit.response.family.estimates_scale:
                break

    def _refit(self, earlier_dispersion: float) -> bool:
        """Go to the mode, and update the shape, the dispersion and any variances. Returns whether they have settled."""
        fit = self._fit
        if self._finds_shape:
            fit.estimate_shape(fit.response.family)
        fit.refit()
        if self._has_effects and not update_variances(fit):
            return False
        return bool(abs(np.log(self._reported_dispersion() / earlier_dispersion)) < _SETTLED)

    def _reported_dispersion(self) -> float:
        return float(self._fit.dispersion / getattr(self._fit.response.family, "shape", 1.0))

    # The move on the quadratic model

    def _reweigh(self, proposed: list[TermBlock]) -> list[TermBlock]:
        """Give the fit's blocks and the proposed ones new thetas. Returns the blocks that have left the fit."""
        fit = self._fit
        tried = [fit.with_theta(block, 0.0) for block in proposed if self._entries[block.key] < _MOST_ENTRIES]
        blocks = fit.blocks + tried
        curvature = fit.curvature(blocks, fit.dispersion, exact=False)
        priors = [
            _Prior(block, predictors, span.reshape(block.coef.shape)[:, predictors].ravel())
            for block, span in zip(blocks[fit.n_free :], spans_of(blocks)[fit.n_free :], strict=True)
            for predictors in fit.predictor_sets
        ]
        weighing = self._weighing(curvature, priors)
        self._set_thetas(blocks, priors, weighing)
        # Where the quadratic model overshoots, as it can under a log link, the old coefficients start better.
        set_coef(blocks, curvature.coef)
        starts = coef_of(blocks), weighing.mean
        set_coef(blocks, min(starts, key=lambda start: fit.response.loss.at(curvature.block.times(start)).value))
        self._refused |= {block.key: block.gain for block in tried if not block.thetas.any()}
        dropped = [block for block in fit.blocks if not block.thetas.any()]
        fit.blocks = [block for block in blocks if block.thetas.any()]
        return dropped

    def _weighing(self, curvature: Curvature, priors: Sequence[_Prior]) -> Weighing:
        """Run the solver's `reweigh` under this search's hurdles and discounts."""
        positions = [prior.positions for prior in priors]
        thetas = np.array([prior.block.thetas[prior.predictors][0] for prior in priors])
        powers = np.array([self._discount_power(prior.block) for prior in priors])
        hurdle = partial(self._hurdle, priors, thetas)
        discounts = partial(_discounts, curvature, powers)
        least_discounts = curvature.clustering(self._fit.df, positions) ** powers
        return reweigh(curvature.gram, curvature.rhs, positions, thetas, hurdle, discounts, least_discounts)

    def _set_thetas(self, blocks: Sequence[TermBlock], priors: Sequence[_Prior], weighing: Weighing) -> None:
        """Copy the thetas and the degrees of freedom into the blocks."""
        for block in blocks:
            block.df = 0.0
        for (block, predictors, positions), theta in zip(priors, weighing.thetas, strict=True):
            block.thetas[predictors] = max(theta, self._least_thetas.get(block.key, 0.0))
            if theta:
                block.df += float(weighing.df[positions].sum())
            elif block.key in self._least_thetas:
                block.df += positions.size

    def _hurdle(self, priors: Sequence[_Prior], old_thetas: Array, k: int, thetas: Array, sweep: int) -> float:
        """The evidence that the ``k``-th prior needs. A newcomer needs less in sweep 0, before it has competed."""
        block, predictors, _ = priors[k]
        if block.key in self._least_thetas:
            return 0.0
        others = [(priors[j].block, priors[j].predictors.start) for j in thetas.nonzero()[0].tolist() if j != k]
        hurdle = self._source.hurdles.beside(block, predictors.start, others)
        if old_thetas[k]:
            return _SHARE_TO_STAY * hurdle
        return hurdle if sweep else SHARE_TO_COMPETE * hurdle

    def _discount_power(self, block: TermBlock) -> float:
        """A block's squared score is divided by this power of its sandwich variance over the family's variance.

        Outliers, and noise that varies, would otherwise pass for steps and interactions; groups, for anything.
        """
        if self._has_groups:
            return 0.0 if self._is_tested(block) else 1.0
        if block.name == "step":
            return 1.0
        return _INTERACTION_DISCOUNT if len(block.term) > 1 else 0.0

    def _is_tested(self, block: TermBlock) -> bool:
        """Whether its term's test speaks for a block. For a smooth one, only while the term has no other in the fit."""
        if block.term not in self._significant or block.name in ("step", "rough"):
            return False
        if block.name == "smooth":
            return all(other.name == "smooth" for other in self._fit.blocks if other.term == block.term)
        return True

    # The moves by an exact refit

    def _add(self, doubtful: Sequence[TermBlock]) -> bool:
        """Put in, for good, a main effect that passes its hurdle by the likelihood ratio. Returns whether one did.

        The quadratic model understates a strong effect where a class is small or the rows are few. It may even throw
        out a block that separates the classes.
        """
        fit = self._fit
        terms = {block.term for block in fit.blocks}
        absent = [block for block in doubtful if len(block.term) == 1 and block.term not in terms]
        eligible = [block for block in absent if block.gain > _WORTH_A_REFIT and self._ratio_is_valid(block)]
        others = [(block, 0) for block in fit.blocks if block.term]
        for block in eligible[:_MOST_REFITS]:
            evidence, theta = self._evidence_by_ratio(block)
            if evidence > self._source.hurdles.beside(block, 0, others):
                self._least_thetas[block.key] = theta
                fit.blocks.append(fit.with_theta(block, theta))
                fit.refit()
                return True
        return False

    def _swap(self, doubtful: Sequence[TermBlock]) -> bool:
        """Replace a term's only block, a line or a bend, by the other if that fits better. Returns whether it did.

        With few groups, the discount can keep a block from entering beside another whose place it should have.
        """
        if not self._has_groups:
            return False
        fit = self._fit
        for block in doubtful:
            rivals = [other for other in fit.penalised if other.term == block.term]
            if len(rivals) != 1 or {rivals[0].name, block.name} != {"line", "bend"}:
                continue
            others = [other for other in fit.blocks if other is not rivals[0]]
            kept = [*others, self._vague(rivals[0])]
            swapped = [*others, self._vague(block)]
            fall = fit.mode(kept, fit.dispersion).objective - fit.mode(swapped, fit.dispersion).objective
            if fall > fit.dispersion:  # one unit of log likelihood
                fit.blocks = swapped
                fit.refit()
                return True
        return False

    def _vague(self, block: TermBlock) -> TermBlock:
        """The block with hardly any penalty."""
        return self._fit.with_theta(block, _VAGUE_THETA * self._fit.dispersion)

    def _ratio_is_valid(self, block: TermBlock) -> bool:
        """The likelihood ratio has no discount, so it would take groups for an effect, and outliers for a step."""
        if self._has_groups and block.term not in self._significant:
            return False
        if block.name == "step":
            return self._entries[block.key] > 0 and not self._fit.response.family.estimates_scale
        return True

    def _evidence_by_ratio(self, block: TermBlock) -> tuple[float, float]:
        """A block's evidence and its theta, with the likelihood ratio of a refit in place of its score statistic."""
        fit = self._fit
        response = fit.response
        blocks = [*fit.blocks, self._vague(block)]
        before = fit.mode(fit.blocks, fit.dispersion)
        after = fit.mode(blocks, fit.dispersion)
        ratio = 2 * (before.objective - after.objective) / fit.dispersion
        if response.family.estimates_scale:  # the noise shrinks as the block enters
            residual_df = max(response.residual_df(fit.df), 1.0) * response.n_responses
            ratio = -residual_df * np.log(max(1 - ratio / residual_df, LEAST_DISPERSION))
        span = spans_of(blocks)[-1]
        df = span.size // response.width * response.freedom
        coef = after.coef[after.index >= span[0]]
        theta = coef @ coef / df * (1 - df / max(ratio, df))  # the mean square, less the share that is noise
        return float(evidence_of(ratio / df, df)), float(theta)


def _discounts(curvature: Curvature, powers: Array, directions: Array, mean: Array, root: Callable[[], Array]) -> Array:
    """`Curvature.inflation` to these powers, at the posterior with this mean and this root of its covariance."""
    ratios = np.ones(powers.size)
    discounted = (powers > 0) & directions.any(axis=0)
    if discounted.any():
        posterior = replace(curvature, exact=curvature.response.groups is not None, factor=root)
        ratios[discounted] = posterior.inflation(directions[:, discounted], mean)
    return np.asarray(ratios**powers)
