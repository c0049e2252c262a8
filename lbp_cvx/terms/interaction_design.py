"""Describes a dictionary's interactions to the solver as products of one-variable columns."""

from dataclasses import replace
from itertools import groupby, takewhile
from math import gcd

import numpy as np

from lbp_cvx.terms.kernels import k1
from lbp_cvx.terms.long_design import long_design
from lbp_cvx.terms.pieces import KERNEL_FORMULAS, Dictionary, Factor, Piece
from lbp_solvers.arrays import Array, require_memory
from lbp_solvers.designs.base import DenseDesign
from lbp_solvers.designs.blocks import Block
from lbp_solvers.designs.interactions import InteractionDesign
from lbp_solvers.designs.monomials import ABSENT, Monomials, Run

_MOST_HELD = 16_000_000  # cells of one-variable columns, an eighth of a gigabyte; more are computed again in chunks
_HESSIANS = 8  # the solver's copies and factors of one, and the columns that it is made from


def interaction_design(free: Dictionary, dictionary: Dictionary, values: Array, *, is_long: bool) -> InteractionDesign:
    """The design of a dictionary whose main effects come first."""
    mains = tuple(takewhile(lambda piece: len(piece.factors) == 1, dictionary.pieces))
    table = _FactorTable(replace(dictionary, pieces=mains), free.size)
    n_plain = table.size
    monomials = _monomials(dictionary.pieces[len(mains) :], table)
    factors = replace(dictionary, pieces=tuple(table.pieces))
    whole = replace(factors, pieces=free.pieces + factors.pieces)
    variables = np.repeat([p.factors[0].variable if p.factors else ABSENT for p in whole.pieces], np.diff(whole.edges))
    is_held = not is_long and len(values) * whole.size <= _MOST_HELD
    base = DenseDesign(whole.matrix(values)) if is_held else long_design(free, factors, values)
    return _GuardedDesign(base, variables, n_plain, monomials)


class _GuardedDesign(InteractionDesign):
    """How many columns will enter cannot be known before the solve, so each working set is checked as it comes."""

    def columns(self, index: Array) -> Block:
        require_memory(
            _HESSIANS * index.size**2,
            f"A fit in which {index.size:,} of the {self.shape[1]:,} columns enter",
            "Raise the lambdas, lower n_basis, or name fewer interactions.",
        )
        return super().columns(index)


class _FactorTable:
    """The main effects' columns, counted from ``first``, and after them any other function that a factor needs."""

    def __init__(self, mains: Dictionary, first: int) -> None:
        self.pieces = list[Piece]()
        self.size = first
        self._columns: dict[tuple[int, str], dict[float, int]] = {}
        self._found: dict[tuple[int, str, bytes], tuple[Array, Array | float]] = {}
        for piece in mains.pieces:
            self._append(piece)

    def _append(self, piece: Piece) -> None:
        factor = piece.factors[0]
        if len(piece.factors) == 1 and piece.mixing is None and factor.mixing is None and factor.anchors.ndim == 1:
            known = self._columns.setdefault((factor.variable, factor.formula), {})
            known.update(zip(factor.anchors.tolist(), range(self.size, self.size + piece.width), strict=True))
        self.pieces.append(piece)
        self.size += piece.width

    def find(self, factor: Factor) -> tuple[Array, Array | float]:
        """For each of the factor's functions, a column of which it is a multiple, and that multiple."""
        identity = factor.anchors.tobytes() if factor.mixing is None else b"%d" % id(factor)
        key = factor.variable, factor.formula, identity
        if key not in self._found:
            self._found[key] = self._place(factor)
        return self._found[key]

    def _place(self, factor: Factor) -> tuple[Array, Array | float]:
        if factor.mixing is not None or factor.anchors.ndim > 1:
            self._add(factor)
            return np.arange(self.size - factor.width, self.size), 1.0
        if factor.formula == "line":
            return self.find(Factor(factor.variable, "linear", np.zeros(factor.width)))[0], k1(factor.anchors)
        known = self._columns.setdefault((factor.variable, factor.formula), {})
        anchors = factor.anchors.tolist()
        if new := [anchor for anchor in dict.fromkeys(anchors) if anchor not in known]:
            self._add(replace(factor, anchors=np.array(new)))
        return np.array([known[anchor] for anchor in anchors]), 1.0

    def _add(self, factor: Factor) -> None:
        self._append(Piece(f"(factor at {self.size})", "factor", (factor,)))


def _has_kernel(piece: Piece) -> bool:
    return any(factor.formula in KERNEL_FORMULAS for factor in piece.factors)


def _monomials(pieces: tuple[Piece, ...], table: _FactorTable) -> Monomials:
    """A piece with a kernel runs through the basis points, and each point's products make one panel."""
    edges = np.cumsum([0, *(piece.n_products for piece in pieces)]).tolist()
    order = max(len(piece.factors) for piece in pieces)
    n_points = gcd(*(piece.n_products for piece in pieces if _has_kernel(piece)))
    factors = np.full((edges[-1], order), ABSENT, dtype=np.int32)
    multipliers = np.ones(edges[-1])
    panels = np.full(edges[-1], n_points, dtype=np.int32)
    for piece, start, stop in zip(pieces, edges, edges[1:], strict=False):
        for place, factor in enumerate(piece.factors, order - len(piece.factors)):
            factors[start:stop, place], multiple = table.find(factor)
            multipliers[start:stop] *= multiple
        if _has_kernel(piece):
            panels[start:stop] = np.arange(stop - start) * n_points // (stop - start)
    runs = []
    for is_plain, stretch in groupby(pieces, lambda piece: piece.mixing is None):
        each = [Run(piece.n_products, piece.mixing) for piece in stretch]
        runs += [Run(sum(run.n_products for run in each))] if is_plain else each
    return Monomials(factors, multipliers, panels, runs)
