"""What a Cox fit says beyond its linear predictor: the baseline, concordance, and whether hazards are proportional."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lbp_cvx.families import FollowUp, SurvivalResponse
from lbp_cvx.families.base import Response
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.terms.pieces import Dictionary, plain_factor
from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.losses.cox import CoxLoss, CoxPoint

ALL_TERMS = "(all terms)"

_BATCH = 16  # columns that share a pass over the rows, whose cost grows with the square of their number
_MOST_LEVELS = 100  # a test of more has little power, and can cost more than the fit
_NO_SPREAD = 1e-9  # of a term's information: its events all come at one time, so no trend can be seen


def cox_loss(response: Response) -> CoxLoss:
    """The partial likelihood of a predictor that has the offset in it."""
    return cast(CoxLoss, replace(response, offset=0 * response.offset).loss)


def baseline(response: Response, f: Array) -> pd.DataFrame:
    """Breslow's estimate, with Efron's terms for ties. Each stratum begins with a row for time zero."""
    levels = cast(SurvivalResponse, response).follow_up.levels
    point = cox_loss(response).at(f)
    spans = point.loss.risk_sets.spans
    starts = np.zeros(max(len(levels), 1))
    strata = np.append(np.arange(starts.size), spans.strata)
    with np.errstate(divide="ignore", over="ignore"):
        logs = np.log(pd.Series(np.append(starts, point.hazards())).groupby(strata).cumsum()) - point.top
        columns = {"cumulative_hazard": np.exp(logs), "survival": np.exp(-np.exp(logs)), "log_cumulative_hazard": logs}
    table = pd.DataFrame({"time": np.append(starts, spans.times), **columns})
    if levels:
        table.insert(0, "stratum", pd.Series(levels, dtype=object).to_numpy()[strata])
    return table.take(np.argsort(strata, kind="stable")).reset_index(drop=True)


class _Trends:
    """Grambsch and Therneau's (1994) scores for some columns times the rank of the event's time.

    ``points`` are those of `_weighted_by_time`. With ``sandwich``, the scores' covariance is estimated from each row's
    contribution to them, and otherwise it is the information.
    """

    def __init__(self, response: Response, points: Sequence[CoxPoint], columns: Array, *, sandwich: bool) -> None:
        block = DenseBlock(np.ascontiguousarray(columns))
        self._sandwich = sandwich
        self._plain, self._timed, self._timed_twice = (
            Curvature(response, p, block, np.zeros(len(columns))) for p in points
        )

    def of(self, tested: Array, given: Array) -> tuple[Array, Array]:
        """The scores of the ``tested`` columns' trends and their covariance, ``given`` some columns' constant effects.

        Both are zero for a column in which no trend can be seen.
        """
        plain = self._plain
        timed = self._timed
        cross = timed.gram[np.ix_(given, tested)]
        root = plain.root_on(given)
        regression = root @ (root.T @ cross)
        score = timed.rhs[tested] - plain.rhs[given] @ regression
        variance = self._timed_twice.gram[np.ix_(tested, tested)] - cross.T @ regression
        seen = variance.diagonal() > _NO_SPREAD * plain.gram.diagonal()[tested]
        if self._sandwich:
            parts = timed.scores[:, tested] - plain.scores[:, given] @ regression
            variance = parts.T @ parts
        return score * seen, variance * np.outer(seen, seen)


def _test(score: Array, variance: Array) -> tuple[float, float]:
    """The standardised score, if there is only one, and the p-value."""
    whitened = score @ inverse_root(variance)
    if not whitened.size:
        return np.nan, np.nan
    return float(whitened[0]) if score.size == 1 else np.nan, float(chdtrc(whitened.size, whitened @ whitened))


def proportionality(
    response: Response, f: Array, components: Mapping[str, Array], others: Iterable[tuple[str, Array]]
) -> pd.DataFrame:
    """Tests of each fitted component, of each of the ``others`` as if it alone joined the fit, and of them all.

    Each of the ``others`` is a name and some columns, transposed. They get the sandwich, because the information
    understates the variance for a level with few events, which would raise false alarms.
    """
    points = _weighted_by_time(cox_loss(response), f)
    n_fitted = len(components)
    in_fit = np.arange(n_fitted)
    fitted = np.reshape(list(components.values()), (n_fitted, f.size))
    rows = []
    p_of_fitted = np.nan
    if components:
        sandwich = response.groups is not None or response.sampled
        score, variance = _Trends(response, points, fitted, sandwich=sandwich).of(in_fit, in_fit)
        rows = [(term, *_test(score[[k]], variance[[k]][:, [k]])) for k, term in enumerate(components)]
        p_of_fitted = _test(score, variance)[1]

    remaining = iter(others)
    while batch := dict(islice(remaining, _BATCH)):
        trends = _Trends(response, points, np.vstack([fitted, *batch.values()]), sandwich=True)
        edges = np.cumsum([n_fitted, *map(len, batch.values())])
        for name, (start, stop) in zip(batch, pairwise(edges), strict=True):
            tested = np.arange(start, stop)
            rows.append((name, *_test(*trends.of(tested, np.append(in_fit, tested)))))

    table = pd.DataFrame(rows, columns=["term", "trend", "p_value"])
    if rows:
        p_of_others = _bonferroni(table["p_value"].to_numpy(float)[n_fitted:])
        table.loc[len(table)] = ALL_TERMS, np.nan, _bonferroni(np.array([p_of_fitted, p_of_others]))
        table["term"] = [*_distinct_labels(table["term"][:-1]), ALL_TERMS]
    return table.set_index("term").astype(float)


def _bonferroni(p_values: Array) -> float:
    known = p_values[~np.isnan(p_values)]
    return min(float(known.size * known.min()), 1.0) if known.size else np.nan


def _distinct_labels(names: Iterable[str]) -> list[str]:
    """The names, with quotes around any that repeats an earlier one or `ALL_TERMS`."""
    taken = {ALL_TERMS: None}
    for name in names:
        label = name
        while label in taken:
            label = repr(label)
        taken[label] = None
    return list(taken)[1:]


def _weighted_by_time(loss: CoxLoss, f: Array) -> list[CoxPoint]:
    """The loss around ``f``, with each event weighted by the rank of its time to the power 0, 1 and 2."""
    sets = loss.risk_sets
    ranks = _time_ranks(loss)
    of_rows = np.append(ranks, 0.0)[sets.spans.stop]
    return [
        replace(loss, risk_sets=sets.reweighted(ranks**power), events=loss.events * of_rows**power).at(f)
        for power in range(3)
    ]


def untested_columns(fitted: Dictionary, values: Array) -> Iterator[tuple[str, Array]]:
    """The `plain_factor` of each variable that has no main effect, centred and transposed."""
    mains = {j for piece in fitted.pieces if len(piece.factors) == 1 for j in piece.variables}
    for j, (axis, x) in enumerate(zip(fitted.axes, values.T, strict=True)):
        if j not in mains and axis.kind != "constant" and len(axis.column.levels or ()) <= _MOST_LEVELS:
            columns = fitted.factor_matrix(plain_factor(j, axis), x).T.copy()
            known = ~np.isnan(x)
            yield axis.column.name, columns - np.outer(columns.sum(axis=1) / known.sum(), known)


def _time_ranks(loss: CoxLoss) -> Array:
    """For each event time, the share of all events that come before it, counting half of its own."""
    steps = loss.risk_sets.steps
    which = np.unique(loss.risk_sets.spans.times, return_inverse=True)[1]
    shares = np.bincount(which[steps.time], steps.events) / steps.events.sum()
    return np.asarray((np.cumsum(shares) - shares / 2)[which])


def concordance(follow_up: FollowUp, f: Array, weights: Array) -> float:
    """Harrell's index: the weighted share of comparable pairs in which the row with the event has the higher ``f``.

    A pair is a row with an event, and a row of its stratum that is then at risk and survives.
    """
    start, stop, fails, *_ = follow_up.spans(weights)
    ranks = np.unique(f, return_inverse=True)[1]
    rows = np.flatnonzero(start < stop)
    # A row joins at the start of its span and leaves at the stop. An event is counted after all moves at its time.
    times = np.concatenate([start[rows], stop[rows], stop[fails]])
    order = np.argsort(times, kind="stable")
    who = np.concatenate([rows, rows, np.flatnonzero(fails)])
    moves = np.repeat([1.0, -1.0, 0.0], [rows.size, rows.size, fails.sum()])
    agreeing, pairs = _count_pairs(ranks[who[order]], moves[order], weights[who[order]], ranks.max() + 1)
    if not (rows.size and pairs > 0):
        raise ValueError("Concordance needs an event while another row is still at risk, and these rows have none.")
    return float(agreeing / pairs)


@compiled()
def _count_pairs(ranks: Array, moves: Array, weights: Array, n_ranks: int) -> tuple[float, float]:
    """The weight of the concordant pairs, and of all. A move is 1 to join the risk set, -1 to leave, 0 for an event.

    A Fenwick tree holds the weight at risk below each rank. Equal ranks count half.
    """
    tree = np.zeros(n_ranks + 1)
    at_rank = np.zeros(n_ranks)
    at_risk = agreeing = pairs = 0.0
    for k in range(ranks.size):
        rank = ranks[k]
        change = moves[k] * weights[k]
        if change:
            at_risk += change
            at_rank[rank] += change
            node = rank + 1
            while node <= n_ranks:
                tree[node] += change
                node += node & -node
        else:
            below = at_rank[rank] / 2
            node = rank
            while node:
                below += tree[node]
                node -= node & -node
            agreeing += weights[k] * below
            pairs += weights[k] * at_risk
    return agreeing, pairs
