"""Codes a raw table as binary risk factors, each named in the user's terms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lbp_cvx.checks import one_of, unknown
from lbp_cvx.dictionaries.axes import Axis, distribution, fit_axis, quantile_index
from lbp_cvx.dictionaries.pieces import ADJUSTMENT, Dictionary, Factor, Piece
from lbp_cvx.dictionaries.table import MISSING, Column, Table, as_list, plain
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Factors

KIND = "pattern"
_OPPOSITE = {"above": "at_most", "at_most": "above", "equal": "unequal", "unequal": "equal"}
_MISSING = partial(Factor, shape="missing", anchors=np.ones(1))


@dataclass(frozen=True)
class Coding:
    """The binary ``factors`` in column order, the unpenalised ``free`` columns, and the table's recoded ``values``."""

    axes: tuple[Axis, ...]
    values: Array
    factors: tuple[Factor, ...]
    free: tuple[Piece, ...]

    def dictionary(self, pieces: Sequence[Piece]) -> Dictionary:
        return Dictionary(self.axes, tuple(pieces), {})

    def piece(self, pattern: Sequence[int]) -> Piece:
        factors = tuple(self.factors[k] for k in pattern)
        return Piece(pattern_name(self.axes, factors), KIND, factors)

    def patterns_of(self, pieces: Sequence[Piece]) -> list[tuple[int, ...]]:
        """The inverse of `piece`."""
        numbers = {(factor.variable, factor.shape, factor.anchors[0]): k for k, factor in enumerate(self.factors)}
        return [tuple(numbers[f.variable, f.shape, f.anchors[0]] for f in piece.factors) for piece in pieces]

    @cached_property
    def bitsets(self) -> Factors:
        return Factors(self.flags(), np.array([factor.variable for factor in self.factors], dtype=int))

    def flags(self) -> Array:
        """Whether each factor holds in each row."""
        empty, flags = self.dictionary([]), np.empty((len(self.factors), len(self.values)), dtype=bool)
        for row, factor in zip(flags, self.factors, strict=True):
            row[:] = empty.factor_matrix(factor, self.values[:, factor.variable])[:, 0]
        return flags


def pattern_name(axes: tuple[Axis, ...], factors: Sequence[Factor]) -> str:
    return ":".join(_factor_name(axes[factor.variable].column, factor) for factor in factors)


def _factor_name(column: Column, factor: Factor) -> str:
    anchor = factor.anchors[0]
    if factor.shape == "raw":
        return column.name
    if factor.shape == "missing":
        return f"{column.name}={MISSING}"
    if column.levels is None:
        return f"{column.name}{'>' if factor.shape == 'above' else '<='}{plain(anchor)}"
    level = column.levels[int(anchor)]
    if factor.shape == "equal" and level == 1 and set(column.levels) <= {0, 1}:
        return column.name
    return f"{column.name}{'=' if factor.shape == 'equal' else '!='}{level}"


def opposite(axes: tuple[Axis, ...], factor: Factor) -> Factor:
    """The factor that holds where this one does not."""
    if len(axes[factor.variable].column.levels or ()) == 2:
        return Factor(factor.variable, factor.shape, 1 - factor.anchors)
    return Factor(factor.variable, _OPPOSITE[factor.shape], factor.anchors)


def code_table(
    table: Table, weights: Array, constant: Sequence[Piece], *, cuts: Any, risky: Any, adjust: Any
) -> Coding:
    """``constant`` holds the intercept, if the family has one."""
    cut_at, risky_at = _by_position(table, "cuts", cuts), _by_position(table, "risky", risky)
    adjusted = {table.position(key, "adjust") for key in as_list(adjust)}
    if both := adjusted & (cut_at.keys() | risky_at.keys()):
        raise ValueError(f"Column {table.names[both.pop()]!r} is in adjust, so it takes no cut and no risky side.")
    axes, factors, adjustment, values = [], list[Factor](), list[Piece](), table.values.copy(order="F")
    for j, column in enumerate(table.columns):
        if j in cut_at and column.levels is not None:
            raise ValueError(f"cuts: column {column.name!r} is categorical. Name its levels in risky instead.")
        if column.levels is None and j not in cut_at and j not in adjusted:
            column, values[:, j] = _discrete(column, values[:, j], risky_at.get(j))
        axes.append(fit_axis(column, values[:, j], weights, "range"))
        if j in adjusted:
            adjustment += _adjustment(j, column)
        elif column.levels is None:
            factors += _cut(j, column, values[:, j], weights, cut_at.get(j), risky_at.get(j, "high"))
            factors += [_MISSING(j)] * column.missing
        else:
            factors += [Factor(j, "equal", np.array([float(k)])) for k in _risky_levels(column, risky_at.get(j))]
    return Coding(tuple(axes), values, tuple(factors), (*constant, *adjustment))


def _adjustment(j: int, column: Column) -> list[Piece]:
    dummies = [Factor(j, "equal", np.array([float(k)])) for k in range(1, len(column.levels or ()))]
    own = [Factor(j, "raw", np.zeros(1)), *[_MISSING(j)] * column.missing] if column.levels is None else dummies
    return [Piece(_factor_name(column, factor), ADJUSTMENT, (factor,)) for factor in own]


def _by_position(table: Table, argument: str, given: Any) -> dict[int, Any]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{argument} must be a dict with columns as keys, not {given!r}.")
    return {table.position(key, argument): value for key, value in (given or {}).items()}


def _discrete(column: Column, x: Array, risky: Any) -> tuple[Column, Array]:
    """A numeric column with two values, or a 0/1/2 genotype, as a categorical one."""
    points = np.unique(x[~np.isnan(x)])
    if (points.size != 2 and points.tolist() != [0, 1, 2]) or (isinstance(risky, str) and points.size == 3):
        return column, x
    typical = None if column.typical is None else float(points.searchsorted(column.typical))
    levels = (*map(plain, points), *[MISSING] * column.missing)
    return replace(column, levels=levels, typical=typical), points.searchsorted(x)  # NaN sorts last


def _risky_levels(column: Column, risky: Any) -> list[int]:
    levels = list(column.levels or ())
    if column.missing:
        return [*_risky_levels(Column(column.name, tuple(levels[:-1])), risky), len(levels) - 1]
    if risky is None:
        # Two levels need one dummy, and a genotype's common homozygote is its reference.
        return list(range(int(len(levels) <= 2 or levels == [0, 1, 2]), len(levels)))
    if isinstance(risky, str) and risky in ("low", "high") and risky not in levels and len(levels) == 2:
        return [int(risky == "high")]
    wanted = [plain(level) for level in (risky if isinstance(risky, list | tuple | set) else [risky])]
    for level in wanted:
        if level not in levels:
            raise ValueError("risky: " + unknown(f"level of {column.name!r}:", level, levels))
    return sorted({levels.index(level) for level in wanted})


def _cut(j: int, column: Column, x: Array, weights: Array, cuts: Any, risky: Any) -> Iterator[Factor]:
    high = one_of(f"risky side of {column.name!r}:", risky, ("high", "low")) == "high"
    if cuts is None:
        points, shares = distribution(x[weights > 0], weights[weights > 0])
        median = min(int(quantile_index(shares, 0.5)), points.size - 2)
        cuts = [] if points.size < 2 else _shortest_decimal(points[median], points[median + 1])
    try:
        cuts = np.unique(np.asarray(cuts, dtype=float))
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    if not np.isfinite(cuts).all():
        raise ValueError(f"cuts for column {column.name!r} must be a finite number or a list of them.")
    for cut in cuts:
        if not np.nanmin(x) <= cut < np.nanmax(x):
            raise ValueError(
                f"The cut {cut:g} leaves all of column {column.name!r} on one side. Choose one in its range."
            )
        yield Factor(j, "above" if high else "at_most", np.array([cut]))


def _shortest_decimal(low: float, high: float) -> float:
    """A number with few digits, at least ``low`` and below ``high``, so that a factor's name is exact."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18) for value in (low, (low + high) / 2))
    return next(value for value in candidates if low <= value < high)
