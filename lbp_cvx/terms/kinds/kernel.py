"""A continuous variable under any kernel: a line, and the kernel's leading eigenfunctions."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lbp_cvx.data.shares import distribution, quantile_index
from lbp_cvx.terms.axes import Axis, capped
from lbp_cvx.terms.base import Curves
from lbp_cvx.terms.binned import BinnedTerm, PaperFactors
from lbp_cvx.terms.kernels import SOBOLEV_VARIANCE, whitening
from lbp_cvx.terms.pieces import Factor
from lbp_cvx.terms.waves import MOST_WAVES, wave_knots
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array

_N_JOINT_WAVES = 6
_N_QUANTILES = 128  # of the grid; the ramps of every rough block end at some of them
_MOST_DISTINCT = 200  # so few values are their own grid
_N_STRATA = 16  # of the variable's [0, 1]


class KernelTerm(BinnedTerm):
    @classmethod
    def takes(cls, axis: Axis, kernel: Kernel) -> bool:
        return axis.kind == "continuous"

    @property
    def variance(self) -> float:
        return SOBOLEV_VARIANCE

    @cached_property
    def distribution(self) -> tuple[Array, Array]:
        """The distinct values, and their shares of the rows with any large tie cut down."""
        points, shares = distribution(self.x, self.sample.weights)
        untied = capped(shares, 1 / 8)
        return points, untied / untied.sum()

    @property
    def n_values(self) -> int:
        return int(self.distribution[0].size)

    def quantiles(self, n_gaps: int) -> Array:
        """Values with about equal shares of the rows between them."""
        points, shares = self.distribution
        if points.size <= n_gaps + 1:
            return points
        inner = quantile_index(shares, np.arange(1, n_gaps) / n_gaps)
        return np.asarray(points[np.unique([0, *inner, points.size - 1])])

    @cached_property
    def knots(self) -> Array:
        if self.n_values <= _MOST_DISTINCT:
            return self.distribution[0]
        return np.union1d(wave_knots(self.axis)[0], self.quantiles(_N_QUANTILES))

    def strata(self) -> Array:
        of_knot = (self.axis.unit(self.knots) * (_N_STRATA - 1e-9)).astype(np.int32)
        return np.where(np.isnan(self.x), _N_STRATA, of_knot[self.grid.bins])

    def eigenfunctions(self, most: int) -> Curves:
        """The kernel's ``most`` leading ones, drawn by ramps. An SVD finds them, as LBP allows asymmetric kernels."""
        ends = np.union1d(wave_knots(self.axis)[0][::2], self.axis.knots[[0, -1]])
        gram = self.sample.empty.factor_matrix(self.factor("smooth", self.axis.unit(ends)), ends)
        vectors, values, _ = np.linalg.svd(gram)
        kept = min(max(int(np.count_nonzero(values > 1e-12 * values[0])), 1), most)
        table = vectors[:, :kept] * np.sqrt(values[:kept])
        rises = np.diff(table, axis=0) / (table.std(axis=0).max() or 1.0)
        return self.centred("curve", np.column_stack([ends[:-1], ends[1:]]), rises)

    def n_waves(self, spent: int) -> int:
        """The size of the smooth block, beside so many other columns."""
        return min(self.bound - spent, MOST_WAVES) if self.bound else self.sample.n_waves

    @property
    def n_joint_waves(self) -> int:
        return min(_N_JOINT_WAVES, max(self.bound - 1, 1)) if self.bound else _N_JOINT_WAVES

    def blocks(self) -> dict[str, Curves]:
        return {"line": self.line, "smooth": self.eigenfunctions(self.n_waves(1))}

    def joint_curves(self) -> tuple[Curves, Curves]:
        """The variable's smooth and rough functions in an interaction."""
        smooth = self.or_missing(self.eigenfunctions(self.n_joint_waves))
        return smooth, smooth

    @cached_property
    def joint_blocks(self) -> dict[str, Curves]:
        smooth, rough = self.joint_curves()
        alone = {name: proposal.curves[0] for name, proposal in self.offered.items()}
        line = alone.get("line", smooth)
        return {"line": line, "bend": alone.get("bend", line), "smooth": smooth, "rough": rough}

    def cuts(self, n_cells: int) -> Array:
        cuts = self.quantiles(n_cells)[1:]
        return cuts[:-1] if self.n_values > n_cells + 1 and (self.x == cuts[-1]).mean() < 1 / n_cells else cuts

    def cell_steps(self, line: Array, mass: Array) -> Array:
        return line[:, :0]

    def sketch(self, size: int) -> Array:
        """The first functions, made uncorrelated in their order, so that the first is the trend."""
        table = self.joint_blocks["rough"].table
        columns = list(range(table.shape[1]))
        # The last column may indicate a missing value, and is then always kept.
        table = table[:, [*columns[:-1][:size], -1] if self.mass[-1] else columns[:size]]
        gram = table.T * self.mass @ table
        if (sizes := np.linalg.eigvalsh(gram))[0] > 1e-9 * sizes[-1]:
            return np.asarray(table @ np.linalg.inv(np.linalg.cholesky(gram)).T)
        return self.uncorrelated(table, 2 * size)

    def lbp_factors(self, anchors: Array, every_level: bool) -> PaperFactors:
        """A map to [0, 1] that is not straight leaves the line in the user's units a column of its own."""
        straight = None if self.axis.line is None else self.factor("straight", 1)
        return PaperFactors(
            self.factor("linear", 0), straight, self.factor("smooth", anchors), self.factor("line", anchors)
        )

    def kernel_factor(self, anchors: Array) -> Factor:
        return self.factor("sobolev", anchors)

    def whitened(self, points: Array, anchors: Array, rank: int | None) -> Iterator[tuple[Factor, Array | None]]:
        """The line is orthogonal to the rest; a column of its own makes it exact."""
        yield self.factor("linear", 0), None
        if rank != 1:
            smooth = self.factor("smooth", anchors)
            yield smooth, whitening(self.sample.empty.factor_matrix(smooth, points), self.name, rank and rank - 1)

    def is_spanned(self, factor: Factor) -> bool:
        return factor.formula in ("straight", "missing") or (factor.formula == "linear" and self.axis.line is None)
