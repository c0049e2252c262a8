"""The search over lambdas: a full grid, or walks along one direction at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbp_solvers.arrays import Array


class Trial(NamedTuple):
    score: float
    df: float
    status: str


Lambdas = dict[str, float]
Scorer = Callable[[Sequence[Lambdas]], Iterator[Trial]]
Position = tuple[int, ...]

_ABOVE, _BELOW = 2.0**16, 2.0**-26  # how far a default range reaches from its start


@dataclass(frozen=True)
class Ladder:
    """Falling values that the lambdas in ``names`` take together. A walk begins at rung ``first``."""

    names: tuple[str, ...]
    values: Array
    first: int = 0

    @classmethod
    def around(cls, names: tuple[str, ...], top: float, step: float) -> "Ladder":
        above, below = (round(np.log(ratio) / np.log(step)) for ratio in (_ABOVE, _BELOW))
        return cls(names, top * step ** np.arange(above, below - 1, -1.0), above)


class Search:
    """Scores positions on the ladders, each at most once, and remembers the trials in order."""

    def __init__(self, ladders: list[Ladder], scorer: Scorer, bar: Any, *, most_df: float, batch: int) -> None:
        self.ladders, self.trials = ladders, dict[Position, Trial]()
        self._scorer, self._bar, self._most_df, self._batch = scorer, bar, most_df, batch

    def lambdas(self, position: Position) -> Lambdas:
        rungs = zip(self.ladders, position, strict=True)
        return {name: float(ladder.values[rung]) for ladder, rung in rungs for name in ladder.names}

    def table(self) -> pd.DataFrame:
        """One row a trial, in the order tried."""
        return pd.DataFrame([self.lambdas(where) | trial._asdict() for where, trial in self.trials.items()])

    def best(self) -> Position:
        """The lowest score; of scores equal but for rounding, the first tried."""
        lowest = min(trial.score for trial in self.trials.values())
        return next(where for where, trial in self.trials.items() if not _worse(trial.score, lowest))

    def run(self, positions: Sequence[Position]) -> None:
        new = [position for position in dict.fromkeys(positions) if position not in self.trials]
        for position, trial in zip(new, self._scorer(list(map(self.lambdas, new))) if new else (), strict=True):
            self.trials[position] = trial._replace(score=np.inf) if trial.df > self._most_df else trial
            self._bar.update()

    def grid(self) -> None:
        """Every position, in an order in which each is next to the one before."""
        positions: list[Position] = [()]
        for ladder in self.ladders:
            rungs = range(ladder.values.size)
            positions = [
                (*head, rung) for k, head in enumerate(positions) for rung in (rungs[::-1] if k % 2 else rungs)
            ]
        self.run(positions)

    def descend(self) -> None:
        """Walk all lambdas down together, then each alone, until no move helps."""
        moving = [axis for axis, ladder in enumerate(self.ladders) if ladder.values.size > 1]
        first = tuple(ladder.first for ladder in self.ladders)
        self._walk(first, moving, -1)
        self._walk(first, moving, 1)
        for _ in range(3 if len(moving) > 1 else 0):
            before = self.best()
            for axis in moving:
                origin = self.best()
                self._walk(origin, [axis], -1)
                self._walk(origin, [axis], 1)
            if self.best() == before:
                break

    def _walk(self, origin: Position, axes: list[int], direction: int) -> None:
        """Move along ``axes`` until the score is well past its best. Direction 1 lowers the lambdas."""
        path = [origin]
        while True:
            step = tuple(
                int(np.clip(rung + direction * (axis in axes), 0, self.ladders[axis].values.size - 1))
                for axis, rung in enumerate(path[-1])
            )
            if step == path[-1]:
                break
            path.append(step)
        self.run(path[:1])
        best = last = self.trials[origin]
        worse = settled = 0
        for k, position in enumerate(path[1:], start=1):
            if position not in self.trials:
                self.run(path[k : k + (self._batch if direction > 0 else 1)])
            trial = self.trials[position]
            same = np.isfinite(trial.score) and not (_worse(trial.score, last.score) or _worse(last.score, trial.score))
            if _worse(best.score, trial.score):
                best, worse = trial, 0
            elif _worse(trial.score, best.score):
                worse += 1
            if direction < 0 and (same or worse >= 3):
                return
            scores = [t.score for t in self.trials.values() if np.isfinite(t.score)]
            slight = not same and bool(scores) and abs(trial.score - last.score) < 1e-4 * (scores[0] - min(scores))
            settled = settled + 1 if slight else 0  # the lambdas no longer matter
            # GACV jumps as columns enter, so a few bad steps count only once the model has also grown.
            grown = not trial.df < best.df + max(6.0, 0.4 * best.df)
            if direction > 0 and (not np.isfinite(trial.score) or settled >= 3 or worse >= (3 if grown else 12)):
                return
            last = trial


def _worse(score: float, than: float) -> bool:
    return score > than + 1e-9 * abs(than) if np.isfinite(than) else False
