"""What a Cox fit says beyond its linear predictor: the baseline, concordance, and whether hazards are proportional."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lbp_cvx.families import FollowUp, SurvivalResponse
from lbp_cvx.families.base import Response
from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.linear import inverse_root
from lbp_solvers.losses.cox import CoxLoss

ALL_TERMS = "(all terms)"

_NO_SPREAD = 1e-9  # of a term's information: its events all come at one time, so no trend can be seen


def _loss(response: Response) -> CoxLoss:
    return cast(CoxLoss, replace(response, offset=0 * response.offset).loss)


def baseline(response: Response, f: Array) -> pd.DataFrame:
    """Breslow's estimate, with Efron's terms for ties. Each stratum begins with a row for time zero."""
    levels, point = cast(SurvivalResponse, response).follow_up.levels, _loss(response).at(f)
    spans, starts = point.loss.risk_sets.spans, np.zeros(max(len(levels), 1))
    strata = np.append(np.arange(starts.size), spans.strata)
    with np.errstate(divide="ignore", over="ignore"):
        logs = np.log(pd.Series(np.append(starts, point.hazards())).groupby(strata).cumsum()) - point.top
        columns = {"cumulative_hazard": np.exp(logs), "survival": np.exp(-np.exp(logs)), "log_cumulative_hazard": logs}
    table = pd.DataFrame({"time": np.append(starts, spans.times), **columns})
    if levels:
        table.insert(0, "stratum", pd.Series(levels, dtype=object).to_numpy()[strata])
    return table.take(np.argsort(strata, kind="stable")).reset_index(drop=True)


def proportionality(response: Response, f: Array, components: Mapping[str, Array]) -> pd.DataFrame:
    """Grambsch and Therneau's (1994) score tests of each fitted component times the rank of the event's time."""
    if not components:
        return pd.DataFrame({"trend": [], "p_value": []}).rename_axis("term")
    loss, block = _loss(response), DenseBlock(np.array(list(components.values())))
    sets, ranks = loss.risk_sets, _time_ranks(loss)
    of_rows = np.append(ranks, 0.0)[sets.spans.stop]
    plain, once, twice = (
        replace(loss, risk_sets=sets.reweighted(ranks**power), events=loss.events * of_rows**power).at(f)
        for power in range(3)
    )
    information, cross = plain.curvature(block), once.curvature(block)
    root = inverse_root(information)
    regression = root @ (root.T @ cross)
    score = block.correlate(plain.gradient) @ regression - block.correlate(once.gradient)
    variance = twice.curvature(block) - cross @ regression
    seen = variance.diagonal() > _NO_SPREAD * information.diagonal()
    if response.groups is not None or response.sampled:
        parts = response.independent(once.influence(block) - plain.influence(block) @ regression)
        variance = parts.T @ parts
    trends = np.where(seen, score, np.nan) / np.sqrt(np.where(seen, variance.diagonal(), 1.0))
    whitened = score[seen] @ inverse_root(variance[seen][:, seen])
    overall = chdtrc(whitened.size, whitened @ whitened) if whitened.size else np.nan
    table = {"trend": np.append(trends, np.nan), "p_value": np.append(chdtrc(1, trends**2), overall)}
    return pd.DataFrame(table, pd.Index([*components, ALL_TERMS], name="term"))


def _time_ranks(loss: CoxLoss) -> Array:
    """For each event time, the share of all events that come before it, counting half of its own."""
    steps, which = loss.risk_sets.steps, np.unique(loss.risk_sets.spans.times, return_inverse=True)[1]
    shares = np.bincount(which[steps.time], steps.events) / steps.events.sum()
    return np.asarray((np.cumsum(shares) - shares / 2)[which])


def concordance(follow_up: FollowUp, f: Array, weights: Array) -> float:
    """Over the pairs of a row with an event and a row of its stratum that is then at risk and survives."""
    start, stop, fails, *_ = follow_up.spans(weights)
    ranks, rows = np.unique(f, return_inverse=True)[1], np.flatnonzero(start < stop)
    # A row joins at the start of its span and leaves at the stop. An event is counted after all moves at its time.
    times = np.concatenate([start[rows], stop[rows], stop[fails]])
    order, who = np.argsort(times, kind="stable"), np.concatenate([rows, rows, np.flatnonzero(fails)])
    moves = np.repeat([1.0, -1.0, 0.0], [rows.size, rows.size, fails.sum()])
    agreeing, pairs = _count_pairs(ranks[who[order]], moves[order], weights[who[order]], ranks.max() + 1)
    if not (rows.size and pairs > 0):
        raise ValueError("Concordance needs an event while another row is still at risk, and these rows have none.")
    return float(agreeing / pairs)


@compiled()
def _count_pairs(ranks: Array, moves: Array, weights: Array, n_ranks: int) -> tuple[float, float]:
    """A Fenwick tree holds the weight at risk below each rank. Equal ranks count half."""
    tree, level = np.zeros(n_ranks + 1), np.zeros(n_ranks)
    at_risk = agreeing = pairs = 0.0
    for k in range(ranks.size):
        rank, change = ranks[k], moves[k] * weights[k]
        if change:
            at_risk, level[rank], node = at_risk + change, level[rank] + change, rank + 1
            while node <= n_ranks:
                tree[node] += change
                node += node & -node
        else:
            below, node = level[rank] / 2, rank
            while node:
                below += tree[node]
                node -= node & -node
            agreeing, pairs = agreeing + weights[k] * below, pairs + weights[k] * at_risk
    return agreeing, pairs
