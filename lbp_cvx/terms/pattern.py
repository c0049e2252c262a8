"""The pattern dictionary of LASSO-Patternsearch, listed when small and implicit when large."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from itertools import product, starmap

import numpy as np

from lbp_cvx.parallel import workers
from lbp_cvx.terms.columns import Columns, ListedColumns
from lbp_cvx.terms.pieces import Dictionary
from lbp_cvx.terms.risk_factors import KIND, Coding, factor_name
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.design import PatternDesign
from lbp_solvers.designs.patterns.numbering import Numbering, count_patterns
from lbp_solvers.designs.patterns.scan import Watch

MAX_PATTERNS = 5_000_000_000
_MOST_TERMS_TO_LIST = 20_000
_MOST_PATTERNS_TO_LIST = 1_000_000


def pattern_dictionary(
    coding: Coding,
    max_order: int,
    *,
    lazy: bool | None,
    most_cells: float,
    max_patterns: float,
    n_jobs: int | None,
    watch: Watch,
) -> Columns:
    """By default the patterns are listed if their design has at most ``most_cells`` entries."""
    n_factors = len(coding.factors)
    n_rows = len(coding.values)
    max_order = min(max_order, len({factor.variable for factor in coding.factors}))
    count = count_patterns(n_factors, max_order) * len(coding.multipliers)
    if count > min(max_patterns, 2**62):
        raise ValueError(
            f"{n_factors:,} binary factors give {count:,} patterns up to order {max_order}, more than the limit of "
            f"{max_patterns:,.0f}. Lower max_order, screen the variables, drop columns, or raise max_patterns."
        )
    if not count:
        raise ValueError("No column of X varies, apart from any in adjust, so there is no pattern to search.")
    names = [factor_name(coding.axes[factor.variable].column, factor) for factor in coding.factors]
    names += [piece.term for piece in coding.free]
    if len(set(names)) < len(names):
        raise ValueError(
            "Two columns give risk factors of the same name, as 'a' at level 'b' and 'a=b' do. Rename one."
        )
    if lazy or (lazy is None and count * n_rows > most_cells):
        free = coding.free_columns
        design = PatternDesign(coding.bitsets, max_order, free, coding.multipliers, partial(workers, n_jobs), watch)
        return PatternColumns(coding, design)
    if count > _MOST_PATTERNS_TO_LIST:
        raise ValueError(f"{count:,} patterns are too many to list. Leave out lazy=False.")
    varied = starmap(coding.varied, product(coding.bitsets.distinct(max_order), range(len(coding.multipliers))))
    patterns = coding.dictionary(list(map(coding.piece, varied)))
    return ListedColumns(patterns, coding.values, coding.free, centred=False)


class PatternColumns(Columns):
    """All patterns, of which nothing is stored."""

    centred = False

    def __init__(self, coding: Coding, design: PatternDesign) -> None:
        self._coding = coding
        self._numbering = design.numbering
        self.values = coding.values
        self.matrix = design
        self._width = len(coding.multipliers)
        self.free = coding.dictionary(coding.free)
        self.size = int(design.numbering.edges[-1]) * self._width

    def take(self, index: Array) -> Dictionary:
        coding = self._coding
        rows = self._numbering.patterns(index // self._width)
        patterns = (row[row < self._numbering.n_factors] for row in rows)
        return coding.dictionary(list(map(coding.piece, map(coding.varied, patterns, index % self._width))))

    @property
    def terms(self) -> Mapping[str, slice]:
        return _Terms(self, self._numbering, self._coding)

    @property
    def column_kinds(self) -> Array:
        return np.broadcast_to(np.array(KIND, dtype=object), self.size)

    def by_kind(self) -> Mapping[str, slice]:
        return {KIND: slice(0, self.size)}

    def by_order(self) -> Mapping[int, slice]:
        edges = (self._width * self._numbering.edges).tolist()
        return {order: slice(edges[order - 1], edges[order]) for order in range(1, len(edges))}

    def term_positions(self, index: Array) -> Array:
        return index


class _Terms(Mapping[str, slice]):
    """Finds a pattern's column from its name."""

    def __init__(self, columns: PatternColumns, numbering: Numbering, coding: Coding) -> None:
        self._columns = columns
        self._numbering = numbering
        self._coding = coding

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {self._coding.piece([k]).term: k for k in range(len(self._coding.factors) + len(self._coding.curves))}

    @property
    def examples(self) -> list[str]:
        return list(self._numbers)[: self._numbering.n_factors]

    def __getitem__(self, name: str) -> slice:
        pattern = []
        pending = ""
        for word in str(name).split(":"):  # a factor's own name may hold a colon
            pending += word
            if pending in self._numbers:
                pattern.append(self._numbers[pending])
            pending = "" if pending in self._numbers else pending + ":"
        if pending or pattern != sorted(set(pattern)):
            raise KeyError(name)
        (factors, multiplier) = self._coding.split(tuple(pattern))
        count = self._numbering.n_factors
        if not 0 < len(factors) <= self._numbering.max_order or factors[-1] >= count:
            raise KeyError(name)
        padded = np.array([[*factors, *[count] * (self._numbering.max_order - len(factors))]])
        number = int(self._numbering.numbers(padded)[0]) * len(self._coding.multipliers) + multiplier
        return slice(number, number + 1)

    def __iter__(self) -> Iterator[str]:
        if len(self) > _MOST_TERMS_TO_LIST:
            raise ValueError(
                f"A penalty over each of {len(self):,} terms cannot be listed or certified. Write it with p.coef or "
                "p.orders, name single patterns as p.terms[name], or lower max_order."
            )
        return iter(self._columns.take(np.arange(len(self))).terms)

    def __len__(self) -> int:
        return self._columns.size
