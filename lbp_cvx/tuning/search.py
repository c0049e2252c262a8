"""The search over lambdas: a full grid, or `Search.descend`, which walks and then refines around the best."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbp_cvx.problems.parts import RESERVED
from lbp_cvx.tuning.ladder import Ladder
from lbp_solvers.arrays import Array


class Trial(NamedTuple):
    """A score, and what steers the search.

    ``price`` is about what one idle degree of freedom adds to the score: the unit in which scores are compared.
    ``complete`` says that no term is left to enter, and ``fit`` is what was scored; its support has ``size`` columns.
    It is ``crowded`` if it has more degrees of freedom than half the rows, and ``observed`` is its own mean loss.
    """

    score: float
    df: float
    status: str
    price: float = 0.0
    complete: bool = True
    fit: Any = None
    size: int = 0
    crowded: bool = False
    observed: float = np.nan


COLUMNS = RESERVED
Lambdas = dict[str, float]
Scorer = Callable[[Sequence[Lambdas]], Iterator[Trial]]
Admits = Callable[[Trial, Lambdas | None], bool]
Position = tuple[int, ...]  # a rung on each ladder

_ROUNDING = 1e-7  # of a score: what the solver's tolerance leaves open must not steer the search

# Walking. Scores are compared in prices, as in `Trial`.
_ROUNDS = 3  # of walks along each lambda alone
_PATIENCE = 3  # steps past the best score, or along a plateau
_STRIDE = 4  # rungs in one step on a plateau. While the model does not grow, patience is as many times longer.
_GROWTH_DF = 6.0  # a model has grown once it has this many more degrees of freedom
_GROWTH_SHARE = 0.4  # and this share more, since a large model's score is ragged over a longer stretch
_FLOOD_DF = 200.0  # more degrees of freedom than the best model has
_FLOOD_FACTOR = 3.0  # and so many times as many
_FLOOD_COLUMNS = 2000  # groups enter whole, with many columns and few degrees of freedom
_CLEARLY_WORSE = 3.0  # prices: a weak term that enters before a strong one costs less than this
_HOPELESS = 100.0  # prices: no term that is yet to enter makes up for so much noise
_FLAT = 0.5  # prices for each halving of a lambda: a gentler slope is a plateau
_STILL = 0.1  # degrees of freedom for each halving: a fit that grows less, and ever less, has reached its limit

# Refining
_HALVINGS = 2  # of the step between lambdas, around the best
_BISECTIONS, _FAINT = 14, 0.02  # of a budget's step at most, and the prices between two scores at which they end
_SEVERAL_DF = 1.5  # a score jumps as each column enters, so two scores this far apart say nothing of those between


class Search:
    """Scores positions on the ladders, each at most once, and remembers the trials in order.

    A trial that ``admits`` refuses scores infinity. It is told the lambdas of a trial that would be the best so far,
    which may be worth a closer look. While the best score is above ``attainable``, a walk goes on past worse ones.
    """

    def __init__(
        self,
        ladders: list[Ladder],
        scorer: Scorer,
        bar: Any,
        batch: int,
        admits: Admits | None = None,
        attainable: float = np.inf,
    ) -> None:
        self.ladders = list(ladders)
        self.trials = dict[Position, Trial]()
        self.best: Position = ()
        """The lowest score; of scores equal but for rounding, the first tried."""
        self.best_fit: Any = None
        self._attainable = attainable
        self._scorer = scorer
        self._bar = bar
        self._admits = admits
        self._batch = batch

    def lambdas(self, position: Position) -> Lambdas:
        rungs = zip(self.ladders, position, strict=True)
        return {name: float(ladder.values[rung]) for ladder, rung in rungs for name in ladder.names}

    def table(self) -> pd.DataFrame:
        """One row a trial, in the order tried."""
        rows = [self.lambdas(where) | dict(zip(COLUMNS, trial, strict=False)) for where, trial in self.trials.items()]
        return pd.DataFrame(rows)

    def run(self, positions: Sequence[Position]) -> None:
        new = [position for position in dict.fromkeys(positions) if position not in self.trials]
        if not new:
            return
        for position, trial in zip(new, self._scorer(list(map(self.lambdas, new))), strict=True):
            leads = bool(self.trials) and _worse(self.trials[self.best].score, trial.score)
            admitted = self._admits is None or self._admits(trial, self.lambdas(position) if leads else None)
            score = trial.score if admitted else np.inf
            if not self.trials or _worse(self.trials[self.best].score, score):
                self.best = position
                self.best_fit = trial.fit
            self.trials[position] = trial._replace(score=score, fit=None, size=trial.fit.index.size if trial.fit else 0)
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

    def descend(self, *, far: bool = False, jointly: bool = False) -> None:
        """Walk to the best rungs, then refine around them.

        With ``far``, the walk looks on to the end of the range. With ``jointly``, it starts afresh with each lambda
        in the lead, walks each again from its onset, and refines them all. A budget is always refined.
        """
        axes = [axis for axis, ladder in enumerate(self.ladders) if ladder.values.size > 1]
        first = tuple(ladder.first for ladder in self.ladders)
        self._walk_each(self._walk(first, axes), axes)
        if far and self._finds_better_far_below(axes):
            self._walk_each(self._walk(self.best, axes), axes)
        if jointly:
            for k in range(len(axes)):
                self._walk_each(first, axes[k:] + axes[:k])
            self._walk_from_onsets(axes)
            self._refine_jointly(axes)
        for axis in axes:
            if self.ladders[axis].is_limit:
                self._refine_budget(axis, axes)

    def _walk_each(self, start: Position, axes: list[int]) -> None:
        """Walk along each lambda alone, until no move helps."""
        for _ in range(_ROUNDS):
            before = start
            for axis in axes:
                start = self._walk(start, [axis])
            if start == before:
                break

    def _walk_from_onsets(self, axes: list[int]) -> None:
        """Walk each lambda anew, with the others at their best.

        One that has followed another far below its own range does nothing there, so no small step leads it back.
        """
        for axis in axes if len(axes) > 1 else ():
            before = self.best
            self._walk(_with(before, axis, self.ladders[axis].first), [axis])
            if self.best != before:
                self._walk_each(self.best, axes)

    def _walk(self, start: Position, axes: list[int]) -> Position:
        """Move these lambdas together, up and then down, and return the best position on the way."""
        self.run([start])
        up = self._path(start, axes, -1)
        down = self._path(start, axes, 1)
        self._walk_up(up)
        self._walk_down(down)
        on_the_way = {*up, *down}
        best = start
        for position, trial in self.trials.items():
            if position in on_the_way and _worse(self.trials[best].score, trial.score):
                best = position
        return best

    def _path(self, start: Position, axes: list[int], direction: int) -> list[Position]:
        """From ``start`` to the end of the ladders ``axes``. Direction 1 lowers the lambdas."""
        last = np.array([ladder.values.size - 1 for ladder in self.ladders], dtype=int)
        move = direction * np.isin(np.arange(last.size), axes)
        steps = np.arange(last.max(initial=0) + 1)[:, None]
        return list(dict.fromkeys(map(tuple, (np.array(start, dtype=int) + steps * move).clip(0, last).tolist())))

    def _walk_up(self, path: list[Position]) -> None:
        """Raise lambdas until the score is past its best, or their columns have all left the model."""
        best = last = self.trials[path[0]]
        n_worse = 0
        for position in path[1:]:
            self.run([position])
            trial = self.trials[position]
            if _worse(best.score, trial.score):
                best = trial
                n_worse = 0
            n_worse += _worse(trial.score, best.score)
            if _same(trial, last) or n_worse >= _PATIENCE:
                return
            last = trial

    def _walk_down(self, path: list[Position]) -> None:
        """Lower lambdas until the score is well past its best. A plateau is crossed while the fit may still grow."""
        selects = not all(trial.complete for trial in self.trials.values())
        descent = _Descent(self.trials[path[0]], selects, self._attainable)
        while True:
            here = path[0]
            path = path[_STRIDE if descent.on_plateau else 1 :]
            if not path:
                return
            if path[0] not in self.trials:
                self.run(path[: 1 if descent.on_plateau else self._batch])
            steps = list(zip(self.ladders, here, path[0], strict=True))
            halvings = max(ladder.halvings(a, b) for ladder, a, b in steps)
            only_budgets = all(ladder.is_limit for ladder, a, b in steps if a != b)
            if descent.ends_at(self.trials[path[0]], halvings, only_budgets):
                return

    def _finds_better_far_below(self, axes: list[int]) -> bool:
        """Stride on to the end of the range, since a quick wave or a faint direction enters after a rise in score."""
        start = self.best
        found = last = self.trials[start]
        for position in self._path(start, axes, 1)[_STRIDE::_STRIDE]:
            self.run([position])
            trial = self.trials[position]
            settled = trial.complete and abs(trial.df - last.df) < _FLAT and trial.df > found.df + _FLAT
            if settled or not np.isfinite(trial.score) or _is_flooded(trial, self.trials[self.best]):
                break
            last = trial
        return self.best != start

    def _refine_jointly(self, axes: list[int]) -> None:
        """A pattern search: move one or two lambdas from the best while that helps, in ever finer steps."""
        units = np.eye(len(self.ladders), dtype=int)[axes]
        directions = [*units, *(one + sign * other for one, other in combinations(units, 2) for sign in (1, -1))]
        moves = [sign * direction for direction in directions for sign in (1, -1)]
        for halving in range(1 + _HALVINGS):
            for axis in axes:
                if halving and self.ladders[axis].first:  # a user's grid gets no new values
                    self._add_rungs(axis, np.arange(self.ladders[axis].values.size - 1))
            last = [ladder.values.size - 1 for ladder in self.ladders]
            before = None
            while self.best != before:
                before = self.best
                for move in moves:
                    self.run([tuple((self.best + move).clip(0, last).tolist())])

    def _refine_budget(self, axis: int, axes: list[int]) -> None:
        """The useful budgets can all lie within a hundredth of the one that no longer binds, so steps are bisected."""
        if len(axes) > 1:  # the others may have taken over all of the budget's work, so try it with them loose
            start = tuple(ladder.first if k == axis else ladder.loose for k, ladder in enumerate(self.ladders))
            self._bisect(self._walk(start, [axis]), axis)
            self._walk_each(self.best, [other for other in axes if not self.ladders[other].is_limit])
        self._bisect(self.best, axis)

    def _bisect(self, through: Position, axis: int) -> None:
        """Along one line, try the middle of two neighbouring trials wherever a better score may hide between them."""
        for bisection in range(_BISECTIONS):
            line = {at[axis]: trial for at, trial in self.trials.items() if at == _with(through, axis, at[axis])}
            rungs = sorted(line)
            best = min((line[rung] for rung in rungs), key=lambda trial: trial.score)
            wide = bisection <= _HALVINGS
            gaps = [(a, b) for a, b in pairwise(rungs) if _may_hide(best, line[a], line[b], wide=wide)]
            if not gaps:
                break
            moved = self._add_rungs(axis, np.array([a for a, b in gaps if b == a + 1], dtype=int))
            self.run([_with(through, axis, (moved[a] + moved[b]) // 2) for a, b in gaps])

    def _add_rungs(self, axis: int, rungs: Array) -> Array:
        """`Ladder.refined`, with the trials moved along."""
        self.ladders[axis], moved = self.ladders[axis].refined(rungs)
        self.trials = {_with(at, axis, moved[at[axis]]): trial for at, trial in self.trials.items()}
        self.best = _with(self.best, axis, moved[self.best[axis]])
        return moved

    def is_cut_short(self) -> bool:
        """Whether the score was still falling steeply at the best trial, next to one that was lost in rounding."""
        best = self.trials[self.best]
        for axis in range(len(self.ladders)):
            paths = (self._path(self.best, [axis], way)[1:] for way in (1, -1))
            below, above = ([self.trials[place] for place in path if place in self.trials] for path in paths)
            sound = [trial.score for trial in above if np.isfinite(trial.score)]
            if below and sound and below[0].status == "optimal_inaccurate":
                return not np.isfinite(below[0].score) and sound[0] > best.score + _FLAT * best.price
        return False


class _Descent:
    """When a walk down ends. ``selects`` says that terms have been seen to leave the model."""

    def __init__(self, start: Trial, selects: bool, attainable: float) -> None:
        self._best = self._last = start
        self._selects = selects
        self._attainable = attainable
        self._growth = np.inf  # in the last step, for each halving
        self._n_worse = 0  # steps since the best score that were worse
        self._n_flat = 0  # steps in a row over which the score hardly changed
        self._n_still = 0  # those of them in a row over which the fit hardly grew

    @property
    def on_plateau(self) -> bool:
        return self._n_flat >= _PATIENCE

    def ends_at(self, trial: Trial, halvings: float, only_budgets: bool) -> bool:
        """Count a step, over which the lambdas were halved so many times, and say whether it is the last."""
        unchanged = _same(trial, self._last)
        self._count(trial, halvings)
        best = self._best
        if not np.isfinite(trial.score):
            return True
        if unchanged and only_budgets and self.on_plateau:  # a budget that has ceased to bind never binds again
            return True
        if unchanged and abs(trial.observed) < _ROUNDING * abs(trial.score):  # a fit without any loss cannot grow
            return True
        if best.score > self._attainable:
            return self._is_well_past(trial) and (_is_flooded(trial, best) or _exceeds(trial, best, _HOPELESS))
        settled = self.on_plateau if self._selects else self._n_still >= _PATIENCE
        return (settled and trial.complete and not unchanged) or self._is_well_past(trial)

    def _count(self, trial: Trial, halvings: float) -> None:
        if trial.score < self._best.score:
            self._best = trial
            self._n_worse = 0
        self._n_worse += _worse(trial.score, self._best.score)
        is_flat = abs(trial.score - self._last.score) <= _FLAT * trial.price * halvings
        growth = _growth(self._last, trial) / halvings
        self._n_flat = self._n_flat + 1 if is_flat else 0
        self._n_still = self._n_still + 1 if is_flat and growth <= min(self._growth, _STILL) else 0
        self._growth = growth
        self._last = trial

    def _is_well_past(self, trial: Trial) -> bool:
        """GACV jumps as columns enter, so a few bad steps count only once the model has also grown.

        Or once it has lost twice what chance explains: its classes are about to separate, and then scores fall to zero.
        """
        best = self._best
        growth = max(_GROWTH_DF, _GROWTH_SHARE * best.df)
        is_small = trial.df * (1 + _ROUNDING) < best.df + growth  # False where df is not known
        patience = _PATIENCE * _STRIDE if is_small and not _exceeds(trial, best, 2 * _CLEARLY_WORSE) else _PATIENCE
        return _exceeds(trial, best, _CLEARLY_WORSE) and (_is_flooded(trial, best) or self._n_worse >= patience)


def _with(position: Position, axis: int, rung: int) -> Position:
    return *position[:axis], int(rung), *position[axis + 1 :]


def _may_hide(best: Trial, low: Trial, high: Trial, *, wide: bool) -> bool:
    """Whether two neighbours differ enough, and one of them is good enough, for a better one to lie between them."""
    better, worse = sorted((low.score, high.score))
    least = _FAINT if wide or not _worse(better, best.score) else _FLAT
    differ = worse > better + least * best.price or _growth(low, high) > _SEVERAL_DF
    return differ and better < best.score + _CLEARLY_WORSE * best.price


def _same(one: Trial, other: Trial) -> bool:
    return bool(np.isfinite(one.score)) and not (_worse(one.score, other.score) or _worse(other.score, one.score))


def _growth(last: Trial, trial: Trial) -> float:
    """How far the fit has moved, in degrees of freedom or in what they take off its loss; zero if neither is known."""
    by_loss = 2 * abs(trial.observed - last.observed) / (trial.price or np.inf)
    return float(np.nan_to_num(np.fmax(abs(trial.df - last.df), by_loss)))


def _is_flooded(trial: Trial, best: Trial) -> bool:
    """Among very many columns, noise floods in within a step or two. Each further step would cost more than all."""
    many = trial.df > max(best.df + _FLOOD_DF, _FLOOD_FACTOR * best.df) or trial.size > best.size + _FLOOD_COLUMNS
    return many or trial.crowded


def _worse(score: float, than: float) -> bool:
    return score > than + _ROUNDING * abs(than) if np.isfinite(than) else False


def _exceeds(trial: Trial, best: Trial, n_prices: float) -> bool:
    return trial.score > best.score + n_prices * best.price
