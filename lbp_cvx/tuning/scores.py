"""ACV, GACV, BGACV and ranGACV: estimates of the comparative Kullback-Leibler distance.

Each is the observed loss plus an optimism. Equation numbers are those of the LBP paper. Weights count
as repeats, so ``n`` is their sum.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from lbp_cvx.checks import positive, whole_number
from lbp_cvx.families.base import Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.seeds import stream
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import Slices, present_fit
from lbp_cvx.types import Seed
from lbp_solvers.arrays import Array

PROBE_SIZE = 0.25
_LEAST_LEFT = 0.2  # of one less a leverage, over its mean: leaving out a row with less is extrapolation
_INTERPOLATED = 2.0**-30  # of one less a leverage: such a row cannot be left out
_EVEN_COIN = 0.25  # its information
_CAUTION = 1.4  # on the optimism of "alo": the usual guard of smoothing splines against fitting too closely
_LINEAR_CAUTION = 1.2  # half of it, where the score is exact: that keeps the lambda near leave-one-out's own
_BY_CHANCE = 1e-6  # small, since a search compares many scores, of fits whose columns were picked to make them low


class Score(NamedTuple):
    """A score, and the fit's degrees of freedom, ``tr(W H)``."""

    value: float
    df: float


def generalised(response: Response, f: Array, trace: float, df: float, *, factor: float = 1.0) -> Score:
    """``OBS + factor (tr H / n) sum y (y - mu) / (n - tr WH)``, equation (12).

    Where the loss is no sum over the rows of one predictor, the numerator is its expectation, ``tr WH`` times
    the dispersion.
    """
    n = response.total
    family = response.family
    if df >= n - 1e-6 or trace < 0:
        return Score(np.inf, df)
    if isinstance(family, RowFamily):
        numerator = trace / n * float(response.weights @ family.optimism(response.y, f))
    else:
        numerator = df * family.working_dispersion(response, f, 0.0)
    return Score(response.at(f).value / n + factor * numerator / (n - df), df)


def sparse_factor(response: Response) -> float:
    """The factor that makes GACV into BGACV."""
    return float(np.log(response.total) / 2)


def degrees_of_freedom(fit: Fit) -> float:
    return _df(fit.curvature(exact=False))


def _df(curvature: Curvature) -> float:
    if not isinstance(curvature.response.family, RowFamily):
        return float(curvature.edf.sum())
    return float(np.sum(curvature.leverages * curvature.used.shares))


def _guarded(value: float, curvature: Curvature, factor: float) -> Score:
    """The score with its optimism times ``factor``, and raised where the fit nears interpolation or separation."""
    n = _telling_rows(curvature)
    df = _df(curvature)
    if df >= n * (1 - _INTERPOLATED):
        return Score(np.inf, df)
    observed = curvature.point.value / curvature.response.total
    return Score(observed + (value - observed) * factor * _doubt(curvature, n, df), df)


def _telling_rows(curvature: Curvature) -> float:
    """The number of rows. Of classes or counts, one with less information than an even coin counts for less.

    So this falls to zero as the classes separate, where one Newton step no longer undoes a row.
    """
    response = curvature.response
    family = curvature.response.family
    of_classes = family.is_binary or response.n_predictors > 1 or (isinstance(family, RowFamily) and family.canonical)
    if family.estimates_scale or not of_classes:
        return response.total
    information = curvature.point.diagonal.reshape(len(response.y), -1).sum(axis=1)
    return float(np.minimum(response.weights, information / _EVEN_COIN).sum())


def _second_order(curvature: Curvature) -> float:
    """The factor by which a first-order optimism falls short, once a fit has spent a quarter of the rows.

    Under least squares that optimism grows as ``1 / (n - df)`` while the residuals' squares fall as ``(n - df)^2``, so
    the score would fall to zero. With this factor it is generalised cross-validation at half of the rows.
    """
    n = curvature.response.total
    return max(1.0, 0.75 * n / max(n - _df(curvature), _INTERPOLATED))


def gacv_of(fit: Fit, *, factor: float = 1.0, exact: bool = True) -> Score:
    response = fit.response
    curvature = fit.curvature(exact=exact)
    trace = 0.0
    if isinstance(response.family, RowFamily):
        trace = float(curvature.variances * curvature.used.shares @ response.weights[curvature.used.rows])
    return _guarded(
        generalised(response, fit.f, trace, _df(curvature)).value, curvature, factor * _second_order(curvature)
    )


def acv_of(fit: Fit) -> Score:
    response = fit.response
    family = fit.response.family
    if not isinstance(family, RowFamily):
        return gacv_of(fit)
    curvature = fit.curvature()
    if (growth := curvature.leave_one_out(_INTERPOLATED)).max() >= 1 / _INTERPOLATED:
        return Score(np.inf, _df(curvature))
    optimism = response.weights * curvature.variances * growth @ family.optimism(response.y, fit.f)
    return _guarded((curvature.point.value + float(optimism)) / response.total, curvature, _second_order(curvature))


def alo_of(fit: Fit) -> Score:
    """The loss of each row at the fit that one Newton step gives without it.

    The optimism is raised by 40%, or by 20% for a linear smoother, whose step is exact. GACV charges every row the
    average leverage. Rows that are fitted almost perfectly have huge leverages but no residual, so with a strong
    signal GACV smooths too much; this score does not average.
    """
    response = fit.response
    family = fit.response.family
    curvature = fit.curvature(exact=False)
    if not isinstance(family, RowFamily):
        value = generalised(response, fit.f, 0.0, _df(curvature)).value
        return _guarded(value, curvature, _CAUTION * _second_order(curvature))
    least = _LEAST_LEFT * (1 - _df(curvature) / response.total) * (not fit.is_linear)
    rise = _left_out_rise(family, curvature, fit.f, max(least, _INTERPOLATED))
    caution = _LINEAR_CAUTION if fit.is_linear else _CAUTION
    return _guarded((curvature.point.value + rise) / response.total, curvature, caution)


def _left_out_rise(family: RowFamily, curvature: Curvature, f: Array, least: float) -> float:
    """By how much the summed loss rises as each row in turn is left out.

    A lone row, with less than ``least`` of one less its leverage, is not followed all the way, as it would swamp the
    score. But it costs as much as a typical row at least, or else to interpolate it would pay.
    """
    response = curvature.response
    (_, rows, shares, _) = curvature.used
    growth = curvature.leave_one_out(least)
    f = f[rows]
    weights = response.weights[rows]
    reach = curvature.variances * growth
    is_lone = growth >= 1 / least

    def rise_of(counts: Array) -> float:
        return sum(
            family.point(y, f + reach * family.point(y, f, 1 + 0 * f).gradient, count).value
            - family.point(y, f, count).value
            for y, count in family.units(response.y[rows], counts)
        )

    rise = rise_of(weights * shares * ~is_lone)
    if not is_lone.any():
        return rise
    slopes = (curvature.point.gradient[rows] * growth)[~is_lone]
    bends = curvature.point.diagonal[rows][~is_lone]
    dispersion = slopes**2 @ (1 / np.where(weights > 0, weights, np.inf))[~is_lone] / (bends.sum() or np.inf)
    lone = weights * shares * is_lone
    return rise + max(rise_of(lone), float(dispersion * lone.sum() / 2))


def _doubt(curvature: Curvature, n: float, df: float) -> float:
    """A factor on the optimism of a crowded fit, whose score rests on few residuals and may be low by chance.

    It is the upper confidence limit of their variance, over that of half the rows'. Their number is Satterthwaite's,
    which stays large under a ridge, since that shrinks all residuals alike.
    """
    if df <= n / 2:
        return 1.0
    shrinkages = np.linalg.eigvalsh(curvature.root.T @ curvature.gram @ curvature.root)
    left = 1 - shrinkages[::-1][: int(np.ceil(n))].clip(max=1.0)
    squares = left @ left + max(n - left.size, 0.0)
    counts = np.array([max((n - df) ** 2 / (squares or np.inf), 1.0), n / 2])
    few, half = counts / chdtri(counts, 1 - _BY_CHANCE)
    return float(max(few / half, 1.0))


class Probes:
    """ranGACV's perturbations. Each keeps its own warm start, so it follows a path of its own."""

    def __init__(self, slices: Slices, n_probes: int, size: float, random_state: Seed) -> None:
        shape = (whole_number("n_probes", n_probes, 1), slices.response.y.size)
        self._signs = stream(random_state, "probes").choice([-1.0, 1.0], shape)
        self._slices = slices
        self._size = positive("size", size, below=1.0)
        self._starts: list[Any] = [None] * n_probes

    def score(self, fit: Fit) -> Score:
        """Equation (13), averaged over the probes. A perturbed slice that is unbounded makes it infinite."""
        response = fit.response
        family = fit.response.family
        scores = []
        if not isinstance(family, RowFamily) or not fit.has_curvature:
            raise ValueError(f"ranGACV is not defined for family={family.name!r}. Use criterion='gacv' or 'cv'.")
        weights = response.weights
        diagonal = response.at(fit.f).diagonal
        for k, signs in enumerate(self._signs):
            epsilon = signs * self._size * family.probe_scale(response.y, fit.f)
            moved = self._slices.solve(fit.lambdas, response.y + epsilon, self._starts[k] or fit.solution)
            if not moved.usable:
                return Score(np.inf, np.nan)
            self._starts[k] = moved.solution
            slopes = (moved.f - fit.f) / (epsilon * family.canonical_slope(fit.f))
            trace = slopes.sum(where=weights > 0)
            df = slopes @ (diagonal / np.where(weights > 0, weights, 1))
            scores.append(generalised(response, fit.f, max(float(trace), 0.0), float(df)))
        score = Score(*np.mean(scores, axis=0).tolist())
        curvature = fit.curvature(exact=False)
        return Score(_guarded(score.value, curvature, _second_order(curvature)).value, score.df)


def acv(problem: cp.Problem, *, response: ArrayLike | None = None) -> float:
    """Approximate leave-one-out cross-validation, equation (11), at the problem's present Parameter values."""
    return acv_of(present_fit(problem, response)).value


def gacv(problem: cp.Problem, *, response: ArrayLike | None = None) -> float:
    """Generalised approximate cross-validation, equation (12), at the problem's present Parameter values."""
    return gacv_of(present_fit(problem, response)).value


def bgacv(problem: cp.Problem, *, response: ArrayLike | None = None) -> float:
    """GACV with its optimism multiplied by ``log(n) / 2``: equation (8) of the LPS paper, for sparse truths."""
    fit = present_fit(problem, response)
    return gacv_of(fit, factor=sparse_factor(fit.response)).value


def ran_gacv(
    problem: cp.Problem,
    *,
    n_probes: int = 5,
    size: float = PROBE_SIZE,
    random_state: Seed = 0,
    response: ArrayLike | None = None,
) -> float:
    """Randomised GACV, equation (13), from re-solves with the response moved by plus or minus ``size``.

    For families other than the binomial and the Poisson, ``size`` is scaled to the response.
    The result is infinite if a perturbed problem is unbounded.
    """
    fit = present_fit(problem, response)
    slices = Slices(problem, response=response)
    return Probes(slices, n_probes, size, random_state).score(fit).value
