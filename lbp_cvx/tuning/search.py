"""The search over lambdas: a full grid, or walks along one direction at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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


COLUMNS = ("score", "df", "status")


Lambdas = dict[str, float]
Scorer = Callable[[Sequence[Lambdas]], Iterator[Trial]]
Admits = Callable[[Trial, Lambdas | None], bool]
Position = tuple[int, ...]

_ABOVE, _BELOW = 2.0**16, 2.0**-32  # how far a default range reaches from its start
_FAR_BELOW = 2.0**-48  # under a penalty that may be a ridge, whose directions enter over many more octaves
_ROUNDS = 3  # of walks along each lambda alone
_PATIENCE, _LONG_PATIENCE = 3, 12  # steps past the best score, with and without a larger model to show for them
_GROWTH_DF, _GROWTH_SHARE = 6.0, 0.4  # a model has grown once it has this many more degrees of freedom
# Among very many columns, noise floods in within a step or two. Each further step would cost more than all before it.
_FLOOD_DF = 200.0
_FLOOD_FACTOR = 3.0
_FLOOD_COLUMNS = 2000  # groups enter whole, with many columns and few degrees of freedom
_CLEARLY_WORSE = 3.0  # prices: a weak term that enters before a strong one costs less than this
# Prices: more than a model that has not grown can lose by chance. Its classes are about to be separated, and beyond
# that every score falls toward zero.
_FAR_WORSE = 6.0
_HOPELESS = 100.0  # prices: no term that is yet to enter makes up for so much noise
_FLAT = 0.5  # prices for each halving of a lambda: a gentler slope is a plateau
_STILL = 0.1  # degrees of freedom for each halving: a fit that grows less, and ever less, has reached its limit
_ROUNDING = 1e-7  # of a score: what the solver's tolerance leaves open must not steer the search
_HALVINGS = 2  # of the step between lambdas, around the best
_BISECTIONS, _FAINT = 14, 0.02  # of a budget's step at most, and the prices between two scores at which they end
_SEVERAL_DF = 1.5  # a score jumps as each column enters, so two scores this far apart say nothing of those between
_STRIDE = 4  # rungs, on a plateau


@dataclass(frozen=True)
class Ladder:
    """Values that the lambdas in ``names`` take together. A walk begins at rung ``first``.

    The model grows from rung to rung, so they fall, unless they are a budget's.
    """

    names: tuple[str, ...]
    values: Array
    first: int = 0
    is_limit: bool = False
    """Whether it is the default range of a lambda in a constraint."""

    @classmethod
    def around(
        cls, names: tuple[str, ...], top: float, step: float, *, is_limit: bool = False, deep: bool = False
    ) -> "Ladder":
        above, below = (round(np.log(ratio) / abs(np.log(step))) for ratio in (_ABOVE, _FAR_BELOW if deep else _BELOW))
        return cls(names, top * step ** np.arange(above, below - 1, -1.0), above, is_limit)

    @property
    def loose(self) -> int:
        """A rung at which these lambdas hardly hold the model back."""
        return min(2 * self.first, self.values.size - 1) if self.first else self.values.size - 1

    def refined(self, rungs: Array) -> tuple["Ladder", Array]:
        """With a new rung halfway down from each of these, which are sorted; and where each old rung now is."""
        values = np.insert(self.values, rungs + 1, np.sqrt(self.values[rungs] * self.values[rungs + 1]))
        moved = (old := np.arange(self.values.size)) + rungs.searchsorted(old)
        return replace(self, values=values, first=int(moved[self.first])), moved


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
        for position, trial in zip(new, self._scorer(list(map(self.lambdas, new))) if new else (), strict=True):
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

    def descend(self) -> None:
        """Walk all lambdas down together, then each alone, until no move helps."""
        moving = [axis for axis, ladder in enumerate(self.ladders) if ladder.values.size > 1]
        first = tuple(ladder.first for ladder in self.ladders)
        self._in_turn(self._explore(first, moving), moving)

    def look_beyond(self) -> None:
        """Stride on to the end of the range, since a quick wave or a faint direction enters after a rise in score."""
        moving = [axis for axis, ladder in enumerate(self.ladders) if ladder.values.size > 1]
        found = last = self.trials[self.best]
        for position in self._path(self.best, moving, 1)[_STRIDE::_STRIDE]:
            self.run([position])
            trial = self.trials[position]
            settled = trial.complete and abs(trial.df - last.df) < _FLAT and trial.df > found.df + _FLAT
            if settled or not np.isfinite(trial.score) or _is_flooded(trial, self.trials[self.best]):
                break
            last = trial
        if self.trials[self.best] is not found:
            self._in_turn(self._explore(self.best, moving), moving)

    def polish(self) -> None:
        """Look for better valleys, with each lambda going down first; then move two at once, in ever finer steps."""
        moving = [axis for axis, ladder in enumerate(self.ladders) if ladder.values.size > 1]
        for k in range(len(moving)):
            self._in_turn(tuple(ladder.first for ladder in self.ladders), moving[k:] + moving[:k])
        axes = np.eye(len(self.ladders), dtype=int)[moving]
        moves = [*axes, *(one + sign * other for one, other in combinations(axes, 2) for sign in (1, -1))]
        for halving in range(1 + _HALVINGS):
            if halving:
                self._halve_steps(moving)
            before = None
            last = [ladder.values.size - 1 for ladder in self.ladders]
            while self.best != before:
                before = self.best
                for move in (sign * move for move in moves for sign in (1, -1)):
                    self.run([tuple((self.best + move).clip(0, last).tolist())])

    def close_in(self) -> None:
        """Bisect each budget's steps wherever a better score may hide.

        The useful budgets can all lie within a hundredth of the one that no longer binds, where a plateau begins.
        """
        moving = [axis for axis, ladder in enumerate(self.ladders) if ladder.values.size > 1]
        for axis in (axis for axis in moving if self.ladders[axis].is_limit):
            if len(moving) > 1:  # the others may have taken over all of the budget's work
                start = [ladder.first if k == axis else ladder.loose for k, ladder in enumerate(self.ladders)]
                self._bisect(self._explore(tuple(start), [axis]), axis)
                self._in_turn(self.best, [other for other in moving if not self.ladders[other].is_limit])
            self._bisect(self.best, axis)

    def _bisect(self, through: Position, axis: int) -> None:
        before = through[:axis]
        after = through[axis + 1 :]
        for bisection in range(_BISECTIONS):
            line = sorted(place for place in self.trials if place == (*before, place[axis], *after))
            best = min((self.trials[place] for place in line), key=lambda trial: trial.score)
            ends = [(low[axis], high[axis], self.trials[low], self.trials[high]) for low, high in pairwise(line)]
            spans = [(low, high) for low, high, *own in ends if _may_hide(best, *own, wide=bisection <= _HALVINGS)]
            if not spans:
                break
            moved = self._refine(axis, np.array([low for low, high in spans if high == low + 1], dtype=int))
            self.run([(*before, int(moved[low] + moved[high]) // 2, *after) for low, high in spans])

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

    def _halve_steps(self, axes: list[int]) -> None:
        """Put a rung between any two, on those of these ladders that are default ranges."""
        for axis in (axis for axis in axes if self.ladders[axis].first):
            self._refine(axis, np.arange(self.ladders[axis].values.size - 1))

    def _refine(self, axis: int, rungs: Array) -> Array:
        """`Ladder.refined`, with the trials moved along."""
        self.ladders[axis], moved = self.ladders[axis].refined(rungs)

        def anew(place: Position) -> Position:
            return *place[:axis], int(moved[place[axis]]), *place[axis + 1 :]

        self.trials, self.best = {anew(place): trial for place, trial in self.trials.items()}, anew(self.best)
        return moved

    def _in_turn(self, origin: Position, axes: list[int]) -> None:
        """Walk along each lambda alone, until no move helps."""
        for _ in range(_ROUNDS):
            before = origin
            for axis in axes:
                origin = self._explore(origin, [axis])
            if origin == before:
                break

    def _explore(self, origin: Position, axes: list[int]) -> Position:
        """The best position of a walk up and a walk down."""
        self.run([origin])
        self._climb(up := self._path(origin, axes, -1))
        self._fall(down := self._path(origin, axes, 1))
        for position in filter({*up, *down}.__contains__, self.trials):
            origin = position if _worse(self.trials[origin].score, self.trials[position].score) else origin
        return origin

    def _path(self, origin: Position, axes: list[int], direction: int) -> list[Position]:
        """From ``origin`` to the end of the ladders ``axes``. Direction 1 lowers the lambdas."""
        last = np.array([ladder.values.size - 1 for ladder in self.ladders], dtype=int)
        move = direction * np.isin(np.arange(last.size), axes)
        steps = np.arange(last.max(initial=0) + 1)[:, None]
        return list(dict.fromkeys(map(tuple, (np.array(origin, dtype=int) + steps * move).clip(0, last).tolist())))

    def _climb(self, path: list[Position]) -> None:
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

    def _fall(self, path: list[Position]) -> None:
        """Lower lambdas until the score is well past its best. A plateau is crossed while the fit may still grow."""
        best = self.trials[path[0]]
        here = path[0]
        change = np.inf
        n_worse = n_flat = n_still = 0
        selects = not all(trial.complete for trial in self.trials.values())  # or else every term is always in
        while path := path[_STRIDE if n_flat >= _PATIENCE else 1 :]:
            if path[0] not in self.trials:
                self.run(path[: 1 if n_flat >= _PATIENCE else self._batch])
            last = self.trials[here]
            trial = self.trials[path[0]]
            halvings = self._apart(here, path[0])
            if trial.score < best.score:
                best = trial
                n_worse = 0
            n_worse += _worse(trial.score, best.score)
            n_flat = n_flat + 1 if abs(trial.score - last.score) <= _FLAT * trial.price * halvings else 0
            before = change
            change = _growth(last, trial) / halvings
            n_still = n_still + 1 if n_flat and change <= min(before, _STILL) else 0
            if _same(trial, last):
                settled = n_flat >= _PATIENCE and self._only_budgets(here, path[0])
            else:
                settled = trial.complete and (n_flat if selects else n_still) >= _PATIENCE
                settled &= best.score <= self._attainable
            hopeless = _is_flooded(trial, best) or trial.score > best.score + _HOPELESS * best.price
            past = _well_past(trial, best, n_worse) and (best.score <= self._attainable or hopeless)
            if settled or past or not np.isfinite(trial.score):
                return
            here = path[0]

    def _only_budgets(self, one: Position, other: Position) -> bool:
        """Whether nothing else moves between two positions. A budget that has ceased to bind never binds again."""
        return all(ladder.is_limit for ladder, a, b in zip(self.ladders, one, other, strict=True) if a != b)

    def _apart(self, high: Position, low: Position) -> float:
        """How many times the lambda that moves most is halved or doubled."""
        pairs = zip(self.lambdas(high).values(), self.lambdas(low).values(), strict=True)
        return max(abs(float(np.log2(before / after))) if after else 1.0 for before, after in pairs)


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


def _well_past(trial: Trial, best: Trial, n_worse: int) -> bool:
    """GACV jumps as columns enter, so a few bad steps count only once the model has also grown."""
    grown = not trial.df * (1 + _ROUNDING) < best.df + max(
        _GROWTH_DF, _GROWTH_SHARE * best.df
    )  # also where df is not known
    clearly = trial.score > best.score + _CLEARLY_WORSE * best.price
    far = trial.score > best.score + _FAR_WORSE * best.price
    return clearly and (_is_flooded(trial, best) or n_worse >= (_PATIENCE if grown or far else _LONG_PATIENCE))


def _is_flooded(trial: Trial, best: Trial) -> bool:
    many = trial.df > max(best.df + _FLOOD_DF, _FLOOD_FACTOR * best.df) or trial.size > best.size + _FLOOD_COLUMNS
    return many or trial.crowded


def _worse(score: float, than: float) -> bool:
    return score > than + _ROUNDING * abs(than) if np.isfinite(than) else False
