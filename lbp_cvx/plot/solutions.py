"""A solved LBP or COSSO problem, in the form in which the plots read a fitted estimator."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, cast

import cvxpy as cp

from lbp_cvx import checks
from lbp_cvx.estimators.lbp import LBPRegressor
from lbp_cvx.methods.responses import in_units
from lbp_cvx.methods.results import measure
from lbp_cvx.problems.cosso import COSSOProblem
from lbp_cvx.problems.lbp import LBPProblem
from lbp_cvx.problems.lps import LPSProblem
from lbp_cvx.problems.model import present_function, with_present_effects
from lbp_cvx.saving.stored import Metadata, StoredModel, install
from lbp_cvx.terms.columns import ListedColumns

_ROUNDING = 1e-6  # of the predictor's size: what a conic solver leaves of a term that is zero


def as_estimator(model: Any, band_options: Collection[str] = ()) -> Any:
    """An estimator that holds a problem's present solution and selects its nonzero terms; any other model as it is.

    It has no bands, so any ``band_options`` are refused.
    """
    if not isinstance(model, cp.Problem):
        return model
    if isinstance(model, LPSProblem):
        raise TypeError("An LPSProblem has patterns, not curves. Fit an LPS estimator, and use lbp_cvx.plot.patterns.")
    if not isinstance(model, LBPProblem | COSSOProblem):
        raise TypeError(
            "A plain cvxpy.Problem has no terms to draw. Pass an LBPProblem, a COSSOProblem or an estimator."
        )
    if band_options:
        raise ValueError(f"A problem has no bands, so leave out {checks.listing(band_options)}, or fit an estimator.")
    return _holding(model)


def _holding(problem: LBPProblem | COSSOProblem) -> LBPRegressor:
    model = problem.declaration.model
    response = model.response
    columns = cast(ListedColumns, model.columns)
    fixed = present_function(problem)
    function = with_present_effects(problem, fixed)
    variables = columns.dictionary.variables | function.dictionary.variables
    terms = {term: list(positions) for term, positions in variables.items()}
    centred, sizes = measure(fixed, list(terms), columns.values, response.weights, "l1")
    unit = 1.0 if response.family.ratio else response.family.predictor_unit(response)
    nonzero = sizes.index[sizes > _ROUNDING * max(sizes.max(), unit)]
    function = replace(function, intercept=centred.intercept, centres=function.centres | centred.centres)
    metadata = Metadata(response.family.name, len(columns.values), False, 0, model.named, model.predictors)
    estimator = LBPRegressor()
    stored = StoredModel(in_units(function, response), terms, metadata)
    install(estimator, stored, {"selected_": [*nonzero, *function.dictionary.random], "importances_": sizes})
    return estimator
