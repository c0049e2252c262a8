"""A grid of panels, some wider than others."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

PANEL_WIDTH, PANEL_HEIGHT = 2.8, 2.3  # inches, without the labels below
MOST_ACROSS = 4

_COMPARABLE = 2.5  # panels share a scale unless that would shrink one by more than this


def new_panels(widths: Sequence[int], n_copies: int = 1) -> Any:
    """Axes that are each this many panels wide. Each takes the first place where it fits; any copies go below."""
    across = 3 if max(widths) == 1 and len(widths) in (5, 6, 9) else min(sum(widths), MOST_ACROSS)
    used = [0]
    places = []
    for width in widths:
        row = next((k for k, taken in enumerate(used) if taken + width <= across), len(used))
        if row == len(used):
            used.append(0)
        places.append((row, slice(used[row], used[row] + width)))
        used[row] += width
    n_rows = n_copies * len(used)
    figure = plt.figure(figsize=(0.8 + PANEL_WIDTH * across, PANEL_HEIGHT * n_rows), layout="constrained")
    grid = figure.add_gridspec(n_rows, across)
    tops = range(0, n_rows, len(used))
    return np.array([figure.add_subplot(grid[top + row, span]) for top in tops for row, span in places], dtype=object)


def fit_height_to_labels(axes: Any) -> None:
    figure = axes[0].figure
    below = dict[int, float]()
    for ax in axes:
        row = ax.get_subplotspec().rowspan.start
        below[row] = max(below.get(row, 0.0), ax.xaxis.get_tightbbox().height / figure.dpi)
    figure.set_figheight(PANEL_HEIGHT * len(below) + sum(below.values()))


def shared_limits(limits: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """One range for all panels, if none would be flattened by it; otherwise each keeps its own."""
    low = min(bottom for bottom, _ in limits)
    high = max(top for _, top in limits)
    narrowest = min((top - bottom for bottom, top in limits if top > bottom), default=0.0)
    if high == low:
        return [(-1.0, 1.0)] * len(limits)
    alike = high - low <= _COMPARABLE * narrowest
    return [(bottom, top) if top > bottom and not alike else (low, high) for bottom, top in limits]
