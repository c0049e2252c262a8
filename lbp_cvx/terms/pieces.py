"""The one form that every dictionary and every fitted model has: products of one-variable factors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from lbp_cvx.data.table import CONSTANT
from lbp_cvx.families import Family
from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.kernels import k1
from lbp_cvx.terms.point_formulas import POINT_FORMULAS, looked_up
from lbp_cvx.terms.waves import wave_knots, waves
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array
from lbp_solvers.designs.grids import Grid

KERNEL_FORMULAS = ("smooth", "sobolev")
"""The formulas of `Factor` that evaluate a kernel at their anchors."""
RAMP_FORMULAS = ("ramp", "step", "curve")
SURFACE_FORMULAS = (*POINT_FORMULAS, "pairwise")
"""The formulas that take a point of several variables; the last is the user's kernel."""
RANDOM = "random"
"""The formula of an effect for each level, which is zero for an unseen one; and the kind of a piece with one."""

_CHUNK_CELLS = 2_000_000
_FEW_VALUES = 600  # beyond them it pays to interpolate a factor between its corners


@dataclass(frozen=True)
class Factor:
    """Functions of one variable, one for each anchor ``a``. ``x`` is the value and ``u`` its place in [0, 1].

    ============  =========================================
    ``raw``       ``x``
    ``above``     ``x > a``; ``at_most`` is its complement
    ``at_least``  ``x >= a``; ``under`` is its complement
    ``equal``     ``x == a``; ``unequal`` is its complement
    ``copies``    ``x``, or for ``a < 0`` the other allele's
    ``carries``   those copies are at least ``|a|``
    ``contrast``  ``(x == a) - 1/2``
    ``level``     ``L (x == a) - 1``, for ``L`` levels
    ``straight``  ``a`` times a line in the user's units
    ``linear``    ``k1(u)``
    ``line``      ``k1(u) k1(a)``
    ``smooth``    ``kernel(u, a)``
    ``sobolev``   ``line + smooth``
    ``wave``      the cubic spline's ``a``-th eigenfunction
    ``harmonic``  ``cos(2 pi (u - a))``, scaled as ``k1(u)``
    ``ramp``      rises from 0 at ``a[0]`` to 1 at ``a[1]``
    ``step``      a ramp with no training value on it
    ``curve``     a ramp that is part of a smooth curve
    ``missing``   ``a`` where ``x`` is missing
    ============  =========================================

    All but the last are zero where ``x`` is missing. With ``mixing``, the functions are its columns: its first row
    is their value where ``x`` is missing, its second a constant, and the others weigh the anchors.
    A factor with ``others`` is a function of those variables too, and each of its anchors is a point.
    """

    variable: int
    formula: str
    anchors: Array
    mixing: Array | None = None
    others: tuple[int, ...] = ()

    @property
    def variables(self) -> tuple[int, ...]:
        return self.variable, *self.others

    @property
    def width(self) -> int:
        return len(self.anchors) if self.mixing is None else int(self.mixing.shape[1])

    def take(self, columns: Array) -> "Factor":
        if self.mixing is None:
            return replace(self, anchors=self.anchors[columns])
        return replace(self, mixing=self.mixing[:, columns])


def plain_factor(variable: int, axis: Axis) -> Factor:
    """A variable's simplest effect: its levels after the first, a line, or over a period one sine and one cosine."""
    if axis.column.levels is not None:
        return Factor(variable, "equal", np.arange(1.0, len(axis.column.levels)))
    if axis.period is not None and axis.kind == "continuous":
        return Factor(variable, "harmonic", np.array([0.0, 0.25]))
    return Factor(variable, "straight", np.ones(1))


def _ramps(axis: Axis, x: Array, ends: Array) -> Array:
    return np.asarray(((x[:, None] - ends[:, 0]) / (ends[:, 1] - ends[:, 0])).clip(0, 1))


def _compared(relation: np.ufunc, axis: Axis, x: Array, anchors: Array) -> Array:
    """Levels compare by their codes, and the level for a missing value with none."""
    if axis.column.levels is None:
        return np.asarray(relation(x[:, None], anchors))
    codes = np.arange(len(axis.column.levels) - axis.column.missing)
    return np.asarray(axis.indicators(x, codes) @ relation(codes[:, None], anchors).astype(float))


def corners_of(axis: Axis, factor: Factor) -> Array | None:
    """For a factor that is straight between some values, those values."""
    if factor.formula == "wave":
        return wave_knots(axis)[0]
    return np.unique(factor.anchors) if factor.formula in RAMP_FORMULAS else None


FORMULAS: dict[str, Callable[[Axis, Array, Array], Array]] = {
    "raw": lambda axis, x, a: x[:, None],
    "above": lambda axis, x, a: x[:, None] > a,
    "at_most": lambda axis, x, a: x[:, None] <= a,
    "at_least": partial(_compared, np.greater_equal),
    "under": partial(_compared, np.less),
    "equal": lambda axis, x, a: axis.indicators(x, a),
    "unequal": lambda axis, x, a: 1 - axis.indicators(x, a),
    "copies": lambda axis, x, a: np.where(a > 0, x[:, None], 2 - x[:, None]),
    "carries": lambda axis, x, a: np.where(a > 0, x[:, None], 2 - x[:, None]) > np.abs(a) - 0.5,
    "contrast": lambda axis, x, a: axis.indicators(x, a) - 0.5,
    "level": lambda axis, x, a: axis.heights.size * axis.indicators(x, a) - 1,
    "straight": lambda axis, x, a: axis.straight(x)[:, None] * a,
    "linear": lambda axis, x, a: np.broadcast_to(k1(axis.unit(x))[:, None], (x.size, a.size)),
    "line": lambda axis, x, a: k1(axis.unit(x))[:, None] * k1(a),
    "wave": waves,
    "harmonic": lambda axis, x, a: np.cos(2 * np.pi * (axis.unit(x)[:, None] - a)) / np.sqrt(6),
    "missing": lambda axis, x, a: np.isnan(x)[:, None] * a,
    **dict.fromkeys(RAMP_FORMULAS, _ramps),
}


@dataclass(frozen=True)
class Piece:
    """Columns of one term and one kind: the product of the factors, times ``mixing`` if there is one."""

    term: str
    kind: str
    factors: tuple[Factor, ...]
    mixing: Array | None = None

    @property
    def width(self) -> int:
        return self.n_products if self.mixing is None else int(self.mixing.shape[1])

    @property
    def n_products(self) -> int:
        return self.factors[0].width if self.factors else 1

    @property
    def variables(self) -> list[int]:
        return [variable for factor in self.factors for variable in factor.variables]


def is_surface(piece: Piece) -> bool:
    """Whether this is an interaction that is smooth in some variable."""
    return len(piece.factors) > 1 and any(factor.formula in (*KERNEL_FORMULAS, "wave") for factor in piece.factors)


INTERCEPT = Piece(CONSTANT, "intercept", ())
ADJUSTMENT = "adjustment"
"""The kind of any other unpenalised piece."""


def intercept_of(family: Family) -> tuple[Piece, ...]:
    return (INTERCEPT,) if family.has_intercept else ()


@dataclass(frozen=True)
class Dictionary:
    """Labelled columns. The pieces of a term are next to each other."""

    axes: tuple[Axis, ...]
    pieces: tuple[Piece, ...]
    kernels: Mapping[int, Kernel]

    @cached_property
    def edges(self) -> Array:
        """Where each piece starts, and where the last one ends."""
        return np.cumsum([0] + [piece.width for piece in self.pieces])

    @property
    def size(self) -> int:
        return int(self.edges[-1])

    @cached_property
    def terms(self) -> dict[str, slice]:
        """The columns of each term."""
        spans: dict[str, slice] = {}
        for piece, start, stop in zip(self.pieces, self.edges.tolist(), self.edges[1:].tolist(), strict=False):
            spans[piece.term] = slice(spans[piece.term].start if piece.term in spans else start, stop)
        return spans

    @cached_property
    def variables(self) -> dict[str, list[int]]:
        """The variables of each term, in column order."""
        used: dict[str, set[int]] = {}
        for piece in self.pieces:
            used.setdefault(piece.term, set()).update(piece.variables)
        return {term: sorted(variables) for term, variables in used.items()}

    @cached_property
    def random(self) -> dict[str, Piece]:
        """The piece of each random term."""
        return {piece.term: piece for piece in self.pieces if piece.kind == RANDOM}

    @cached_property
    def kinds(self) -> Array:
        """The kind of each column."""
        return np.repeat(np.array([piece.kind for piece in self.pieces], dtype=object), np.diff(self.edges))

    @cached_property
    def term_of(self) -> Array:
        """For each column, the position of its term in `terms`."""
        return np.repeat(np.arange(len(self.terms)), [span.stop - span.start for span in self.terms.values()])

    def factor_at(self, factor: Factor, values: Array) -> Array:
        """A factor at the rows ``values`` of a table."""
        return self.factor_matrix(factor, values[:, factor.variables if factor.others else factor.variable])

    def factor_matrix(self, factor: Factor, x: Array) -> Array:
        """A factor at the values ``x``: one row a value and one column a function."""
        missing = np.asarray(np.isnan(x).any(axis=1)) if factor.others else np.isnan(x)
        x = self.axes[factor.variable].wrapped(x)
        mixing = factor.mixing
        if mixing is not None:
            if factor.formula == RANDOM:
                return looked_up(x, factor.anchors, mixing[2:])
            corners = corners_of(self.axes[factor.variable], factor) if x.size > _FEW_VALUES else None
            if corners is not None and corners.size < x.size / 2:
                return Grid.of(x, corners).values(self.factor_matrix(factor, np.append(corners, np.nan))).T
        if not missing.any() or (factor.formula == "missing" and mixing is None):
            matrix = self._at_anchors(factor, x)
            return matrix if mixing is None else matrix @ mixing[2:] + mixing[1]
        matrix = np.zeros((len(x), factor.width)) + (0.0 if mixing is None else mixing[0])
        matrix[~missing] = self.factor_matrix(factor, x[~missing])
        return matrix

    def _at_anchors(self, factor: Factor, x: Array) -> Array:
        axis = self.axes[factor.variable]
        anchors = factor.anchors
        if factor.formula in POINT_FORMULAS:
            return POINT_FORMULAS[factor.formula](x, anchors)
        if factor.formula == "pairwise":
            return self._kernel(factor, x, anchors, f"(n, {x.shape[1]}) and (N, {x.shape[1]})")
        if factor.formula not in KERNEL_FORMULAS:
            return np.asarray(FORMULAS[factor.formula](axis, x, anchors), dtype=float)
        unit = axis.unit(x)[:, None]
        smooth = self._kernel(factor, unit, anchors[None, :], "(n, 1) and (1, N)")
        return smooth if factor.formula == "smooth" else smooth + k1(unit) * k1(anchors)

    def _kernel(self, factor: Factor, left: Array, right: Array, shapes: str) -> Array:
        names = ":".join(self.axes[j].column.name for j in factor.variables)
        wanted = (len(left), len(factor.anchors))
        rule = f"The kernel for {names!r} must turn arrays of shapes {shapes} into finite values of shape (n, N)"
        try:
            gram = np.asarray(self.kernels[factor.variable](left, right), dtype=float)
        except ValueError as error:
            raise ValueError(f"{rule}, but it raised: {error}") from error
        if gram.shape != wanted or not np.isfinite(gram).all():
            raise ValueError(f"{rule}; for n={wanted[0]} and N={wanted[1]} it gave shape {gram.shape}.")
        return gram

    def piece_matrix(self, piece: Piece, values: Array) -> Array:
        factors = [self.factor_at(factor, values) for factor in piece.factors]
        matrix = reduce(np.multiply, factors) if factors else np.ones((len(values), 1))
        return matrix if piece.mixing is None else matrix @ piece.mixing

    def matrix(self, values: Array, out: Array | None = None) -> Array:
        """All columns at the rows ``values`` of a table."""
        out = np.empty((len(values), self.size), order="F") if out is None else out
        for piece, start, stop in zip(self.pieces, self.edges, self.edges[1:], strict=False):
            points = (len(factor.anchors) for factor in piece.factors if factor.formula in SURFACE_FORMULAS)
            step = max(1, _CHUNK_CELLS // max(piece.n_products, 1, *points))
            for top in range(0, len(values), step):
                out[top : top + step, start:stop] = self.piece_matrix(piece, values[top : top + step])
        return out

    @cached_property
    def missing_marks(self) -> dict[int, Array]:
        """For each variable with missing values, a mask of the columns that are about the rows that lack it."""
        marks = {j: np.zeros(self.size, dtype=bool) for j, axis in enumerate(self.axes) if axis.column.missing}
        for piece, start, stop in zip(self.pieces, self.edges, self.edges[1:], strict=False):
            for factor in (factor for factor in piece.factors if factor.variable in marks):
                marks[factor.variable][start:stop] = _marks_missing(self.axes[factor.variable], factor)
        return marks

    def only(self, term: str) -> "Dictionary":
        return replace(self, pieces=tuple(piece for piece in self.pieces if piece.term == term))

    def take(self, index: Array) -> "Dictionary":
        """The dictionary of the columns at the sorted ``index``."""
        pieces = []
        cuts = np.searchsorted(index, self.edges)
        for position in np.flatnonzero(np.diff(cuts)):
            piece = self.pieces[position]
            columns = index[cuts[position] : cuts[position + 1]] - self.edges[position]
            if piece.mixing is None:
                pieces.append(replace(piece, factors=tuple(factor.take(columns) for factor in piece.factors)))
            else:
                pieces.append(replace(piece, mixing=piece.mixing[:, columns]))
        return replace(self, pieces=tuple(pieces))

    def combine(self, coef: Array) -> "Dictionary":
        """Each nonzero piece summed with these coefficients, which have a column for each predictor."""
        used = np.flatnonzero(coef.any(axis=1))
        kept = self.take(used)
        pieces = []
        for piece, start, stop in zip(kept.pieces, kept.edges, kept.edges[1:], strict=False):
            weights = coef[used[start:stop]]
            weights = weights if piece.mixing is None else piece.mixing @ weights
            if len(piece.factors) == 1 and (factor := piece.factors[0]).mixing is not None:
                pieces.append(replace(piece, factors=(replace(factor, mixing=factor.mixing @ weights),), mixing=None))
            else:
                pieces.append(_mixed_in_order(piece, weights))
        return replace(self, pieces=tuple(pieces))


def _marks_missing(axis: Axis, factor: Factor) -> Array:
    """Whether each of a plain factor's functions is the same at all known values."""
    if axis.column.levels is None:
        varies = np.full(len(factor.anchors), factor.formula != "missing")
    else:
        varies = factor.anchors != len(axis.column.levels) - 1
    return np.asarray(~varies if factor.mixing is None else ~factor.mixing[2:][varies].any(axis=0))


def _mixed_in_order(piece: Piece, weights: Array) -> Piece:
    """The piece with these weights, and with sorted anchors if it is a main effect.

    Left in the order of the basis points, the anchors of different columns would line up as training rows.
    """
    if len(piece.factors) != 1 or (factor := piece.factors[0]).formula not in (*KERNEL_FORMULAS, "level"):
        return replace(piece, mixing=weights)
    order = factor.anchors.argsort(kind="stable")
    return replace(piece, factors=(factor.take(order),), mixing=weights[order])
