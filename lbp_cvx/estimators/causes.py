"""Under competing risks, an estimator's tables are those of each cause's own fit, one after another."""

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from functools import partial, wraps
from inspect import signature
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lbp_cvx.checks import listing
from lbp_cvx.estimators.summary import Summary
from lbp_cvx.families import of_cause
from lbp_cvx.saving.causes import by_cause
from lbp_cvx.saving.stored import fitted_attributes, install, stored_model

C = TypeVar("C", bound=type)


def cause_fits(estimator: Any) -> dict[int, Any]:
    """Each cause's fit, under the parameters that the estimator has now."""
    fits = {cause: copy(estimator) for cause in estimator.causes_}
    for cause, fit in estimator.causes_.items():
        install(fits[cause], stored_model(fit), fitted_attributes(fit))
    return fits


def fit_each_cause(fit_cause: Callable[[int], Any], n_causes: int) -> list[Any]:
    """The fits to the causes 1, 2, ... A warning is given once, and names its cause unless all causes share it."""
    fits = []
    causes_warned: dict[tuple[str, type[Warning]], dict[int, None]] = {}
    for cause in range(1, n_causes + 1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits.append(fit_cause(cause))
        for warning in caught:
            causes_warned.setdefault((str(warning.message), warning.category), {})[cause] = None
    for (message, category), causes in causes_warned.items():
        prefix = "" if len(causes) == n_causes else f"cause {listing(causes)}: "
        warnings.warn(prefix + message, category, stacklevel=3)
    return fits


def cause_of(estimator: Any) -> int:
    """The cause whose hazard an estimator from ``causes_`` is; 0 for any other estimator."""
    is_one_hazard = hasattr(estimator, "baseline_") and not hasattr(estimator, "causes_")
    return stored_model(estimator).metadata.cause if is_one_hazard else 0


def as_fitted(estimator: Any, y: Any) -> Any:
    """The user's ``y`` as an estimator was fitted to it: for one from ``causes_``, the other causes censor."""
    cause = cause_of(estimator)
    return of_cause(y, cause) if cause else y


def _summaries(summaries: Mapping[int, Summary]) -> Summary:
    summary = Summary(by_cause({cause: pd.DataFrame(table) for cause, table in summaries.items()}))
    shared = [note for note in summaries[1].notes if all(note in table.notes for table in summaries.values())]
    notes = [*shared, f"{len(summaries)} competing causes, each with a hazard of its own"]
    for cause, table in summaries.items():
        notes += [f"cause {cause}: {note}" for note in table.notes if note not in shared]
    summary.notes = tuple(notes)
    summary.least_p = max(table.least_p for table in summaries.values())
    return summary


def _by_term(effects: Mapping[int, dict[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    terms = dict.fromkeys(term for tables in effects.values() for term in tables)
    return {
        term: by_cause({cause: tables[term] for cause, tables in effects.items() if term in tables}) for term in terms
    }


_JOINS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("contrast", "report", "predict_interval", "problem", "stability"), by_cause),
    **dict.fromkeys(("flip", "suggest_flips", "scramble"), by_cause),
    "components": partial(pd.concat, axis=1, names=["cause"]),
    "effects": _by_term,
    "predict": lambda predictions: np.column_stack(list(predictions.values())),
    "risk_table": dict,  # each cause has other patterns in its index
    "summary": _summaries,
}
"""For each method that answers for one hazard, how the causes' answers are joined."""


def _for_each_cause(method: Callable[..., Any], join: Callable[[Any], Any]) -> Callable[..., Any]:
    @wraps(method)
    def joined(self: Any, *args: Any, **kwargs: Any) -> Any:
        if hasattr(self, "causes_"):
            return join({cause: joined(fit, *args, **kwargs) for cause, fit in cause_fits(self).items()})
        call = signature(method).bind(self, *args, **kwargs)
        if call.arguments.get("y") is not None:
            call.arguments["y"] = as_fitted(self, call.arguments["y"])
        return method(*call.args, **call.kwargs)

    return joined


def _for_all_causes(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method that keeps the columns in ``get_support``, which any one cause can read."""

    @wraps(method)
    def selecting(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not hasattr(self, "causes_"):
            return method(self, *args, **kwargs)
        reader = cause_fits(self)[1]
        reader.get_support = self.get_support
        return method(reader, *args, **kwargs)

    return selecting


def with_competing_risks(cls: C) -> C:
    """Lets the methods that a survival estimator shares with the others answer for several causes."""
    for name, join in _JOINS.items():
        if hasattr(cls, name):
            setattr(cls, name, _for_each_cause(getattr(cls, name), join))
    for name in ("transform", "get_feature_names_out"):
        setattr(cls, name, _for_all_causes(getattr(cls, name)))
    return cls
