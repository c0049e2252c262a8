"""Adaptive COSSO: each term is weighted by the inverse size of a smoothing-spline pilot fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from lbp_cvx.dictionaries.sampled import Listed
from lbp_cvx.dictionaries.spline import labelled_dictionary
from lbp_cvx.dictionaries.table import read_table
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.problems.cosso import cosso_penalty
from lbp_cvx.problems.parts import Parts
from lbp_cvx.selection.importance import term_norms
from lbp_cvx.tuning.slices import Fit

_POWER = 2.4  # 2 keeps more noise terms; 3 loses weak true ones
_SMALLEST_PILOT = 1e-3  # relative to the largest; bounds the weights


def smoothing_spline(p: Parts) -> cp.Expression:
    """``lambda0`` times the sum of squared RKHS norms: (2.6) with every theta equal to 1."""
    return p.lam("lambda0") * cp.sum_squares(p.coef)


def adapted(problem: ModelProblem, tune_pilot: Callable[[ModelProblem], Fit]) -> ModelProblem:
    """The problem with term weights ``1 / |pilot_alpha|_2^2.4``, scaled so that the smallest is 1."""
    norms = term_norms(_pilot(problem, tune_pilot), "l2")
    sizes = np.maximum(norms / norms.max(), _SMALLEST_PILOT) if norms.any() else np.ones(norms.size)
    weights = dict(zip(problem._sampled.terms, sizes**-_POWER, strict=True))
    return problem._variant(penalty=partial(cosso_penalty, term_weights=weights))


def _pilot(problem: ModelProblem, tune_pilot: Callable[[ModelProblem], Fit]) -> Fit:
    sampled = problem._sampled
    if sampled.size <= len(sampled.values) or not isinstance(sampled.matrix, np.ndarray):
        pilot = problem._variant(penalty=smoothing_spline, constraints=None)
        pilot._step = 4.0
        return tune_pilot(pilot)
    # With more columns than rows, a ridge fit lies in the span of the rows, so it is found there.
    left, singular, right = np.linalg.svd(problem.design, full_matrices=False)
    table = read_table(left * singular)
    rotated = Listed(labelled_dictionary(table, problem._response.weights, ["all"] * singular.size), table.values)
    pilot = problem._variant(sampled=rotated, penalty=smoothing_spline, constraints=None)
    pilot._step = 4.0
    fit = tune_pilot(pilot)
    index, coef = fit.labelled()
    return replace(fit, problem=problem, index=1 + np.arange(sampled.size), coef=coef @ right[index], solution=None)
