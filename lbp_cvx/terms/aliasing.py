"""What the data cannot tell apart: columns that the intercept, the strata or the adjusted columns stand for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import ADJUSTMENT, Dictionary, Factor, Piece
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_DEPENDENT = 1e-9  # of a column's length
_MOST_PROBES = 30


@dataclass(frozen=True)
class Aliasing:
    """Which adjusted columns and which variables can be estimated, on a table with these ``values``.

    ``wanted`` has the columns that the user asked to adjust for.
    ``absorb`` projects out of any columns what the baseline hazards fit, if there are strata or late entries.
    """

    wanted: Dictionary
    values: Array
    absorb: Callable[[Array], Array] | None = None

    def _visible(self, columns: Array) -> Array:
        """The columns less what the intercept and the baseline hazards fit."""
        return _centred(columns) if self.absorb is None else self.absorb(_centred(columns))

    @cached_property
    def _columns(self) -> Array:
        return self.wanted.matrix(self.values)

    @cached_property
    def _marks_missing(self) -> Array:
        """A mask of the wanted columns that indicate a missing value, alone or in a product."""
        return np.asarray(np.any([np.zeros(self.wanted.size), *self.wanted.missing_marks.values()], axis=0))

    @cached_property
    def _lost(self) -> Array:
        """A mask of the wanted columns whose coefficients are unknown.

        A product with a missing number is not among them: without its column, the number counts as its mean.
        """
        wanted = self.wanted
        is_product = np.repeat([len(piece.variables) > 1 for piece in wanted.pieces], np.diff(wanted.edges))
        of_numbers = [marks for j, marks in wanted.missing_marks.items() if wanted.axes[j].column.levels is None]
        return np.asarray(~self._kept & ~np.logical_and(is_product, np.any(of_numbers, axis=0)))

    @cached_property
    def _kept(self) -> Array:
        """A mask of the wanted columns that are independent of those before them.

        Confounders that are missing in the same rows share one indicator, and an interaction may have empty cells.
        Any other dependence is the user's mistake, and raises.
        """
        order = np.argsort(self._marks_missing, kind="stable")
        columns = self._columns
        kept = np.zeros(order.size, dtype=bool)
        lengths = np.linalg.norm(_centred(columns), axis=0)[order]
        kept[order] = independent(_centred(columns[:, order]), lengths)
        for piece, start, stop in zip(self.wanted.pieces, self.wanted.edges, self.wanted.edges[1:], strict=False):
            if start == stop or not (len(piece.variables) > 1 or (kept | self._marks_missing)[start:stop].all()):
                raise ValueError(f"adjust: {piece.term!r} is constant or a combination of the others. Leave it out.")
        if self.absorb is not None:
            kept[order] = independent(self._visible(columns[:, order]), lengths)
        return kept

    @cached_property
    def adjustment(self) -> tuple[Piece, ...]:
        """The adjusted columns that can be estimated."""
        return self.wanted.pieces if self._kept.all() else self.wanted.take(np.flatnonzero(self._kept)).pieces

    @cached_property
    def variables(self) -> frozenset[int]:
        """The variables that are constant within each stratum or adjusted level, so have no estimable main effect."""
        axes = self.wanted.axes
        adjusted = {j for piece in self.wanted.pieces for j in piece.variables}
        if not adjusted and self.absorb is None:
            return frozenset()
        basis = np.linalg.qr(self._visible(self._columns[:, self._kept]))[0]
        found = set[int]()
        for some in row_chunks(len(axes), len(self.values)):
            chunk = np.arange(len(axes))[some]
            columns = np.sin(1000 * self.places(chunk) + 1)  # as good as a random function of each
            residuals = self._visible(columns)
            residuals -= basis @ (basis.T @ residuals) * ~np.isin(chunk, list(adjusted))
            is_aliased = np.linalg.norm(residuals, axis=0) < _DEPENDENT * np.linalg.norm(_centred(columns), axis=0)
            found.update(chunk[is_aliased].tolist())
        return frozenset(j for j in found if axes[j].kind != "constant")

    def places(self, variables: Array) -> Array:
        """The rows' places in [0, 1], or their codes."""
        return np.nan_to_num(
            np.column_stack([self.wanted.axes[j].unit(self.values[:, j]) for j in variables]), nan=-1.0
        )

    def probes(self, variable: int) -> Array:
        """A few columns that stand for a variable: its places, or the flags of its commonest levels."""
        places = self.places(np.array([variable]))
        if self.wanted.axes[variable].kind != "categorical":
            return places
        codes, counts = np.unique(places, return_counts=True)
        return np.asarray(places == codes[np.argsort(-counts, kind="stable")[:_MOST_PROBES]], dtype=float)

    def share_within(self, variable: int) -> float:
        """The share of a variable's variance that the strata leave."""
        if self.absorb is None:
            return 1.0
        column = _centred(self.probes(variable))
        return float(np.sum(self.absorb(column) ** 2) / max(np.sum(column**2), 1e-300))

    @property
    def names(self) -> list[str]:
        """The columns with an effect that is lost, apart from that of a missing value."""
        dropped = self.wanted.take(np.flatnonzero(~self._kept & ~self._marks_missing)).pieces
        lost = [self.wanted.axes[j].column.name for j in sorted(self.variables)]
        lost += [":".join(self.wanted.axes[j].column.name for j in piece.variables) for piece in dropped]
        return list(dict.fromkeys(lost))

    def function(self, weights: Array) -> Function | None:
        """A generic function that the data cannot detect, if any. A contrast is estimable only if zero on it."""
        if not self._lost.any() and not self.variables:
            return None
        columns = self._visible(self._columns)
        coef = np.zeros(self.wanted.size)
        coef[self._lost] = _unrelated(int(self._lost.sum()))
        coef[self._kept] = -np.linalg.lstsq(columns[:, self._kept], columns @ coef, rcond=None)[0]
        coef[np.abs(coef) * np.linalg.norm(self._columns, axis=0) < _DEPENDENT] = 0.0
        dictionary = replace(self.wanted, pieces=(*self.wanted.pieces, *map(self._never_zero, sorted(self.variables))))
        coef = np.append(coef, _unrelated(len(self.variables)))
        return Function.of(dictionary, coef[:, None]).with_margins(self.values, weights, centred=False)

    def _never_zero(self, variable: int) -> Piece:
        """A function that differs between any two values of the variable."""
        axis = self.wanted.axes[variable]
        if axis.column.levels is None:
            shift = 1 + np.abs(axis.straight(axis.knots)).max()
            factor = Factor(variable, "straight", np.ones(1), np.array([[-1.0], [shift], [1.0]]))
        else:
            levels = np.arange(float(len(axis.column.levels)))
            factor = Factor(variable, "equal", levels, np.append([0.0, 1.0], levels)[:, None])
        return Piece(axis.column.name, ADJUSTMENT, (factor,))


def _centred(columns: Array) -> Array:
    moved = columns - columns[:1]  # exactly zero in a constant column
    return np.asarray(moved - moved.mean(axis=0))


def _unrelated(size: int) -> Array:
    """Numbers of which no plain combination is zero."""
    return np.asarray(2 + np.sin(np.arange(1, size + 1)))


def independent(columns: Array, lengths: Sequence[float] | Array) -> Array:
    """Whether each column has more than rounding error of its length left, given those before it."""
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    basis = np.zeros(triangle.T.shape)
    kept = np.zeros(columns.shape[1], dtype=bool)
    for j, column in enumerate(triangle.T):
        for _ in range(2):  # Gram-Schmidt, repeated for accuracy
            column = column - (basis[:j] @ column) @ basis[:j]
        if (left := np.linalg.norm(column)) > _DEPENDENT * lengths[j]:
            basis[j] = column / left
            kept[j] = True
    return kept
