"""The solution along a path of lambdas."""

from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.slices.importance import centred_norm
from lbp_cvx.slices.slices import Slices, present_fit, require_solved
from lbp_cvx.tuning.ranges import largest_lambdas

_N_FACTORS, _STEPS_BEYOND = 40, 4


def norm_path(problem: Any, factors: Any, coefficients: bool) -> pd.DataFrame:
    """One row for each multiple of the present lambdas, and one column for each term or coefficient that enters."""
    slices, present, rows = Slices(problem), present_fit(problem).lambdas, dict[float, dict[Any, float]]()
    model = slices.model
    if factors is None:
        tops = largest_lambdas(slices, list(present))
        highest = max([2.0, *(tops[name] / value for name, value in present.items() if value > 0)])
        factors = np.geomspace(highest, model.step**-_STEPS_BEYOND, _N_FACTORS)
    for factor in np.unique(factors)[::-1]:
        fit = require_solved(slices.solve({name: factor * value for name, value in present.items()}))
        kept = (fit.index >= model.n_free) & (fit.coef != 0)
        index, coef = fit.index[kept], fit.coef[kept]
        if coefficients:
            rows[factor] = dict(
                zip(zip(model.names_at(index), index, strict=True), model.in_paper_units(index, coef), strict=True)
            )
        else:
            function, values = model.function(index, coef), model.columns.values
            rows[factor] = {
                term: centred_norm(function.component(term, values), model.response.weights, "l1")[1]
                for term in function.centres
            }
    return (
        pd.DataFrame(list(rows.values()), list(rows))
        .fillna(0.0)
        .rename(columns=lambda key: key[0] if coefficients else key)
    )
