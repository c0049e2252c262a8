"""What an estimator of competing risks keeps: a fitted estimator for each cause, and their tables side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from lbp_cvx.saving.stored import fitted_attributes, install, stored_model

_OF_THE_TABLE = ("n_features_in_", "feature_names_in_", "n_dropped_")


def by_cause(results: Mapping[int, Any]) -> Any:
    """Tables as one, whose index begins with the cause; anything else as a dict."""
    if all(isinstance(result, pd.Series | pd.DataFrame) for result in results.values()):
        return pd.concat(results, names=["cause"])
    return dict(results)


def install_causes(estimator: Any, fits: Sequence[Any]) -> None:
    """Replace an estimator's results by those of the ``fits`` to the causes 1, 2, ..."""
    causes = dict(enumerate(fits, 1))
    models = [stored_model(fit) for fit in fits]
    is_numbered = [model.metadata.cause for model in models] == list(causes)
    n_tables = len({tuple(column.name for column in model.columns) for model in models})
    if len(fits) < 2 or not is_numbered or n_tables > 1 or not hasattr(estimator, "predict_incidence"):
        raise ValueError("the causes do not agree with each other")
    first = fitted_attributes(fits[0])
    names = [name for name in first if all(hasattr(fit, name) for fit in fits)]
    attributes = {name: by_cause({cause: getattr(fit, name) for cause, fit in causes.items()}) for name in names}
    attributes |= {name: first[name] for name in _OF_THE_TABLE if name in first}
    selected = list(dict.fromkeys(term for fit in fits for term in fit.selected_))
    install(estimator, None, attributes | {"selected_": selected, "causes_": causes})
