"""Describes a dictionary on a long table to the solver, without building its design."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.kernels import Periodic, Spline
from lbp_cvx.terms.pieces import KERNEL_FORMULAS, Dictionary
from lbp_solvers.arrays import Array
from lbp_solvers.designs.long import N_POWERS, LongDesign, Piecewise

_NODES = np.cos(np.pi * (np.arange(N_POWERS) + 0.5) / N_POWERS)  # Chebyshev points in [-1, 1]
_MOST_KNOTS = 1000
_QUARTIC_FORMULAS = (*KERNEL_FORMULAS, "linear", "line", "contrast", "level", "missing")  # any other is computed again


def long_design(free: Dictionary, dictionary: Dictionary, values: Array) -> LongDesign:
    pieces = []
    whole = replace(dictionary, pieces=free.pieces + dictionary.pieces)
    one_interval = np.zeros(len(values), dtype=np.int32)
    for start, piece in zip(free.edges, free.pieces, strict=False):
        if not piece.factors:
            pieces.append(Piecewise(start, one_interval, np.zeros(len(values)), np.eye(N_POWERS)[None, :1]))
    for term, variables in dictionary.variables.items():
        if len(variables) == 1:
            pieces += _main_effect(dictionary.only(term), free.size + dictionary.terms[term].start, values)
    return LongDesign((len(values), whole.size), pieces, partial(_evaluate, whole, values))


def _main_effect(part: Dictionary, start: int, values: Array) -> Iterator[Piecewise]:
    """As many of the term's columns as are polynomials between knots."""
    j = part.pieces[0].factors[0].variable
    if part.pieces[0].factors[0].formula == "straight":  # one interval, with one power
        line = replace(part, pieces=part.pieces[:1]).matrix(values)[:, 0]
        yield Piecewise(start, np.zeros(line.size, dtype=np.int32), line, np.eye(N_POWERS)[None, 1:2])
        part = replace(part, pieces=part.pieces[1:])
        start = start + 1
    factors = [factor for piece in part.pieces for factor in piece.factors]
    is_spline = isinstance(part.kernels.get(j), Spline | Periodic)
    is_quartic = is_spline and all(factor.formula in _QUARTIC_FORMULAS for factor in factors)
    if is_quartic and factors and max(factor.anchors.size for factor in factors) <= _MOST_KNOTS:
        yield Piecewise(start, *_piecewise(part, j, values[:, j]))


def _evaluate(dictionary: Dictionary, values: Array, rows: slice | Array, index: Array) -> Array:
    return dictionary.take(index).matrix(values[rows]).T


def _piecewise(part: Dictionary, j: int, x: Array) -> tuple[Array, Array, Array]:
    """Each row's interval and place in it, and each column's quartic in each interval, by interpolation."""
    axis = part.axes[j]

    def columns_at(points: Array, on: Axis) -> Array:
        plain = Dictionary((*part.axes[:j], on, *part.axes[j + 1 :]), part.pieces, part.kernels)
        return plain.matrix(np.broadcast_to(points[:, None], (points.size, len(part.axes)))).T

    if axis.column.levels is not None:
        table = np.zeros((part.size, axis.heights.size, N_POWERS))
        table[:, :, 0] = columns_at(np.arange(float(axis.heights.size)), axis)
        return x.astype(np.int32), np.zeros(x.size), table
    anchors = [f.anchors for piece in part.pieces for f in piece.factors if f.formula in KERNEL_FORMULAS]
    knots = np.unique(np.concatenate([[0.0, 1.0], *anchors]))
    unit = axis.unit(x)
    middles = (knots[1:] + knots[:-1]) / 2
    halves = np.diff(knots) / 2
    bins = np.searchsorted(knots[1:-1], unit).astype(np.int32)
    on_unit = Axis(axis.column, axis.kind, np.array([0.0, 1.0]), np.array([0.0, 1.0]))
    at_nodes = columns_at((middles[:, None] + halves[:, None] * _NODES).ravel(), on_unit)
    table = at_nodes.reshape(part.size, middles.size, N_POWERS) @ np.linalg.inv(np.vander(_NODES, increasing=True)).T
    local = (unit - middles[bins]) / halves[bins]
    table = table * (axis.kind != "constant")
    if (missing := np.isnan(x)).any():  # an interval of their own, in which every column is constant
        bins[missing] = middles.size
        local[missing] = 0.0
        table = np.concatenate([table, columns_at(np.array([np.nan]), axis)[:, :, None] * np.eye(N_POWERS)[0]], axis=1)
    return bins, local, table
