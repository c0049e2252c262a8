"""The one form that every dictionary and every fitted model has: products of one-variable factors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lbp_cvx.dictionaries.axes import Axis
from lbp_cvx.dictionaries.kernels import Kernel, k1
from lbp_solvers.arrays import Array

KERNEL_SHAPES = ("smooth", "sobolev")
"""The shapes of `Factor` that evaluate a kernel at their anchors."""

_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class Factor:
    """Functions of one variable, one for each anchor ``a``. ``x`` is the value and ``u`` its place in [0, 1].

    ============  =========================================
    ``raw``       ``x``
    ``above``     ``x > a``; ``at_most`` is its complement
    ``equal``     ``x == a``; ``unequal`` is its complement
    ``contrast``  ``(x == a) - 1/2``
    ``level``     ``L (x == a) - 1``, for ``L`` levels
    ``straight``  ``a`` times a line in the user's units
    ``linear``    ``k1(u)``
    ``line``      ``k1(u) k1(a)``
    ``smooth``    ``kernel(u, a)``
    ``sobolev``   ``line + smooth``
    ============  =========================================
    """

    variable: int
    shape: str
    anchors: Array


@dataclass(frozen=True)
class Piece:
    """Columns of one term and one kind: the product of the factors, times ``mixing`` if there is one."""

    term: str
    kind: str
    factors: tuple[Factor, ...]
    mixing: Array | None = None

    @property
    def width(self) -> int:
        return int(self.factors[0].anchors.size if self.mixing is None else self.mixing.shape[1])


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
            used.setdefault(piece.term, set()).update(factor.variable for factor in piece.factors)
        return {term: sorted(variables) for term, variables in used.items()}

    @cached_property
    def kinds(self) -> Array:
        """The kind of each column."""
        return np.repeat(np.array([piece.kind for piece in self.pieces], dtype=object), np.diff(self.edges))

    @cached_property
    def term_of(self) -> Array:
        """For each column, the position of its term in `terms`."""
        return np.repeat(np.arange(len(self.terms)), [span.stop - span.start for span in self.terms.values()])

    def factor_matrix(self, factor: Factor, x: Array) -> Array:
        """A factor at the values ``x``: one row a value and one column an anchor."""
        axis, anchors = self.axes[factor.variable], factor.anchors
        match factor.shape:
            case "raw":
                return x[:, None]
            case "straight":
                return axis.straight(x)[:, None] * anchors
            case "above" | "at_most":
                return ((x[:, None] > anchors) == (factor.shape == "above")).astype(float)
            case "equal":
                return axis.indicators(x, anchors)
            case "unequal":
                return 1 - axis.indicators(x, anchors)
            case "contrast":
                return axis.indicators(x, anchors) - 0.5
            case "level":
                return axis.heights.size * axis.indicators(x, anchors) - 1
        unit = axis.unit(x)[:, None]
        if factor.shape == "linear":
            return np.broadcast_to(k1(unit), (x.size, anchors.size))
        line = 0.0 if factor.shape == "smooth" else k1(unit) * k1(anchors)
        if factor.shape == "line":
            return np.asarray(line)
        smooth = np.asarray(self.kernels[factor.variable](unit, anchors[None, :]), dtype=float)
        if smooth.shape != (x.size, anchors.size) or not np.isfinite(smooth).all():
            raise ValueError(
                f"The kernel for {axis.column.name!r} must turn arrays of shapes (n, 1) and (1, N) into "
                f"finite values of shape (n, N); for n={x.size} and N={anchors.size} it gave shape {smooth.shape}."
            )
        return smooth if factor.shape == "smooth" else smooth + line

    def piece_matrix(self, piece: Piece, values: Array) -> Array:
        matrix = self.factor_matrix(piece.factors[0], values[:, piece.factors[0].variable])
        for factor in piece.factors[1:]:
            matrix = matrix * self.factor_matrix(factor, values[:, factor.variable])
        return matrix if piece.mixing is None else matrix @ piece.mixing

    def matrix(self, values: Array, out: Array | None = None) -> Array:
        """All columns at the rows ``values`` of a table."""
        out = np.empty((len(values), self.size), order="F") if out is None else out
        for piece, start, stop in zip(self.pieces, self.edges, self.edges[1:], strict=False):
            step = max(1, _CHUNK_CELLS // max(piece.factors[0].anchors.size, 1))
            for top in range(0, len(values), step):
                out[top : top + step, start:stop] = self.piece_matrix(piece, values[top : top + step])
        return out

    def only(self, term: str) -> "Dictionary":
        return replace(self, pieces=tuple(piece for piece in self.pieces if piece.term == term))

    def take(self, index: Array) -> "Dictionary":
        """The dictionary of the columns at the sorted ``index``."""
        pieces, cuts = [], np.searchsorted(index, self.edges)
        for position in np.flatnonzero(np.diff(cuts)):
            piece, own = self.pieces[position], index[cuts[position] : cuts[position + 1]] - self.edges[position]
            if piece.mixing is None:
                pieces.append(replace(piece, factors=tuple(replace(f, anchors=f.anchors[own]) for f in piece.factors)))
            else:
                pieces.append(replace(piece, mixing=piece.mixing[:, own]))
        return replace(self, pieces=tuple(pieces))

    def combine(self, coef: Array) -> "Dictionary":
        """The fitted function: each nonzero piece as one column, with only the anchors that it needs."""
        used = np.flatnonzero(coef)
        kept = self.take(used)
        pieces = []
        for piece, start, stop in zip(kept.pieces, kept.edges, kept.edges[1:], strict=False):
            weights = coef[used[start:stop], None]
            pieces.append(replace(piece, mixing=weights if piece.mixing is None else piece.mixing @ weights))
        return replace(self, pieces=tuple(pieces))

    def term_sums(self, values: Array) -> Array:
        """The sum of each term's columns: for a fitted function, the terms' effects."""
        sums = np.zeros((len(values), len(self.terms)), order="F")
        for piece, start in zip(self.pieces, self.edges, strict=False):
            sums[:, self.term_of[start]] += replace(self, pieces=(piece,)).matrix(values).sum(axis=1)
        return sums
