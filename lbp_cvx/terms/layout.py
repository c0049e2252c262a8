"""The one list of a table's terms, which LBP, COSSO, the tests and the intervals share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, combinations, groupby
from math import comb
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

import lbp_cvx.terms.kinds  # noqa: F401
from lbp_cvx.checks import one_of, whole_number
from lbp_cvx.data.table import Table, as_list, require_free_names
from lbp_cvx.dictionaries.aliasing import Aliasing
from lbp_cvx.dictionaries.axes import Axis, fit_axes
from lbp_cvx.dictionaries.kernels import BUILT_IN, Spline
from lbp_cvx.dictionaries.pieces import ADJUSTMENT, Dictionary, Piece, plain_factor
from lbp_cvx.dictionaries.waves import MOST_WAVES
from lbp_cvx.families.base import Response
from lbp_cvx.memory import require_room_for_levels
from lbp_cvx.seeds import seed_of
from lbp_cvx.terms.base import Sample, Term
from lbp_cvx.terms.basis import basis_points, check_basis
from lbp_cvx.terms.binned import BinnedTerm
from lbp_cvx.terms.kinds.matrix import MatrixTerm
from lbp_cvx.terms.proposals import TermKey
from lbp_cvx.types import Basis, ColumnKeys, Interactions, Kernel, Kernels, Scaling, Seed
from lbp_solvers.arrays import Array

_MOST_TERMS = 100_000
_MOST_REPORTED = 2000


_WAVE_FACTOR, _USUAL_WAVES = 2.6, 24  # a cubic spline needs about n^(2/9) basis functions


@dataclass(frozen=True)
class Layout:
    """The terms are the main effects, all their products up to ``order``, and those ``listed``.

    The main effects in ``adjusted`` have the unpenalised pieces in ``adjustment``.
    """

    sample: Sample
    mains: Sequence[Term]
    aliasing: Aliasing
    order: int = 1
    listed: Sequence[TermKey] = ()
    adjusted: frozenset[int] = frozenset()
    draw_points: Callable[[], Array] | None = None

    @property
    def binned(self) -> list[BinnedTerm]:
        """The main effects that can interact, and that have the papers' kernels."""
        return [main for main in self.mains if isinstance(main, BinnedTerm)]

    @cached_property
    def points(self) -> Array:
        """The basis points, as rows of the table."""
        return self.draw_points() if self.draw_points else self.sample.values[:0]

    def anchors(self, main: BinnedTerm) -> Array:
        """The basis points' places; the middle for one whose value is missing."""
        return np.nan_to_num(main.axis.unit(self.points[:, main.position]), nan=0.5)

    def name(self, term: TermKey) -> str:
        return ":".join(self.mains[j].name for j in term)

    @cached_property
    def _owners(self) -> dict[int, int]:
        return {variable: main.position for main in self.mains for variable in main.variables}

    def key(self, variables: Sequence[int]) -> TermKey:
        """The term of these columns of the table."""
        return tuple(sorted({self._owners[variable] for variable in variables}))

    @property
    def n_terms(self) -> int:
        return len(self.listed) + sum(comb(len(self.mains), order) for order in range(1, self.order + 1))

    @cached_property
    def terms(self) -> dict[str, TermKey]:
        """Every term, by name."""
        if self.n_terms > _MOST_TERMS:
            raise ValueError(
                f"{len(self.mains):,} columns give {self.n_terms:,} terms; at most {_MOST_TERMS:,} can be declared. "
                "List the interactions, or use COSSO with algorithm='evidence', which declares only those that enter."
            )
        every = (combinations(range(len(self.mains)), order) for order in range(1, self.order + 1))
        return {self.name(term): term for term in chain(*every, self.listed)}

    def foremost(self, most: int) -> list[TermKey]:
        """All terms if they are at most so many; otherwise the main effects and the listed ones."""
        return list(self.terms.values()) if self.n_terms <= most else [*zip(range(len(self.mains))), *self.listed]

    def reported(self, fitted: Dictionary) -> dict[str, list[int]]:
        """The columns of each term that a fit reports: the `foremost` ones, and its own."""
        terms = [*self.foremost(_MOST_REPORTED), *map(self.key, fitted.variables.values())]
        return {self.name(term): [v for j in term for v in self.mains[j].variables] for term in terms}

    @property
    def adjustment(self) -> tuple[Piece, ...]:
        return self.aliasing.adjustment

    def without_adjustment(self, pieces: Iterable[Piece]) -> Dictionary:
        """These pieces, but for those that unpenalised ones span. A term that has no other keeps a column of zeros."""
        kept = list[Piece]()
        for _, (first, *others) in groupby(pieces, lambda piece: piece.term):
            own, main = [first, *others], cast(BinnedTerm, self.mains[first.factors[0].variable])
            if main.position in self.adjusted:
                own = [piece for piece in own if len(piece.factors) > 1 or not main.is_spanned(piece.factors[0])]
            kept += own or [Piece(first.term, first.kind, (main.factor("missing", 0),))]
        return replace(self.sample.empty, pieces=tuple(kept))


@dataclass(frozen=True, kw_only=True)
class LayoutOptions:
    """The user's choices, as `LBPProblem` describes them. ``n_waves`` is the size of a smooth block."""

    interactions: Interactions
    n_basis: int
    basis: Basis
    kernel: Kernels
    scaling: Scaling
    random_state: Seed
    adjust: ColumnKeys | None = None
    terms: ArrayLike | None = None
    n_waves: int | None = None
    by_name: bool = False
    """As in `row_identities`."""


def lay_out(table: Table, response: Response, options: LayoutOptions) -> Layout:
    weights, kernels = response.table_weights, _kernels(table, options.kernel)
    if options.terms is not None:
        return _labelled(table, weights, options)
    empty = Dictionary(fit_axes(table, weights, options.scaling, kernels), (), kernels)
    n_waves = options.n_waves or min(round(_WAVE_FACTOR * response.total ** (2 / 9)), _USUAL_WAVES)
    sample = Sample(empty, table.values, weights, min(max(n_waves, 1), MOST_WAVES))
    mains = [_kind_of(axis, kernels[j])(sample, j) for j, axis in enumerate(empty.axes)]
    adjusted = frozenset(table.position(key, "adjust") for key in as_list(options.adjust))
    for j in np.flatnonzero(table.categorical):
        require_room_for_levels(
            table.columns[j].name, len(table.columns[j].levels or ()), weights.size * (j in adjusted)
        )
    wanted = tuple(piece for j in sorted(adjusted) for piece in _adjustment(mains[j]))
    aliasing = Aliasing(replace(empty, pieces=wanted), table.values, response.absorb)
    check_basis(options.basis, weights.size)
    drawn = whole_number("n_basis", options.n_basis, 1), options.basis, seed_of(options.random_state), options.by_name
    draw = partial(basis_points, table, empty.axes, weights, *drawn)
    layout = Layout(sample, mains, aliasing, *_interactions(table, options.interactions), adjusted, draw)
    has_colon = any(":" in name for name in table.names)
    if has_colon and layout.n_terms <= _MOST_TERMS and len(layout.terms) < layout.n_terms:
        raise ValueError("A column name with ':' in it is also the name of an interaction. Rename that column.")
    return layout


def _kind_of(axis: Axis, kernel: Kernel) -> type[BinnedTerm]:
    takers = (kind for kind in reversed(BinnedTerm.kinds) if kind.takes(axis, kernel))
    return max(takers, key=lambda kind: len(kind.__mro__))


def _adjustment(main: BinnedTerm) -> list[Piece]:
    """The variable's `plain_factor`, and whether its value is missing."""
    factors = plain_factor(main.position, main.axis), main.missing_factor
    return [Piece(main.name, ADJUSTMENT, (factor,)) for factor in factors if factor]


def _labelled(table: Table, weights: Array, options: LayoutOptions) -> Layout:
    """The table's own columns, gathered by their labels."""
    terms: Any = options.terms
    labels = [] if isinstance(terms, str) or not np.iterable(terms) else [str(label) for label in terms]
    if options.interactions is not False:
        raise ValueError("With terms=, X is the whole dictionary. Add interactions to it as columns.")
    if as_list(options.adjust) or any(column.missing for column in table.columns):
        raise ValueError("With terms=, X is the dictionary itself, so it takes no adjust and no missing values.")
    if len(labels) != len(table.columns):
        raise ValueError(f"terms must give one label for each of the {len(table.columns)} columns of X.")
    require_free_names(labels, "terms has a label")
    if text := [column.name for column in table.columns if column.levels is not None]:
        raise ValueError(f"With terms=, X is the dictionary itself, so column {text[0]!r} must hold numbers.")
    sample = Sample(Dictionary(fit_axes(table, weights, "range"), (), {}), table.values, weights, 0)
    members: dict[str, list[int]] = {}
    for j, label in enumerate(labels):
        members.setdefault(label, []).append(j)
    mains = [MatrixTerm(sample, k, label, tuple(own)) for k, (label, own) in enumerate(members.items())]
    return Layout(sample, mains, Aliasing(sample.empty, table.values))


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
