"""The covariances of random effects, by restricted maximum likelihood (REML) on a quadratic model of the loss."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.designs.blocks import Block
from lbp_solvers.elimination import eliminate
from lbp_solvers.losses.mixed import MixedPoint, RandomDesign, cross_of, gram_of, transposed
from lbp_solvers.methods.evidence import VAGUE_PRECISION

_LARGEST = 12.0  # of a parameter: effects a hundred thousand times their sampling error
_LEAST_START = 0.3  # of a parameter: at a variance of zero the slope vanishes


class Fixed(NamedTuple):
    """The other columns, their coefficients, and the ridge that their normal prior adds to the loss."""

    block: Block
    coef: Array
    ridge: Array


class Marginal:
    """Integrates the effects and the coefficients out of the loss around a ``point``.

    Laplace's approximation also has the log determinant's change as the predictor moves, by ``log_det_gradient``.
    """

    def __init__(self, point: MixedPoint, fixed: Fixed, log_det_gradient: Array) -> None:
        block, coef, ridge = fixed
        rows = point.rows
        design = point.design
        transpose = transposed(design.unscaled)
        effects = design.scaling @ point.effects
        gradient = transpose @ rows.gradient
        cross = cross_of(rows, design.unscaled, block)
        fixed_gram = rows.curvature(block)
        # Along a direction that nothing identifies, the determinant would be mostly rounding.
        kept = inverse_root(fixed_gram + np.diag(ridge)).any(axis=1)
        ridge_or_vague = np.maximum(ridge, VAGUE_PRECISION * fixed_gram.diagonal())
        self._design = design

        # The normal equations, in blocks. They have two right-hand sides: the loss's and the log determinant's.
        self._gram = gram_of(rows, transpose, design.unscaled)
        self._fixed_hessian = (fixed_gram + np.diag(ridge_or_vague))[kept][:, kept]
        effects_rhs = self._gram @ effects - gradient
        fixed_rhs = effects @ cross - block.correlate(rows.gradient) - ridge * coef
        self._cross_and_rhs = np.column_stack([cross[:, kept], effects_rhs, transpose @ log_det_gradient])
        self._fixed_rhs = np.column_stack([fixed_rhs, block.correlate(log_det_gradient)])[kept]

        self._rise_without_effects = float(effects @ (effects_rhs - gradient) + ridge @ coef**2)
        self._sampling_errors = [1 / np.sqrt(self._gram.diagonal()[span].mean() + 1e-300) for span in design.spans]

    def _terms(self, design: RandomDesign) -> tuple[float, float]:
        """The log determinant, and twice the rise of the least penalised loss above the point's unpenalised one."""
        scaling = design.scaling
        is_scalar = len(design.roots) == design.roots[0].size == 1
        gram = self._gram * design.roots[0].item() ** 2 if is_scalar else scaling.T @ (scaling.T @ self._gram).T
        hessian = design.factored(gram)
        whitened = hessian.whiten(scaling.T @ self._cross_and_rhs)
        products = whitened.T @ whitened
        schur = eliminate(self._fixed_hessian - products[:-2, :-2], [])
        fixed_whitened = schur.whiten(self._fixed_rhs - products[:-2, -2:])
        fall, log_det_change = products[-2, -2:] + fixed_whitened[:, 0] @ fixed_whitened
        return hessian.log_determinant + schur.log_determinant + log_det_change, self._rise_without_effects - fall

    def _design_at(self, parameters: Array) -> RandomDesign:
        """The design whose lower triangular roots have the entries ``sinh(parameters)``, in sampling errors."""
        roots = []
        entries = iter(np.sinh(parameters))
        for levels, unit in zip(self._design.levels, self._sampling_errors, strict=True):
            root = np.zeros((levels.width, levels.width))
            lower = np.tril_indices(levels.width)
            root[lower] = [unit * next(entries) for _ in lower[0]]
            roots.append(root)
        return RandomDesign(self._design.levels, roots, self._design.n_predictors)

    def best(self, deviance: Callable[[float], float]) -> tuple[RandomDesign, float]:
        """The design with the best covariances, and its gain in deviance. ``deviance`` is of the rise in `_terms`."""
        from scipy.optimize import minimize

        count = max(levels.count for levels in self._design.levels)

        @cache
        def criterion(*parameters: float) -> float:
            log_determinant, rise = self._terms(self._design_at(np.array(parameters)))
            return (log_determinant + deviance(rise)) / count

        roots = self._design.roots
        old = np.arcsinh(_lower([root / unit for root, unit in zip(roots, self._sampling_errors, strict=True)]))
        is_diagonal = _lower([np.eye(len(root)) for root in roots])
        start = np.where(is_diagonal, np.maximum(old, _LEAST_START if old.any() else 1.0), old)
        baseline = criterion(*start)
        options = {"eps": 1e-6, "gtol": 1e-4 / np.sqrt(count), "ftol": 1e-4 / count}
        bounds = [(-_LARGEST, _LARGEST)] * old.size
        descend = partial(
            minimize, lambda x: criterion(*x) - baseline, method="L-BFGS-B", bounds=bounds, options=options
        )
        # The search creeps back towards a variance of zero and may stop short, so it also starts from there.
        starts = [start, old] if old.any() and (start != old).any() else [start]
        found = min(map(descend, starts), key=lambda result: result.fun).x
        gain = count * (criterion(*old) - criterion(*found))
        if gain <= 0:
            return self._design, 0.0
        design = self._design_at(found)
        design.roots = [root * np.where(root.diagonal() < 0, -1, 1) for root in design.roots]
        return design, gain if old.any() else np.inf


def _lower(matrices: list[Array]) -> Array:
    """The entries of the lower triangles, as one vector."""
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])
