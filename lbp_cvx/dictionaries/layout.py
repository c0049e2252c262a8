"""What the spline and the RKHS dictionary share: axes, basis points, kernels and the list of terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from lbp_cvx.checks import one_of, whole_number
from lbp_cvx.dictionaries.axes import Axis, fit_axes
from lbp_cvx.dictionaries.kernels import BUILT_IN, Periodic, Spline
from lbp_cvx.dictionaries.table import Table
from lbp_cvx.seeds import seed_of, stream
from lbp_cvx.types import Basis, Interactions, Kernel, Kernels, Scaling, Seed
from lbp_solvers.arrays import Array

_MOST_CLUSTERED = 20_000


@dataclass(frozen=True)
class Layout:
    """``points`` holds the basis points as rows of the table; ``terms`` maps names to variables."""

    axes: tuple[Axis, ...]
    kernels: dict[int, Kernel]
    points: Array
    terms: dict[str, tuple[int, ...]]

    def anchors(self, variable: int) -> Array:
        return self.axes[variable].unit(self.points[:, variable])

    def needs_line(self, variable: int) -> bool:
        """Whether a straight line in the user's units needs a column of its own, as the map is not straight."""
        return self.axes[variable].line is not None and not isinstance(self.kernels[variable], Periodic)


@dataclass(frozen=True, kw_only=True)
class LayoutOptions:
    """The user's choices, as `LBPProblem` describes them."""

    interactions: Interactions
    n_basis: int
    basis: Basis
    kernel: Kernels
    scaling: Scaling
    random_state: Seed


def lay_out(table: Table, weights: Array, options: LayoutOptions) -> Layout:
    axes, n_basis = fit_axes(table, weights, options.scaling), whole_number("n_basis", options.n_basis, 1)
    rows = _basis_rows(table, axes, weights, n_basis, options.basis, seed_of(options.random_state))
    groups = [(j,) for j in range(len(axes))] + _interactions(table, options.interactions)
    names = table.names
    terms = {":".join(names[j] for j in group): group for group in groups}
    if len(terms) < len(groups):
        raise ValueError("A column name with ':' in it is also the name of an interaction. Rename that column.")
    return Layout(axes, _kernels(table, options.kernel), table.values[rows], terms)


def _interactions(table: Table, interactions: Any) -> list[tuple[int, ...]]:
    usage = (
        "interactions must be False, True for all pairs, 3 for triples too, "
        "or a list of tuples of different columns, such as [('age', 'bmi')]"
    )
    if isinstance(interactions, bool | np.bool_):
        interactions = 1 + int(interactions)
    elif isinstance(interactions, str) or not (np.iterable(interactions) or interactions in (2, 3)):
        raise ValueError(f"{usage}, not {interactions!r}.")
    if not np.iterable(interactions):
        return [
            group
            for order in range(2, int(interactions) + 1)
            for group in combinations(range(len(table.columns)), order)
        ]
    groups = set()
    for group in interactions:
        members = [] if isinstance(group, str) or not np.iterable(group) else list(group)
        positions = tuple(sorted({table.position(key, "interactions") for key in members}))
        if len(positions) < 2 or len(members) != len(positions):
            raise ValueError(f"{usage}; {group!r} is not such a tuple.")
        groups.add(positions)
    return sorted(groups, key=lambda group: (len(group), group))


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
    """Number the distinct rows in an order that depends on neither the order of rows and columns nor their units."""
    symmetric, exact = np.zeros(len(values)), np.zeros(len(values))
    for j, axis in enumerate(axes):
        unit = axis.unit(values[:, j])
        symmetric += unit
        exact += np.sqrt(unit + np.pi * (j + 1))
    order = np.lexsort((exact, symmetric.round(9)))
    identities = np.empty(order.size, dtype=np.int64)
    identities[order] = np.cumsum(np.diff(exact[order], prepend=exact[order[0]]) != 0)
    return identities


def _basis_rows(table: Table, axes: tuple[Axis, ...], weights: Array, n_basis: int, basis: Any, seed: int) -> Array:
    if not isinstance(basis, str):
        rows = np.asarray(basis)
        if (
            rows.ndim != 1
            or not rows.size
            or rows.dtype.kind not in "iu"
            or not 0 <= rows.min() <= rows.max() < weights.size
        ):
            raise ValueError(f"basis must be 'random', 'cluster' or row positions from 0 to {weights.size - 1}.")
        return rows
    one_of("basis", basis, ("random", "cluster"))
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
    clusters = KMeans(n_basis, n_init=1, random_state=seed % 2**32).fit_predict(np.column_stack(coordinates))
    return sample[np.unique(clusters, return_index=True)[1]]  # the first of each cluster is a random one
