"""Times to an event, by Cox's partial likelihood with Efron's terms for ties."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.families.base import Family, Residuals, Response
from lbp_cvx.families.follow_up import FollowUp, joined_follow_up
from lbp_cvx.plugin.internals import KnownLoss, LossRule
from lbp_solvers.arrays import Array
from lbp_solvers.losses.cox import CoxLoss
from lbp_solvers.losses.risk_sets import RiskSets

_WIDEST_OFFSET = 100.0  # a wider one is a hazard ratio or an exposure, not its logarithm


@dataclass(frozen=True, kw_only=True)
class SurvivalResponse(Response):
    """``y`` says which rows have the events that ``follow_up`` counts at each time. The loss is linear in it."""

    follow_up: FollowUp

    @property
    def risk_sets(self) -> RiskSets:
        return self.follow_up.risk_sets(self.weights)

    @property
    def absorb(self) -> Callable[[Array], Array] | None:
        if self.follow_up.strata is None and self.follow_up.entry is None:
            return None
        return partial(self.centred, self.at(0 * self.offset))

    @cached_property
    def table_weights(self) -> Array:
        return self.weights if self.groups is None else self.weights * self.follow_up.shares(self.groups)

    def grouped(self, groups: Array) -> Response:
        """Groups identify people. If each has one row and there are no repeats, the rows are independent anyway."""
        alone = groups.max() + 1 == groups.size and (self.repeats == 1).all()
        return self if alone else super().grouped(groups)

    def taken(self, rows: Array) -> Response:
        return replace(cast(SurvivalResponse, super().taken(rows)), follow_up=self.follow_up.taken(rows))


class Cox(Family):
    name = "cox"
    fixes_variance = True
    ratio = "hazard_ratio"
    separates = True
    home = "LBPSurvival, COSSOSurvival or LPSSurvival"
    has_intercept = merges_rows = False

    def read(self, y: Any, weights: Array, offset: Array | None) -> SurvivalResponse:
        follow_up = FollowUp.read(y, weights.size)
        follow_up.risk_sets(weights)
        offset = np.zeros(weights.size) if offset is None else offset
        if (width := np.ptp(offset[weights > 0])) > _WIDEST_OFFSET:
            raise ValueError(f"offset spans {width:g}, but it is added to the log of the hazard. Pass a logarithm.")
        return SurvivalResponse(self, follow_up.event.astype(float), weights, offset, follow_up=follow_up)

    def joined(self, y: Any, keys: Sequence[Array]) -> tuple[Any, Array]:
        return joined_follow_up(y, keys)

    def check_mean(self, mean: Array) -> None:
        raise ValueError("criterion='ckl' needs the true mean of y, which a Cox model does not have. Use 'cv'.")

    def declare(self, response: Response, y: cp.Parameter, f: cp.Expression) -> cp.Expression:
        return KnownLoss(f, y, _rule(cast(SurvivalResponse, response))) / response.total

    def loss(self, response: Response) -> CoxLoss:
        return CoxLoss(cast(SurvivalResponse, response).risk_sets, response.weights, response.y, response.offset)

    def least_loss(self, response: Response) -> float:
        """The loss when the rows that fail at each time have all of the risk."""
        time, left, count = cast(SurvivalResponse, response).risk_sets.steps
        return float(count @ np.log(left * np.bincount(time, count)[time]))

    def sample(self, rng: np.random.Generator, f: Array, weights: Array, residuals: Residuals) -> Array:
        """The risk sets stay as they are, and each event goes to a row of its set by that row's share of the risk."""
        response = cast(SurvivalResponse, residuals.response)
        sets = response.risk_sets
        risk = self.loss(response).at(f - response.offset).risk
        return np.asarray(np.bincount(sets.draw(rng, risk), sets.steps.events, f.size) / weights)


def _rule(response: SurvivalResponse) -> LossRule:
    parts = response.risk_sets, response.weights
    return LossRule(Cox.name, partial(CoxLoss, *parts), partial(_cones, *parts), (cp.exp, cp.abs), response, join=_join)


def _join(rules: list[LossRule]) -> LossRule:
    """A sum of partial likelihoods is a stratified one."""
    follow_up = FollowUp.as_strata([rule.response.follow_up for rule in rules])
    weights = np.concatenate([rule.response.weights for rule in rules])
    return _rule(SurvivalResponse(Cox(), follow_up.event.astype(float), weights, 0 * weights, follow_up=follow_up))


def _cones(sets: RiskSets, weights: Array, f: cp.Expression, events: cp.Expression) -> tuple[cp.Expression, list[Any]]:
    """The partial likelihood in exponential cones, of a size that is linear in the rows.

    Rows flow into the nodes of the risk sets, nodes into other nodes, and nodes into Efron's steps. A variable for each
    node and each step bounds the log of the weighted mean of ``e^f`` over what flows into it.
    """
    time, left, count = sets.steps
    n_rows = weights.size
    size = sets.parent.size
    mass = np.concatenate([weights, sets.totals(weights), sets.sums(weights)])
    children = np.flatnonzero(sets.parent >= 0)
    steps = n_rows + sets.n_nodes + np.arange(time.size)
    source = np.concatenate([sets.rows, n_rows + np.concatenate([sets.parent[children], time, size + time])])
    target = np.concatenate([n_rows + sets.nodes, n_rows + children, steps, steps])
    flow = mass[source] * np.append(np.ones(source.size - left.size), left)
    source = source[flow > 0]
    target = target[flow > 0]
    flow = flow[flow > 0]
    live, into = np.unique(target, return_inverse=True)
    place = np.append(np.arange(n_rows), np.zeros(mass.size - n_rows, dtype=np.int64))
    place[live] = n_rows + np.arange(live.size)
    logs = cp.Variable(live.size)
    edges = np.arange(flow.size)
    shares = cp.exp(cp.hstack([f, logs])[place[source]] - logs[into] + np.log(flow / mass[target]))
    value = count @ (logs[-time.size :] + np.log(mass[steps])) - cp.multiply(weights, events) @ f
    return value, [sparse.csr_array((np.ones(flow.size), (into, edges))) @ shares <= 1]
