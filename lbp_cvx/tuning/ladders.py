"""The values that a search tries for each lambda, from the user's grid and ties or from the data."""

from collections.abc import Collection, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx import checks
from lbp_cvx.slices.reading import Unread
from lbp_cvx.slices.slices import Slices
from lbp_cvx.tuning.ranges import Origin, joint_step, origins_of
from lbp_cvx.tuning.search import Ladder
from lbp_solvers.arrays import Array


def _groups(slices: Slices | Unread, tie: Any) -> list[tuple[str, ...]]:
    """The lambdas to search, those that are tied in one tuple."""
    if isinstance(tie, str | Mapping):
        raise ValueError("tie must be a list of lambdas, such as ['pipi', 'pis', 'ss'], or a list of such lists.")
    ties = [] if not tie else [tuple(tie)] if all(isinstance(name, str) for name in tie) else list(map(tuple, tie))
    tied = [name for names in ties for name in names]
    for name in tied:
        slices.lambdas[name]
    if len(set(tied)) < len(tied):
        raise ValueError("tie names a lambda twice. Merge the lists that share it.")
    return [(name,) for name in slices.tunable if name not in tied] + ties


def grid_values(grid: Mapping[str, Any], known: Collection[str]) -> dict[str, Array]:
    """The user's values for each lambda, falling."""
    values = {}
    for name, given in grid.items():
        if name not in known:
            raise ValueError(checks.unknown("lambda", name, known))
        values[name] = np.unique(np.asarray(given, dtype=float))[::-1]
        if not values[name].size or not (values[name] >= 0).all() or not np.isfinite(values[name]).all():
            raise ValueError(f"The grid for lambda {name!r} must hold finite values that are not negative.")
    return values


def ladders_of(slices: Slices | Unread, grid: Any, tie: Any, step: float) -> tuple[list[Ladder], bool]:
    """A ladder for each group of lambdas, and whether the user gave them all."""
    groups = _groups(slices, tie)
    if not isinstance(grid, Mapping):
        grid = {} if grid is None else dict.fromkeys(slices.tunable, grid)
    values = grid_values(grid, slices.lambdas)
    searched = [names for names in groups if not values.keys() & set(names)]
    wanted = [name for names in searched for name in names if name in slices.tunable]
    given = {name: values[other] for names in groups for other in values.keys() & set(names) for name in names}
    middles = {name: float(np.median(own)) for name, own in given.items()}
    origins = origins_of(slices, wanted, middles) if wanted else {}
    ladders = []
    for names in groups:
        own = [values[name] for name in names if name in values]
        if any(not np.array_equal(own[0], other) for other in own[1:]):
            raise ValueError(f"The tied lambdas {checks.listing(names)} have different grids. Give one of them a grid.")
        found = [origins[name] for name in names if name in origins]
        origin = max(found, key=lambda origin: origin.value**origin.power, default=Origin(1.0))
        ratio = step if len(searched) == 1 else joint_step(slices, names)
        default = Ladder.around(
            names, origin.value, ratio**origin.power, is_limit=origin.is_limit, deep=not origin.exact
        )
        ladders.append(Ladder(names, own[0]) if own else default)
    return ladders, not searched


def by_name(given: Any) -> Any:
    """A grid's keys, or ties, with names in place of Parameters."""
    if isinstance(given, Mapping):
        return {by_name(key): values for key, values in given.items()}
    if isinstance(given, list | tuple):
        return list(map(by_name, given))
    return given.name() if isinstance(given, cp.Parameter) else given
