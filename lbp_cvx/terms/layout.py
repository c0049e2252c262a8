"""What the spline and the RKHS dictionary share: axes, basis points, kernels and the list of terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, combinations
from math import comb
from typing import Any

import numpy as np

from lbp_cvx.checks import one_of, whole_number
from lbp_cvx.data.table import Table, as_list
from lbp_cvx.dictionaries.aliasing import Aliasing
from lbp_cvx.dictionaries.axes import Axis, fit_axes
from lbp_cvx.dictionaries.kernels import BUILT_IN, Spline
from lbp_cvx.dictionaries.pieces import ADJUSTMENT, Dictionary, Factor, Piece, plain_factor
from lbp_cvx.memory import require_room_for_levels
from lbp_cvx.seeds import seed_of, stream
from lbp_cvx.types import Basis, ColumnKeys, Interactions, Kernel, Kernels, Scaling, Seed
from lbp_solvers.arrays import Array

_MOST_CLUSTERED = 20_000
_MOST_TERMS = 100_000
_MOST_REPORTED = 2000


@dataclass(frozen=True)
class Layout:
    """The terms are the variables, all their products up to ``order``, and those ``listed``.

    The variables in ``adjusted`` have the unpenalised pieces in ``adjustment``.
    """

    axes: tuple[Axis, ...]
    kernels: dict[int, Kernel]
    order: int
    listed: list[tuple[int, ...]]
    adjusted: frozenset[int]
    aliasing: Aliasing
    draw_points: Callable[[], Array]
    every_level: bool = False

    @cached_property
    def points(self) -> Array:
        """The basis points, as rows of the table."""
        return self.draw_points()

    def name(self, variables: Sequence[int]) -> str:
        return ":".join(self.axes[j].column.name for j in variables)

    @property
    def n_terms(self) -> int:
        return len(self.listed) + sum(comb(len(self.axes), order) for order in range(1, self.order + 1))

    @cached_property
    def terms(self) -> dict[str, tuple[int, ...]]:
        """The variables of each term, by name."""
        if self.n_terms > _MOST_TERMS:
            raise ValueError(
                f"{len(self.axes):,} columns give {self.n_terms:,} terms, and at most {_MOST_TERMS:,} can be declared. "
                "List the interactions, or use COSSO with algorithm='evidence', which declares only those that enter."
            )
        every = (combinations(range(len(self.axes)), order) for order in range(1, self.order + 1))
        return {self.name(variables): variables for variables in chain(*every, self.listed)}

    def reported(self, fitted: Dictionary) -> dict[str, list[int]]:
        """The terms that a fit reports: all, or among very many the main effects, the listed ones and its own."""
        mains = [(j,) for j in range(len(self.axes))]
        every = self.terms.values() if self.n_terms <= _MOST_REPORTED else mains + self.listed
        return {self.name(variables): list(variables) for variables in every} | fitted.variables

    @property
    def adjustment(self) -> tuple[Piece, ...]:
        return self.aliasing.adjustment

    def anchors(self, variable: int) -> Array:
        """The basis points' places; the middle for one whose value is missing."""
        return np.nan_to_num(self.axes[variable].unit(self.points[:, variable]), nan=0.5)

    def needs_line(self, variable: int) -> bool:
        """Whether a straight line in the user's units needs a column of its own, as the map is not straight."""
        return self.axes[variable].line is not None


@dataclass(frozen=True, kw_only=True)
class LayoutOptions:
    """The user's choices, as `LBPProblem` describes them."""

    interactions: Interactions
    n_basis: int
    basis: Basis
    kernel: Kernels
    scaling: Scaling
    random_state: Seed
    adjust: ColumnKeys | None = None
    absorb: Callable[[Array], Array] | None = None
    axes: tuple[Axis, ...] | None = None
    """Those of an earlier layout of the same table, to save fitting them again."""
    every_level: bool = False
    """Whether the first of three or more levels has a contrast too, so that no level's name matters to a penalty."""


def lay_out(table: Table, weights: Array, options: LayoutOptions) -> Layout:
    kernels = _kernels(table, options.kernel)
    axes = options.axes or fit_axes(table, weights, options.scaling, kernels)
    n_basis = whole_number("n_basis", options.n_basis, 1)
    _check_basis(options.basis, weights.size)
    draw = partial(_basis_points, table, axes, weights, n_basis, options.basis, seed_of(options.random_state))
    adjusted = frozenset(table.position(key, "adjust") for key in as_list(options.adjust))
    for j, column in enumerate(table.columns):
        if column.levels is not None:
            require_room_for_levels(column.name, len(column.levels), weights.size * (j in adjusted))
    wanted = Dictionary(axes, tuple(piece for j in sorted(adjusted) for piece in _adjustment(j, axes[j])), {})
    aliasing = Aliasing(wanted, table.values, options.absorb)
    layout = Layout(
        axes, kernels, *_interactions(table, options.interactions), adjusted, aliasing, draw, options.every_level
    )
    if (
        any(":" in name for name in table.names)
        and layout.n_terms <= _MOST_TERMS
        and len(layout.terms) < layout.n_terms
    ):
        raise ValueError("A column name with ':' in it is also the name of an interaction. Rename that column.")
    return layout


def _adjustment(j: int, axis: Axis) -> list[Piece]:
    """The variable's `plain_factor`, and whether its value is missing."""
    missing = [Factor(j, "missing", np.ones(1))] * (axis.column.missing and axis.column.levels is None)
    return [Piece(axis.column.name, ADJUSTMENT, (factor,)) for factor in (plain_factor(j, axis), *missing)]


def _interactions(table: Table, interactions: Any) -> tuple[int, list[tuple[int, ...]]]:
    """The order up to which all products are terms, and the listed ones."""
    usage = (
        "interactions must be False, True for all pairs, 3 for triples too, "
        "or a list of tuples of different columns, such as [('age', 'bmi')]"
    )
    if isinstance(interactions, bool | np.bool_):
        interactions = 1 + int(interactions)
    elif isinstance(interactions, str) or not (np.iterable(interactions) or interactions in (2, 3)):
        raise ValueError(f"{usage}, not {interactions!r}.")
    if not np.iterable(interactions):
        return int(interactions), []
    groups = set()
    for group in interactions:
        members = [] if isinstance(group, str) or not np.iterable(group) else list(group)
        positions = tuple(sorted({table.position(key, "interactions") for key in members}))
        if len(positions) < 2 or len(members) != len(positions):
            raise ValueError(f"{usage}; {group!r} is not such a tuple.")
        groups.add(positions)
    return 1, sorted(groups, key=lambda group: (len(group), group))


def _kernels(table: Table, kernel: Any) -> dict[int, Kernel]:
    def resolve(choice: Any) -> Kernel:
        if isinstance(choice, type):
            choice = choice()
        chosen: Kernel = choice if callable(choice) else BUILT_IN[one_of("kernel", choice, BUILT_IN)]()
        return chosen

    if not isinstance(kernel, Mapping):
        return dict.fromkeys(range(len(table.columns)), resolve(kernel))
    kernels: dict[int, Kernel] = dict.fromkeys(range(len(table.columns)), Spline())
    return kernels | {table.position(key, "kernel"): resolve(choice) for key, choice in kernel.items()}


def row_identities(values: Array, axes: tuple[Axis, ...]) -> Array:
    """Number the distinct rows in an order that depends on neither the order of rows and columns, nor units or names.

    A level counts as its share of the rows. Its code only parts rows that are otherwise alike.
    """
    symmetric, placed, exact = np.zeros((3, len(values)))
    for j, axis in enumerate(axes):
        code = np.nan_to_num(axis.unit(values[:, j]), nan=-1.0)
        unit = code if axis.column.levels is None else axis.heights[code.astype(int)]
        symmetric += unit
        placed += np.sqrt(unit + np.pi * (j + 1))
        exact += np.sqrt(code + np.pi * (j + 1))
    order = np.lexsort((exact, placed.round(11), symmetric.round(9)))
    identities = np.empty(order.size, dtype=np.int64)
    identities[order] = np.cumsum(np.diff(exact[order], prepend=exact[order[0]]) != 0)
    return identities


def _check_basis(basis: Any, n_rows: int) -> None:
    if isinstance(basis, str):
        one_of("basis", basis, ("random", "cluster"))
        return
    rows = np.asarray(basis)
    if rows.ndim != 1 or not rows.size or rows.dtype.kind not in "iu" or not 0 <= rows.min() <= rows.max() < n_rows:
        raise ValueError(f"basis must be 'random', 'cluster' or row positions from 0 to {n_rows - 1}.")


def _basis_points(table: Table, axes: tuple[Axis, ...], weights: Array, n_basis: int, basis: Any, seed: int) -> Array:
    rows = _drawn_rows(table, axes, weights, n_basis, basis, seed) if isinstance(basis, str) else np.asarray(basis)
    return np.asarray(table.values[rows])


def _drawn_rows(table: Table, axes: tuple[Axis, ...], weights: Array, n_basis: int, basis: str, seed: int) -> Array:
    used = np.flatnonzero(weights)
    distinct = used[np.unique(row_identities(table.values, axes)[used], return_index=True)[1]]
    shuffled = stream(seed, "basis").permutation(distinct)
    if basis == "random" or n_basis >= distinct.size:
        return shuffled[:n_basis]
    from sklearn.cluster import KMeans

    sample = shuffled[: max(_MOST_CLUSTERED, 2 * n_basis)]
    coordinates = [
        axis.unit(x) if axis.column.levels is None else axis.indicators(x, np.arange(axis.heights.size)) / np.sqrt(2)
        for axis, x in zip(axes, table.values[sample].T, strict=True)
    ]
    clusters = KMeans(n_basis, n_init=1, random_state=seed % 2**32).fit_predict(
        np.nan_to_num(np.column_stack(coordinates), nan=0.5)
    )
    return sample[np.unique(clusters, return_index=True)[1]]  # the first of each cluster is a random one
