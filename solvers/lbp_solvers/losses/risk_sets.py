"""Who is at risk at each event time, held so that a sum over every risk set costs about one pass over the rows.

A row is at risk over a range of the event times. Ranges are covered by the nodes of a forest whose leaves are the
times, and a risk set is all that sits on the path from its leaf to a root. If all rows enter at the start of their
stratum the forest is a chain, and the sums are running sums. With delayed entry it is a segment tree: taking rows
out of a running sum would lose digits, and is not convex.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.blocks import Block

_MOST_REPEATS = 200  # steps for the repeats of few rows; merged beyond that, they err by under one part in 100,000


class Spans(NamedTuple):
    """Row ``i`` is at risk and survives from time number ``start[i]`` until before ``stop[i]``.

    If it ``fails``, that is at time number ``stop[i]``. The times are numbered through all strata.
    """

    start: Array
    stop: Array
    fails: Array
    times: Array
    strata: Array

    @classmethod
    def of(cls, time: Array, event: Array, entry: Array | None, strata: Array | None, used: Array) -> "Spans":
        """A row is at risk after its ``entry``, up to and at its ``time``. Rows that are not ``used`` never are."""
        points, ranks = np.unique(time, return_inverse=True)
        first = np.zeros(time.size, dtype=np.int64) if strata is None else strata * points.size
        keys = first + ranks
        fails = event & used
        occurs = np.unique(keys[fails])
        stop = occurs.searchsorted(keys + ~fails)
        start = occurs.searchsorted(first if entry is None else first + points.searchsorted(entry, side="right"))
        return cls(np.where(used, start, stop), stop, fails, points[occurs % points.size], occurs // points.size)


class Steps(NamedTuple):
    """The loss has ``events * log(survivors + left * failures)`` at ``time``: Efron's term for one of a tie."""

    time: Array
    left: Array
    events: Array

    @classmethod
    def efron(cls, spans: Spans, weights: Array) -> "Steps":
        """Efron's steps for each time's tie of events.

        Whole weights count as repeated rows. With other weights, a tie's total is shared evenly among its rows.
        """
        at = spans.stop[spans.fails]
        failing_weights = weights[spans.fails]
        rows = np.bincount(at)
        total = np.bincount(at, failing_weights)
        repeats = total if (weights == weights.round()).all() else rows
        n_steps = np.minimum(repeats, np.maximum(rows, _MOST_REPEATS)).astype(np.int64)
        time = np.repeat(np.arange(rows.size), n_steps)
        number = np.arange(time.size) - (np.cumsum(n_steps) - n_steps)[time]
        return cls(time, 1 - (number + 0.5) / n_steps[time] + 0.5 / repeats[time], (total / n_steps)[time])


@dataclass(frozen=True)
class RiskSets:
    """Row ``rows[e]`` sits on ``nodes[e]``, in the order of the rows. A node's ``parent`` comes after it, or is -1.

    Node ``k`` is the leaf of time ``k``, and node ``parent.size + k`` holds the rows that fail then.
    """

    spans: Spans
    steps: Steps
    rows: Array
    nodes: Array
    parent: Array

    @classmethod
    def of(cls, spans: Spans, steps: Steps) -> "RiskSets":
        rows = np.flatnonzero(spans.start < spans.stop)
        n_times = spans.times.size
        start = spans.start[rows]
        stop = spans.stop[rows]
        rows, nodes, parent = _chain(rows, start, stop, n_times) or _tree(rows, start, stop, n_times)
        failures = np.flatnonzero(spans.fails)
        rows = np.append(rows, failures)
        nodes = np.append(nodes, parent.size + spans.stop[failures])
        order = np.argsort(rows, kind="stable")
        return cls(spans, steps, rows[order].astype(np.int32), nodes[order].astype(np.int32), parent.astype(np.int32))

    @property
    def n_nodes(self) -> int:
        return self.parent.size + self.spans.times.size

    @cached_property
    def idle(self) -> Array:
        """The rows that are in no risk set."""
        return np.flatnonzero((self.spans.start >= self.spans.stop) & ~self.spans.fails)

    def sums(self, values: Array) -> Array:
        """Each step's sum of the values over its risk set."""
        totals = np.zeros((1, self.n_nodes))
        _deposit(self.rows, self.nodes, values[None], None, totals)
        return np.asarray(_collect(totals, self.parent, self.steps.time, self.steps.left)[0])

    def log_sums(self, logs: Array) -> Array:
        """The logarithm of `sums`, for values whose ``logs`` lie too far apart for one scale."""
        totals = np.full(self.n_nodes, -np.inf)
        time, left, _ = self.steps
        np.logaddexp.at(totals, self.nodes, logs[self.rows])
        _add_ancestors_to_logs(totals, self.parent)
        return np.asarray(np.logaddexp(totals[time], np.log(left) + totals[self.parent.size + time]))

    def totals(self, values: Array) -> Array:
        """Each node's sum of the values on it and on its ancestors."""
        totals = np.zeros((1, self.n_nodes))
        _deposit(self.rows, self.nodes, values[None], None, totals)
        _collect(totals, self.parent, self.steps.time, self.steps.left)
        return np.asarray(totals[0])

    def block_sums(self, block: Block, risk: Array) -> Array:
        """`sums` of ``risk`` times each column, one a row of the result."""
        totals = np.zeros((block.norms.size, self.n_nodes))
        top = 0
        for _, piece in block.chunks():
            span = slice(*self.rows.searchsorted(np.array([top, top + piece.shape[1]], np.int32)))
            bottom = top + piece.shape[1]
            _deposit(self.rows[span] - top, self.nodes[span], np.ascontiguousarray(piece), risk[top:bottom], totals)
            top = bottom
        return np.asarray(_collect(totals, self.parent, self.steps.time, self.steps.left))

    def spread(self, values: Array) -> Array:
        """The transpose of `sums`, for each row of a matrix with a column for each step."""
        out = np.zeros((len(values), self.spans.start.size))
        _spread(np.ascontiguousarray(values), *self.steps[:2], self.parent, self.n_nodes, self.rows, self.nodes, out)
        return out

    def thinned(self, rows: Array, n_times: int) -> "RiskSets":
        """The risk sets among some rows at fewer times, each of which stands for the events around it."""
        counts = np.cumsum(np.bincount(self.steps.time, self.steps.events))
        marks = counts.searchsorted((np.arange(n_times) + 0.5) * counts[-1] / n_times)
        kept, repeats = np.unique(marks, return_counts=True)
        start, stop, fails, times, strata = self.spans
        start = kept.searchsorted(start[rows])
        stop = kept.searchsorted((stop + fails)[rows])
        spans = Spans(start, stop, np.zeros(rows.size, dtype=bool), times[kept], strata[kept])
        return RiskSets.of(spans, Steps(np.arange(kept.size), np.ones(kept.size), repeats * counts[-1] / n_times))

    def reweighted(self, factors: Array) -> "RiskSets":
        """With the terms of each time multiplied by its factor."""
        return replace(self, steps=self.steps._replace(events=self.steps.events * factors[self.steps.time]))

    def draw(self, rng: np.random.Generator, risk: Array) -> Array:
        """For each step, a row of its risk set, drawn with a chance in proportion to its risk."""
        size = self.parent.size
        time = self.steps.time
        totals = self.totals(risk)
        level = self.sums(risk) * (1 - rng.random(time.size))
        node_risk = np.bincount(self.nodes, risk[self.rows])
        # Totals fall toward the root, and the draw lands on the last node whose total reaches the level.
        jumps = [np.where(self.parent < 0, np.arange(size), self.parent)]
        node = time
        while 2 ** len(jumps) < size:
            jumps.append(jumps[-1][jumps[-1]])
        for jump in reversed(jumps):
            node = np.where(totals[jump[node]] >= level, jump[node], node)
        node = np.where(level > totals[time], size + time, node)
        order = np.argsort(self.nodes, kind="stable")
        rows = self.rows[order]
        nodes = self.nodes[order]
        reached = np.cumsum(risk[rows] / node_risk[nodes])
        first = nodes.searchsorted(node)
        place = reached.searchsorted(np.append(0.0, reached)[first] + rng.random(time.size))
        return np.asarray(rows[place.clip(first, nodes.searchsorted(node, side="right") - 1)])


def _chain(rows: Array, start: Array, stop: Array, n_times: int) -> tuple[Array, Array, Array] | None:
    """The rows, their nodes and the nodes' parents as a chain, or None if a row is at risk across an entry.

    Each time's parent is the next time, unless rows enter then.
    """
    is_entry = np.bincount(start, minlength=n_times + 1) > 0
    entries = np.cumsum(is_entry)
    if (entries[start] != entries[stop - 1]).any():
        return None
    is_entry[n_times] = True
    return rows, stop - 1, np.where(is_entry[1:], -1, np.arange(1, n_times + 1))


def _tree(rows: Array, start: Array, stop: Array, n_times: int) -> tuple[Array, Array, Array]:
    """The rows, their nodes and the nodes' parents as a segment tree.

    Each level pairs the nodes of the one below, and a range takes at most two nodes of a level.
    """
    members = []
    nodes = []
    parents = []
    base = 0
    width = n_times
    while rows.size:
        left = start % 2 == 1
        right = stop % 2 == 1
        members += [rows[left], rows[right]]
        nodes += [base + start[left], base + stop[right] - 1]
        start = (start + 1) // 2
        stop = stop // 2
        going = start < stop
        rows = rows[going]
        start = start[going]
        stop = stop[going]
        parents.append(base + width + np.arange(width) // 2 if rows.size else np.full(width, -1))
        base = base + width
        width = (width + 1) // 2
    return np.concatenate(members), np.concatenate(nodes), np.concatenate(parents)


@compiled(nogil=True)
def _deposit(rows: Array, nodes: Array, columns: Array, risk: Array | None, totals: Array) -> None:
    """Add each row's value in each column, times its risk if given, to the totals of the row's nodes."""
    for c in range(len(columns)):
        column = columns[c]
        total = totals[c]
        for e in range(rows.size):
            i = np.uint32(rows[e])
            total[np.uint32(nodes[e])] += column[i] if risk is None else column[i] * risk[i]


@compiled(nogil=True)
def _collect(totals: Array, parent: Array, time: Array, left: Array) -> Array:
    """Add each node's ancestors to it, in place, and give each step's sum."""
    out = np.empty((len(totals), time.size))
    for c in range(len(totals)):
        total = totals[c]
        sums = out[c]
        for node in range(parent.size - 1, -1, -1):
            if parent[node] >= 0:
                total[np.uint32(node)] += total[np.uint32(parent[node])]
        for s in range(time.size):
            sums[s] = total[np.uint32(time[s])] + left[s] * total[np.uint32(parent.size + time[s])]
    return out


@compiled(nogil=True)
def _add_ancestors_to_logs(logs: Array, parent: Array) -> None:
    for node in range(parent.size - 1, -1, -1):
        if parent[node] >= 0:
            logs[node] = np.logaddexp(logs[node], logs[parent[node]])


@compiled(nogil=True)
def _spread(
    values: Array, time: Array, left: Array, parent: Array, n_nodes: int, rows: Array, nodes: Array, out: Array
) -> None:
    for c in range(len(values)):
        total = np.zeros(n_nodes)
        step_values = values[c]
        column = out[c]
        for s in range(time.size):
            total[np.uint32(time[s])] += step_values[s]
            total[np.uint32(parent.size + time[s])] += left[s] * step_values[s]
        for node in range(parent.size):
            if parent[node] >= 0:
                total[np.uint32(parent[node])] += total[np.uint32(node)]
        for e in range(rows.size):
            column[np.uint32(rows[e])] += total[np.uint32(nodes[e])]
