"""Scales that spread a skewed variable out, and short round numbers to mark them."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from lbp_cvx.terms.axes import Axis
from lbp_solvers.arrays import Array

Side = Literal["x", "y"]

_OFF_CENTRE = 0.16  # of the range: a median as near as this to one end marks a skew
_SQUEEZED = 0.08  # of the range, covered by the middle half of the rows
_N_TICKS = 5
_LEAST_GAP = 0.6  # of the even distance between ticks
_LARGEST_LOG = 50.0
_BEYOND_SUFFIXES = 1e12
_SUFFIXES = ((1e9, 1e9, "B"), (1e6, 1e6, "M"), (1e4, 1e3, "k"))  # from 10,000, so that a year stays a year


class Stretch(NamedTuple):
    """A map from values to places along an axis, its inverse, and its name in a label."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    note: str


LINEAR = Stretch(np.asarray, np.asarray, "")
LOG = Stretch(np.log, np.exp, " (log scale)")


def stretch_of(axis: Axis, values: pd.Series | None) -> Stretch:
    """The stretch for a variable, from the quartiles of its ``values``, or else from the model's map to [0, 1]."""
    if axis.period is not None:
        return LINEAR
    shares = np.linspace(0, 1, 5)
    marks = axis.at(shares)
    if values is not None and values.notna().any():
        known = values.dropna().to_numpy(dtype=float)
        is_spike = np.ptp(np.quantile(known, shares[1:-1])) == 0  # most rows share a value, which is no skew
        marks[1:-1] = np.quantile(np.unique(known) if is_spike else known, shares[1:-1])
    return stretch_for(marks.clip(marks[0], marks[-1]))


def stretch_for(quartiles: Array) -> Stretch:
    """Linear if that spreads the rows well; else logarithmic; else logarithmic away from where the rows crowd."""
    low, first, median, third, high = quartiles
    if high == low or _is_spread(quartiles):
        return LINEAR
    if low > 0 and _is_spread(np.log(quartiles)):
        return LOG
    centre = low if first - low < high - third and median - low < 2 * (third - first) else median
    width = max((third - first) / 2, (high - low) / 1000)
    return Stretch(
        lambda x: np.arcsinh((np.asarray(x) - centre) / width),
        lambda t: centre + width * np.sinh(t),
        " (log-like scale)",
    )


def _is_spread(quartiles: Array) -> bool:
    _, first, median, third, _ = (quartiles - quartiles[0]) / (quartiles[-1] - quartiles[0])
    return bool(_OFF_CENTRE < median < 1 - _OFF_CENTRE and third - first > _SQUEEZED)


def short(value: float, digits: int = 8) -> str:
    """Such as 0.25, 1998, 25k and 1.5M."""
    unit, suffix = next(((unit, suffix) for least, unit, suffix in _SUFFIXES if abs(value) >= least), (1.0, ""))
    if abs(value) >= _BEYOND_SUFFIXES:
        unit = 1.0
        suffix = ""
    return f"{value / unit + 0.0:.{digits}g}{suffix}".replace("-", "\N{MINUS SIGN}")


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from ``low`` to ``high``."""
    if low <= 0 <= high or low <= 1 <= high:
        return float(low > 0)
    top = np.floor(np.log10(max(abs(low), abs(high)))) + 1
    steps = (factor * 10.0 ** (top - k) for k in range(16) for factor in (1, 0.5, 0.2))
    multiples = (np.round((low + high) / 2 / step) * step for step in steps)
    return next((float(value) for value in multiples if low <= value <= high), low)


class _RoundTicks(Locator):
    """Round values at nearly even places along a stretched axis, up to ``last``."""

    def __init__(self, stretch: Stretch, last: float) -> None:
        self.stretch = stretch
        self.last = last

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        high = min(high, self.last) if self.last > low else high
        if self.stretch is LINEAR:
            ticks = np.asarray(MaxNLocator(_N_TICKS + 1, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(low, high))
            return ticks[(ticks >= low) & (ticks <= high)]
        start, end = self.stretch.forward(np.array([low, high]))
        anchor = 1.0 if self.stretch is LOG else 0.0  # no effect, or none of the variable
        places, gap = np.linspace(start, end, _N_TICKS, retstep=True)
        if low <= anchor <= high:
            places = self.stretch.forward(anchor) + gap * np.arange(-_N_TICKS, _N_TICKS)
        windows = (np.clip([place - gap / 4, place + gap / 4], start, end) for place in places)
        ticks = np.array([_roundest(*self.stretch.inverse(ends)) for ends in windows if ends[1] - ends[0] > gap / 8])
        crowded = np.diff(self.stretch.forward(ticks), prepend=-np.inf) < _LEAST_GAP * gap
        return ticks[~crowded | (ticks == anchor)]


def set_scale(ax: Axes, side: Side, stretch: Stretch = LINEAR, last: float = np.inf) -> None:
    """Stretches an axis, and marks it with short round numbers up to ``last``."""
    axis, rescale = (ax.xaxis, ax.set_xscale) if side == "x" else (ax.yaxis, ax.set_yscale)
    if stretch is LOG:
        rescale("log")
    elif stretch is not LINEAR:
        rescale("function", functions=stretch[:2])
    axis.set_major_locator(_RoundTicks(stretch, last))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(short_numbers())


def short_numbers() -> FuncFormatter:
    return FuncFormatter(lambda value, _: short(value))


def is_discrete(index: pd.Index) -> bool:
    return bool(index.dtype == object or index.notna().sum() <= 2)


def level_names(levels: pd.Index) -> list[str]:
    """False and True, or 0 and 1, are no and yes."""
    known = [level for level in levels if not isinstance(level, str) and pd.notna(level)]
    words = {0: "no", 1: "yes"} if set(known) == {0, 1} else {}
    return [
        "missing" if pd.isna(level) else words.get(level, short(level) if isinstance(level, float) else str(level))
        for level in levels
    ]


def as_ratios(logs: Any) -> Any:
    """Exponentials that stay finite, however wide an interval is."""
    return np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))


def round_logs(limit: float) -> Array:
    """The logarithms of round ratios, from about ``-limit`` to ``limit``."""
    places, gap = np.linspace(-limit, limit, 2 * _N_TICKS - 1, retstep=True)
    return np.unique(np.log([_roundest(*as_ratios(place + gap * np.array([-0.3, 0.3]))) for place in places]))
