"""ACV, GACV, BGACV, ranGACV and approximate leave-one-out: estimates of the comparative Kullback-Leibler distance.

Each is the observed loss plus an optimism. Equation numbers are those of the LBP paper. Weights count
as repeats, so ``n`` is their sum.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from lbp_cvx.checks import numbers, positive, whole_number
from lbp_cvx.families.base import Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.seeds import stream
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import Slices, present_fit
from lbp_cvx.types import Seed
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Point

HeldOut: TypeAlias = Callable[[Array], float]
"""From the linear predictor on all rows, to the mean loss on those that the fit did not see."""

PROBE_SIZE = 0.25
_LEAST_RESIDUAL_SHARE = 0.2  # 1 - leverage, over its mean: to leave out a row with less is to extrapolate
_INTERPOLATED = 2.0**-30  # 1 - leverage of a row that the fit passes through, which cannot be left out
_EVEN_COIN = 0.25  # the Fisher information of a Bernoulli row with chance one half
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
    left = n - df / response.n_responses
    if left <= 1e-6 or trace < 0:
        return Score(np.inf, df)
    if isinstance(family, RowFamily):
        numerator = trace / n * float(response.weights @ family.optimism(response.y, f))
    else:
        numerator = df * family.working_dispersion(response, f, 0.0)
    return Score(response.at(f).value / n + factor * numerator / left, df)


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
    n = _effective_rows(curvature)
    df = _df(curvature)
    if df >= n * (1 - _INTERPOLATED):
        return Score(np.inf, df)
    observed = curvature.point.value / curvature.response.total
    return Score(observed + (value - observed) * factor * _crowding_factor(curvature, n, df), df)


def _effective_rows(curvature: Curvature) -> float:
    """The number of rows. Of classes or counts, one with less information than an even coin counts for less.

    So this falls to zero as the classes separate, where one Newton step no longer undoes a row.
    """
    response = curvature.response
    family = response.family
    of_classes = family.is_binary or response.n_predictors > 1 or (isinstance(family, RowFamily) and family.canonical)
    if family.estimates_scale or not of_classes:
        return response.total * response.n_responses
    information = curvature.point.diagonal.reshape(len(response.y), -1).sum(axis=1)
    return float(np.minimum(response.weights, information / _EVEN_COIN).sum())


def _second_order(curvature: Curvature) -> float:
    """The factor by which a first-order optimism falls short, once a fit has spent a quarter of the rows.

    Under least squares that optimism grows as ``1 / (n - df)`` while the residuals' squares fall as ``(n - df)^2``, so
    the score would fall to zero. With this factor it is generalised cross-validation at half of the rows.
    """
    n = curvature.response.total * curvature.response.n_responses
    return max(1.0, 0.75 * n / max(n - _df(curvature), _INTERPOLATED))


def gacv_of(fit: Fit, *, factor: float = 1.0, exact: bool = True) -> Score:
    """Equation (12), its optimism times ``factor``. Unless ``exact``, a long table is scored on a sample of rows."""
    response = fit.response
    curvature = fit.curvature(exact=exact)
    trace = 0.0
    if isinstance(response.family, RowFamily):
        trace = float(curvature.variances * curvature.used.shares @ response.weights[curvature.used.rows])
    value = generalised(response, fit.f, trace, _df(curvature)).value
    return _guarded(value, curvature, factor * _second_order(curvature))


def acv_of(fit: Fit) -> Score:
    """Equation (11); or GACV, where the loss is no sum over the rows of one predictor."""
    response = fit.response
    family = response.family
    if not isinstance(family, RowFamily):
        return gacv_of(fit)
    curvature = fit.curvature()
    growth = curvature.leave_one_out(_INTERPOLATED)
    if growth.max() >= 1 / _INTERPOLATED:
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
    family = response.family
    curvature = fit.curvature(exact=False)
    if not isinstance(family, RowFamily):
        value = generalised(response, fit.f, 0.0, _df(curvature)).value
        return _guarded(value, curvature, _CAUTION * _second_order(curvature))
    least = 0.0 if fit.is_linear else _LEAST_RESIDUAL_SHARE * (1 - _df(curvature) / response.total)
    rise = _left_out_rise(family, curvature, fit.f, max(least, _INTERPOLATED))
    caution = _LINEAR_CAUTION if fit.is_linear else _CAUTION
    return _guarded((curvature.point.value + rise) / response.total, curvature, caution)


def _left_out_rise(family: RowFamily, curvature: Curvature, f: Array, least: float) -> float:
    """By how much the summed loss rises as each row in turn is left out.

    A lone row is one whose ``1 - leverage`` is below ``least``. Its step is capped, as it would swamp the score.
    But it costs at least as much as a typical row, or else a fit would gain by interpolating it.
    """
    response = curvature.response
    _, rows, shares, _ = curvature.used
    growth = curvature.leave_one_out(least)
    f = f[rows]
    weights = response.weights[rows]
    step_length = curvature.variances * growth
    is_lone = growth >= 1 / least

    def rise_of(counts: Array) -> float:
        total = 0.0
        for y, count in family.units(response.y[rows], counts):
            left_out = f + step_length * family.point(y, f, np.ones(f.size)).gradient
            total += family.point(y, left_out, count).value - family.point(y, f, count).value
        return total

    rise = rise_of(weights * shares * ~is_lone)
    if not is_lone.any():
        return rise
    gradients = (curvature.point.gradient[rows] * growth)[~is_lone]
    curvatures = curvature.point.diagonal[rows][~is_lone]
    dispersion = gradients**2 @ (1 / np.where(weights > 0, weights, np.inf))[~is_lone] / (curvatures.sum() or np.inf)
    lone = weights * shares * is_lone
    return rise + max(rise_of(lone), float(dispersion * lone.sum() / 2))


def _crowding_factor(curvature: Curvature, n: float, df: float) -> float:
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
        family = response.family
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


def price_of(response: Response, point: Point) -> float:
    """What fitting one idle degree of freedom adds to a score: the dispersion over the number of rows."""
    weights = np.repeat(response.weights, response.n_predictors)
    squares = np.divide(point.gradient**2, weights, out=np.zeros(weights.size), where=weights > 0)
    return float(squares.sum() / max(point.diagonal.sum(), 1e-300) / response.total)


def loss_score(loss: HeldOut, fit: Fit) -> Score:
    """A loss of the predictor as a score. It needs no degrees of freedom."""
    return Score(loss(fit.f), np.nan)


def score_of(slices: Slices, criterion: str, truth: Any, n_probes: int, random_state: Any) -> Callable[[Fit], Score]:
    """The function that scores a fit by the criterion of this name."""
    response = slices.response
    if criterion == "ckl":
        true = replace(response, y=numbers("truth", np.ravel(truth), response.y.size).reshape(response.y.shape))
        response.family.check_mean(true.y)
        return partial(loss_score, lambda f: true.at(f).value / true.total)
    if criterion == "ran_gacv":
        return Probes(slices, n_probes, PROBE_SIZE, random_state).score
    if criterion in ("acv", "alo"):
        return acv_of if criterion == "acv" else alo_of
    return partial(gacv_of, factor=sparse_factor(response) if criterion == "bgacv" else 1.0, exact=False)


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
