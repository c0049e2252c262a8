"""How well a model fits, and how much freedom it used."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lbp_cvx.families.base import Response
from lbp_cvx.slices.fit import Fit
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm


def measures_of_fit(response: Response, f: Array, df: float) -> dict[str, float]:
    """An estimator's attributes. A loss of the user's own has no deviance and no dispersion."""
    family = response.family
    if not family.has_curvature:
        return {"dispersion_": np.nan, "deviance_explained_": np.nan}
    constant = np.tile(np.eye(response.n_predictors), (response.weights.size, int(family.has_intercept)))
    loss = family.exact_loss(response)
    null = fit_glm(constant, loss).objective
    fitted = loss.at(f - response.offset).value
    deviance = null + response.left_out_of_loss(f) - family.least_loss(response)
    explained = (null - fitted) / deviance if deviance > 0 else 0.0
    measures = {"dispersion_": family.reported_dispersion(response, f, df), "deviance_explained_": float(explained)}
    return measures | ({"shape_": float(family.shape)} if hasattr(family, "shape") else {})


def edf_by_term(fit: Fit, terms: Sequence[str]) -> pd.Series:
    """Each term's share of ``tr(W H)``; NaN where the fit has no sensitivity."""
    shares = fit.curvature(exact=False).edf if fit.has_curvature else np.full(fit.index.size, np.nan)
    edf = dict.fromkeys(terms, 0.0)
    for term, share in zip(fit.model.names_at(fit.index), shares.tolist(), strict=True):
        if term in edf:
            edf[term] += share
    return pd.Series(edf, name="edf", dtype=float)
