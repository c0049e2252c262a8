"""What a figure needs from an estimator and from the user's table."""

from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.frames import as_frame
from lbp_cvx.saving.stored import stored_model

_LONGEST_LABEL = 20  # letters of a class's name that fit along an axis


def result_of(model: Any, name: str, whose: str) -> Any:
    """An attribute of a fitted model. ``whose`` names the estimators that have it, for the error if this has not."""
    stored_model(model)
    if not hasattr(model, name):
        raise ValueError(f"This plot needs {whose}, not {type(model).__name__}.")
    return getattr(model, name)


def column_of(model: Any, X: Any, variable: int) -> pd.Series | None:
    """The user's values of one of the model's variables, wrapped into its period if it has one."""
    if X is None:
        return None
    frame, labels = as_frame(X)
    fitted = stored_model(model)
    place = variable
    axis = fitted.function.dictionary.axes[variable]
    if labels is not None and fitted.metadata.named:
        names = [str(label) for label in labels]
        name = fitted.columns[variable].name
        if name not in names:
            raise ValueError(f"X lacks the column {name!r}. Pass the table that the model was fitted on.")
        place = names.index(name)
    elif frame.shape[1] != len(fitted.columns):
        raise ValueError(f"X has {frame.shape[1]} columns. Pass a table with the model's {len(fitted.columns)}.")
    column = frame.iloc[:, place]
    return column if axis.period is None else pd.Series(axis.wrapped(numbers(column)), column.index, name=column.name)


def predictor_position(model: Any, predictor: Any) -> int:
    names = list(stored_model(model).metadata.predictors)
    if (predictor is None) == bool(names):
        raise ValueError(f"Pass predictor=, one of {checks.listing(names)}." if names else "Leave out predictor=.")
    return names.index(checks.one_of("predictor", str(predictor), names)) if names else 0


def predictors_shown(model: Any, predictor: Any) -> slice:
    """The positions of all linear predictors, or of the one that is named."""
    return slice(None) if predictor is None else slice(first := predictor_position(model, predictor), first + 1)


def causes_shown(cause: int | None, count: int) -> list[int]:
    """The codes of all ``count`` causes, or of the one that is named."""
    known = range(1, count + 1)
    if cause is not None and cause not in known:
        raise ValueError(checks.unknown("cause", cause, known))
    return list(known) if cause is None else [int(cause)]


def scale_in(model: Any, scale: str, predictor: Any) -> str:
    """The name of a scale, with that of the one linear predictor that is drawn, if any."""
    if predictor is None:
        return scale
    return f"effect on {predictor}" if stored_model(model).responses else f"{scale}: {predictor}"


def numbers(column: pd.Series) -> Any:
    return column.to_numpy(dtype=float, na_value=np.nan)


def ratio_of(model: Any) -> str | None:
    """Such as ``"odds_ratio"``; None under the identity link."""
    return stored_model(model).family.ratio


def event_name(model: Any) -> str:
    event = model.classes_[1]
    return event if isinstance(event, str) and len(event) <= _LONGEST_LABEL else "the event"


def scale_name(model: Any, ratios: bool = False, reference: object = None) -> str:
    """What a difference in the linear predictor is, or with ``ratios`` its exponential."""
    ratio = ratio_of(model)
    metadata = stored_model(model).metadata
    if ratio is None:
        if ratios:
            raise ValueError(f"The {metadata.family} family has no ratios. Leave out ratios=True.")
        return "effect on the response"
    name = ratio.replace("_", " ") if ratios else f"log {ratio.removesuffix('_ratio')}"
    if metadata.predictors and stored_model(model).family.selects_together:
        return f"{name} against {'the mean class' if reference is None else reference}"
    if hasattr(model, "classes_") and not (ratios or metadata.predictors):
        return f"{name} of {event_name(model)}"
    return name


def percent(level: float) -> str:
    return f"{100 * level:g}%"
