"""Each variable's line, smooth part, rough part and steps, as centred functions on a grid of its values."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from lbp_cvx.dictionaries.axes import Axis, capped, distribution, quantile_index
from lbp_cvx.dictionaries.kernels import Periodic, Spline
from lbp_cvx.dictionaries.pieces import Dictionary, Factor
from lbp_cvx.dictionaries.waves import SPECTRUM, wave_knots
from lbp_cvx.problems.cosso_columns import whitening
from lbp_solvers.arrays import Array
from lbp_solvers.designs.grids import Grid

_N_QUANTILES = 128  # of the grid; the ramps of every rough part end at some of them
_N_RAMPS, _N_JOINT_RAMPS = 64, 16  # of a rough part, alone and in an interaction
_N_JOINT_WAVES = 6
_JOINT_DECAY = 0.5  # power of a spline's spectrum: a product of two would otherwise be nearly a product of lines
_JOINT_BENDING = 0.7  # size of the first wave beside the line
_MOST_DISTINCT = 200  # so few values are their own grid
_KERNEL_KNOTS = slice(None, None, 2)  # of the waves' knots


class Curves(NamedTuple):
    """A factor, and its functions as a table on a grid."""

    factor: Factor
    grid: Grid
    table: Array

    def take(self, columns: Array) -> "Curves":
        return Curves(self.factor.take(columns), self.grid, self.table[:, columns])


@cache
def _cosines(size: int) -> Array:
    """Turns independent ramps, which make a random walk, into components that are nearly uncorrelated on the data."""
    places = np.arange(size) + 0.5
    turn = np.sin(np.pi * np.outer(places, np.arange(1, size + 1)) / size)
    return np.asarray(turn / np.linalg.norm(turn, axis=0))


class Profile:
    """What a variable can add to a model. Within a part, equal coefficients are equally likely."""

    def __init__(self, empty: Dictionary, variable: int, x: Array, weights: Array, n_waves: int) -> None:
        self._empty, self.variable, self._weights, self._n_waves = empty, variable, weights, n_waves
        self.axis: Axis = empty.axes[variable]
        self.x = x = self.axis.wrapped(x)
        self.bends = self.axis.kind == "continuous"
        self._kernel = empty.kernels[variable]
        self.is_spline = self.bends and isinstance(self._kernel, Spline)
        self.knots = np.arange(float(self.axis.heights.size)) if self.axis.column.levels else self.axis.knots
        if self.bends:
            self.points, shares = distribution(x, weights)
            self._shares = (untied := capped(shares, 1 / 8)) / untied.sum()
            few = self.points.size <= _MOST_DISTINCT
            self.knots = self.points if few else np.union1d(wave_knots(self.axis)[0], self.quantiles(_N_QUANTILES))
        self.grid = Grid.of(x, self.knots)
        self.mass = self.grid.sums(weights) / weights.sum()
        self.has_missing = bool(self.mass[-1])

    def quantiles(self, n_gaps: int) -> Array:
        """Values with about equal shares of the rows between them."""
        if self.points.size <= n_gaps + 1:
            return self.points
        inner = quantile_index(self._shares, np.arange(1, n_gaps) / n_gaps)
        return np.asarray(self.points[np.unique([0, *inner, self.points.size - 1])])

    def _centred(self, shape: str, anchors: Array, mixing: Array, knots: Array | None = None) -> Curves:
        """Functions that average zero over the observed values, and are zero at a missing one."""
        grid = self.grid if knots is None else Grid.of(self.x, knots)
        mass = (self.mass if knots is None else grid.sums(self._weights))[:-1]
        factor = Factor(self.variable, shape, anchors)
        table = self._empty.factor_matrix(factor, self.knots if knots is None else knots) @ mixing
        mean = mass @ table / mass.sum()
        factor = replace(factor, mixing=np.vstack([0 * mean, -mean, mixing]))
        return Curves(factor, grid, np.vstack([table - mean, 0 * mean]))

    def _or_missing(self, curves: Curves) -> Curves:
        """With one more function, which tells missing values from the others."""
        if not self.has_missing:
            return curves
        share, mixing = self.mass[-1], np.asarray(curves.factor.mixing)
        weights, column = np.zeros(len(mixing)), np.full(curves.grid.size, -share)
        weights[:2], column[-1] = (1 - share, -share), 1 - share
        factor = replace(curves.factor, mixing=np.column_stack([mixing, weights]))
        return Curves(factor, curves.grid, np.column_stack([curves.table, column]))

    @cached_property
    def line(self) -> Curves:
        """The line in the user's units, or one function for each level."""
        if self.axis.column.levels is None:
            return self._centred("straight", np.ones(1), np.full((1, 1), np.sqrt(12)))
        levels = self.knots[int(self.knots.size == 2) :]
        return self._centred("equal", levels, np.eye(levels.size))

    @cached_property
    def missing(self) -> Curves:
        return self._or_missing(self._centred("missing", np.zeros(1), np.zeros((1, 1)))).take(np.array([1]))

    def step(self, low: float, high: float) -> Curves:
        return self._centred("step", np.array([[low, high]]), np.ones((1, 1)), np.array([low, high]))

    def _waves(self, first: int, sizes: Array) -> Curves:
        return self._centred("wave", first + np.arange(float(sizes.size)), np.diag(sizes))

    def _rough(self, n_ramps: int) -> Curves:
        ends = self.quantiles(n_ramps)
        size = ends.size - 1
        return self._centred("ramp", np.column_stack([ends[:-1], ends[1:]]), _cosines(size) * np.pi / np.sqrt(size))

    def _of_kernel(self, most: int) -> Curves:
        """The leading eigenfunctions of another kernel, as ramps."""
        ends = np.union1d(wave_knots(self.axis)[0][_KERNEL_KNOTS], self.axis.knots[[0, -1]])
        gram = self._empty.factor_matrix(Factor(self.variable, "smooth", self.axis.unit(ends)), ends)
        table = gram @ whitening(gram, self.axis.column.name, most)
        rises = np.diff(table, axis=0) / (table.std(axis=0).max() or 1.0)
        return self._centred("curve", np.column_stack([ends[:-1], ends[1:]]), rises)

    @cached_property
    def parts(self) -> dict[str, Curves]:
        """The parts of the main effect, apart from steps, by name."""
        parts = {}
        if self.axis.kind != "constant" and not (self.bends and isinstance(self._kernel, Periodic)):
            parts["line"] = self.line
        if self.is_spline:
            if self.axis.line is not None:
                parts["bend"] = self._waves(0, np.ones(1))
            parts["smooth"] = self._waves(1, SPECTRUM[: min(self._n_waves, self.points.size - 1)])
            parts["rough"] = self._rough(_N_RAMPS)
        elif self.bends:
            parts["smooth"] = self._of_kernel(self._n_waves)
        return parts | ({"missing": self.missing} if self.has_missing else {})

    @cached_property
    def joint_parts(self) -> dict[str, Curves]:
        """What stands for the variable in each part of an interaction. Parts that it lacks are the same object."""
        if not self.bends:
            line = self.missing if self.axis.kind == "constant" and self.has_missing else self._or_missing(self.line)
            return dict.fromkeys(("line", "bend", "smooth", "rough"), line)
        if self.is_spline:
            sizes = np.append(
                1.0, SPECTRUM[: min(_N_JOINT_WAVES, self.points.size - 2)] ** _JOINT_DECAY * _JOINT_BENDING
            )
            smooth, rough = map(self._or_missing, (self._waves(0, sizes), self._rough(_N_JOINT_RAMPS)))
        else:
            smooth = rough = self._or_missing(self._of_kernel(_N_JOINT_WAVES))
        line = self.parts.get("line", smooth)
        return {"line": line, "bend": self.parts.get("bend", line), "smooth": smooth, "rough": rough}


def leading_products(sizes: Sequence[Array], most: int) -> tuple[Array, ...]:
    """For each factor, its functions in the ``most`` products of the largest size."""
    products = sizes[0]
    for more in sizes[1:]:
        products = np.multiply.outer(products, more)
    return np.unravel_index(np.sort(np.argsort(-products.ravel().round(9), kind="stable")[:most]), products.shape)
