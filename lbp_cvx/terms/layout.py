"""The one list of a table's terms, which LBP, COSSO, the tests and the intervals share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, combinations, groupby
from math import comb, prod
from typing import Any

import numpy as np

import lbp_cvx.terms.kinds  # noqa: F401
from lbp_cvx.data.table import Table, as_list, require_free_names
from lbp_cvx.families.base import Response
from lbp_cvx.memory import require_room_for_levels
from lbp_cvx.seeds import seed_of
from lbp_cvx.terms import choices
from lbp_cvx.terms.aliasing import Aliasing
from lbp_cvx.terms.axes import fit_axes
from lbp_cvx.terms.base import Sample, Term, TermKey
from lbp_cvx.terms.basis_points import basis_points
from lbp_cvx.terms.binned import BinnedTerm
from lbp_cvx.terms.choices import LayoutOptions, Variables
from lbp_cvx.terms.kinds.matrix import MatrixTerm
from lbp_cvx.terms.pieces import ADJUSTMENT, Dictionary, Factor, Piece
from lbp_cvx.terms.random import Grouping, groupings_of
from lbp_cvx.terms.surface import SurfaceTerm
from lbp_cvx.terms.waves import MOST_WAVES
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array

_MOST_TERMS = 100_000
_MOST_REPORTED = 2000
_WAVE_FACTOR = 2.6  # times n^(2/9), the rate at which a cubic spline needs basis functions
_USUAL_WAVES = 24  # the most that this rule gives


@dataclass(frozen=True)
class Layout:
    """The terms are the main effects, all products of the `binned` ones up to ``order``, and those ``listed``.

    The terms in ``adjusted`` have the unpenalised pieces in ``adjustment``. ``groupings`` have the random effects,
    which the loss fits.
    """

    sample: Sample
    mains: Mapping[int, Term]
    aliasing: Aliasing
    order: int = 1
    listed: Sequence[TermKey] = ()
    adjusted: frozenset[TermKey] = frozenset()
    draw_points: Callable[[], Array] | None = None
    groupings: Sequence[Grouping] = ()

    @cached_property
    def binned(self) -> dict[int, BinnedTerm]:
        """The main effects that can interact, and that have the papers' kernels."""
        return {j: main for j, main in self.mains.items() if isinstance(main, BinnedTerm)}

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
        return {variable: main.position for main in self.mains.values() for variable in main.variables}

    def key(self, variables: Sequence[int]) -> TermKey:
        """The term of these columns of the table."""
        return tuple(sorted({self._owners[variable] for variable in variables}))

    @property
    def n_terms(self) -> int:
        return len(self.mains) + len(self.listed) + sum(comb(len(self.binned), k) for k in range(2, self.order + 1))

    @cached_property
    def terms(self) -> dict[str, TermKey]:
        """Every term, by name."""
        if self.n_terms > _MOST_TERMS:
            raise ValueError(
                f"{len(self.mains):,} columns give {self.n_terms:,} terms; at most {_MOST_TERMS:,} can be declared. "
                "List the interactions, or use COSSO with algorithm='evidence', which declares only those that enter."
            )
        every = (combinations(self.binned, order) for order in range(2, self.order + 1))
        return {self.name(term): term for term in chain(zip(self.mains), *every, self.listed)}

    def foremost(self, most: int) -> list[TermKey]:
        """All terms if they are at most so many; otherwise the main effects and the listed ones."""
        return list(self.terms.values()) if self.n_terms <= most else [*zip(self.mains), *self.listed]

    def reported(self, fitted: Dictionary) -> dict[str, list[int]]:
        """The table's columns in each term that a fit reports: the `foremost` terms, and those of ``fitted``."""
        terms = [*self.foremost(_MOST_REPORTED), *map(self.key, fitted.variables.values())]
        return {self.name(term): [v for j in term for v in self.mains[j].variables] for term in terms}

    @property
    def adjustment(self) -> tuple[Piece, ...]:
        return self.aliasing.adjustment

    def without_adjustment(self, pieces: Iterable[Piece]) -> Dictionary:
        """These pieces, but for those that unpenalised ones span. A term that has no other keeps a column of zeros."""
        kept = list[Piece]()
        for name, (first, *others) in groupby(pieces, lambda piece: piece.term):
            of_term = [first, *others]
            term = self.key(first.variables)
            if term in self.adjusted and self.binned.keys() >= set(term):
                of_term = [piece for piece in of_term if not self._is_spanned(piece)]
            kept += of_term or [Piece(name, first.kind, tuple(self.binned[j].zero for j in term))]
        return replace(self.sample.empty, pieces=tuple(kept))

    def _is_spanned(self, piece: Piece) -> bool:
        """Whether a piece's adjusted term spans it."""
        return all(self.binned[factor.variable].is_spanned(factor) for factor in piece.factors)


def lay_out(table: Table, response: Response, options: LayoutOptions) -> Layout:
    """Check the user's options against the table, and list its terms."""
    weights = response.table_weights
    kernels, surfaces = choices.read_kernels(table, options.kernel)
    random = choices.random_keys(options.forms)
    if options.terms is not None:
        return _labelled(table, weights, options)
    sample = _sample(table, response, options, kernels, surfaces)
    mains = _mains(sample, surfaces)

    adjusted = choices.read_adjusted(table, options.adjust, surfaces)
    for j, column in enumerate(table.columns):
        if column.levels is not None and not column.random:
            n_held_rows = weights.size if (j,) in adjusted else 0
            require_room_for_levels(column.name, len(column.levels), n_held_rows)
    wanted = (piece for term in _in_order(adjusted) for piece in _adjustment([mains[j] for j in term]))
    aliasing = Aliasing(replace(sample.empty, pieces=tuple(wanted)), table.values, response.absorb)

    order, listed = choices.read_interactions(table, options.interactions)
    choices.require_plain(table, set(chain(*listed)), set(chain(*surfaces.values())), "interactions")
    above_order = _in_order(term for term in listed | adjusted if len(term) > order)

    # A fit sorts each column's basis points, so real rows can be read from it only through interactions or shared
    # coefficients. Without those, "auto" may take real rows.
    shows_points = order > 1 or bool(above_order) or options.shares_coefficients
    basis = options.basis if sample.at_rows or shows_points else "random"
    seed = seed_of(options.random_state)
    draw_points = partial(basis_points, table, sample.empty.axes, weights, options.n_basis, basis, seed)

    groupings = groupings_of(table, sample.empty, response, random) if random else []
    layout = Layout(sample, mains, aliasing, order, above_order, adjusted, draw_points, groupings)
    if any(":" in name for name in table.names):
        _require_distinct_names(layout)
    return layout


def _sample(
    table: Table,
    response: Response,
    options: LayoutOptions,
    kernels: Mapping[int, Kernel],
    surfaces: Mapping[int, Variables],
) -> Sample:
    """The training rows, with an axis fitted to each column."""
    weights = response.table_weights
    forms, bounds = choices.read_forms(table, options, surfaces)
    scalings = {j: "line" for j in forms if forms[j] == "linear"} | dict.fromkeys(chain(*surfaces.values()), "range")
    empty = Dictionary(fit_axes(table, weights, options.scaling, kernels, scalings), (), kernels)
    n_waves = options.n_waves or min(round(_WAVE_FACTOR * response.total ** (2 / 9)), _USUAL_WAVES)
    choices.check_basis(options.basis, weights.size)
    at_rows = not (isinstance(options.basis, str) and options.basis == "auto")
    return Sample(empty, table.values, weights, min(max(n_waves, 1), MOST_WAVES), forms, bounds, at_rows)


def _require_distinct_names(layout: Layout) -> None:
    slopes = [term.name for grouping in layout.groupings for term in grouping.terms if len(term.variables) > 1]
    if layout.n_terms <= _MOST_TERMS and len({*layout.terms, *slopes}) < layout.n_terms + len(slopes):
        raise ValueError("A column name with ':' in it is also the name of an interaction. Rename that column.")


def _in_order(terms: Iterable[TermKey]) -> list[TermKey]:
    return sorted(terms, key=lambda term: (len(term), term))


def _mains(sample: Sample, surfaces: Mapping[int, Variables]) -> dict[int, Term]:
    """The main effects by position. A table of random effects alone gets a zero term, as a problem needs one."""
    mains = dict[int, Term]()
    axes = sample.empty.axes
    in_surfaces = set(chain(*surfaces.values()))
    for j, axis in enumerate(axes):
        kernel = sample.empty.kernels[j]
        if j in surfaces:
            mains[j] = SurfaceTerm.kind_for(kernel)(sample, surfaces[j])
        elif j not in in_surfaces and not axis.column.random:
            mains[j] = BinnedTerm.kind_for(axis, kernel, sample.forms.get(j))(sample, j)
    return mains or {0: Term(sample, 0, axes[0].column.name, (0,))}


def _adjustment(mains: Sequence[Term]) -> Iterator[Piece]:
    """A main effect's plain factors; or all products of several variables' ones, centred."""
    name = ":".join(main.name for main in mains)
    if len(mains) == 1:
        yield from (Piece(name, ADJUSTMENT, (factor,)) for factor in mains[0].plain_factors())
        return
    factors = [_centred(main.plain_factors()[0], main.sample) for main in mains]
    widths = [factor.width for factor in factors]
    require_room_for_levels(name, prod(widths), mains[0].sample.weights.size)
    columns = np.indices(widths).reshape(len(widths), -1)
    yield Piece(name, ADJUSTMENT, tuple(factor.take(index) for factor, index in zip(factors, columns, strict=True)))


def _centred(factor: Factor, sample: Sample) -> Factor:
    """The factor less its mean where it is known, and then the mark of a missing number if there is one."""
    known = sample.weights * ~np.isnan(sample.values[:, factor.variable])
    mean = known @ sample.empty.factor_at(factor, sample.values) / known.sum()
    mixing = np.vstack([0 * mean, -mean, np.eye(factor.width)])
    if np.isnan(sample.values[:, factor.variable]).any():
        mixing = np.column_stack([mixing, np.eye(len(mixing), 1)])
    return replace(factor, mixing=mixing)


def _labelled(table: Table, weights: Array, options: LayoutOptions) -> Layout:
    """The layout under ``terms=``: the table's columns as they are, with one term for each label."""
    terms: Any = options.terms
    labels = [] if isinstance(terms, str) or not np.iterable(terms) else [str(label) for label in terms]
    if options.interactions is not False:
        raise ValueError("With terms=, X is the whole dictionary. Add interactions to it as columns.")
    if as_list(options.adjust) or any(column.missing for column in table.columns):
        raise ValueError("With terms=, X is the dictionary itself, so it takes no adjust and no missing values.")
    if options.forms is not None or options.bounds:
        raise ValueError("With terms=, X is the dictionary itself, so it takes neither forms nor n_basis by column.")
    if len(labels) != len(table.columns):
        raise ValueError(f"terms must give one label for each of the {len(table.columns)} columns of X.")
    require_free_names(labels, "terms has a label")
    if text := [column.name for column in table.columns if column.levels is not None]:
        raise ValueError(f"With terms=, X is the dictionary itself, so column {text[0]!r} must hold numbers.")
    sample = Sample(Dictionary(fit_axes(table, weights, "range"), (), {}), table.values, weights, 0)
    members: dict[str, list[int]] = {}
    for j, label in enumerate(labels):
        members.setdefault(label, []).append(j)
    mains = {k: MatrixTerm(sample, k, label, tuple(columns)) for k, (label, columns) in enumerate(members.items())}
    return Layout(sample, mains, Aliasing(sample.empty, table.values))
