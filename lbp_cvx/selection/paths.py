"""The solution along a path of lambdas."""

from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.plugin import internals
from lbp_cvx.selection.importance import centred_norms
from lbp_cvx.tuning.ranges import largest_lambdas
from lbp_cvx.tuning.slices import Slices, require_model


def norm_path(problem: Any, factors: Any, coefficients: bool) -> pd.DataFrame:
    """One row for each multiple of the present lambdas, and one column for each term or coefficient that enters."""
    slices, sampled, weights = Slices(require_model(problem)), problem._sampled, problem._response.weights
    slices.program.reading.inputs.refresh()
    present = {name: float(problem.lambdas[name].value) for name in problem._tunable}
    if factors is None:
        tops = largest_lambdas(problem, list(present))
        highest = max([2.0, *(tops[name] / value for name, value in present.items() if value > 0)])
        factors = np.geomspace(highest, problem._step**-4, 40)
    rows = {}
    try:
        with slices.borrowed():
            for factor in np.unique(factors)[::-1]:
                fit = slices.settle({name: factor * value for name, value in present.items()}, publish=False)
                index, coef = fit.labelled()
                dictionary = sampled.take(index)
                if coefficients:
                    names = np.array(list(dictionary.terms), dtype=object)[dictionary.term_of]
                    rows[factor] = dict(zip(zip(names, index, strict=True), coef, strict=True))
                else:
                    norms = centred_norms(dictionary.combine(coef).term_sums(sampled.values).T, weights, "l1")[1]
                    rows[factor] = dict(zip(dictionary.terms, norms, strict=True))
    finally:
        for name, value in present.items():
            internals.set_value(problem.lambdas[name], value)
    return (
        pd.DataFrame(list(rows.values()), list(rows))
        .fillna(0.0)
        .rename(columns=lambda key: key[0] if coefficients else key)
    )
