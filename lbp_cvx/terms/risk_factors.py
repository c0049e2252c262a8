"""Codes a raw table as binary risk factors, each named in the user's terms."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import combinations, product
from math import prod
from typing import Any, TypeAlias, get_args

import numpy as np

from lbp_cvx.checks import one_of, unknown
from lbp_cvx.data.sex import sex_to_adjust
from lbp_cvx.data.shares import distribution, quantile_index
from lbp_cvx.data.snps import as_calls
from lbp_cvx.data.table import MISSING, Column, Table, as_list
from lbp_cvx.frames import plain
from lbp_cvx.memory import require_room_for_flags, require_room_for_levels
from lbp_cvx.terms.aliasing import Aliasing
from lbp_cvx.terms.axes import Axis, fit_axis
from lbp_cvx.terms.choices import variables_of
from lbp_cvx.terms.genotypes import GENOTYPES, Genotypes, genotype_anchors, genotype_name, genotypes_among, opposite_of
from lbp_cvx.terms.pieces import ADJUSTMENT, Dictionary, Factor, Piece
from lbp_cvx.types import PatternCoding
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Factors, Pattern

KIND = "pattern"
_SIGNS = {"above": ">", "at_most": "<=", "at_least": ">=", "under": "<", "equal": "=", "unequal": "!="}
_OPPOSITE = {"above": "at_most", "at_least": "under", "equal": "unequal"}
_OPPOSITE |= {other: formula for formula, other in _OPPOSITE.items()}
_N_STEPS = 10  # an ordinal column with more values than this is cut at its deciles
_N_CURVES = 4  # for each column in ``by``: a line, and the cubic spline's first three eigenfunctions
_COPIES_TO_UNIT = np.array([[0.0, 2.0], [0.0, 1.0]])  # the knots and heights of a SNP's axis
missing_factor = partial(Factor, formula="missing", anchors=np.ones(1))

Entry: TypeAlias = tuple[Pattern, int]
"""A pattern in one linear predictor: a column of the model."""


@dataclass(frozen=True)
class Coding:
    """The binary ``factors`` in column order, the unpenalised ``free`` columns, and the table's recoded ``values``.

    A pattern is a tuple of factors' numbers. It may end with one of the ``curves``, which are numbered after them.
    A SNP's number of copies is a pattern by itself, with a negative number.
    """

    axes: tuple[Axis, ...]
    values: Array
    factors: tuple[Factor, ...]
    free: tuple[Piece, ...]
    curves: tuple[Factor, ...] = ()
    aliasing: Aliasing | None = None
    snps: Array = field(default_factory=partial(np.zeros, 0, np.int64))
    """The positions of the searched columns that hold genotypes."""
    calls: Array = field(default_factory=partial(np.zeros, (0, 0), np.uint8))
    """Those columns, as `as_calls` gives them."""

    @cached_property
    def _numbered(self) -> tuple[Factor, ...]:
        return self.factors + self.curves + self.genotypes.doses

    @cached_property
    def snp_rows(self) -> dict[int, int]:
        """For each of the ``snps``, its row in ``calls``."""
        return {j: row for row, j in enumerate(self.snps.tolist())}

    @cached_property
    def genotypes(self) -> Genotypes:
        return genotypes_among(self.factors, [axis.column for axis in self.axes])

    def halves(self, pattern: Sequence[int]) -> list[tuple[int, ...]]:
        """The binary patterns whose sum this one is."""
        return [tuple(pattern)] if pattern[0] >= 0 else list(zip(self.genotypes.halves[pattern[0]].tolist()))

    def holds(self, pattern: Sequence[int]) -> Array:
        return np.asarray(self.bitsets.unpack(self.bitsets.rows(np.array(self.halves(pattern)))).sum(axis=0))

    def first(self, pattern: tuple[int, ...]) -> tuple[int, ...]:
        """As in `Factors`. By itself, a factor also stands for its opposite."""
        pattern = self.bitsets.first(pattern) if pattern[0] >= 0 else pattern
        return (self.genotypes.opposites.get(pattern[0], pattern[0]),) if len(pattern) == 1 else pattern

    @cached_property
    def multipliers(self) -> Array:
        """A row of ones, and then each curve at the table's rows."""
        pieces = [Piece("", KIND, factors) for factors in [(), *zip(self.curves)]]
        return np.ascontiguousarray(self.dictionary(pieces).matrix(self.values).T)

    @cached_property
    def free_columns(self) -> Array:
        return self.dictionary(self.free).matrix(self.values)

    def varied(self, pattern: Sequence[int], multiplier: int) -> tuple[int, ...]:
        """The pattern times this row of `multipliers`."""
        return (*pattern, len(self.factors) + multiplier - 1) if multiplier else tuple(pattern)

    def split(self, pattern: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        """The inverse of `varied`."""
        multiplier = max(pattern[-1] + 1 - len(self.factors), 0)
        return pattern[:-1] if multiplier else pattern, multiplier

    def dictionary(self, pieces: Sequence[Piece]) -> Dictionary:
        return Dictionary(self.axes, tuple(pieces), {})

    def piece(self, pattern: Sequence[int]) -> Piece:
        factors = tuple(self._numbered[k] for k in pattern)
        return Piece(pattern_name(self.axes, factors), KIND, factors)

    def patterns_of(self, pieces: Sequence[Piece]) -> list[tuple[int, ...]]:
        """The inverse of `piece`."""
        used = {j for piece in pieces for j in piece.variables}
        numbers = {(f.variable, f.formula, f.anchors[0]): k for k, f in enumerate(self._numbered) if f.variable in used}
        return [tuple(numbers[f.variable, f.formula, f.anchors[0]] for f in piece.factors) for piece in pieces]

    @cached_property
    def bitsets(self) -> Factors:
        return Factors(self.flags(), np.array([factor.variable for factor in self.factors], dtype=int))

    def flags(self) -> Array:
        """Whether each factor holds in each row."""
        empty = self.dictionary([])
        flags = np.empty((len(self.factors), len(self.values)), dtype=bool)
        counted = {j: row for j, row in self.snp_rows.items() if self.axes[j].column.levels is None}
        alike = defaultdict[tuple[str, float], list[int]](list)
        for k, factor in enumerate(self.factors):
            if factor.variable in counted:
                alike[factor.formula, factor.anchors[0]].append(k)
            else:
                flags[k] = empty.factor_matrix(factor, self.values[:, factor.variable])[:, 0]
        for members in alike.values():  # one formula on many SNPs: bit k of the table is its value at call k
            table = np.packbits(empty.factor_matrix(self.factors[members[0]], GENOTYPES) > 0, bitorder="little")
            flags[members] = table >> self.calls[[counted[self.factors[k].variable] for k in members]] & 1
        return flags


def pattern_name(axes: tuple[Axis, ...], factors: Sequence[Factor]) -> str:
    return ":".join(factor_name(axes[factor.variable].column, factor) for factor in factors)


def factor_name(column: Column, factor: Factor) -> str:
    anchor = factor.anchors[0]
    if factor.formula == "raw":
        return column.name
    if factor.formula in ("carries", "copies"):
        return genotype_name(column, factor)
    if factor.formula == "missing":
        return f"{column.name}={MISSING}"
    if factor.formula == "wave":
        return f"{column.name}[{anchor + 1:g}]"
    level = plain(anchor) if column.levels is None else column.levels[int(anchor)]
    if factor.formula == "equal" and level == 1 and set(column.levels or ()) <= {0, 1}:
        return column.name
    return f"{column.name}{_SIGNS[factor.formula]}{level}"


def opposite(axes: tuple[Axis, ...], factor: Factor) -> Factor:
    """The factor that holds where this one does not."""
    if factor.formula == "carries":
        return replace(factor, anchors=np.array([opposite_of(factor.anchors[0])]))
    if factor.formula == "equal" and len(axes[factor.variable].column.levels or ()) == 2:
        return Factor(factor.variable, factor.formula, 1 - factor.anchors)
    return Factor(factor.variable, _OPPOSITE[factor.formula], factor.anchors)


@dataclass(frozen=True, kw_only=True)
class CodingOptions:
    """The user's choices, as `LPSProblem` describes them."""

    coding: PatternCoding = "paper"
    cuts: Any = None
    risky: Any = None
    adjust: Any = None
    by: Any = None
    by_share: bool = False
    """Whether the factors of a column's levels go in the order of their shares of the rows."""


def code_table(table: Table, weights: Array, constant: Sequence[Piece], options: CodingOptions) -> Coding:
    """``constant`` holds the intercept, if the family has one."""
    ordinal = one_of("coding", options.coding, get_args(PatternCoding)) != "paper"
    cut_at = _by_position(table, "cuts", options.cuts)
    risky_at = _by_position(table, "risky", options.risky)
    adjusted_terms = [sorted(variables_of(table, key, "adjust")) for key in as_list(options.adjust)]
    adjusted = {j for term in adjusted_terms for j in term}
    by = {table.position(key, "by") for key in as_list(options.by)}
    if both := (adjusted | by) & (cut_at.keys() | risky_at.keys()):
        j = both.pop()
        owner = "by" if j in by else "adjust"
        raise ValueError(f"Column {table.names[j]!r} is in {owner}, so it takes no cut and no risky side.")
    adjusted |= set(sex_to_adjust(table)) - risky_at.keys()
    axes = []
    values = np.asfortranarray(table.values)
    snps, calls = as_calls(values)
    searched = ~np.array(table.categorical)[snps] & ~np.isin(snps, list(adjusted | by))
    snps = snps[searched]
    calls = calls[searched]
    snp_factors = _snp_factors(snps, calls, weights, options.coding)
    factors = list[Factor]()
    adjustment = list[Piece]()
    curves = list[Factor]()
    for j, (column, x) in enumerate(zip(table.columns, table.values.T, strict=True)):
        if j in cut_at and column.levels is not None:
            raise ValueError(f"cuts: column {column.name!r} is categorical. Name its levels in risky instead.")
        if j in snp_factors and j not in cut_at and j not in risky_at:
            axes.append(Axis(column, "continuous", *_COPIES_TO_UNIT))
            factors += snp_factors[j] + [missing_factor(j)] * column.missing
            continue
        if column.levels is None and j not in cut_at.keys() | adjusted | by:
            column, x = _discrete(column, x, risky_at.get(j), genotypes=not ordinal)
            values = values.copy(order="F") if values is table.values else values
            values[:, j] = x
        axes.append(fit_axis(column, x, weights, "robust" if j in by else "range"))
        if j in by:
            curves += (waves := curves_of(j, axes[j], x, _N_CURVES))
            adjustment += _free_pieces(column, waves + [missing_factor(j)] * column.missing)
        elif j in adjusted:
            require_room_for_levels(column.name, len(column.levels or ()), x.size)
            adjustment += _adjustment(j, column)
        else:
            of_column = _risk_factors(
                j, column, x[weights > 0], weights[weights > 0], cut_at.get(j), risky_at.get(j), ordinal
            )
            factors += _commonest_first(of_column, axes[j]) if options.by_share else of_column
    adjustment += _adjusted_products(axes, adjusted_terms, values, weights)
    return Coding(tuple(axes), values, tuple(factors), (*constant, *adjustment), tuple(curves), snps=snps, calls=calls)


def _snp_factors(snps: Array, calls: Array, weights: Array, coding: PatternCoding) -> dict[int, list[Factor]]:
    """The factors of those SNPs that stay numbers of copies, found for all at once. The others become levels."""
    anchor = cache(partial(np.full, 1))
    if coding == "genotype":
        each = zip(snps.tolist(), genotype_anchors(calls, weights), strict=True)
        return {j: [Factor(j, "carries", anchor(a)) for a in anchors] for j, anchors in each}
    has_all = np.all([((calls == k) & (weights > 0)).any(axis=1) for k in range(3)], axis=0) & (coding == "ordinal")
    return {j: [Factor(j, "at_least", anchor(a)) for a in (1.0, 2.0)] for j in snps[has_all].tolist()}


def _risk_factors(
    j: int, column: Column, x: Array, weights: Array, cuts: Any, risky: Any, ordinal: bool
) -> list[Factor]:
    n_levels = len(column.levels or ()) - column.missing
    if column.levels is not None and not (ordinal and column.ordered and n_levels > 2):
        levels = _risky_levels(column, risky)
        if n_levels > 3:  # genotypes come in such numbers that asking would cost time
            require_room_for_flags(column.name, len(levels), x.size)
        return [Factor(j, "equal", np.array([float(k)])) for k in levels]
    side = one_of(f"risky side of {column.name!r}:", "high" if risky is None else risky, ("high", "low"))
    formula = "at_least" if ordinal else "above"
    formula = formula if side == "high" else _OPPOSITE[formula]
    if column.levels is not None:
        missing = [Factor(j, "equal", np.array([float(n_levels)]))] * column.missing
        return [Factor(j, formula, np.array([float(k)])) for k in range(1, n_levels)] + missing
    cuts = (
        (_steps if ordinal else _median)(*distribution(x, weights))
        if cuts is None
        else _given(column, x, cuts, ordinal)
    )
    return [Factor(j, formula, np.array([cut])) for cut in cuts] + [missing_factor(j)] * column.missing


def curves_of(j: int, axis: Axis, x: Array, most: int) -> list[Factor]:
    if axis.kind != "continuous":
        raise ValueError(
            f"by: column {axis.column.name!r} is not continuous. Leave it out of by, and it forms patterns."
        )
    count = min(most, np.unique(x[~np.isnan(x)]).size - 1)
    return [Factor(j, "wave", np.array([float(k)])) for k in range(count)]


def _free_pieces(column: Column, factors: Sequence[Factor]) -> list[Piece]:
    return [Piece(factor_name(column, factor), ADJUSTMENT, (factor,)) for factor in factors]


def _commonest_first(factors: list[Factor], axis: Axis) -> list[Factor]:
    """Where every level has a factor, fits can tie. Ties go by order, which should not be that of the names."""
    if len(factors) != len(axis.column.levels or ()):
        return factors
    return sorted(factors, key=lambda factor: -round(axis.heights[int(factor.anchors[0])], 12))


def _plain_factors(j: int, column: Column) -> list[Factor]:
    """A number as it is, or the levels after the first."""
    if column.levels is None:
        return [Factor(j, "raw", np.zeros(1))]
    return [Factor(j, "equal", np.array([float(k)])) for k in range(1, len(column.levels))]


def _adjustment(j: int, column: Column) -> list[Piece]:
    gaps = [missing_factor(j)] * (column.missing and column.levels is None)
    return _free_pieces(column, _plain_factors(j, column) + gaps)


def _product_factors(j: int, column: Column, x: Array, weights: Array) -> list[Factor]:
    """What a column brings to an interaction. A missing number counts as the mean, and has products of its own."""
    factors = _plain_factors(j, column)
    if column.levels is not None or not column.missing:
        return factors
    mean = np.average(x[~np.isnan(x)], weights=weights[~np.isnan(x)])
    return [replace(factors[0], mixing=np.array([[mean], [0.0], [1.0]])), missing_factor(j)]


def _adjusted_products(
    axes: Sequence[Axis], terms: Sequence[Sequence[int]], values: Array, weights: Array
) -> list[Piece]:
    """The columns of the interactions among these terms, and of those that they contain."""
    subsets = {subset for term in terms for size in range(2, len(term) + 1) for subset in combinations(term, size)}
    pieces = []
    for subset in sorted(subsets, key=lambda subset: (len(subset), subset)):
        each = [_product_factors(j, axes[j].column, values[:, j], weights) for j in subset]
        require_room_for_levels(":".join(axes[j].column.name for j in subset), prod(map(len, each)), len(values))
        pieces += [Piece(pattern_name(tuple(axes), factors), ADJUSTMENT, factors) for factors in product(*each)]
    return pieces


def _by_position(table: Table, argument: str, given: Any) -> dict[int, Any]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{argument} must be a dict with columns as keys, not {given!r}.")
    return {table.position(key, argument): value for key, value in (given or {}).items()}


def _discrete(column: Column, x: Array, risky: Any, *, genotypes: bool) -> tuple[Column, Array]:
    """A numeric column with two values, or a 0/1/2 genotype, as a categorical one."""
    points = np.unique(x[~np.isnan(x)])
    if points.size != 2 and not (genotypes and points.tolist() == [0, 1, 2] and not isinstance(risky, str)):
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


def _median(points: Array, shares: Array) -> list[float]:
    median = min(int(quantile_index(shares, 0.5)), points.size - 2)
    return [] if points.size < 2 else [_shortest_decimal(points[median], points[median + 1])]


def _steps(points: Array, shares: Array) -> list[float]:
    """Every value after the least, or else the deciles."""
    if points.size <= _N_STEPS:
        return list(points[1:])
    below = np.unique(quantile_index(shares, np.arange(1, _N_STEPS) / _N_STEPS).clip(max=points.size - 2))
    return [0.0 - _shortest_decimal(-points[k + 1], -points[k]) for k in below.tolist()]


def _given(column: Column, x: Array, given: Any, ordinal: bool) -> list[float]:
    try:
        cuts = np.unique(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    if not np.isfinite(cuts).all():
        raise ValueError(f"cuts for column {column.name!r} must be a finite number or a list of them.")
    low = np.nanmin(x)
    high = np.nanmax(x)
    for cut in cuts:
        if not (low < cut <= high if ordinal else low <= cut < high):
            raise ValueError(
                f"The cut {cut:g} leaves all of column {column.name!r} on one side. Choose one in its range."
            )
    return list(cuts)


def _shortest_decimal(low: float, high: float) -> float:
    """A number with few digits, at least ``low`` and below ``high``, so that a factor's name is exact."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18) for value in (low, (low + high) / 2))
    return next(value for value in candidates if low <= value < high)
