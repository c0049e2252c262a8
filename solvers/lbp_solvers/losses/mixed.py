"""Any loss with random effects taken out: the least over ``v`` of ``loss(f + Z v) + |v|^2 / 2``.

``Z`` is the levels' design times a root of their covariance over the dispersion, as in Bates and others (2015).
With the loss's Hessian ``H``, that of the effects is ``A = I + Z' H Z``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.blocks import Block, DenseBlock, SparseBlock
from lbp_solvers.elimination import FEW_EFFECTS, Elimination, block_diagonal, eliminate
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.losses.rowwise import RowPoint

_MOST_STEPS = 100
_STALE = 0.1  # change of a row's curvature, up to which an old factor still gives good steps
_SETTLED = 3e-15  # of the rounding scale of the effects' gradient


@dataclass(frozen=True)
class Levels:
    """``design`` has ``width`` neighbouring columns for each level, whose effects have one covariance matrix.

    It is sparse, unless it is the only one, such as the root of a kinship matrix.
    """

    design: Any
    width: int

    @property
    def count(self) -> int:
        return int(self.design.shape[1] // self.width)


class RandomDesign:
    """The random effects' design ``Z``, from sets of levels (the largest first) and a covariance root for each.

    Each predictor has its own effects.
    """

    def __init__(self, levels: Sequence[Levels], roots: Sequence[Array], n_predictors: int) -> None:
        self.levels = levels
        self.roots = roots
        self.n_predictors = n_predictors
        self.parts = [(each.design.shape[1] * n_predictors, each.width * n_predictors) for each in levels]
        edges = np.cumsum([0] + [size for size, _ in self.parts]).tolist()
        self.spans = list(map(slice, edges, edges[1:]))
        self.size = edges[-1]
        self.start = np.zeros(self.size)
        """The last effects that were found."""
        self._latest: tuple[Array, Elimination] | None = None

    @cached_property
    def unscaled(self) -> Any:
        """The levels' designs side by side, for every predictor."""
        designs = [levels.design for levels in self.levels]
        whole = designs[0] if len(designs) == 1 else sparse.hstack(designs, format="csr")
        if self.n_predictors == 1:
            return whole
        each = np.eye(self.n_predictors)
        return sparse.kron(whole, sparse.csr_array(each), "csr") if sparse.issparse(whole) else np.kron(whole, each)

    @cached_property
    def scaling(self) -> Any:
        """The block diagonal matrix of the covariance roots."""
        each = (np.kron(root, np.eye(self.n_predictors)) for root in self.roots)
        parts = [
            block_diagonal(np.tile(block, (levels.count, 1, 1)))
            for block, levels in zip(each, self.levels, strict=True)
        ]
        return parts[0] if len(parts) == 1 else sparse.block_diag(parts, format="csr")

    @cached_property
    def matrix(self) -> Any:
        """``Z``."""
        return self.unscaled @ self.scaling if sparse.issparse(self.unscaled) else self.unscaled * self.roots[0]

    @cached_property
    def back(self) -> Any:
        """``Z'``, stored by rows."""
        return transposed(self.matrix)

    @cached_property
    def norm(self) -> float:
        return norm(self.matrix.data if sparse.issparse(self.matrix) else self.matrix.ravel())

    def factored(self, gram: Any) -> Elimination:
        """The factorisation of ``A``, from ``Z' H Z``, which is overwritten."""
        if sparse.issparse(gram):
            return eliminate(gram + sparse.eye_array(self.size, format="csr"), self.parts)
        gram[np.diag_indices(self.size)] += 1.0
        return eliminate(gram, self.parts)

    def hessian(self, point: Point, change: float = 0.0) -> Elimination:
        """``A`` at this point, or at an earlier one whose curvature differs by at most this share."""
        latest = self._latest
        if latest is None or (np.abs(point.diagonal - latest[0]) > change * latest[0]).any():
            latest = point.diagonal, self.factored(gram_of(point, self.back, self.matrix))
            self._latest = latest
        return latest[1]


def transposed(matrix: Any) -> Any:
    return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T


def gram_of(point: Point, back: Any, matrix: Any) -> Any:
    """``Z' H Z``, from ``Z'`` by rows and ``Z``. It is sparse if that is, and the loss is a sum over rows."""
    if not sparse.issparse(matrix):
        return point.curvature(DenseBlock(back, np.ones(len(back))))
    if not isinstance(point, RowPoint):
        return point.curvature(SparseBlock(back, np.ones(back.shape[0])))
    gram = sparse.csr_array((back.data * point.diagonal[back.indices], back.indices, back.indptr), back.shape) @ matrix
    return gram.toarray() if back.shape[0] <= FEW_EFFECTS else gram


def cross_of(point: Point, matrix: Any, block: Block) -> Array:
    """``Z' H B``."""
    if not isinstance(point, RowPoint):
        return np.asarray(matrix.T @ point.apply(block.toarray()))
    total = np.zeros((matrix.shape[1], block.norms.size))
    for rows, piece in block.chunks():
        on_rows = matrix if piece.shape[1] == matrix.shape[0] else matrix[rows]
        total += on_rows.T @ np.multiply(piece.T, point.diagonal[rows, None], order="C")
    return total


class MixedPoint:
    """The mixed loss around one predictor. ``rows`` is the plain loss there, with the best ``effects`` added.

    ``factor`` multiplies the attributes and methods that every `Point` has, and no others.
    """

    def __init__(self, rows: Point, effects: Array, design: RandomDesign, factor: float = 1.0) -> None:
        self.rows = rows
        self.effects = effects
        self.design = design
        self._factor = factor
        self.value = factor * (rows.value + effects @ effects / 2)
        self.gradient = factor * rows.gradient
        self.magnitude = factor * rows.magnitude
        self.diagonal = factor * rows.diagonal
        self._latest: tuple[Block, Array] | None = None

    @cached_property
    def hessian(self) -> Elimination:
        return self.design.hessian(self.rows)

    def _whitened_cross(self, block: Block) -> Array:
        """``L^-1 Z' H B``, where ``A = L L'``. The last block's is cached, as it is mostly asked for again."""
        latest = self._latest
        if latest is None or latest[0] is not block:
            latest = block, self.hessian.whiten(cross_of(self.rows, self.design.matrix, block))
            self._latest = latest
        return latest[1]

    def regression(self, block: Block) -> Array:
        """``A^-1 Z' H B``: how the effects fall as each coefficient rises."""
        return self.hessian.colour(self._whitened_cross(block))

    def centred(self, block: Block) -> DenseBlock:
        """The columns less their `regression` on the effects: ``B - Z A^-1 Z' H B``."""
        columns = self.design.matrix @ -self.regression(block)
        for rows, piece in block.chunks():
            columns[rows] += piece.T
        return DenseBlock(columns.T, block.norms)

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        cross = self._whitened_cross(block)
        return np.asarray(self._factor * (self.rows.curvature(block) - cross.T @ cross))

    def apply(self, columns: Array) -> Array:
        return self._factor * self.rows.apply(self.centred(DenseBlock(columns.T)).transposed.T)

    def influence(self, block: Block) -> Array:
        return self._factor * self.rows.influence(block)

    @cached_property
    def leverages(self) -> Array:
        """Each entry's leverage through the random effects: the diagonal of ``Z A^-1 Z'``, times that of ``H``."""
        return np.asarray(self.hessian.squares(self.design.matrix) * self.rows.diagonal)

    @cached_property
    def variances(self) -> Array:
        """The diagonal of ``A^-1``: the share of each effect's variance that the data leave."""
        return self.hessian.squares(sparse.eye_array(self.design.size, format="csr"))

    def between(self, block: Block) -> Array:
        """A matrix ``R``, with a row for each effect, whose squares sum to the information between levels."""
        return np.asarray(self.regression(block) / np.sqrt(np.maximum(1 - self.variances, 1e-12))[:, None])


@dataclass(frozen=True)
class MixedLoss:
    """``factor`` times the minimum over the effects, at the predictor plus ``shift``."""

    loss: Loss
    design: RandomDesign
    factor: float = 1.0
    shift: Array | float = 0.0

    @property
    def n_tied(self) -> int:
        return int(getattr(self.loss, "n_tied", 1))

    def _with(self, predictor: Array, effects: Array) -> MixedPoint:
        return MixedPoint(self.loss.at(predictor + self.shift + self.design.matrix @ effects), effects, self.design)

    def without_effects(self, predictor: Array) -> MixedPoint:
        return MixedPoint(self.loss.at(predictor + self.shift), 0 * self.design.start, self.design, self.factor)

    def at(self, predictor: Array) -> MixedPoint:
        """Find the best effects by Newton's method, from the last ones or from zero, whichever is better."""
        design = self.design
        last_size = np.inf
        length = 1.0
        point = min((self._with(predictor, v) for v in (0 * design.start, design.start)), key=lambda start: start.value)
        for _ in range(_MOST_STEPS):
            slope = design.back @ point.gradient + point.effects
            size = norm(slope)
            if not size > _SETTLED * design.norm * point.magnitude:
                break
            hessian = design.hessian(point.rows, _STALE)
            step = hessian.colour(hessian.whiten(slope))
            rounding = 1e-13 * abs(point.value)
            if slope @ step <= rounding and size > last_size / 2:
                break
            trial = self._with(predictor, point.effects - length * step)
            while trial.value > point.value and length * (slope @ step) > rounding:
                length = length / 2
                trial = self._with(predictor, point.effects - length * step)
            point = trial
            last_size = size
            length = min(2 * length, 1.0)
        if np.isfinite(point.value):
            design.start = point.effects
        return MixedPoint(point.rows, point.effects, design, self.factor)
