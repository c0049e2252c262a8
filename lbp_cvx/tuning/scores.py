"""ACV, GACV, BGACV and ranGACV: estimates of the comparative Kullback-Leibler distance.

Each is the observed loss plus an optimism. Equation numbers are those of the LBP paper. Weights count
as repeats, so ``n`` is their sum.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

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
_LEAST_LEFT = 0.2  # of one less a leverage: leaving out a lone far row is extrapolation, and would swamp the score
_INTERPOLATED = 2.0**-30  # of one less a leverage: such a row cannot be left out
_LEAST_INFORMATION = 0.25  # for each degree of freedom: that of one even coin
_CAUTION = 1.4  # on the optimism of "alo": the usual guard of smoothing splines against fitting too closely


class Score(NamedTuple):
    """A score, and the fit's degrees of freedom, ``tr(W H)``."""

    value: float
    df: float


def generalised(response: Response, f: Array, trace: float, df: float, *, factor: float = 1.0) -> Score:
    """``OBS + factor (tr H / n) sum y (y - mu) / (n - tr WH)``, equation (12).

    Where the loss is no sum over the rows of one predictor, the numerator is its expectation, ``tr WH`` times
    the dispersion.
    """
    n, family = response.total, response.family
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


def gacv_of(fit: Fit, *, factor: float = 1.0, exact: bool = True) -> Score:
    response, curvature = fit.response, fit.curvature(exact=exact)
    if not isinstance(response.family, RowFamily):
        return generalised(response, fit.f, 0.0, float(curvature.edf.sum()), factor=factor)
    trace = float(curvature.variances * curvature.used.shares @ response.weights[curvature.used.rows])
    return generalised(response, fit.f, trace, _df(curvature), factor=factor)


def _df(curvature: Curvature) -> float:
    return float(np.sum(curvature.leverages * curvature.used.shares))


def acv_of(fit: Fit) -> Score:
    response, family = fit.response, fit.response.family
    if not isinstance(family, RowFamily):
        return gacv_of(fit)
    curvature = fit.curvature()
    if (growth := curvature.leave_one_out(_INTERPOLATED)).max() >= 1 / _INTERPOLATED:
        return Score(np.inf, _df(curvature))
    optimism = response.weights * curvature.variances * growth @ family.optimism(response.y, fit.f)
    return Score((curvature.point.value + float(optimism)) / response.total, _df(curvature))


def alo_of(fit: Fit) -> Score:
    """The loss of each row at the fit that one Newton step gives without it, with the optimism raised by 40%.

    GACV charges every row the average leverage. Rows that are fitted almost perfectly have huge leverages but no
    residual, so with a strong signal GACV smooths too much; this score does not average.
    """
    response, family = fit.response, fit.response.family
    curvature = fit.curvature(exact=False)
    if isinstance(family, RowFamily):
        score = Score(_left_out_loss(family, curvature, fit.f) / response.total, _df(curvature))
    else:
        score = generalised(response, fit.f, 0.0, float(curvature.edf.sum()), factor=_CAUTION)
    # As classes separate, the information vanishes and one step no longer undoes a row. The score would fall to 0.
    of_classes = family.is_binary or response.n_predictors > 1 or (isinstance(family, RowFamily) and family.canonical)
    separated = curvature.point.diagonal.sum() < _LEAST_INFORMATION * score.df
    return score._replace(value=np.inf) if separated and of_classes and not family.estimates_scale else score


def _left_out_loss(family: RowFamily, curvature: Curvature, f: Array) -> float:
    response, (_, rows, shares, _) = curvature.response, curvature.used
    reach, f = curvature.variances * curvature.leave_one_out(_LEAST_LEFT), f[rows]
    optimism = sum(
        family.point(y, f + reach * family.point(y, f, 1 + 0 * f).gradient, count).value
        - family.point(y, f, count).value
        for y, count in family.units(response.y[rows], response.weights[rows] * shares)
    )
    return float(curvature.point.value + _CAUTION * optimism)


class Probes:
    """ranGACV's perturbations. Each keeps its own warm start, so it follows a path of its own."""

    def __init__(self, slices: Slices, n_probes: int, size: float, random_state: Seed) -> None:
        shape = (whole_number("n_probes", n_probes, 1), slices.response.y.size)
        self._signs = stream(random_state, "probes").choice([-1.0, 1.0], shape)
        self._slices, self._size = slices, positive("size", size, below=1.0)
        self._starts: list[Any] = [None] * n_probes

    def score(self, fit: Fit) -> Score:
        """Equation (13), averaged over the probes. A perturbed slice that is unbounded makes it infinite."""
        response, family, scores = fit.response, fit.response.family, []
        if not isinstance(family, RowFamily) or not fit.has_curvature:
            raise ValueError(f"ranGACV is not defined for family={family.name!r}. Use criterion='gacv' or 'cv'.")
        weights, curvature = response.weights, response.at(fit.f).diagonal
        for k, signs in enumerate(self._signs):
            epsilon = signs * self._size * family.probe_scale(response.y, fit.f)
            moved = self._slices.solve(fit.lambdas, response.y + epsilon, self._starts[k] or fit.solution)
            if not moved.usable:
                return Score(np.inf, np.nan)
            self._starts[k], slopes = moved.solution, (moved.f - fit.f) / (epsilon * family.canonical_slope(fit.f))
            trace, df = slopes.sum(where=weights > 0), slopes @ (curvature / np.where(weights > 0, weights, 1))
            scores.append(generalised(response, fit.f, max(float(trace), 0.0), float(df)))
        return Score(*np.mean(scores, axis=0).tolist())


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
