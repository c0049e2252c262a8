"""How far a curve may be off because it jumps at a place that the data do not pin down.

A normal band takes a step's place as known, and a smooth fit rounds a faint jump off. So each stretch of the fitted
curve is set against a jump from the height at one of its ends to that at the other.
"""

from collections.abc import Sequence

import numpy as np

from lbp_cvx.terms.layout import Layout
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_solvers.arrays import Array

_PLAUSIBLE = 4.4  # of the log likelihood, below the best jump's: a change point's 97.5% set (Siegmund 1988)
_FAINT = 2.5  # the same where the evidence found no step: more would double the band of every line
_N_PLACES, _BESIDE_A_STEP = 80, 20  # spread over the values, and values on either side of a step


def leeways(fit: BlockFit, layout: Layout) -> dict[str, Array]:
    """For each fitted curve, rows of a value and how far the curve may lie below and above there, in each predictor."""
    tables = {}
    for j, main in layout.binned.items():
        blocks = [block for block in fit.blocks if block.term == (j,)]
        steps = [block.pieces[0].factors[0].anchors[0] for block in blocks if block.name == "step"]
        may_jump = bool(blocks) and main.axis.kind == "continuous" and j not in layout.sample.forms
        if may_jump and main.axis.period is None and (steps or not fit.row_sample.thins):
            tables[main.name] = _leeway(fit, blocks, layout.sample.values[:, j], np.reshape(steps, (-1, 2)))
    return tables


def _leeway(fit: BlockFit, blocks: Sequence[TermBlock], x: Array, steps: Array) -> Array:
    values, first = np.unique(x, return_index=True)
    values, ends = values[~np.isnan(values)], values.searchsorted(steps)
    beside = ends[:, :1] + np.arange(-_BESIDE_A_STEP, _BESIDE_A_STEP + 2)
    places = np.unique(
        np.append(np.linspace(0, values.size - 1, _N_PLACES), beside).clip(0, values.size - 1).astype(int)
    )
    bins = np.where(np.isnan(x), places.size, values[places].searchsorted(x, side="right") - 1)
    columns = [values[places]]
    for k in range(fit.count):
        curve = sum((block.columns.times(block.coef[:, k].copy()) for block in blocks), np.zeros(x.size))
        slope, bend = (own[k :: fit.count] / fit.dispersion for own in (fit.point.gradient, fit.point.diagonal))
        powers = curve * (bend * curve / 2 - slope), slope - bend * curve, bend / 2
        heights = curve[first[places]]
        costs = np.vander(heights, 3, True) @ [np.bincount(bins, own, places.size + 1)[:-1] for own in powers]
        changes = (heights[:, None] - heights) * _may_take(costs, places.searchsorted(ends))
        columns += [changes.min(axis=0), changes.max(axis=0)]
    return np.column_stack(columns)


def _may_take(costs: Array, steps: Array) -> Array:
    """Whether each place's height, one a row, may reach to each other place. ``costs`` are those for each place alone.

    A height that reaches up to a place must meet one that reaches down to the next.
    """
    is_after = np.triu(np.ones(costs.shape, dtype=bool))
    up = np.where(is_after, np.cumsum(costs * is_after, axis=1), np.inf)
    down = np.where(is_after.T, np.cumsum((costs * is_after.T)[:, ::-1], axis=1)[:, ::-1], np.inf)
    jumps = np.minimum(up + np.append(down.min(axis=0)[1:], 0.0), down + np.append(0.0, up.min(axis=0)[:-1]))
    plausible = jumps <= min(jumps.min(), 0.0) + (_PLAUSIBLE if steps.size else _FAINT)
    plausible[steps, steps[:, ::-1]] = True
    further_up = np.logical_or.accumulate((plausible & is_after)[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.where(is_after, further_up, np.logical_or.accumulate(plausible & is_after.T, axis=1)))


def leeway_at(table: Array, x: Array) -> tuple[Array, Array]:
    """How far a curve may lie below and above at these values: as far as at the places on either side."""
    sides = table[:, 0].searchsorted(x, side="right") - 1, table[:, 0].searchsorted(x)
    left, right = np.clip(sides, 0, len(table) - 1)
    known = ~np.isnan(x)[:, None]
    below = np.minimum(table[left], table[right])[:, 1::2]
    above = np.maximum(table[left], table[right])[:, 2::2]
    return below * known, above * known
