"""Adds the predicted random effects to a method's results, once the other terms have been tuned and tested."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from lbp_cvx.families import Mixed
from lbp_cvx.methods.results import R
from lbp_cvx.slices.fit import Fit, centred_norm
from lbp_cvx.terms.random import groupings_in, spread_of, variance_table, with_predicted_effects


def with_random_effects(results: R, fit: Fit, norm: str) -> R:
    """Results that are conditional on the effects: their family is the inner one, and ``f`` has the effects in it."""
    family = cast(Mixed, results.response.family)
    function = with_predicted_effects(results.function, results.response, results.f)
    terms = {term.name: term.variables for grouping, _ in groupings_in(family) for term in grouping.terms}
    norms = results.importances_.to_dict()
    for term in terms:
        _, norms[term] = centred_norm(function.component(term, results.values), fit.response.weights, norm)
    sizes = pd.Series(norms, name="importance").sort_values(ascending=False, kind="stable")
    dispersion = family.working_dispersion(results.response, results.f, results.df)
    response, f = family.conditional(results.response, results.f)
    changes: dict[str, Any] = {
        "importances_": sizes,
        "selected_": sizes.index[sizes.index.isin([*results.selected_, *terms])].tolist(),
        "edf_": pd.Series(results.edf_.to_dict() | _edf(fit, family), name="edf")[sizes.index],
        "random_effects_": variance_table(family, dispersion),
    }
    if results.uncertainty:
        changes["uncertainty"] = replace(results.uncertainty, spread=spread_of(family, dispersion, function.dictionary))
    p_values = getattr(results, "p_values_", None)
    if p_values is not None:
        changes["p_values_"] = p_values.drop(list(terms), errors="ignore").reindex(sizes.index)
    return replace(results, function=function, response=response, f=f, terms=results.terms | terms, **changes)


def _edf(fit: Fit, family: Mixed) -> dict[str, float]:
    """Each random term's degrees of freedom: its effects' leverages, less the share that the other terms take."""
    point = family.at(fit.response, fit.f)
    shares = 1 - point.variances
    if fit.has_curvature:
        shares -= np.sum((point.regression(fit.block) @ fit.curvature().root) ** 2, axis=1)
    return {
        term.name: float(shares[span].reshape(grouping.count, grouping.width, -1)[:, k].sum())
        for grouping, span in groupings_in(family)
        for k, term in enumerate(grouping.terms)
    }
