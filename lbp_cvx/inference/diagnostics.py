"""Diagnostics of a finished fit: how well it fits, its degrees of freedom, and effects that cannot be estimated."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lbp_cvx.checks import listing
from lbp_cvx.families.base import Response
from lbp_cvx.inference.regression import Regression
from lbp_cvx.slices.fit import Fit
from lbp_cvx.terms.aliasing import Aliasing
from lbp_cvx.terms.pieces import intercept_of
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm


def measures_of_fit(response: Response, f: Array, df: float) -> dict[str, float | Array]:
    """An estimator's ``dispersion_``, ``deviance_explained_`` and any ``shape_``; NaN for a user's loss with kinks."""
    family = response.family
    if not family.has_curvature:
        return {"dispersion_": np.nan, "deviance_explained_": np.nan}
    constant = np.tile(np.eye(response.n_predictors), (response.weights.size, int(family.has_intercept)))
    loss = family.exact_loss(response)
    null_loss = fit_glm(constant, loss).objective
    fitted_loss = loss.at(f - response.offset).value
    null_deviance = null_loss + response.left_out_of_loss(f) - family.least_loss(response)
    explained = (null_loss - fitted_loss) / null_deviance if null_deviance > 0 else 0.0
    measures = {"dispersion_": family.reported_dispersion(response, f, df), "deviance_explained_": float(explained)}
    if hasattr(family, "shape"):
        measures["shape_"] = float(family.shape)
    return measures


def edf_by_term(fit: Fit, terms: Sequence[str]) -> pd.Series:
    """Each term's effective degrees of freedom, its share of ``tr(W H)``; NaN where the fit has no sensitivity."""
    shares = fit.curvature(exact=False).edf if fit.has_curvature else np.full(fit.index.size, np.nan)
    edf = dict.fromkeys(terms, 0.0)
    for term, share in zip(fit.model.names_at(fit.index), shares.tolist(), strict=True):
        if term in edf:
            edf[term] += share
    return pd.Series(edf, name="edf", dtype=float)


def warn_unless_estimable(aliasing: Aliasing, response: Response) -> None:
    """Warns of columns that the strata or the adjusted columns stand for, and of adjusted columns that separate."""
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
