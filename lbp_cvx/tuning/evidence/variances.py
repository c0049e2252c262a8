"""The covariances of a fit's random effects, which the evidence estimates along with the thetas."""

from dataclasses import replace
from typing import cast

import numpy as np

from lbp_cvx.families import Mixed
from lbp_cvx.tuning.evidence.mode import LEAST_DISPERSION, BlockFit, precision_of
from lbp_solvers.losses.mixed import MixedPoint
from lbp_solvers.methods.variances import Fixed, Marginal

_MOST_SHIFTS = 8
_SETTLED = 0.01  # of the deviance: a step of a tenth of a standard error


def update_variances(fit: BlockFit) -> bool:
    """Take one step of REML on a fit with random effects, and refit. Returns whether the variances had settled."""
    response = fit.response
    family = cast(Mixed, response.family)
    point = cast(MixedPoint, fit.point)
    curvature = fit.curvature(fit.blocks, fit.mode_dispersion)
    active = np.flatnonzero(precision_of(fit.blocks) < np.inf)
    ridge = curvature.prior[active] * fit.mode_dispersion
    fixed = Fixed(fit.design(fit.blocks).columns(active), curvature.coef[active], ridge)
    log_det_gradient = family.bending(response, fit.f)
    if log_det_gradient.any():
        log_det_gradient *= curvature.leverages + point.leverages
    # Until the effects have a variance, what looks like overdispersion may be theirs.
    dispersion = fit.dispersion if point.effects.any() else 1.0
    n = response.n_observations
    squares = n * family.inner.dispersion(*family.conditional(response, fit.f), 0.0)

    def deviance(rise: float) -> float:
        """The deviance, up to a constant, if twice the loss rises by this much. A free scale is profiled out."""
        if not family.estimates_scale:
            return rise / dispersion
        return float((n - np.sum(ridge == 0)) * np.log(max(squares + rise, LEAST_DISPERSION * squares, 1e-300)))

    design, gain = Marginal(point, fixed, log_det_gradient).best(deviance)
    fit.response = replace(response, family=Mixed(family.inner, design))
    fit.refit()
    return gain < _SETTLED


def average_over_effects(fit: BlockFit) -> None:
    """Refit a fit with random effects under `Mixed.averaged`, until that family's shift has settled."""
    for _ in range(_MOST_SHIFTS):
        family = cast(Mixed, fit.response.family)
        if not family.bends:
            return
        shifted = family.averaged(fit.response, fit.f)
        fit.response = replace(fit.response, family=shifted)
        fit.refit()
        if np.sqrt(np.mean((shifted.shift - family.shift) ** 2)) < _SETTLED / 2:
            return
