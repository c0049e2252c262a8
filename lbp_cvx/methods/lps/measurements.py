"""The lines and curves that a pattern model leaves out of its measurements, for the model that gives the intervals.

A cut takes a slope for a step, and an adjusted line takes a bend for none. What they leave confounds other columns, and
biases every risk that is predicted away from the middle of a step.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lbp_cvx.inference.joint import wald
from lbp_cvx.inference.regression import Regression
from lbp_cvx.methods.lps.cuts import is_cut, with_robust_axes
from lbp_cvx.methods.lps.unselected import MOST_FACTORS, joined
from lbp_cvx.terms.aliasing import independent
from lbp_cvx.terms.pieces import ADJUSTMENT, Dictionary, Factor, Piece
from lbp_cvx.terms.risk_factors import Coding, curves_of, missing_factor
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm

_N_CURVES = 4  # a line, and three that bend more and more
_LEVEL = 0.001  # of the test that gives a measurement its bends: a line that fits stays as the user declared it
_ROWS_PER_LINE = 20


class Looser(NamedTuple):
    """The pattern model's pieces and then further ones; the columns of them all, and their coefficients."""

    dictionary: Dictionary
    columns: Array
    coef: Array


def loosened(coding: Coding, model: Regression, patterns: Looser) -> Looser:
    """With a line in each measurement that is cut, and bends in those and the adjusted ones where the rows show any."""
    cut = _cut_columns(coding, model, patterns.dictionary)
    raw = {factor.variable for piece in coding.free for factor in piece.factors if factor.formula == "raw"}
    measured = sorted({*cut, *(j for j in raw if coding.axes[j].kind == "continuous")})
    if not measured:
        return patterns
    dictionary = with_robust_axes(patterns.dictionary, measured, coding.values, model.response.weights)
    curves = {j: curves_of(j, dictionary.axes[j], coding.values[:, j], _N_CURVES) for j in measured}
    gaps = [missing_factor(j) for j in cut if coding.axes[j].column.missing]
    lined = _refitted(coding, model, patterns._replace(dictionary=dictionary), [*(curves[j][0] for j in cut), *gaps])
    bent = _bent(coding, model, lined, [factor for j in measured for factor in curves[j][1:]])
    return _refitted(coding, model, lined, bent)


def _cut_columns(coding: Coding, model: Regression, patterns: Dictionary) -> list[int]:
    """All the measurements that were cut, if the rows can carry a line in each; otherwise those in the patterns."""
    lost = coding.aliasing.variables if coding.aliasing else frozenset()
    cut = {factor.variable for factor in coding.factors if is_cut(coding, factor)} - lost
    cut = {j for j in cut if coding.axes[j].kind == "continuous"}
    has_room = len(cut) <= min(MOST_FACTORS, model.response.n_observations / _ROWS_PER_LINE)
    return sorted(cut if has_room else cut & {j for piece in patterns.pieces for j in piece.variables})


def _new_pieces(coding: Coding, model: Regression, looser: Looser, factors: list[Factor]) -> list[Piece]:
    """One for each factor that is no combination of the model's columns and of the factors before it."""
    pieces = [Piece(coding.axes[factor.variable].column.name, ADJUSTMENT, (factor,)) for factor in factors]
    whole = replace(looser.dictionary, pieces=(*looser.dictionary.pieces, *pieces))
    columns = whole.matrix(coding.values)[model.response.weights > 0]
    is_new = independent(columns - columns.mean(axis=0), np.linalg.norm(columns, axis=0))[looser.dictionary.size :]
    return [piece for piece, is_kept in zip(pieces, is_new, strict=True) if is_kept]


def _columns(coding: Coding, model: Regression, looser: Looser, pieces: list[Piece]) -> Array:
    added = replace(looser.dictionary, pieces=tuple(pieces)).matrix(coding.values)
    return np.hstack([looser.columns, model.stacked(added)])


def _refitted(coding: Coding, model: Regression, looser: Looser, factors: list[Factor]) -> Looser:
    pieces = _new_pieces(coding, model, looser, factors) if factors else []
    if not pieces:
        return looser
    columns = _columns(coding, model, looser, pieces)
    start = np.pad(looser.coef, (0, columns.shape[1] - looser.coef.size))
    dictionary = replace(looser.dictionary, pieces=(*looser.dictionary.pieces, *pieces))
    return Looser(dictionary, columns, fit_glm(columns, model.loss, start).coef)


def _bent(coding: Coding, model: Regression, looser: Looser, bends: list[Factor]) -> list[Factor]:
    """The bends of each variable whose own pass their test, given all the others."""
    pieces = _new_pieces(coding, model, looser, bends) if bends else []
    if not pieces:
        return []
    draws = np.column_stack(joined(model, _columns(coding, model, looser, pieces), looser.coef))
    owners = np.repeat([piece.variables[0] for piece in pieces], model.response.n_predictors)
    p_values = {j: chdtrc(*wald(draws[owners == j])[::-1]) for j in set(owners.tolist())}
    return [piece.factors[0] for piece in pieces if p_values[piece.variables[0]] < _LEVEL]
