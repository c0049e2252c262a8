"""The values that a search tries for each lambda: the user's grid, or a range around the lambda's onset."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np

from lbp_cvx import checks
from lbp_cvx.plugin.affine import INEQUALITY
from lbp_cvx.plugin.concave.tangent import at_zero, tangents_in
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.internals import value_at
from lbp_cvx.plugin.values import assuming
from lbp_cvx.slices.origin import KnownOrigin, NullFit, Origin, is_named
from lbp_cvx.slices.slices import Slices
from lbp_cvx.slices.unread import Unread
from lbp_cvx.tuning.ladder import Ladder
from lbp_cvx.tuning.sweeps import LEAP, Sweep, is_limit
from lbp_solvers.arrays import Array
from lbp_solvers.penalties import DOWN, METRIC, RIDGE, UP, Penalty

_JOINT_STEP = 2.0  # the ratio between neighbouring values of a lambda that is searched beside others
_MANY_COLUMNS = 20_000  # of one kind: halving their lambda from its top would let in hundreds that are noise
_MOST_TERMS_TRIED = 30  # the most promising ones; the sweep corrects a guess that is too low


class Onset(NamedTuple):
    """The value of a lambda at which the model begins to grow. A factor above one, to ``power``, makes it simpler.

    The power is -1 for a budget. ``is_limit`` says that the lambda is in a constraint, and ``exact`` that a formula
    gave the value, as for an l1 or a group norm.
    """

    value: float
    power: int = 1
    is_limit: bool = False
    exact: bool = False


def ladders_of(slices: Slices | Unread, grid: Any, tie: Any, step: float) -> tuple[list[Ladder], bool]:
    """A ladder for each lambda or set of tied ones, and whether the user gave the values of them all."""
    groups = _groups(slices, by_name(tie))
    values = grid_values(by_name(grid), slices.lambdas, slices.tunable)
    given = {}
    for names in groups:
        grids = [values[name] for name in names if name in values]
        if any(not np.array_equal(grids[0], other) for other in grids[1:]):
            raise ValueError(f"The tied lambdas {checks.listing(names)} have different grids. Give one of them a grid.")
        if grids:
            given[names] = grids[0]

    searched = [names for names in groups if names not in given]
    wanted = [name for names in searched for name in names if name in slices.tunable]
    medians = {name: float(np.median(rungs)) for names, rungs in given.items() for name in names}
    onsets = onsets_of(slices, wanted, medians) if wanted else {}
    ladders = []
    for names in groups:
        if names in given:
            ladders.append(Ladder(names, given[names]))
            continue
        found = [onsets[name] for name in names if name in onsets]
        onset = max(found, key=lambda onset: onset.value**onset.power, default=Onset(1.0))
        ratio = step if len(searched) == 1 else _joint_step(slices.origin, names)
        ladders.append(
            Ladder.around(names, onset.value, ratio**onset.power, is_limit=onset.is_limit, deep=not onset.exact)
        )
    return ladders, not searched


def _groups(slices: Slices | Unread, tie: Any) -> list[tuple[str, ...]]:
    """The lambdas to search, those that are tied in one tuple."""
    if isinstance(tie, str | Mapping):
        raise ValueError("tie must be a list of lambdas, such as ['pipi', 'pis', 'ss'], or a list of such lists.")
    if tie and all(isinstance(name, str) for name in tie):
        tie = [tie]
    ties = [tuple(names) for names in tie or ()]
    tied = [name for names in ties for name in names]
    for name in tied:
        slices.lambdas[name]  # raises for an unknown name
    if len(set(tied)) < len(tied):
        raise ValueError("tie names a lambda twice. Merge the lists that share it.")
    return [(name,) for name in slices.tunable if name not in tied] + ties


def grid_values(grid: Any, known: Collection[str], tunable: Sequence[str] = ()) -> dict[str, Array]:
    """The user's values for each lambda, falling. A grid that names no lambda is that of each ``tunable`` one."""
    if not isinstance(grid, Mapping):
        grid = {} if grid is None else dict.fromkeys(tunable, grid)
    values = {}
    for name, given in grid.items():
        if name not in known:
            raise ValueError(checks.unknown("lambda", name, known))
        values[name] = np.unique(np.asarray(given, dtype=float))[::-1]
        if not values[name].size or not (values[name] >= 0).all() or not np.isfinite(values[name]).all():
            raise ValueError(f"The grid for lambda {name!r} must hold finite values that are not negative.")
    return values


def by_name(given: Any) -> Any:
    """A grid's keys, or ties, with names in place of Parameters."""
    if isinstance(given, Mapping):
        return {by_name(key): values for key, values in given.items()}
    if isinstance(given, list | tuple):
        return list(map(by_name, given))
    return given.name() if isinstance(given, cp.Parameter) else given


def _joint_step(origin: Origin, names: Sequence[str]) -> float:
    return origin.step if sum(map(origin.n_columns, names)) > _MANY_COLUMNS else _JOINT_STEP


def onsets_of(slices: Slices | Unread, names: Sequence[str], fixed: dict[str, float]) -> dict[str, Onset]:
    """For each of the ``names``, from a formula or else from a sweep. The other lambdas have their ``fixed`` values."""
    null = slices.origin.null_fit()
    if null is None:
        onsets = {name: Onset(float(np.sum(slices.lambdas[name].value or 1.0))) for name in names}
        guessed = list(names)
    else:
        onsets, guessed = _by_formula(cast(KnownOrigin, slices.origin), null, names)
    # The weights on the parts of a loss move as one, since one that led would have only its own rows fitted.
    parts = tuple(name for name in guessed if is_named(slices.lambdas[name], slices.origin.on_parts))
    if len(parts) == 1:  # it only sets its rows against the others, so it starts level with them
        level = Onset(_level_of_parts(slices, parts[0], fixed), -1)
        others = [name for name in names if name not in parts]
        return onsets_of(slices, others, fixed | {parts[0]: level.value}) | {parts[0]: level}
    groups = dict.fromkeys(parts if name in parts else (name,) for name in guessed)
    for group in sorted(groups, key=lambda group: not is_limit(slices, group[0])):
        # The others are loosened, since a lambda does nothing while another keeps its columns at zero.
        loose = {other: onset.value / LEAP**onset.power for other, onset in onsets.items()}
        guess = onsets[group[0]].value
        sweep = Sweep(slices, fixed | loose | dict.fromkeys(group, guess), dict.fromkeys(group, 1))
        place = sweep.first_move()
        if place is not None:
            way = sweep.simpler_way(place)
            start = place if way > 0 else place + 1
            onsets |= dict.fromkeys(group, Onset(guess * LEAP ** sweep.edge(start, way), way, sweep.is_limit))
    return onsets


def _level_of_parts(slices: Slices | Unread, name: str, fixed: dict[str, float]) -> float:
    """The largest weight on the parts of the loss but for this lambda's; 1 if no other part has a Parameter."""
    others = [parameter for parameter in slices.origin.on_parts if parameter is not slices.lambdas[name]]
    weights = [float(np.sum(fixed.get(parameter.name(), parameter.value))) for parameter in others]
    return max(weights, default=0.0) or 1.0


def _by_formula(origin: KnownOrigin, null: NullFit, names: Sequence[str]) -> tuple[dict[str, Onset], list[str]]:
    """Onsets from the loss's derivatives at the null fit, and the names of those that are only guesses."""

    def penalty_at(name: str | None) -> Penalty | None:
        penalty: Penalty | None = origin.penalty(name)
        return penalty if penalty is None or null.all_columns else penalty.take(np.arange(null.gradient.size))

    onsets = {}
    guessed = []
    baseline = penalty_at(None)
    for name in names:
        by_norms, by_ridge = _native_onsets(penalty_at(name), baseline, null)
        exact = bool(by_norms and null.exact_gradient)
        value = 0.0
        if exact:
            value = by_norms
        elif by_ridge and null.exact_curvature:
            value = by_ridge
        elif null.all_columns:
            value = _guess(origin, name, null)
            guessed.append(name)
        onsets[name] = Onset(value * (1 + 1e-6) if 0 < value < np.inf else 1.0, exact=exact)
    return onsets, guessed


def _native_onsets(penalty: Penalty | None, baseline: Penalty | None, null: NullFit) -> tuple[float, float]:
    """The lambda above which its l1 and group norms are zero, and that at which its ridge leaves one degree of freedom.

    Each is zero if the lambda weights no such term. ``penalty`` is the solver's at a lambda of one, ``baseline`` at 0.
    """
    if penalty is None or baseline is None:
        return 0.0, 0.0
    gradient = null.gradient
    with np.errstate(invalid="ignore"):
        added = np.nan_to_num(penalty.table - baseline.table, copy=False)
    onsets = []

    slope = np.where(gradient < 0, added[UP], added[DOWN])
    in_l1 = slope > 0
    if in_l1.any():
        onsets.append(np.abs(gradient[in_l1] / slope[in_l1]).max())

    radius = penalty.radius - baseline.radius
    grouped = radius > 0
    if grouped.any():
        norms = penalty.group_norms(gradient / np.where(penalty.group >= 0, penalty.table[METRIC], 1.0) ** 2)
        onsets.append((norms[grouped] / radius[grouped]).max())

    # Where both act on the same columns, either is enough to hold them at zero.
    overlap = np.append(grouped, False)[penalty.group[in_l1]].any()
    by_norms = min(onsets) if overlap else max(onsets, default=0.0)
    in_ridge = added[RIDGE] > 0
    return float(by_norms), float((null.curvature[in_ridge] / added[RIDGE, in_ridge]).sum())


def _guess(origin: KnownOrigin, name: str, null: NullFit) -> float:
    """The lambda at which its penalty outweighs what a Newton step in one term gains, or its constraint allows that."""
    gradient = null.gradient
    newton = -gradient / np.where(null.curvature > 0, null.curvature, np.inf)
    penalty, spans = origin.penalty_by_term(gradient.size)
    spans.sort(key=lambda span: gradient[span] @ newton[span] / (span.stop - span.start))
    limits = [row.expr for row in origin.problem.constraints if type(row) is INEQUALITY and row.parameters()]
    guesses = [0.0]
    for span in spans[:_MOST_TERMS_TRIED]:
        step = np.zeros(gradient.size)
        step[span] = newton[span] / (span.stop - span.start)
        off, on = _off_and_on(origin, name, penalty, step)
        if on > off:
            guesses.append(float(-gradient @ step) / (on - off))
        for limit in limits:
            off, on = _off_and_on(origin, name, limit, step)
            if on != off:
                guesses.append(abs(off / (on - off)))
    return float(np.nanmax(guesses))


def _off_and_on(origin: Origin, name: str, expression: cp.Expression, coef: Array) -> tuple[float, float]:
    """An expression's largest entry at these coefficients, with no lambda, and with this one alone."""
    predictor = fast_solver(origin.problem).predictor
    values = list[float]()
    at = {variable.id: np.zeros(variable.shape) for variable in expression.variables()}
    at |= predictor.values(coef)
    for which in (None, name):
        with assuming(origin.only(which)), at_zero(tangents_in(origin.problem)), np.errstate(all="ignore"):
            values.append(float(np.max(np.array(value_at(expression, at), dtype=float))))
    return values[0], values[1]
