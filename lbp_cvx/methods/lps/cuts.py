"""Patterns of cut measurements that smooth main effects would explain.

A cut leaves out how the risk goes on rising beyond it. Where measurements are correlated, the rows that are high in
several are the highest in each, so their product seems to add something.
"""

from dataclasses import replace

import numpy as np

from lbp_cvx.inference.regression import Regression
from lbp_cvx.terms.axes import fit_axis
from lbp_cvx.terms.pieces import Dictionary, Factor, Piece
from lbp_cvx.terms.risk_factors import KIND, Coding, curves_of
from lbp_solvers.arrays import Array, inverse_root
from lbp_solvers.methods.glm import fit_glm

_CUTS = ("above", "at_most", "at_least", "under")
_N_CURVES = 6
_CLEAR = 2.58  # standard errors, with which an effect stands at the 1% level


def is_cut(coding: Coding, factor: Factor) -> bool:
    """Whether it cuts a measurement. A SNP's factors leave nothing out."""
    column = coding.axes[factor.variable].column
    return factor.formula in _CUTS and column.levels is None and factor.variable not in coding.snp_rows


def with_robust_axes(dictionary: Dictionary, variables: list[int], values: Array, weights: Array) -> Dictionary:
    """With maps of these variables that suit curves. Cuts and raw lines use none."""
    axes = list(dictionary.axes)
    for j in variables:
        axes[j] = fit_axis(axes[j].column, values[weights > 0, j], weights[weights > 0], "robust")
    return replace(dictionary, axes=tuple(axes))


def explained_by_curves(coding: Coding, model: Regression, final: Dictionary, places: Array, coef: Array) -> list[str]:
    """The patterns with a cut that no longer stand beside their factors and a curve in each of the model's cut columns.

    ``coef`` are those of the columns of ``final`` that are at these ``places`` among all predictors.
    """
    patterns = [piece for piece in final.pieces if piece.kind == KIND and piece.factors[-1].formula != "wave"]
    cut = sorted({factor.variable for piece in patterns for factor in piece.factors if is_cut(coding, factor)})
    final = with_robust_axes(final, cut, coding.values, model.response.weights)
    curves = [curve for j in cut for curve in curves_of(j, final.axes[j], coding.values[:, j], _N_CURVES)]
    explained = []
    terms = np.array(list(final.terms))[places // model.response.n_predictors]
    for piece in patterns:
        if len(piece.factors) > 1 and any(is_cut(coding, factor) for factor in piece.factors):
            mains = tuple(Piece("", KIND, (factor,)) for factor in (*curves, *piece.factors))
            added = replace(final, pieces=mains).matrix(coding.values)
            columns = np.hstack([model.stacked(final.matrix(coding.values))[:, places], model.stacked(added)])
            tested = np.flatnonzero(terms == piece.term)
            if _z_along(model, columns, tested, coef[tested]) < _CLEAR:
                explained.append(piece.term)
    return explained


def _z_along(model: Regression, columns: Array, tested: Array, direction: Array) -> float:
    """Of the ``tested`` columns' effect in this direction, given all the others that are not copies of each other."""
    others = np.delete(columns, tested, axis=1)
    columns = np.hstack([others[:, inverse_root(others.T @ others).any(axis=1)], columns[:, tested]])
    coef = fit_glm(columns, model.loss).coef
    root = model.curvature(columns, coef, coef.size).posterior(coef.size)[1][-tested.size :]
    return float(direction @ coef[-tested.size :] / (np.linalg.norm(direction @ root) + 1e-300))
