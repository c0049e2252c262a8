"""Times to an event: how they are read and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.frames import as_frame
from lbp_solvers.arrays import Array
from lbp_solvers.losses.risk_sets import RiskSets, Spans, Steps

COLUMNS = ("time", "event", "entry", "strata")
_EPS = float(np.finfo(float).eps)
_FORMS = (
    "y must be a frame with the columns 'time' and 'event', and perhaps 'entry' and 'strata', "
    "or scikit-survival's structured array"
)
_RECODE = (
    "Give censored rows 0 and the causes 1, 2, ... without gaps, by putting your own values in "
    "pd.Series(event).map({censored: 0, first_cause: 1, second_cause: 2})."
)


def follow_up_frame(y: Any, n_rows: int | None = None) -> pd.DataFrame:
    """The user's ``y`` under the names in `COLUMNS`, as numbers and categorical strata. Missing values remain."""
    if getattr(getattr(y, "dtype", None), "names", None):
        frame = _named_fields(pd.DataFrame(np.ravel(y)))
    elif isinstance(y, dict) or hasattr(y, "columns"):
        frame = pd.DataFrame(y) if isinstance(y, dict) else as_frame(y)[0]
    else:
        raise ValueError(f"{_FORMS}. Pass pd.DataFrame({{'time': ..., 'event': ...}}).")
    if not {"time", "event"} <= set(frame.columns) <= set(COLUMNS) or not frame.columns.is_unique:
        raise ValueError(f"{_FORMS}, but it has {checks.listing(frame.columns)}. Rename or drop its columns.")
    if n_rows not in (None, len(frame)):
        raise ValueError(f"y has {len(frame)} rows, but X has {n_rows}. Give one time and one event a row.")
    return pd.DataFrame({name: _column(name, frame[name]) for name in COLUMNS if name in frame})


def _named_fields(frame: pd.DataFrame) -> pd.DataFrame:
    """In scikit-survival's array the fields have any names: the first is the event and the second the time."""
    if {"time", "event"} <= set(frame.columns) or frame.shape[1] < 2:
        return frame
    return frame.set_axis(["event", "time", *frame.columns[2:]], axis=1)


def _column(name: str, values: pd.Series) -> Any:
    if name == "strata":
        return pd.Categorical(values)
    if values.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert it to a number, such as days since the start.")
    if name == "event" and pd.to_numeric(values.dropna().astype(object), errors="coerce").isna().any():
        raise ValueError(f"event must hold numbers, but it has {checks.listing(values.dropna().unique())}. {_RECODE}")
    return checks.numbers(name, values, len(values), allow_missing=True)


def count_causes(y: Any) -> int:
    """The number of competing causes, which ``event`` codes as 1, 2, ...; 1 if it has no such codes."""
    event = follow_up_frame(y)["event"]
    codes = np.unique(event.dropna())
    causes = codes[codes != 0]
    if causes.size < 2 or not np.array_equal(causes, 1 + np.arange(causes.size)):
        return 1
    if 0 not in [*codes, *_declared_codes(y)]:
        raise ValueError(
            f"event must be 0 where a row is censored, but it has only 1 to {causes.size}. {_RECODE} "
            "If 1 means censored, as it may in R, that is status - 1. Only if no row is censored, pass "
            f"pd.Categorical(event, range({causes.size + 1}))."
        )
    return int(causes.size)


def _declared_codes(y: Any) -> list[Any]:
    event = y.get("event") if isinstance(y, dict | pd.DataFrame) else None
    return list(getattr(getattr(event, "dtype", None), "categories", ()))


def of_cause(y: Any, cause: int) -> dict[str, Any]:
    """``y`` for the hazard of one cause, under which a row is censored by any other."""
    frame = follow_up_frame(y)
    event = frame["event"]
    frame["event"] = event.eq(cause).astype(float).where(event.notna())
    return {name: column.array for name, column in frame.items()}


def rounding_of(times: Array, among: Array) -> Array:
    """How far each time may lie from another ``among`` some, and still be the same but for rounding.

    That is half of the digits, as in R's ``timefix``, and the last digits of any numbers that it is a difference of.
    """
    return np.asarray(np.sqrt(_EPS) * np.minimum(times, np.ptp(among)) + 4 * _EPS * np.abs(among).max())


def _snapped(times: Array) -> Array:
    """Times that differ only by rounding become the least of them."""
    points, which = np.unique(times, return_inverse=True)
    apart = np.diff(points, prepend=-np.inf) > rounding_of(np.abs(points), points)
    return np.asarray(points[apart][np.cumsum(apart) - 1][which].reshape(times.shape))


def _numbered(columns: Sequence[Array]) -> Array:
    """Rows get the same number if they agree in every column."""
    numbers = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        numbers = pd.factorize(numbers * numbers.size + pd.factorize(column, use_na_sentinel=False)[0])[0]
    return numbers


def _runs(entry: Array, time: Array, censored: Array, keys: Sequence[Array]) -> tuple[Array, Array]:
    """For each row, the position of the first row of its run, and whether the row itself ends the run.

    A run is rows with the same keys, each of which enters when the one before is censored.
    """
    first = np.arange(time.size)
    numbers = _numbered(keys)

    def boundaries(at: Array, rows: Array) -> pd.DataFrame:
        table = pd.DataFrame({"row": np.arange(time.size), "keys": numbers, "at": at})[rows]
        return table.assign(turn=table.groupby(["keys", "at"]).cumcount())  # pairs off rows that are interchangeable

    ends = boundaries(time, censored & (entry < time))
    starts = boundaries(entry, entry <= time)
    links = ends.merge(starts, on=["keys", "at", "turn"], suffixes=("_before", "_after"))
    first[links["row_after"]] = links["row_before"]
    while (first != first[first]).any():  # follows the links back, twice as far each time
        first = first[first]
    return first, ~np.isin(np.arange(time.size), links["row_before"])


def joined_follow_up(frame: pd.DataFrame, keys: Sequence[Array]) -> tuple[pd.DataFrame, Array]:
    """One row for each run of rows that only split a stretch of follow-up, and a mask of the rows that end the runs."""
    kept = np.ones(len(frame), dtype=bool)
    if "entry" not in frame:
        return frame, kept
    entry, time = _snapped(frame[["entry", "time"]].to_numpy().T)
    rows = np.flatnonzero(frame["entry"] < frame["time"])  # any other is refused later
    if "strata" in frame:
        keys = [*keys, frame["strata"].cat.codes.to_numpy()]
    keys = [key[rows] for key in keys]
    first = np.arange(len(frame))
    starts, kept[rows] = _runs(entry[rows], time[rows], frame["event"].to_numpy()[rows] == 0, keys)
    first[rows] = rows[starts]
    return frame.assign(entry=frame["entry"].to_numpy()[first])[kept], kept


@dataclass(frozen=True)
class FollowUp:
    """Each row is at risk after its ``entry`` and up to its ``time``. ``strata`` are positions in ``levels``."""

    time: Array
    event: Array
    entry: Array | None = None
    strata: Array | None = None
    levels: tuple[Any, ...] = ()
    _latest: list[tuple[Array, RiskSets]] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def read(cls, y: Any, n_rows: int) -> "FollowUp":
        frame = follow_up_frame(y, n_rows)
        for name, count in frame.isna().sum().items():
            if count:
                raise ValueError(f"{name} is missing in {count} rows. Drop or fill them.")
        time = frame["time"].to_numpy()
        event = frame["event"].to_numpy()
        entry = frame["entry"].to_numpy() if "entry" in frame else None
        _check_events(time, event)
        time, entry = (_snapped(time), None) if entry is None else _snapped(np.array([time, entry]))
        _check_times(time, entry)
        if "strata" not in frame:
            return cls(time, event == 1, entry)
        strata = frame["strata"].array.remove_unused_categories()
        return cls(time, event == 1, entry, strata.codes.astype(np.int64), tuple(strata.categories.tolist()))

    @classmethod
    def as_strata(cls, parts: Sequence["FollowUp"]) -> "FollowUp":
        """The rows of all parts, of which no two are ever compared."""
        time = np.concatenate([part.time for part in parts])
        event = np.concatenate([part.event for part in parts])
        numbers = np.repeat(np.arange(len(parts)), [part.time.size for part in parts])
        within = np.concatenate([0 * part.time if part.strata is None else part.strata for part in parts])
        strata = _numbered([numbers, within])
        entry = None
        if any(part.entry is not None for part in parts):
            entry = np.concatenate([part.time - np.inf if part.entry is None else part.entry for part in parts])
        return cls(time, event, entry, strata, tuple(range(strata.max() + 1)))

    def shares(self, groups: Array) -> Array:
        """Each row's share of its person's time at risk. A person is a run of a group's rows."""
        if self.entry is None:
            return np.ones(self.time.size)
        people = _runs(self.entry, self.time, ~self.event, [groups])[0]
        lengths = self.time - self.entry
        return np.asarray(lengths / np.bincount(people, lengths)[people])

    def spans(self, weights: Array) -> Spans:
        return Spans.of(self.time, self.event, self.entry, self.strata, weights > 0)

    def taken(self, rows: Array) -> "FollowUp":
        """Of the rows in this mask alone."""
        entry, strata = (None if column is None else column[rows] for column in (self.entry, self.strata))
        return FollowUp(self.time[rows], self.event[rows], entry, strata, self.levels)

    def risk_sets(self, weights: Array) -> RiskSets:
        """The risk sets under these weights. The latest are cached, since every resampled response has the same."""
        for known, sets in self._latest:
            if np.array_equal(known, weights):
                return sets
        spans = self.spans(weights)
        if not spans.fails.any():
            raise ValueError(
                "There are no events among the rows being fitted: every one is censored. "
                "event must be 1 or True where it happened, and every training fold needs one."
            )
        if not (spans.start < spans.stop).any():
            raise ValueError(
                "No row is at risk when another has its event, so there is nothing to compare. "
                "Check time and entry, and that strata does not give each row a stratum of its own."
            )
        sets = RiskSets.of(spans, Steps.efron(spans, weights))
        self._latest[:] = [(weights.copy(), sets)]
        return sets


def _check_events(time: Array, event: Array) -> None:
    if (wrong := (event != 0) & (event != 1)).any():
        if np.isin(time, (0, 1)).all():
            raise ValueError(
                "time and event look swapped: time holds only 0 and 1, and event holds other numbers. Exchange them. "
                "In a structured array the event comes first."
            )
        raise ValueError(
            f"event must be 1 or True where it happened and 0 or False where the row is censored, but it has "
            f"{checks.listing(np.unique(event).tolist(), 5)}. Pass a comparison, such as status == {event[wrong][0]:g}."
            f" An estimator's fit also takes competing causes. {_RECODE}"
        )


def _check_times(time: Array, entry: Array | None) -> None:
    for name, values in (("time", time), ("entry", entry)):
        if values is not None and (values < 0).any():
            raise ValueError(
                f"{name} is negative in {(values < 0).sum()} rows, such as {values.min():g}. "
                "Count it from an origin that comes before every row."
            )
    if entry is not None and (late := entry >= time).any():
        raise ValueError(
            f"entry is at or after the exit time in {late.sum()} rows, such as entry {entry[late][0]:g} with time "
            f"{time[late][0]:g}. Count both from the same origin, and drop rows that were never at risk."
        )
