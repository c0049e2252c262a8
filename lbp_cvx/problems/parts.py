"""The ``p`` that a penalty or constraint function receives."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from lbp_cvx.checks import listing, unknown, whole_number
from lbp_cvx.dictionaries.pieces import KERNEL_SHAPES
from lbp_cvx.dictionaries.sampled import Sampled
from lbp_cvx.dictionaries.table import UNSEEN, encode_column, require_complete
from lbp_cvx.plugin.internals import Weight
from lbp_solvers.arrays import Array

_DENSE = 2000  # a spline's dip between points falls with the cube of their distance: here to about 1e-7 of its range
_CLOSEST = 1e-5  # on [0, 1]; second differences of closer points are mostly rounding


class UnknownName(KeyError, ValueError):
    """A term, kind or lambda that the problem does not have."""

    def __str__(self) -> str:
        return str(self.args[0])


class Named(Mapping[Any, Any]):
    """A read-only mapping that names its keys when asked for another."""

    def __init__(self, what: str, items: Mapping[Any, Any], convert: Callable[[Any], Any] | None = None) -> None:
        self._what, self._items, self._convert = what, items, convert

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


def _coefficients(sampled: Sampled, variable: cp.Variable, index: slice | Array) -> cp.Expression:
    first, scale = sampled.n_free, sampled.scale
    where = slice(first + index.start, first + index.stop) if isinstance(index, slice) else first + index
    return variable[where] if scale is None else cp.multiply(1 / scale[where], variable[where])


class Parts:
    """The pieces of a model that penalties and constraints are written in.

    Attributes
    ----------
    coef : Expression
        All coefficients but the intercept, in the paper's units.
    terms, kinds, orders : mapping to Expression
        The coefficients of each term, of each kind of column, and of the terms with each number of variables.
        In COSSO, ``cp.norm2(p.terms[name])`` is the term's RKHS norm.
    """

    def __init__(self, sampled: Sampled, variable: cp.Variable, weights: Array) -> None:
        self._sampled, self._variable, self._weights = sampled, variable, weights
        self._lambdas: dict[str, cp.Parameter] = {}
        self._coef = partial(_coefficients, sampled, variable)
        self.coef = self._coef(slice(0, sampled.size))
        self.terms = Named("term", sampled.terms, self._coef)
        self.kinds = Named("kind", sampled.by_kind(), self._coef)
        self.orders = Named("order", sampled.by_order(), self._coef)

    @property
    def column_kinds(self) -> Array:
        """The kind of each entry of ``coef``."""
        return self._sampled.column_kinds

    def lam(self, name: str) -> cp.Parameter:
        """The nonnegative Parameter of this name, made on first use. Tuning finds it by itself."""
        if not isinstance(name, str) or name in ("score", "df", "status"):
            raise ValueError(f"A lambda's name must be text other than 'score', 'df' and 'status', not {name!r}.")
        if name not in self._lambdas:
            self._lambdas[name] = Weight(nonneg=True, name=f"lambda[{name}]")
        return self._lambdas[name]

    def effect(self, term: str, grid: Any) -> cp.Expression:
        """A term's effect at the values in ``grid``, centred on the training rows.

        The values are in the user's units, or are levels. An interaction takes one column for each variable.
        """
        return self.columns(term, grid) @ self.terms[term]

    def columns(self, term: str, grid: Any) -> Array:
        """The matrix by which `effect` multiplies the term's coefficients."""
        self.terms[term]
        span = self._sampled.terms[term]
        dictionary, training = self._sampled.take(np.arange(span.start, span.stop)), self._sampled.values
        variables = dictionary.variables[term]
        frame = pd.DataFrame(grid)
        if frame.shape[1] != len(variables) or not len(frame):
            raise ValueError(f"The grid for {term!r} needs rows of {len(variables)} value(s), not shape {frame.shape}.")
        values = np.zeros((len(frame), training.shape[1]))
        for j, (_, series) in zip(variables, frame.items(), strict=True):
            column = dictionary.axes[j].column
            values[:, j] = encode_column(column, series)
            if column.levels is not None and (values[:, j] == UNSEEN).any():
                raise ValueError(
                    unknown(f"level of {column.name!r}:", series[values[:, j] == UNSEEN].iloc[0], column.levels)
                )
        require_complete([axis.column.name for axis in dictionary.axes], values, "Remove them from the grid.")
        matrix = dictionary.matrix(values)
        if self._sampled.centred:
            chunks = (slice(top, top + 50_000) for top in range(0, len(training), 50_000))
            matrix -= (
                sum(self._weights[rows] @ dictionary.matrix(training[rows]) for rows in chunks) / self._weights.sum()
            )
        return matrix

    def grid(self, term: str, size: int | None = 40) -> Any:
        """Values over a main effect's training range, evenly spaced on its [0, 1] scale, or its levels.

        ``size=None`` gives every point at which the curve can have a corner, and so many between them that a
        shape which holds on the grid holds over the whole range.
        """
        self.terms[term]
        span = self._sampled.terms[term]
        dictionary = self._sampled.take(np.arange(span.start, span.stop))
        variables = dictionary.variables[term]
        if len(variables) != 1:
            raise ValueError(f"{term!r} has {len(variables)} variables; only a main effect has a default grid.")
        axis = dictionary.axes[variables[0]]
        if axis.column.levels is not None:
            return list(axis.column.levels)
        unit = np.linspace(0, 1, whole_number("size", size, 1) if size else _DENSE)
        if size is None:
            anchors = [f.anchors for piece in dictionary.pieces for f in piece.factors if f.shape in KERNEL_SHAPES]
            corners = _apart(np.concatenate([axis.heights, *anchors]))
            unit = np.union1d(corners, unit[np.abs(unit - corners[:, None]).min(axis=0) > _CLOSEST])
        return np.unique(axis.at(unit))


def _apart(places: Array) -> Array:
    """Places in [0, 1] with its ends, without any that rounding could not tell from its neighbour."""
    inner = np.unique(places[(places > _CLOSEST) & (places < 1 - _CLOSEST)])
    return np.concatenate([[0.0], inner[np.diff(inner, prepend=0.0) > _CLOSEST], [1.0]])
