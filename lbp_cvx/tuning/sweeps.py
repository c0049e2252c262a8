"""Finds where a lambda matters, by solving along it. That takes no knowledge of the penalty's spelling or scale."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from lbp_cvx.plugin.values import assuming, restoring
from lbp_cvx.slices.slices import Slices
from lbp_cvx.slices.unread import Unread
from lbp_cvx.tuning.scores import degrees_of_freedom, price_of

LEAP = 16.0
"""The ratio between the values that are tried first. A place ``x`` on a sweep stands for the factor ``LEAP ** x``."""

_MOST_LEAPS = 12
_EDGE = 0.5  # degrees of freedom from a limit: an l1 norm jumps over it where its first column enters
_STILL = 0.05  # a change of the degrees of freedom, or of the deviance, that counts as none
_SHARP = 1e-3 / np.log(LEAP)  # how closely an edge is found: to a thousandth of its lambda
_MOST_COLUMNS = 2000  # beyond these, degrees of freedom may cost far more than a solve


class Probe(NamedTuple):
    """A fit's summed loss, the dispersion that makes it half a deviance, and its degrees of freedom if known."""

    loss: float
    dispersion: float = 0.0
    df: float = np.nan


_INFEASIBLE = Probe(np.inf)


def is_limit(slices: Slices | Unread, name: str) -> bool:
    """Whether a lambda is in a constraint, or in a variable's bounds."""
    pieces = [*slices.problem.constraints, *slices.problem.variables()]
    return any(parameter is slices.lambdas[name] for piece in pieces for parameter in piece.parameters())


class Sweep:
    """The fits as some lambdas are multiplied by ``LEAP ** x``, and the others stay as they are in ``lambdas``.

    ``powers`` has the power of that factor for each lambda that moves.
    """

    def __init__(self, slices: Slices | Unread, lambdas: Mapping[str, float], powers: Mapping[str, int]) -> None:
        self._slices = slices
        self._lambdas = lambdas
        self._powers = powers
        self.is_limit = any(is_limit(slices, name) for name in powers)
        self._probes: dict[float, Probe | None] = {}

    def _at(self, place: float) -> Probe | None:
        """None if the solve failed."""
        if place not in self._probes:
            probe = self._solved(place)
            # Only a constraint can make a slice infeasible. Under an extreme penalty that verdict is a failure.
            self._probes[place] = None if probe is _INFEASIBLE and not self.is_limit else probe
        return self._probes[place]

    def _solved(self, place: float) -> Probe | None:
        lambdas = {name: value * LEAP ** (place * self._powers.get(name, 0)) for name, value in self._lambdas.items()}
        if isinstance(self._slices, Unread):
            return _read_objective(self._slices, lambdas)
        fit = self._slices.attempt(lambdas)
        if not fit.usable or self._slices.is_lost_in_rounding(fit.status):
            return _INFEASIBLE if fit.status == "infeasible" else None
        solution = fit.solution
        cheap = solution is not None and solution.design.shape[1] <= _MOST_COLUMNS
        df = degrees_of_freedom(fit) if cheap and fit.has_curvature else np.nan
        return Probe(fit.point.value, price_of(fit.response, fit.point) * fit.response.total, df)

    def _changes(self, one: float, other: float) -> tuple[float, float] | None:
        """How far the deviance and the degrees of freedom differ between two places; None if a solve failed."""
        first = self._at(one)
        second = self._at(other)
        if first is None or second is None or first is second:
            return None
        if _INFEASIBLE in (first, second):
            return np.inf, np.inf
        deviance = 2 * abs(first.loss - second.loss) / max(first.dispersion, second.dispersion, np.finfo(float).tiny)
        return deviance, float(np.nan_to_num(abs(first.df - second.df)))

    def _moves(self, one: float, other: float) -> bool:
        """Whether both places are solved, and their fits differ."""
        changes = self._changes(one, other)
        return changes is not None and max(changes) > _STILL

    def is_solved(self, place: float) -> bool:
        return self._at(place) not in (None, _INFEASIBLE)

    def first_move(self) -> int | None:
        """The place nearest to zero from which one leap up changes the fit."""
        for distance in range(_MOST_LEAPS):
            for place in (distance, -1 - distance):
                if self._moves(place, place + 1):
                    return place
        return None

    def simpler_way(self, place: int) -> int:
        """1 if the leap up from a place where the fit moves raises the loss, as a penalty's does; otherwise -1."""
        low = self._at(place)
        high = self._at(place + 1)
        may_fall = self.is_limit or not set(self._powers).isdisjoint(self._slices.origin.on_loss)
        return -1 if may_fall and low and high and high.loss < low.loss else 1

    def edge(self, start: int, way: int, most_df: float = np.inf) -> float:
        """Where the fit comes within half a degree of freedom of its limit, on the way from ``start``.

        The limit is where it stops changing, or has ``most_df``. The fit at the result is on the limit's side.
        """
        places = list(self._toward_limit(start, way, most_df))
        limit = self._at(places[-1])
        if limit is None:
            return start

        def excess(place: float) -> float:
            return _distance(self._at(place), limit, most_df) - _EDGE

        back = range(places[-1], start - way * _MOST_LEAPS, -way)
        for near, far in pairwise(back):
            if self._at(far) is None:
                break
            if excess(far) > 0:
                place = float(brentq(excess, near, far, xtol=_SHARP))
                return place + (-way if limit is _INFEASIBLE else way) * _SHARP
            if way * (far - start) < 0 and not self._moves(near, far):
                break
        return start

    def _toward_limit(self, place: int, way: int, most_df: float) -> Iterator[int]:
        """The places, a leap apart, up to the one at which the fit has reached its limit.

        Under an l1 norm the deviance may move ever faster while the degrees of freedom stay, so both must settle.
        """
        before = 0.0
        for _ in range(_MOST_LEAPS):
            yield place
            probe = self._at(place)
            if probe is None or probe is _INFEASIBLE or probe.df >= most_df:
                return
            changes = self._changes(place, place + way)
            if changes is None:
                return
            deviance, df = changes
            place += way
            if df <= _STILL and (deviance <= _STILL or (deviance < before / 4 and not np.isnan(probe.df))):
                yield place
                return
            before = deviance


def _distance(probe: Probe | None, limit: Probe, most_df: float) -> float:
    """How far a fit is from the limit, in degrees of freedom.

    Where those are not known, the deviance stands in: one that fits only noise lowers it by about one.
    """
    if probe is None or probe is _INFEASIBLE:
        return 0.0
    if limit is _INFEASIBLE:
        return 1.0
    if limit.df >= most_df:
        return max(most_df - probe.df, 0.0)
    if np.isnan(probe.df - limit.df):
        return 2 * abs(probe.loss - limit.loss) / max(limit.dispersion, probe.dispersion, np.finfo(float).tiny)
    return abs(probe.df - limit.df)


def _read_objective(slices: Unread, lambdas: Mapping[str, float]) -> Probe | None:
    """Without a known loss: the objective with no lambda in it, and a hundredth of that as the dispersion."""
    with restoring(slices.lambdas.values()):
        visit = slices.visit(lambdas)
    if not visit.usable:
        return _INFEASIBLE if visit.status.startswith("infeasible") else None
    objective = slices.problem.objective
    with assuming(slices.origin.only(None)), np.errstate(all="ignore"):
        loss = -float(objective.value) if objective.NAME == "maximize" else float(objective.value)
    return Probe(loss, abs(loss) / 100) if np.isfinite(loss) else None
