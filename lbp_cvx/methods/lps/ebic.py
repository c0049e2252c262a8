"""A step 2 that allows for the search: a local minimum of an extended BIC, over all patterns.

A pattern costs the deviance that the best of all patterns of its order would gain by chance. The moves are to drop a
pattern, to add one, and to change one by a factor, which swaps a SNP for a better neighbour in linkage.
A pattern must also pay its cost by a test that is calibrated for its own rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lbp_cvx.inference.calibration import NestedFits
from lbp_cvx.inference.regression import Regression
from lbp_cvx.inference.selection import Hurdle
from lbp_cvx.methods.lps.found import Found, bic_cost, n_candidates, search_cost
from lbp_cvx.methods.lps.neighbours import DIGITS, Neighbours, parts_of
from lbp_cvx.parallel import on_threads
from lbp_cvx.terms.risk_factors import Coding, Entry
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Pattern
from lbp_solvers.methods.glm import fit_glm

_N_REFITTED = 3
_N_EQUIVALENTS = 10
_CLIMBS = 2  # times that the best candidates are changed by a factor before any is refitted
_MANY_FACTORS = 10_000  # from which their sums repay threads
_MOST_SWEEPS = 5
_MOST_ADDED = 30
_DOUBT = 6.0  # of deviance, by which Wald's and Rao's statistics may miss the likelihood ratio
_RAO_SHARE = 0.8  # of a large statistic, beyond which it may miss as well
_INDISTINCT = 6.0  # of deviance: a likelihood ratio of 20
_RUNAWAY = 15.0  # a coefficient this large separates, and is no start for another fit
_LEAST_DISPERSION = 1e-9  # of the first model's


class Unit(NamedTuple):
    """A pattern from the predictor ``place`` on, and the multipliers with which its coefficient varies."""

    pattern: Pattern
    place: int
    curves: tuple[int, ...] = ()


@dataclass(frozen=True)
class _State:
    units: tuple[Unit, ...]
    entries: list[Entry]
    columns: Array
    coef: Array
    loss: float
    smaller: dict[Unit, "_State"] = field(default_factory=dict)
    """The models without one unit, their `Neighbours` and that unit's test, as far as they have been needed."""
    neighbours: dict[Unit, Neighbours] = field(default_factory=dict)
    tests: dict[Unit, NestedFits] = field(default_factory=dict)


class PatternSearch:
    """``n_searched`` counts the factors before any screen."""

    def __init__(
        self, coding: Coding, model: Regression, max_order: int, n_searched: int, n_jobs: int | None = 1
    ) -> None:
        self._n_jobs = n_jobs if len(coding.factors) > _MANY_FACTORS else 1
        self._coding = coding
        self._model = model
        self._max_order = max_order
        self._n_searched = n_searched
        self._free = model.stacked(coding.free_columns)
        self._width = model.response.width
        self._n_curves = len(coding.curves)
        self._curve_cost = bic_cost(model.response)
        self._state = self._fit((), None)
        self._dispersion = self._first_dispersion = model.dispersion(self._free, self._state.coef)

    @cached_property
    def _costs(self) -> Array:
        """Of a pattern of each order."""
        return np.array([search_cost(self._n_searched, k, self._model.response) for k in range(self._max_order + 2)])

    def run(self, start: Sequence[Entry], survivors: Sequence[Entry]) -> Found:
        """The best model near ``start``. New patterns grow from ``survivors``."""
        self._start(start)
        seeds = {self._coding.split(varied)[0] for varied, _ in survivors}
        for _ in range(_MOST_SWEEPS):
            before = self._state.units
            for unit in before:
                self._improve(self._changes(unit))
            self._drop_unfounded()
            for _ in range(_MOST_ADDED):
                if not self._add(seeds):
                    break
            if self._state.units == before:
                break
        return self._found()

    def _add(self, seeds: set[Pattern]) -> bool:
        """Add a pattern, and say whether one paid. Where the best are false alarms, a lower order is tried."""
        for order in range(self._max_order, 0, -1):
            trials = list(self._additions(seeds, order))
            if self._improve(trials):
                return True
            if all(self._gain(trial, self._state) <= 0 for trial in trials):
                break
        return False

    def _found(self) -> Found:
        self._drop_unfounded()
        state = self._state
        count = partial(n_candidates, self._n_searched, response=self._model.response)
        hurdles = [
            Hurdle(columns, self._test(state, unit).chi_square, self._cost(unit), count(len(unit.pattern)))
            for unit, columns in self._columns_of(state).items()
        ]
        return Found(state.entries, state.coef, hurdles)

    def _start(self, entries: Sequence[Entry]) -> None:
        curves: dict[tuple[Pattern, int], set[int]] = {}
        for varied, k in entries:
            pattern, multiplier = self._coding.split(varied)
            curves.setdefault((self._coding.first(pattern), k - k % self._width), set()).add(multiplier)
        self._move(
            self._fit([Unit(*key, tuple(sorted(multipliers - {0}))) for key, multipliers in curves.items()], None)
        )

    def prune(self, start: Sequence[Entry]) -> Found:
        """Those of these entries that pay for themselves, each without a factor that does not."""
        self._start(start)
        for unit in self._state.units:
            others = [other for other in self._state.units if other != unit]
            parts = (self._coding.first(part) for part in parts_of(unit.pattern, len(unit.pattern)) if part)
            self._improve(self._fit({*others, unit._replace(pattern=part)}, self._state) for part in parts if part)
        return self._found()

    def equivalents(self) -> dict[Pattern, list[Pattern]]:
        """For each pattern, those with one factor changed or gone that fit about as well, the best first."""
        found: dict[Pattern, list[Pattern]] = {}
        for unit in self._state.units:
            swaps = self._swaps(
                unit, parts_of(unit.pattern, len(unit.pattern)), _N_EQUIVALENTS, 0 * self._costs, _INDISTINCT
            )
            gaps = sorted(
                (round(2 * (s.loss - self._state.loss) / self._dispersion, DIGITS), u.pattern) for u, s in swaps
            )
            if close := [pattern for gap, pattern in gaps if gap < _INDISTINCT]:
                found[unit.pattern] = list(dict.fromkeys(found.get(unit.pattern, []) + close))
        return found

    def _fit(self, units: Iterable[Unit], near: _State | None) -> _State:
        coding = self._coding
        units = tuple(sorted(units))
        width = self._width
        entries = list[Entry]()
        blocks = [self._free]
        for pattern, place, curves in units:
            holds = coding.holds(pattern)[None]
            for m in (0, *curves):
                entries += [(coding.varied(pattern, m), place + k) for k in range(width)]
                blocks.append(self._model.stacked((holds * coding.multipliers[m]).T)[:, place : place + width])
        columns = np.vstack([block.T for block in blocks]).T
        start = None
        if near is not None:
            n_free = self._free.shape[1]
            known = dict(zip(near.entries, near.coef[n_free:], strict=True))
            start = np.append(near.coef[:n_free], [known.get(entry, 0.0) for entry in entries])
            start = start if self._model.family.estimates_scale or np.abs(start).max(initial=0) < _RUNAWAY else None
        fit = fit_glm(columns, self._model.loss, start)
        return _State(units, entries, columns, fit.coef, fit.objective)

    def _cost(self, unit: Unit) -> float:
        return float(self._costs[len(unit.pattern)]) + self._curve_cost * len(unit.curves)

    def _gain(self, state: _State, over: _State) -> float:
        saved = sum(map(self._cost, over.units)) - sum(map(self._cost, state.units))
        return round(2 * (over.loss - state.loss) / self._dispersion + saved, DIGITS - 2)

    def _move(self, state: _State) -> None:
        least = _LEAST_DISPERSION * self._first_dispersion + 1e-200
        self._state = state
        self._dispersion = max(self._model.dispersion(state.columns, state.coef), least)

    def _improve(self, trials: Iterable[_State]) -> bool:
        """Move to the best trial that gains and brings no false alarm; say whether there was one."""
        present = {unit[:2] for unit in self._state.units}
        for trial in sorted(trials, key=lambda state: -self._gain(state, self._state)):
            if self._gain(trial, self._state) <= 0:
                break
            if not any(self._is_false_alarm(trial, unit) for unit in trial.units if unit[:2] not in present):
                self._move(trial)
                return True
        return False

    def _columns_of(self, state: _State) -> dict[Unit, Array]:
        edges = self._free.shape[1] + self._width * np.cumsum([0, *(1 + len(unit.curves) for unit in state.units)])
        return dict(zip(state.units, map(np.arange, edges, edges[1:]), strict=False))

    def _without(self, state: _State, unit: Unit) -> _State:
        if unit not in state.smaller:
            state.smaller[unit] = self._fit([other for other in state.units if other != unit], state)
        return state.smaller[unit]

    def _test(self, state: _State, unit: Unit) -> NestedFits:
        if unit not in state.tests:
            tested = np.isin(np.arange(state.coef.size), self._columns_of(state)[unit])
            factors = [self._coding.holds((k,)) > 0 for k in unit.pattern]
            fits = NestedFits(self._model, state.columns, tested, state.coef, self._without(state, unit).coef, factors)
            state.tests[unit] = fits
        return state.tests[unit]

    def _excess(self, state: _State, unit: Unit) -> float:
        return round(self._test(state, unit).chi_square - self._cost(unit), DIGITS - 2)

    def _is_false_alarm(self, state: _State, unit: Unit) -> bool:
        """Whether it pays its cost by the deviance, but not by its calibrated test."""
        return self._test(state, unit).likelihood_ratio > self._cost(unit) and self._excess(state, unit) <= 0

    def _drop_unfounded(self) -> None:
        """Drop the patterns that do not pay their cost: by the deviance, and then by their tests, the weakest first."""
        while True:
            self._move(self._pruned(self._state))
            weakest = min(self._state.units, key=partial(self._excess, self._state), default=None)
            if weakest is None or self._excess(self._state, weakest) > 0:
                return
            self._move(self._without(self._state, weakest))

    def _pruned(self, state: _State) -> _State:
        while True:
            trials = (self._fit(units, state) for units in self._removals(state))
            if (smaller := next((trial for trial in trials if self._gain(trial, state) > 0), None)) is None:
                return state
            state = smaller

    def _removals(self, state: _State) -> list[list[Unit]]:
        """The models with one unit or one curve less that Wald's test does not rule out, the likeliest first."""
        variances = self._model.variances(state.columns, state.coef)
        ranked = []
        walds = self._model.response.identified(state.coef) ** 2 / (variances * self._dispersion + 1e-300)
        for unit, columns in self._columns_of(state).items():
            by_curve = walds[columns].reshape(-1, self._width).mean(axis=1)
            others = [other for other in state.units if other != unit]
            ranked.append((round(by_curve.max() - self._cost(unit), DIGITS - 2), others))
            for curve, wald in zip(unit.curves, by_curve[1:], strict=True):
                fewer = unit._replace(curves=tuple(m for m in unit.curves if m != curve))
                ranked.append((round(wald - self._curve_cost, DIGITS - 2), [*others, fewer]))
        return [units for excess, units in sorted(ranked) if excess < _DOUBT]

    def _changes(self, unit: Unit) -> Iterator[_State]:
        parts = sorted({(), *parts_of(unit.pattern, self._max_order)})
        yield from (state for _, state in self._swaps(unit, parts, _N_REFITTED, self._costs, 0.0))
        others = [other for other in self._state.units if other != unit]
        for row in np.flatnonzero((halves := self._coding.genotypes.halves) == unit.pattern[0]) // 2:
            dose = unit._replace(pattern=(int(row) - len(halves),))
            if len(unit.pattern) == 1 and all(other[:2] != dose[:2] for other in others):
                yield self._pruned(self._fit([*others, dose], self._state))
        for curve in sorted(set(range(1, self._n_curves + 1)) - set(unit.curves)):
            yield self._fit([*others, unit._replace(curves=tuple(sorted((*unit.curves, curve))))], self._state)

    def _swaps(
        self, unit: Unit, parts: list[Pattern], most: int, costs: Array, slack: float
    ) -> Iterator[tuple[Unit, _State]]:
        """Extensions of the ``parts`` in this unit's place, if Rao's test less ``costs`` has them within ``slack``."""
        base = self._without(self._state, unit)
        if unit not in self._state.neighbours:
            self._state.neighbours[unit] = Neighbours(self._coding, self._model, base.columns, base.coef)
        neighbours = self._state.neighbours[unit]
        worth = self._worth(neighbours, parts, [unit.curves], costs, most)
        present = neighbours.of(unit.pattern[1:])[unit.pattern[0], [0, *unit.curves], unit.place // self._width].sum()
        least = present / self._dispersion * _RAO_SHARE - costs[len(unit.pattern)] - self._curve_cost * len(unit.curves)
        for other in self._ranked(worth, most):
            if worth[other] > least - slack - _DOUBT:
                yield other, self._fit([*base.units, other], self._state)

    def _additions(self, seeds: set[Pattern], max_order: int) -> Iterator[_State]:
        """A new pattern may not pay until its fragments are gone, so each trial is pruned."""
        state = self._state
        worth = dict[Unit, float]()
        seen = set[Pattern]()
        neighbours = Neighbours(self._coding, self._model, state.columns, state.coef)
        patterns = seeds | {unit.pattern for unit in state.units}
        curves = [(), *zip(range(1, self._n_curves + 1))]
        for _ in range(1 + _CLIMBS):
            binary = {
                side for pattern in patterns for half in self._coding.halves(pattern) for side in self._sides(half)
            }
            parts = {(), *(part for pattern in binary for part in parts_of(pattern, max_order))} - seen
            worth |= self._worth(neighbours, sorted(parts), curves, self._costs, _N_REFITTED)
            seen = seen | parts
            patterns = {unit.pattern for unit in self._ranked(worth, 2 * _N_REFITTED)}
        for unit in self._ranked(worth, _N_REFITTED):
            yield self._pruned(self._fit([*state.units, unit], state))

    def _sides(self, pattern: Pattern) -> list[Pattern]:
        """A single factor also grows from its opposite, for which it stands."""
        later = self._coding.genotypes.later.get(pattern[0]) if len(pattern) == 1 else None
        return [pattern] if later is None else [pattern, (later,)]

    def _worth(
        self,
        neighbours: Neighbours,
        parts: Sequence[Pattern],
        curves: Sequence[tuple[int, ...]],
        costs: Array,
        most: int,
    ) -> dict[Unit, float]:
        """Rao's statistic less the cost, for the best among the best few extensions of each part."""
        found = list[tuple[float, Pattern, int, int, tuple[int, ...]]]()
        worth = dict[Unit, float]()
        for part, undivided in zip(parts, on_threads(neighbours.of, parts, self._n_jobs), strict=True):
            statistics = undivided / self._dispersion
            orders = np.full(len(statistics), len(part) + 1)
            orders[list(part)] -= 1
            for varied in curves:
                net = statistics[:, [0, *varied]].sum(axis=1) - costs[orders, None] - self._curve_cost * len(varied)
                net = net.ravel().round(DIGITS)
                places = statistics.shape[2]
                found += [(-net[k], part, k // places, k % places, varied) for k in _highest(net, most + 1)]
        for value, part, j, place, varied in sorted(found):
            if len(worth) >= 2 * most + len(self._state.units) * len(curves):
                break
            if pattern := neighbours.pattern(part, j):
                worth.setdefault(Unit(pattern, place * self._width, varied), -float(value))
        return worth

    def _ranked(self, worth: dict[Unit, float], most: int) -> list[Unit]:
        present = {unit[:2] for unit in self._state.units}
        return sorted((unit for unit in worth if unit[:2] not in present), key=lambda u: (-worth[u], u))[:most]


def _highest(values: Array, count: int) -> list[int]:
    """Their positions, from the highest; of equal ones, the first."""
    near = np.flatnonzero(values >= np.partition(values, -min(count, values.size))[-min(count, values.size)])
    return list(near[np.argsort(-values[near], kind="stable")[:count]].tolist())
