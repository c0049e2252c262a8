"""The covariances of random effects, by restricted maximum likelihood (REML) on a quadratic model of the loss."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.designs.blocks import Block
from lbp_solvers.elimination import eliminate
from lbp_solvers.losses.mixed import MixedPoint, RandomDesign, cross_of, gram_of, transposed

_VAGUE = 1e-9  # precision of an unpenalised column over its information
_LARGEST = 12.0  # of a parameter: effects a hundred thousand times their sampling error
_AWAY = 0.3  # from a variance of zero, where the slope vanishes


class Fixed(NamedTuple):
    """The other columns, their coefficients, and the ridge that their normal prior adds to the loss."""

    block: Block
    coef: Array
    ridge: Array


class Marginal:
    """Integrates the effects and the coefficients out of the loss around a ``point``.

    Laplace's approximation also has the log determinant's change as the predictor moves; ``tilt`` is its gradient.
    """

    def __init__(self, point: MixedPoint, fixed: Fixed, tilt: Array) -> None:
        (block, coef, ridge) = fixed
        rows = point.rows
        design = point.design
        back = transposed(design.unscaled)
        effects = design.scaling @ point.effects
        self._design = design
        self._gram = gram_of(rows, back, design.unscaled)
        cross = cross_of(rows, design.unscaled, block)
        slope = back @ rows.gradient
        own = rows.curvature(block)
        # Along a direction that nothing identifies, the determinant would be mostly rounding.
        kept = inverse_root(own + np.diag(ridge)).any(axis=1)
        self._right = np.column_stack([cross[:, kept], self._gram @ effects - slope, back @ tilt])
        self._own = (own + np.diag(np.maximum(ridge, _VAGUE * own.diagonal())))[kept][:, kept]
        pull = effects @ cross - block.correlate(rows.gradient) - ridge * coef
        self._pulls = np.column_stack([pull, block.correlate(tilt)])[kept]
        self._rise = float(effects @ (self._right[:, -2] - slope) + ridge @ coef**2)
        self._units = [1 / np.sqrt(self._gram.diagonal()[span].mean() + 1e-300) for span in design.spans]

    def _terms(self, design: RandomDesign) -> tuple[float, float]:
        """The log determinant, and twice the rise of the least penalised loss above the point's plain one."""
        scaling = design.scaling
        is_scalar = len(design.roots) == design.roots[0].size == 1
        gram = self._gram * design.roots[0].item() ** 2 if is_scalar else scaling.T @ (scaling.T @ self._gram).T
        hessian = design.factored(gram)
        white = hessian.whiten(scaling.T @ self._right)
        products = white.T @ white
        schur = eliminate(self._own - products[:-2, :-2], [])
        left = schur.whiten(self._pulls - products[:-2, -2:])
        gained, tilted = products[-2, -2:] + left[:, 0] @ left
        return hessian.log_determinant + schur.log_determinant + tilted, self._rise - gained

    def _design_at(self, parameters: Array) -> RandomDesign:
        """The roots are lower triangular. Their entries go by the inverse hyperbolic sine, in sampling errors."""
        roots = []
        entries = iter(np.sinh(parameters))
        for levels, unit in zip(self._design.levels, self._units, strict=True):
            root = np.zeros((levels.width,) * 2)
            lower = np.tril_indices(levels.width)
            root[lower] = [unit * next(entries) for _ in lower[0]]
            roots.append(root)
        return RandomDesign(self._design.levels, roots, self._design.n_predictors)

    def best(self, deviance: Callable[[float], float]) -> tuple[RandomDesign, float]:
        """The best design, and what it gains on the present one. ``deviance`` is of the second of `_terms`."""
        from scipy.optimize import minimize

        @cache
        def criterion(*parameters: float) -> float:
            log_determinant, rise = self._terms(self._design_at(np.array(parameters)))
            return (log_determinant + deviance(rise)) / count

        count = max(levels.count for levels in self._design.levels)
        roots = self._design.roots
        old = np.arcsinh(_lower([root / unit for root, unit in zip(roots, self._units, strict=True)]))
        is_diagonal = _lower([np.eye(len(root)) for root in roots])
        start = np.where(is_diagonal, np.maximum(old, _AWAY if old.any() else 1.0), old)
        level = criterion(*start)
        options = {"eps": 1e-6, "gtol": 1e-4 / np.sqrt(count), "ftol": 1e-4 / count}
        bounds = [(-_LARGEST, _LARGEST)] * old.size
        descend = partial(minimize, lambda x: criterion(*x) - level, method="L-BFGS-B", bounds=bounds, options=options)
        # The search creeps back towards a variance of zero and may stop short, so it also starts from there.
        starts = [start, old] if old.any() and (start != old).any() else [start]
        found = min(map(descend, starts), key=lambda result: result.fun).x
        if (gain := count * (criterion(*old) - criterion(*found))) <= 0:
            return self._design, 0.0
        design = self._design_at(found)
        design.roots = [root * np.where(root.diagonal() < 0, -1, 1) for root in design.roots]
        return design, gain if old.any() else np.inf


def _lower(matrices: list[Array]) -> Array:
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])
