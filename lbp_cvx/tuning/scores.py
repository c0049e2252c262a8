"""ACV, GACV, BGACV and ranGACV: estimates of the comparative Kullback-Leibler distance.

Each is the observed loss plus an optimism. Equation numbers are those of the LBP paper. Weights count
as repeats, so ``n`` is their sum.
"""

from typing import Any, NamedTuple

import numpy as np

from lbp_cvx.checks import positive, whole_number
from lbp_cvx.problems.families import Binomial, Known
from lbp_cvx.seeds import stream
from lbp_cvx.tuning.sensitivity import Sensitivity, known_family
from lbp_cvx.tuning.slices import Fit, Slices, present_fit
from lbp_solvers.arrays import Array

_LEAST_LEFT = (
    0.2  # of one less a row's leverage: leaving out a lone far row is extrapolation, and would swamp the score
)
_CAUTION = 1.4  # on the optimism of "alo"


class Score(NamedTuple):
    """A score, and the fit's degrees of freedom, ``tr(W H)``."""

    value: float
    df: float


def generalised(
    family: Known, y: Array, f: Array, weights: Array, observed: float, trace: float, df: float, *, sparse: bool
) -> Score:
    """``OBS + (tr H / n) sum y (y - mu) / (n - tr WH)``, equation (12).

    ``sparse`` multiplies the second term by ``log(n) / 2``, which gives BGACV.
    """
    n = float(weights.sum())
    if df >= n - 1e-6 or trace < 0:
        return Score(np.inf, df)
    optimism = trace / n * float(weights @ family.optimism(y, f)) / (n - df)
    return Score(observed + optimism * (np.log(n) / 2 if sparse else 1.0), df)


def _observed(fit: Fit) -> tuple[Known, Array, float, Array]:
    """The family, the weights, OBS, and each row's weighted curvature."""
    family, weights = known_family(fit), fit.problem._response.weights
    point = family.point(fit.y, fit.f, weights)
    return family, weights, point.value / weights.sum(), point.diagonal


def gacv_of(fit: Fit, *, sparse: bool = False, exact: bool = True) -> Score:
    family, weights, observed, curvature = _observed(fit)
    rows, shares, leverages = Sensitivity(fit, exact=exact)._sampled_leverages()
    trace, df = (float(leverages @ (shares * diagonal[rows])) for diagonal in (weights, curvature))
    return generalised(family, fit.y, fit.f, weights, observed, trace, df, sparse=sparse)


def acv_of(fit: Fit) -> Score:
    family, weights, observed, curvature = _observed(fit)
    leverages = Sensitivity(fit)._leverages
    left = 1 - leverages * curvature / np.maximum(weights, 1.0)
    if (left < 1e-9).any():
        return Score(np.inf, float(leverages @ curvature))
    optimism = weights * leverages * family.optimism(fit.y, fit.f) / left
    return Score(observed + float(optimism.sum() / weights.sum()), float(leverages @ curvature))


def alo_of(fit: Fit) -> Score:
    """The loss of each row at the fit that one Newton step gives without it, with the optimism raised by 40%.

    GACV charges every row the average leverage. Rows that are fitted almost perfectly have huge leverages but no
    residual, so with a strong signal GACV smooths too much; this score does not average. The factor is the
    usual guard of smoothing splines against fitting too closely.
    """
    family, weights, observed, curvature = _observed(fit)
    rows, shares, leverages = Sensitivity(fit, exact=False)._sampled_leverages()
    f, y, counts, ones = fit.f[rows], fit.y[rows], weights[rows] * shares, np.ones(leverages.size)
    reach = leverages / np.maximum(1 - leverages * curvature[rows] / np.maximum(weights[rows], 1.0), _LEAST_LEFT)
    # A binomial row is left out one trial at a time.
    units = [(ones, counts * y), (0 * ones, counts * (1 - y))] if isinstance(family, Binomial) else [(y, counts)]
    optimism = sum(
        family.value(unit, f + reach * family.point(unit, f, ones).gradient, count) - family.value(unit, f, count)
        for unit, count in units
    )
    return Score(observed + _CAUTION * optimism / weights.sum(), float(leverages @ (curvature[rows] * shares)))


class Probes:
    """ranGACV's perturbations. Each keeps its own warm start, so it follows a path of its own."""

    def __init__(self, slices: Slices, n_probes: int, size: float, random_state: Any) -> None:
        shape = (whole_number("n_probes", n_probes, 1), slices.problem.y.size)
        self._signs = stream(random_state, "probes").choice([-1.0, 1.0], shape)
        self._slices, self._size = slices, positive("size", size, below=1.0)
        self._starts: list[Any] = [None] * n_probes

    def score(self, fit: Fit) -> Score:
        """Equation (13), averaged over the probes. A perturbed slice that is unbounded makes it infinite."""
        family, weights, observed, curvature = _observed(fit)
        program, scores = self._slices.program, []
        for k, signs in enumerate(self._signs):
            epsilon = signs * self._size * family.probe_scale(fit.y, fit.f)
            with self._slices.borrowed():
                program.start = self._starts[k] or program.start
                moved = self._slices.solve(y=fit.y + epsilon)
                self._starts[k] = program.start
            if not moved.usable:
                return Score(np.inf, np.nan)
            response = (moved.f - fit.f) / (epsilon * family.canonical_slope(fit.f))
            trace = float(response.sum(where=weights > 0))
            df = float(response @ (curvature / np.where(weights > 0, weights, 1)))
            scores.append(generalised(family, fit.y, fit.f, weights, observed, max(trace, 0.0), df, sparse=False))
        return Score(*np.mean(scores, axis=0).tolist())


def acv(problem: Any) -> float:
    """Approximate leave-one-out cross-validation, equation (11), at the problem's present Parameter values."""
    return acv_of(present_fit(problem)).value


def gacv(problem: Any) -> float:
    """Generalised approximate cross-validation, equation (12), at the problem's present Parameter values."""
    return gacv_of(present_fit(problem)).value


def bgacv(problem: Any) -> float:
    """GACV with its optimism multiplied by ``log(n) / 2``: equation (8) of the LPS paper, for sparse truths."""
    return gacv_of(present_fit(problem), sparse=True).value


def ran_gacv(problem: Any, *, n_probes: int = 5, size: float = 0.25, random_state: Any = 0) -> float:
    """Randomised GACV, equation (13), from re-solves with the response moved by plus or minus ``size``.

    For families other than the binomial and the Poisson, ``size`` is scaled to the response.
    The result is infinite if a perturbed problem is unbounded.
    """
    fit = present_fit(problem)
    return Probes(Slices(problem), n_probes, size, random_state).score(fit).value
