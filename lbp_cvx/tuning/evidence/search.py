"""COSSO's weights from the evidence: each part of each term gets the prior variance that the data support."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.slices.curvature import Expansion
from lbp_cvx.terms.layout import row_identities
from lbp_cvx.terms.proposals import Residual, evidence_of
from lbp_cvx.tuning.evidence.candidates import Candidates, Part
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design
from lbp_solvers.designs.blocks import Block
from lbp_solvers.designs.joined import joined
from lbp_solvers.designs.stacked import stacked
from lbp_solvers.linear import cholesky, inverse_root
from lbp_solvers.methods.evidence import reweigh
from lbp_solvers.methods.newton import minimise
from lbp_solvers.methods.solution import Solution
from lbp_solvers.penalties import DOWN, RIDGE, UP, Penalty

_MOST_ROUNDS = 30
_MOST_TRIES = 3  # of a part that keeps entering and leaving
_LENIENT, _STAYING = 0.5, 0.9  # shares of its hurdle that a part needs to compete, and to stay once it is in
_JOINT_WARINESS = 0.5  # in full it loses real interactions that act where the noise is large
_LEAST_LEFT = 0.1  # of one less a row's leverage
_CROWDED = 0.1  # degrees of freedom for each row, beyond which the noise is checked against left-out rows
_LEAST_OF_LEFT_OUT = 0.5  # what the noise would be of their error, with half a degree of freedom for each row
_ROUNDED_LEFT = 1e-3
_AS_GOOD = 10.0  # of AIC: the customary end of the models that have any support
_SETTLED = 0.05  # change of the log dispersion
_LEAST_DISPERSION = 1e-9  # of the null model's: a response without noise is fitted to about five digits
_WORTH_A_REFIT, _MOST_REFITTED = 2.0, 2  # the rough evidence of a refused part, and how many such are refitted
_LOOSE = 100.0  # theta over the dispersion, in such a refit: it only keeps a separating coefficient finite
_MODE_TOLERANCE = 1e-2  # on unpenalised columns, which the solver judges 10,000 times more strictly


@dataclass
class Member:
    """A part in the model. It has a theta, and a column of ``coef``, for each predictor; infinity is no penalty."""

    part: Part
    thetas: Array
    coef: Array
    df: float = 0.0


class EvidenceFit:
    """The members, and the posterior mode at their thetas. Terms that are ``shut`` are neither fitted nor tested."""

    def __init__(
        self,
        candidates: Candidates,
        response: Response,
        *,
        finds_shape: bool = False,
        allowed: Collection[str] | None = None,
        shut: Collection[str] = (),
    ) -> None:
        self.shut = shut
        self.candidates, self.response, self.count = candidates, response, response.n_predictors
        self._finds_shape, self._allowed = finds_shape, allowed
        self._together = response.family.selects_together
        self.members = [self.member(part, np.inf) for part in candidates.free]
        self.dispersion, self._least = 1.0, 0.0
        self._entries: Counter[Hashable] = Counter()
        self._refused: dict[Hashable, float] = {}
        self._promising: list[Part] = []
        self._confirmed: dict[Hashable, float] = {}  # the least theta of each
        self.refit()
        self._least = _LEAST_DISPERSION * self.dispersion

    def member(self, part: Part, theta: float) -> Member:
        return Member(part, np.full(self.count, theta), np.zeros((part.piece.width, self.count)))

    def design(self, members: Sequence[Member]) -> Design:
        return stacked(joined([member.part.block for member in members], self.candidates.row_sample), self.count)

    def precision(self, members: Sequence[Member]) -> Array:
        """Of each coefficient's prior; infinite for one that is out."""
        with np.errstate(divide="ignore"):
            return _flat(np.tile(1 / member.thetas, (len(member.coef), 1)) for member in members)

    def coef(self, members: Sequence[Member]) -> Array:
        return _flat(member.coef for member in members)

    @property
    def df(self) -> float:
        return sum(member.df if member.thetas.max() < np.inf else member.coef.size for member in self.members)

    def preferring(self, terms: Collection[str], bar: Any) -> "EvidenceFit":
        """A fit with only these terms, if that is about as good. Among near copies, either may stand for the other."""
        layout, penalised = self.candidates.layout, self.members[len(self.candidates.free) :]
        if all(layout.name(member.part.variables) in terms for member in penalised):
            return self
        other = EvidenceFit(self.candidates, self.response, allowed=terms, shut=self.shut)
        other.run(bar)
        excess = 2 * (self.response.at(other.f).value - self.point.value) / self.dispersion + 2 * (other.df - self.df)
        return other if excess < _AS_GOOD else self

    def without(self, terms: Collection[str], bar: Any) -> "EvidenceFit":
        """The fit that is left when those of these terms that it has are shut out."""
        shut = {member.part.piece.term for member in self.members[len(self.candidates.free) :]} & set(terms)
        if not shut:
            return self
        other = EvidenceFit(self.candidates, self.response, shut={*shut, *self.shut})
        other.run(bar)
        return other

    def run(self, bar: Any) -> None:
        """Take in parts, the simple ones first, until no proposal passes its hurdle."""
        stage = 0
        for _ in range(_MOST_ROUNDS):
            before = self._noise(), {member.part.key for member in self.members}
            self._weigh(self._proposals(stage))
            if self._finds_shape:
                family = self.response.family.with_shape(self.response, self.f, self.df)
                self.response = replace(self.response, family=family)
                self._estimate_noise()
            self.refit()
            bar.update()
            new = {member.part.key for member in self.members} - before[1]
            self._entries.update(new)
            settled = not new and abs(np.log(self._noise() / before[0])) < _SETTLED
            if settled and stage == self.candidates.last_stage and not self._confirm():
                break
            stage = min(stage + (settled or stage == 0 or len(new) < 2), self.candidates.last_stage)

    def _confirm(self) -> bool:
        """Whether a main effect that was refused passes its hurdle by the likelihood ratio, and so is in for good.

        The quadratic model understates a strong effect where a class is small or the rows are few.
        """
        parts = [member.part for member in self.members]
        terms = {part.variables for part in parts}
        out = [p for p in self._promising if len(p.variables) == 1 and p.variables not in terms and p.name != "step"]
        for part in [p for p in out if p.gain > _WORTH_A_REFIT and p.key not in self._confirmed][:_MOST_REFITTED]:
            hurdle = self.candidates.hurdles([(own, 0) for own in (part, *parts) if own.variables])
            evidence, theta = self._evidence_by_refit(part)
            if evidence > hurdle(0, np.ones(1 + sum(bool(p.variables) for p in parts), bool)):
                self._confirmed[part.key] = theta
                self.members.append(self.member(part, theta))
                self.refit()
                return True
        return False

    def _evidence_by_refit(self, part: Part) -> tuple[float, float]:
        """What a part adds, and its theta, with the likelihood ratio of a refit in place of its score statistic."""
        response, dispersion = self.response, self.dispersion
        members = [*self.members, self.member(part, _LOOSE * dispersion)]
        before, after = (self.mode(own, dispersion) for own in (self.members, members))
        ratio = 2 * (before.objective - after.objective) / dispersion
        if response.family.estimates_scale:  # the noise shrinks as the part enters
            left = max(response.n_observations - self.df, 1.0)
            ratio = -left * np.log(max(1 - ratio / left, _LEAST_DISPERSION))
        coef = self.coef(members)
        expansion = Expansion(
            response, self.point, self.design(members).columns(np.arange(coef.size)), coef, dispersion, self.df
        )
        df = part.piece.width * response.freedom * (self.count // response.width)
        ratio /= expansion.design_effects[-members[-1].coef.size :].mean()
        own = after.coef[after.index >= coef.size - members[-1].coef.size]
        return float(evidence_of(ratio / df, df)), float(own @ own / df * (1 - df / max(ratio, df)))

    def _noise(self) -> float:
        return float(self.dispersion / getattr(self.response.family, "shape", 1.0))

    def mode(self, members: Sequence[Member], dispersion: float) -> Solution:
        """The posterior mode of a model with just these members."""
        precision = self.precision(members)
        out, penalty = precision == np.inf, Penalty.none(precision.size)
        penalty.table[RIDGE, ~out] = dispersion * precision[~out]
        penalty.table[UP, out] = penalty.table[DOWN, out] = np.inf
        start = np.flatnonzero(~out), self.coef(members)[~out]
        return minimise(self.design(members), self.response.loss, penalty, start, tol=_MODE_TOLERANCE)

    def refit(self) -> None:
        """Go to the posterior mode, and estimate the noise there."""
        solution, size = self.mode(self.members, self.dispersion), self.coef(self.members).size
        _share_out(self.members, np.bincount(solution.index, solution.coef, size) + 0.0)
        self.f = solution.predictor + self.response.offset
        self.point = self.response.family.information(self.response, self.f)
        self.mode_dispersion = self.dispersion
        self._estimate_noise()

    def _estimate_noise(self) -> None:
        self.dispersion = max(
            self.response.family.working_dispersion(self.response, self.f, self.df), self._least, 1e-200
        )
        if self.response.family.estimates_scale and self.count == 1 and self._is_crowded():
            self.dispersion = max(self.dispersion, _LEAST_OF_LEFT_OUT * self._left_out_noise())

    @cached_property
    def _copies(self) -> Array:
        """Numbers the distinct rows of X and y."""
        rows = np.column_stack([row_identities(self.candidates.values, self.candidates.layout.axes), self.response.y])
        return np.asarray(np.unique(rows, axis=0, return_inverse=True)[1].ravel())

    def _is_crowded(self) -> bool:
        """Whether the curves have so much freedom that they might pass through every distinct row."""
        profiles = self.candidates.profiles
        df = sum(m.df for m in self.members if any(profiles[j].bends for j in m.part.variables))
        fewest = max((profile.points.size for profile in profiles if profile.bends), default=1)  # and quick to count
        return df > _CROWDED * fewest and df > _CROWDED * (self._copies.max() + 1)

    def _left_out_noise(self) -> float:
        """The squared error on a row that is left out with its copies, which would pass for a lack of noise."""
        precision, point = self.precision(self.members), self.point
        block = self.design(self.members).columns(np.arange(precision.size))
        root = inverse_root(point.curvature(block) + np.diag(self.mode_dispersion * precision))
        leverages = np.bincount(self._copies, block.leverages(root) * point.diagonal)[self._copies]
        left = np.maximum(1 - leverages, _ROUNDED_LEFT)
        return float(np.sum((point.gradient / left) ** 2 / self.response.repeats) / point.diagonal.sum())

    def residuals(self) -> list[Residual]:
        row_sample, residuals = self.candidates.row_sample, []
        for k in range(self.count):
            own = [member for member in self.members if member.thetas[k]]
            columns = np.vstack([self.candidates.ones, *(self.candidates.steered(member.part) for member in own)])
            precision = np.append(0.0, self.precision(own)[k :: self.count])
            score, information = (
                v[k :: self.count] / self.dispersion for v in (-self.point.gradient, self.point.diagonal)
            )
            residuals.append(Residual.of(score, information, columns, precision, row_sample))
        return residuals

    def _proposals(self, stage: int) -> list[Member]:
        present = {member.part.key for member in self.members} | self.candidates.fixed
        parts = [member.part for member in self.members]
        proposed = self.candidates.propose(self.residuals(), self._together, parts, present, self._refused, stage)
        proposed = [part for part in proposed if part.piece.term not in self.shut]
        self._promising = [part for part in proposed if self._allowed is None or part.piece.term in self._allowed]
        return [self.member(part, 0.0) for part in self._promising if self._entries[part.key] < _MOST_TRIES]

    def _wariness(self, part: Part) -> float:
        """The power of its inflation by which a part's evidence is discounted."""
        if self.response.groups is not None or part.name == "step":
            return 1.0
        return _JOINT_WARINESS * (len(part.variables) > 1)

    def _inflation(
        self, block: Block, coef: Array, powers: Array, directions: Array, mean: Array, covariance: Array
    ) -> Array:
        """Outliers, and noise that varies, would otherwise pass for steps and interactions; groups, for anything.

        Each row's residual is the one that it would have if it were left out. A part can absorb whole groups, so with
        groups the residuals are those of the fit without the part.
        """
        response, count, ratios = self.response, self.count, np.ones(powers.size)
        if not (wary := (powers > 0) & directions.any(axis=0)).any():
            return ratios
        rows, shares, sampled = block.sample() if response.groups is None else (slice(None), 1.0, block)
        own = rows if isinstance(rows, slice) else rows[::count] // count
        expected = self.point.diagonal[rows]

        def pushed(columns: Array) -> Array:
            """The curvature times these. Thinned rows have only its diagonal."""
            return self.point.apply(columns) if count > 1 and isinstance(rows, slice) else expected[:, None] * columns

        gradient = self.point.gradient[rows] + pushed(sampled.times(mean - coef)[:, None])[:, 0]
        along = np.column_stack(list(map(sampled.times, directions.T[wary])))
        along = response.centred(self.point, along) if isinstance(rows, slice) else along
        if response.groups is None:
            leverages = (
                sampled.leverages(response.identified(np.tril(cholesky(covariance)))) * expected / self.dispersion
            )
            left = np.maximum(1 - leverages / np.repeat(response.repeats[own], count), _LEAST_LEFT)
            residuals = (gradient / left)[:, None]
        else:
            residuals = gradient[:, None] - pushed(along)
        along *= np.sqrt(np.reshape(shares, (-1, 1)))
        parts = (along * residuals).reshape(-1, count, wary.sum()).sum(axis=1)
        ratios[wary] = (response.independent(parts, own) ** 2).sum(axis=0) / (
            np.sum(along * pushed(along), axis=0) + 1e-300
        )
        ratios[wary] /= self.dispersion
        return np.asarray(ratios**powers)

    def _weigh(self, proposed: list[Member]) -> None:
        """New thetas for the members and the proposals, on a quadratic model of the loss."""
        members = self.members + proposed
        coef = self.coef(members)
        block = self.design(members).columns(np.arange(coef.size))
        gram = self.point.curvature(block, exact=False) / self.dispersion
        pull = gram @ coef - block.correlate(self.point.gradient) / self.dispersion
        owners, groups, start = [], [], 0
        for member in members:
            own = np.arange(start, start := start + member.coef.size)
            if member.thetas.max() < np.inf:
                for which in [slice(None)] if self._together else [slice(k, k + 1) for k in range(self.count)]:
                    owners.append((member, which))
                    groups.append(own.reshape(member.coef.shape)[:, which].ravel())
        old = np.array([member.thetas[which][0] for member, which in owners])
        hurdles = self.candidates.hurdles([(member.part, which.start) for member, which in owners])

        def hurdle(group: int, thetas: Array, sweep: int) -> float:
            if owners[group][0].part.key in self._confirmed:
                return 0.0
            return hurdles(group, thetas > 0) * (_STAYING if old[group] else 1.0 if sweep else _LENIENT)

        wary = np.array([self._wariness(member.part) for member, _ in owners])
        weighing = reweigh(gram, pull, groups, old, hurdle, partial(self._inflation, block, coef, wary))
        for member in members:
            member.df = 0.0
        for (member, which), own, theta in zip(owners, groups, weighing.thetas, strict=True):
            member.thetas[which] = max(theta, self._confirmed.get(member.part.key, 0.0))
            member.df += float(weighing.df[own].sum()) if theta else own.size * (member.part.key in self._confirmed)
        self._refused |= {member.part.key: member.part.gain for member in proposed if not member.thetas.any()}
        # Where the quadratic model overshoots, as it can under a log link, the old coefficients start better.
        _share_out(members, coef)
        starts = self.coef(members), weighing.mean
        _share_out(members, min(starts, key=lambda start: self.response.loss.at(block.times(start)).value))
        self._promising[:0] = [member.part for member in self.members if not member.thetas.any()]
        self.members = [member for member in members if member.thetas.any()]


def _flat(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])


def _share_out(members: Sequence[Member], coef: Array) -> None:
    start = 0
    for member in members:
        own = coef[start : (start := start + member.coef.size)]
        member.coef = own.reshape(member.coef.shape) * (member.thetas > 0)
