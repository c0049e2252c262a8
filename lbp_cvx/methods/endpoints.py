"""Where each term acts, in a model that selects terms for each linear predictor apart."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lbp_cvx.methods.results import Results
from lbp_cvx.slices.fit import centred_norm


def terms_by_predictor(
    results: Results, predictors: Sequence[str], p_values: Sequence[Mapping[str, float]], norm: str
) -> pd.DataFrame:
    """A row for each term and predictor, selected where the term is not zero. ``p_values`` may be empty."""
    terms = results.importances_.index.rename("term")
    weights = results.response.weights
    sizes = []
    for term in terms:
        component = results.function.component(term, results.values)
        sizes += [centred_norm(column[:, None], weights, norm)[1] for column in component.T]
    tests = [of_predictor[term] for term in terms for of_predictor in p_values] or np.nan
    table = pd.DataFrame({"importance": sizes, "p_value": tests}, predictor_index(predictors, terms))
    return table.assign(selected=table["importance"] > 0)


def tested_by_predictor(table: pd.DataFrame, selected: Sequence[str], level: float | None) -> pd.DataFrame:
    """Such a table after a test at this ``level``, which is None if there was none.

    A row is selected if its term is among ``selected`` and it passes the test. A row without a p-value need only be
    nonzero.
    """
    if level is None:
        table = table.assign(p_value=np.nan)
    passes = np.where(table["p_value"].isna(), table["selected"], table["p_value"] <= (level or 0.0))
    return table.assign(selected=passes & table.index.get_level_values("term").isin(selected))


def predictor_index(predictors: Sequence[str], index: pd.Index) -> pd.Index:
    """The index, with each label once for each predictor if there are several."""
    if not predictors:
        return index
    levels = [index.get_level_values(k).repeat(len(predictors)) for k in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, pd.Index(list(predictors) * len(index), name="predictor")])
