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
    """Take one step and refit, if there are random effects. Says whether they had settled."""
    response = fit.response
    family = fit.response.family
    if not isinstance(family, Mixed):
        return True
    point = cast(MixedPoint, fit.point)
    curvature = fit.curvature(fit.blocks, fit.mode_dispersion)
    free = np.flatnonzero(precision_of(fit.blocks) < np.inf)
    fixed = Fixed(
        fit.design(fit.blocks).columns(free), curvature.coef[free], curvature.prior[free] * fit.mode_dispersion
    )
    if (tilt := family.bending(response, fit.f)).any():
        tilt *= curvature.leverages + point.leverages
    # Until the effects have a variance, what looks like overdispersion may be theirs.
    dispersion = fit.dispersion if point.effects.any() else 1.0
    n = response.n_observations
    squares = n * family.inner.dispersion(*family.conditional(response, fit.f), 0.0)

    def deviance(rise: float) -> float:
        if not family.estimates_scale:
            return rise / dispersion
        return float((n - np.sum(fixed.ridge == 0)) * np.log(max(squares + rise, LEAST_DISPERSION * squares, 1e-300)))

    design, gain = Marginal(point, fixed, tilt).best(deviance)
    fit.response = replace(response, family=Mixed(family.inner, design))
    fit.refit()
    return gain < _SETTLED


def average_over_effects(fit: BlockFit) -> None:
    """Refit under `Mixed.averaged`, if there are random effects, until its shift has settled."""
    for _ in range(_MOST_SHIFTS):
        if not (isinstance(family := fit.response.family, Mixed) and family.bends):
            return
        fit.response = replace(fit.response, family=(shifted := family.averaged(fit.response, fit.f)))
        fit.refit()
        if np.sqrt(np.mean((shifted.shift - family.shift) ** 2)) < _SETTLED / 2:
            return
