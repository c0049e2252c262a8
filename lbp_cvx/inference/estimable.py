"""Warnings for effects that the data cannot estimate."""

import warnings
from dataclasses import replace

import numpy as np

from lbp_cvx.checks import listing
from lbp_cvx.families.base import Response
from lbp_cvx.inference.regression import Regression
from lbp_cvx.terms.aliasing import Aliasing
from lbp_cvx.terms.pieces import intercept_of
from lbp_solvers.methods.glm import fit_glm


def warn_unless_estimable(aliasing: Aliasing, response: Response) -> None:
    if aliasing.names:
        warnings.warn(
            f"The effect of {listing(aliasing.names)} cannot be estimated, as the strata or the adjusted columns stand "
            "for it. It is left out of the fit, and its tests and contrasts are NaN. Its interactions can still enter.",
            stacklevel=3,
        )
    if separating := _separating(aliasing, response):
        warnings.warn(
            f"adjust: {listing(separating)} has a level or a range with no events, or with nothing else, so its effect "
            "is infinite and its estimate and interval mean nothing. Merge that level with another, or drop its rows.",
            stacklevel=3,
        )


def _separating(aliasing: Aliasing, response: Response) -> list[str]:
    """The adjusted columns whose likelihood has no maximum."""
    if not aliasing.adjustment or not response.family.separates:
        return []
    free = replace(aliasing.wanted, pieces=(*intercept_of(response.family), *aliasing.adjustment))
    model = Regression(response)
    columns = model.stacked(free.matrix(aliasing.values))
    separated = model.separated(columns, fit_glm(columns, model.loss).coef).reshape(free.size, -1).any(axis=1)
    pieces = free.take(np.flatnonzero(separated)).pieces
    names = (":".join(free.axes[j].column.name for j in piece.variables) for piece in pieces if piece.factors)
    return list(dict.fromkeys(names))
