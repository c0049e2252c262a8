"""The ``p`` that a penalty or constraint function receives, and the checks on what that function returns."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import Any, Protocol, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx.checks import listing, unknown, whole_number
from lbp_cvx.data.table import UNSEEN, encode_column, require_complete
from lbp_cvx.families.base import Response
from lbp_cvx.plugin.anatomy import describe
from lbp_cvx.plugin.internals import Weight
from lbp_cvx.terms.columns import Columns
from lbp_cvx.terms.pieces import Dictionary
from lbp_cvx.terms.shape_constraints import rows_at, rows_over_range
from lbp_solvers.arrays import Array

RESERVED = ("score", "df", "status")
"""The other columns of a table of trials. No lambda may take their names."""

_CHUNK_ROWS = 50_000


class UnknownName(KeyError, ValueError):
    """A term, kind or lambda that the problem does not have."""

    def __str__(self) -> str:
        return str(self.args[0])


class Named(Mapping[Any, Any]):
    """A read-only mapping that names its keys when asked for another."""

    def __init__(self, what: str, items: Mapping[Any, Any], convert: Callable[[Any], Any] | None = None) -> None:
        self._what = what
        self._items = items
        self._convert = convert

    def __getitem__(self, key: Any) -> Any:
        if key not in self._items:
            raise UnknownName(unknown(self._what, key, getattr(self._items, "examples", self._items)))
        return self._convert(self._items[key]) if self._convert else self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return f"<{self._what}s {listing(getattr(self._items, 'examples', self._items))}>"


def coefficients(
    columns: Columns, variable: cp.Variable, index: slice | Array, first: int, to_units: Array | None = None
) -> cp.Expression:
    """The coefficients of some columns, counted from ``first``, in the paper's units and for all predictors.

    ``to_units`` takes those of whitened predictors to the responses' units.
    """
    count = variable.size // (columns.free.size + columns.size)
    where: slice | Array
    if isinstance(index, slice):
        positions: slice | Array = slice(first + index.start, first + index.stop)
        where = slice((first + index.start) * count, (first + index.stop) * count)
    else:
        positions = first + index
        where = np.add.outer(positions * count, np.arange(count)).ravel()
    coef = variable[where]
    if columns.scale is not None:
        coef = cp.multiply(np.repeat(1 / columns.scale[positions], count), coef)
    if to_units is None or not coef.size:
        return coef
    return cp.reshape(cp.reshape(coef, (coef.size // count, count), order="C") @ to_units, (coef.size,), order="C")


class Parts:
    """The pieces of a model that penalties and constraints are written in.

    Attributes
    ----------
    coef : Expression
        All penalised coefficients, in the paper's units. With several predictors, a column's are next to each other.
        With several numeric responses, a constraint has them in the responses' units, and a penalty in whitened ones.
    terms, kinds, orders : mapping to Expression
        The coefficients of each term, of each kind of column, and of the terms with each number of variables.
        In COSSO, ``cp.norm2(p.terms[name])`` is the term's RKHS norm.
    blocks : mapping to Expression
        Under ``algorithm="evidence"``, the coefficients of each block of each term, such as ``"age (smooth)"``.
        In any other dictionary a term is one block, such as ``"age (all)"``.
    """

    def __init__(
        self,
        columns: Columns,
        variable: cp.Variable,
        response: Response,
        lambdas: dict[str, cp.Parameter],
        to_units: Array | None = None,
    ) -> None:
        self._columns = columns
        self._weights = response.weights
        self._n_predictors = response.n_predictors
        self._to_units = to_units
        self._lambdas = lambdas
        self._apart = not response.family.selects_together
        self._coef = partial(coefficients, columns, variable, first=columns.free.size, to_units=to_units)
        self.coef = self._coef(slice(0, columns.size))
        self.terms = Named("term", columns.terms, self._coef)
        self.kinds = Named("kind", columns.by_kind(), self._coef)
        self.orders = Named("order", columns.by_order(), self._coef)

    @property
    def column_kinds(self) -> Array:
        """The kind of each entry of ``coef``."""
        kinds = self._columns.column_kinds
        return kinds if self._n_predictors == 1 else np.repeat(kinds, self._n_predictors)

    @cached_property
    def blocks(self) -> Mapping[str, cp.Expression]:
        return Named("block", self._columns_of_blocks(), self._entries)

    def _entries(self, block: tuple[slice, slice]) -> cp.Expression:
        span, entries = block
        return self._coef(span)[entries] if self._apart else self._coef(span)

    def _columns_of_blocks(self) -> dict[str, tuple[slice, slice]]:
        """Each block's columns and predictors. Where terms are selected for each predictor apart, so are blocks."""
        count = self._n_predictors
        apart = {f", predictor {k}": slice(k, None, count) for k in range(count)} if self._apart else {"": slice(None)}
        return {
            f"{term} ({name}{label})": (span, entries)
            for (term, name), span in self._columns.blocks.items()
            for label, entries in apart.items()
        }

    def lam(self, name: str) -> cp.Parameter:
        """The nonnegative Parameter of this name, made on first use. Tuning finds it by itself."""
        if not isinstance(name, str) or name in RESERVED:
            raise ValueError(f"A lambda's name must be text other than 'score', 'df' and 'status', not {name!r}.")
        if name not in self._lambdas:
            self._lambdas[name] = Weight(nonneg=True, name=f"lambda[{name}]")
        return self._lambdas[name]

    def effect(self, term: str, grid: ArrayLike) -> cp.Expression:
        """A term's effect at the values in ``grid``, centred on the training rows.

        The values are in the user's units, or are levels. An interaction takes one column for each variable.
        """
        dictionary = self._dictionary(term)
        training = self._columns.values
        matrix = _at_grid(dictionary, term, grid)
        if self._columns.centred:
            chunks = (slice(top, top + _CHUNK_ROWS) for top in range(0, len(training), _CHUNK_ROWS))
            sums = sum(self._weights[rows] @ dictionary.matrix(training[rows]) for rows in chunks)
            matrix -= sums / self._weights.sum()
        return self._times(matrix, term)

    def fitted(self, term: str) -> cp.Expression:
        """A term's values on the training rows, centred. Their Euclidean norm is that of sparse additive models."""
        matrix = self._dictionary(term).matrix(self._columns.values)
        return self._times(matrix - self._weights @ matrix / self._weights.sum(), term)

    def grid(self, term: str, size: int = 40) -> Any:
        """Values over a main effect's training range, evenly spaced on its [0, 1] scale, or its levels."""
        dictionary = self._dictionary(term)
        axis = dictionary.axes[_only_variable(dictionary, term)]
        if axis.column.levels is not None:
            return list(axis.column.levels)
        return np.unique(axis.at(np.linspace(0, 1, whole_number("size", size, 1))))

    def differences(self, term: str, order: int = 1, grid: ArrayLike | None = None) -> cp.Expression:
        """Entries that are all nonnegative only if a main effect rises (order 1) or is convex (order 2).

        That is over its whole range, or with ``grid`` at those values alone. Each entry has a scale of its own.
        """
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        dictionary = self._dictionary(term)
        variable = _only_variable(dictionary, term)
        numeric = dictionary.axes[variable].column.levels is None
        if grid is None and dictionary.axes[variable].kind == "continuous" and variable in dictionary.kernels:
            return self._times(rows_over_range(dictionary, variable, order), term)
        points: Any = grid
        if grid is None:
            points = self.grid(term)
        elif numeric:
            points = np.unique(grid)
        if len(points) <= order:
            raise ValueError(f"This shape constraint on {term!r} needs a grid of at least {order + 1} values.")
        return self._times(rows_at(points if numeric else None, _at_grid(dictionary, term, points), order), term)

    def _times(self, matrix: Array, term: str) -> cp.Expression:
        """The product with the term's coefficients; with several predictors it has a column for each."""
        coef = self.terms[term]
        if term in self._columns.free.terms:
            coef = self._coef(self._index(term), first=0)
        if self._n_predictors == 1:
            return matrix @ coef
        return matrix @ cp.reshape(coef, (matrix.shape[1], self._n_predictors), order="C")

    def _index(self, term: str) -> Array:
        """A term's columns among all: the unpenalised ones of an adjustment, and then the penalised ones."""
        self.terms[term]  # raises for an unknown term
        free = self._columns.free
        span = self._columns.terms[term]
        return np.append(np.arange(free.size)[free.terms.get(term, slice(0))], free.size + np.r_[span])

    def _has_units(self) -> bool:
        return self._to_units is not None

    def _dictionary(self, term: str) -> Dictionary:
        return self._columns.whole(self._index(term))


def descendants(p: Parts) -> dict[str, list[str]]:
    """For each term, itself and the interactions that have all of its variables."""
    variables = {term: sorted(p._dictionary(term).variables[term]) for term in p.terms}
    above = defaultdict(list)
    for term, members in variables.items():
        for size in range(1, len(members)):
            for subset in combinations(members, size):
                above[subset].append(term)
    return {term: [term, *above[tuple(members)]] for term, members in variables.items()}


class PenaltyFunction(Protocol):
    """Returns one convex scalar."""

    def __call__(self, p: Parts, /) -> cp.Expression | float: ...


class ConstraintFunction(Protocol):
    def __call__(self, p: Parts, /) -> cp.Constraint | Sequence[cp.Constraint]: ...


Constraints: TypeAlias = ConstraintFunction | Sequence[ConstraintFunction]


def as_functions(constraints: Constraints | None) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def require_convex(argument: str, piece: Any) -> None:
    whole = cp.Minimize(piece) if isinstance(piece, cp.Expression) else piece
    if whole.is_dcp(dpp=True):
        return
    if not whole.is_dcp():
        raise cp.error.DCPError(
            f"{argument} is not convex by CVXPY's DCP rules: {describe(piece)}. "
            "Build it from convex atoms with nonnegative weights."
        )
    # A Parameter of the user's own, such as one of weights, may multiply a lambda. CVXPY then compiles each slice.
    if all(isinstance(parameter, Weight) for parameter in whole.parameters()):
        raise cp.error.DPPError(
            f"{argument} is not DPP, so slices could not share one compilation: {describe(piece)}. "
            "Let each lambda enter linearly: give a product or a power of lambdas a p.lam of its own."
        )


def penalty_of(function: Any, parts: Parts) -> cp.Expression:
    if not callable(function):
        raise TypeError(f"penalty must be a function of p that returns a CVXPY expression, not {function!r}.")
    penalty = function(parts)
    if isinstance(penalty, int | float):
        penalty = cp.Constant(penalty)
    if not isinstance(penalty, cp.Expression) or penalty.size != 1:
        raise ValueError("penalty must return one scalar CVXPY expression. Sum its parts, with cp.sum if need be.")
    require_convex("penalty", penalty)
    return penalty if penalty.shape == () else cp.sum(penalty)


def constraints_of(functions: Any, parts: Parts) -> list[cp.Constraint]:
    constraints: list[Any] = []
    for function in as_functions(functions):
        if not callable(function):
            raise TypeError("constraints must be a function of p that returns CVXPY constraints, or a list of such.")
        result = function(parts)
        constraints += list(result) if isinstance(result, list | tuple) else [result]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise ValueError(f"constraints must return CVXPY constraints, not {type(constraint).__name__}.")
        require_convex("A constraint", constraint)
    return constraints


def _only_variable(dictionary: Dictionary, term: str) -> int:
    variables = dictionary.variables[term]
    if len(variables) != 1:
        raise ValueError(f"{term!r} has {len(variables)} variables; only a main effect has a default grid or a shape.")
    return variables[0]


def _at_grid(dictionary: Dictionary, term: str, grid: Any) -> Array:
    variables = dictionary.variables[term]
    frame = pd.DataFrame(grid)
    if frame.shape[1] != len(variables) or not len(frame):
        raise ValueError(f"The grid for {term!r} needs rows of {len(variables)} value(s), not shape {frame.shape}.")
    values = np.zeros((len(frame), len(dictionary.axes)))
    for j, (_, series) in zip(variables, frame.items(), strict=True):
        column = dictionary.axes[j].column
        values[:, j] = encode_column(column, series)
        if column.levels is not None and (values[:, j] == UNSEEN).any():
            raise ValueError(
                unknown(f"level of {column.name!r}:", series[values[:, j] == UNSEEN].iloc[0], column.levels)
            )
    require_complete([axis.column.name for axis in dictionary.axes], values, "Remove them from the grid.")
    return dictionary.matrix(values)


def has_responses_units(p: Parts) -> bool:
    """Whether these are the parts of several numeric responses, each in its own units, as a constraint gets them."""
    return p._has_units()
