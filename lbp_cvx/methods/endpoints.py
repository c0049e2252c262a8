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
    components = (results.function.component(term, results.values) for term in terms)
    sizes = np.array([centred_norm(column[:, None], weights, norm)[1] for own in components for column in own.T])
    tests = [own[term] for term in terms for own in p_values] or np.nan
    return pd.DataFrame(
        {"importance": sizes, "p_value": tests, "selected": sizes > 0}, predictor_index(predictors, terms)
    )


def tested_by_predictor(table: pd.DataFrame, selected: Sequence[str], level: float | None) -> pd.DataFrame:
    """Only the ``selected`` terms are selected anywhere: where they pass a test at this level, if they have one."""
    p_values = table["p_value"] * (1.0 if level else np.nan)
    passes = np.where(p_values.isna(), table["selected"], p_values <= (level or 0.0))
    return table.assign(p_value=p_values, selected=passes & table.index.get_level_values("term").isin(selected))


def predictor_index(predictors: Sequence[str], index: pd.Index) -> pd.Index:
    """The index, with each label once for each predictor if there are several."""
    if not predictors:
        return index
    levels = [index.get_level_values(k).repeat(len(predictors)) for k in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, pd.Index(list(predictors) * len(index), name="predictor")])
