"""Contrasts and intervals of a fitted model, from what it has stored."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbp_cvx.checks import one_of, unknown
from lbp_cvx.data.table import position, read_like
from lbp_cvx.estimators.new_response import response_bounds
from lbp_cvx.frames import as_frame
from lbp_cvx.inference.uncertainty import Uncertainty, unless_aliased
from lbp_cvx.methods.endpoints import predictor_index
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_SAME_VALUE = 1e-3  # of the gap between a column's two values: it allows for single precision


def uncertainty_of(model: StoredModel) -> Uncertainty:
    if model.uncertainty is None:
        raise ValueError(
            "This model has no stored covariance, which intervals need. A model saved in format 1 lacks it: fit it "
            "again. So does one without tests, as under a loss with kinks: effects(X, y) gives bootstrap bands."
        )
    return model.uncertainty


def as_patterns(model: StoredModel) -> StoredModel:
    """An LPS model with the uncertainty of its patterns' own coefficients."""
    uncertainty = uncertainty_of(model)
    return replace(model, uncertainty=uncertainty.of_patterns or uncertainty)


def rows_with(model: StoredModel, columns: Mapping[int, Any]) -> Array:
    """Rows of a table with these numbers or codes, by the position of their variable, and zeros elsewhere."""
    values = np.zeros((len(next(iter(columns.values()))), len(model.columns)))
    for variable, column in columns.items():
        values[:, variable] = column
    return values


def by_predictor(model: StoredModel, columns: Mapping[str, Array], index: pd.Index) -> pd.DataFrame:
    """A row for each label of the index, and with several predictors for each of those too."""
    table = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame(table, predictor_index(model.metadata.predictors, index))


def bounds_of(
    kind: str, model: StoredModel, values: Array, shift: Array, level: float, sizes: Any, debiased: bool
) -> dict[str, Array]:
    """The columns of ``predict_interval``. ``sizes`` are the rows' trials or exposures."""
    if one_of("kind", kind, ("mean", "response")) == "mean":
        if sizes is not None:
            raise ValueError("sample_weight does not change a mean. Leave it out, or pass kind='response'.")
        return prediction_bounds(model, values, shift, level, debiased)
    if debiased:
        raise ValueError("The interval for a response comes from the fit's own residuals. Leave out debiased.")
    return response_bounds(model, values, shift, level, sizes)


def prediction_bounds(
    model: StoredModel, values: Array, shift: Array, level: float, debiased: bool
) -> dict[str, Array]:
    """The mean response and its interval, with a column for each predictor. ``shift`` is the offset."""
    uncertainty = uncertainty_of(model)
    joint = uncertainty.joint
    linked = model.family.linked
    estimate = linked(model.function.predictor(values)[..., None])[..., 0] + shift
    chunks = []
    for rows in row_chunks(len(values), joint.intercept.size):
        draws = linked(joint.predictor(values[rows]).reshape(*estimate[rows].shape, -1))
        draws[..., 0] += np.broadcast_to(shift, estimate.shape)[rows]
        chunks.append(uncertainty.interval(estimate[rows], [draws], level, debiased=debiased))
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    with np.errstate(over="ignore"):
        means = {name: model.family.unlinked(columns.pop(name)) for name in ("estimate", "lower", "upper")}
    return {"mean": means.pop("estimate")} | means | columns


class Setting(NamedTuple):
    """Rows of a table in which the variables that are not ``named`` are averaged over, and their weight in a sum."""

    values: Array
    named: set[int]
    weight: Array | float


def require_named(columns: Collection[int]) -> None:
    if not columns:
        raise ValueError("Neither a nor b names a column. Give values such as a={'age': 60}, b={'age': 50}.")


def contrast(
    model: StoredModel, a: Any, b: Any, level: float, allow_unseen: bool, reference: Any, debiased: bool
) -> pd.DataFrame:
    uncertainty_of(model)
    first, first_index = read_side(model, a, "a", 1.0, allow_unseen)
    second, second_index = read_side(model, b, "b", -1.0, allow_unseen)
    n_first = len(first_index)
    n_second = len(second_index)
    if n_first != n_second and 1 not in (n_first, n_second):
        raise ValueError(f"a has {n_first} rows and b has {n_second}. Give both as many, or one of them one.")
    require_named(first.named | second.named)
    index = first_index if n_first >= n_second else second_index
    return combination(model, [first, second], index, level, reference, debiased)


def combination(
    model: StoredModel, settings: Sequence[Setting], index: pd.Index, level: float, reference: Any, debiased: bool
) -> pd.DataFrame:
    """A weighted sum of the linear predictor in some settings, with its interval and any ratio."""

    def summed(function: Function) -> Array:
        return np.asarray(sum(weight * function.averaged(values, named) for values, named, weight in settings))

    uncertainty = uncertainty_of(model)
    estimate, *parts = map(summed, (model.function, uncertainty.joint, *uncertainty.mains_apart))
    nan_if_aliased = unless_aliased(summed(uncertainty.aliased)) if uncertainty.aliased else 0.0
    differs = (settings[0].values != settings[-1].values).any(axis=1, keepdims=True)
    return effect_rows(model, estimate, parts, index, level, reference, debiased, nan_if_aliased, differs)


def effect_rows(
    model: StoredModel,
    estimate: Array,
    parts: Sequence[Array],
    index: pd.Index,
    level: float,
    reference: Any,
    debiased: bool,
    nan_if_aliased: Array | float = 0.0,
    differs: Array | bool = True,
) -> pd.DataFrame:
    """The table of `combination`, from the fit's values and those of independent random functions."""
    names = list(model.metadata.predictors)
    if reference is not None:
        base = _reference(model, reference)
        estimate, *parts = (_against(part, base, len(names)) for part in (estimate, *parts))
        model = replace(model, metadata=replace(model.metadata, predictors=names[:base] + names[base + 1 :]))
    columns = uncertainty_of(model).interval(estimate, parts, level, debiased=debiased)
    columns = {name: column + nan_if_aliased for name, column in columns.items()}
    # An interval of no width between different rows, as on one side of a cut, shows only the model's form.
    is_unknown = (columns["lower"] == columns["upper"]) & differs
    columns |= {name: np.where(is_unknown, np.nan, columns[name]) for name in columns if name != "estimate"}
    if ratio := model.family.ratio:
        with np.errstate(over="ignore"):
            columns[ratio] = np.exp(columns["estimate"])
            columns[f"{ratio}_lower"] = np.exp(columns["lower"])
            columns[f"{ratio}_upper"] = np.exp(columns["upper"])
    return by_predictor(model, columns, index)


def _reference(model: StoredModel, reference: Any) -> int:
    names = list(model.metadata.predictors)
    if not (names and model.family.selects_together and model.family.ratio):
        raise ValueError("reference is for a model of three or more classes. Leave it out.")
    if str(reference) not in names:
        raise ValueError(unknown("reference class", reference, names))
    return names.index(str(reference))


def _against(values: Array, base: int, count: int) -> Array:
    """Each other predictor's values less those of ``base``."""
    table = values.reshape(len(values), count, -1)
    return np.delete(table - table[:, [base]], base, axis=1).reshape(len(values), -1)


def read_side(
    model: StoredModel, side: Any, argument: str, weight: float, allow_unseen: bool
) -> tuple[Setting, pd.Index]:
    """One side of a contrast as a `Setting`, and the labels of its rows."""
    frame = _as_frame(side, argument)
    names = [column.name for column in model.columns]
    keys = (str(key) if str(key) in names else key for key in frame.columns)
    variables = [position(key, names, None, argument) for key in keys]
    values = np.zeros((len(frame), len(names)))
    if variables:
        columns = tuple(model.columns[j] for j in variables)
        values[:, variables] = read_like(frame, columns, named=False, allow_unseen=allow_unseen, owner=argument)
    for j in variables:
        _require_seen(model.function.dictionary.axes[j], values[:, j], argument)
    return Setting(values, set(variables), weight), frame.index


def _require_seen(axis: Axis, x: Array, argument: str) -> None:
    """Refuse a third value of a number that had two: nothing shows its effect, and it is mostly a wrong code."""
    if axis.kind != "binary" or axis.knots.size != 2:  # a saved model lacks the values of a column that it does not use
        return
    low, high = axis.knots
    gaps = np.abs(axis.wrapped(x)[:, None] - axis.knots).min(axis=1)
    if (others := x[gaps > _SAME_VALUE * (high - low)]).size:
        raise ValueError(
            f"{argument} sets {axis.column.name!r} to {others[0]:.10g}, but fit saw only the two values {low:.10g} and "
            f"{high:.10g} in that column. Use one of those."
        )


def _as_frame(side: Any, argument: str) -> pd.DataFrame:
    if not isinstance(side, Mapping | pd.Series):
        if np.ndim(side) != 2:
            raise ValueError(f"{argument} must be a dict or a frame of column values, such as {{'age': 60}}.")
        return as_frame(side)[0]
    sizes = {len(value) for _, value in side.items() if np.ndim(value)}
    if len(sizes) > 1:
        raise ValueError(f"The lists in {argument} differ in length. Give each column as many values, or just one.")
    columns = {key: list(value) if np.ndim(value) else value for key, value in side.items()}
    return pd.DataFrame(columns, pd.RangeIndex(max(sizes, default=1)))
