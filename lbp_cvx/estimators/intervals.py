"""Contrasts and intervals of a fitted model, from what it has stored."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbp_cvx.checks import unknown
from lbp_cvx.data.table import position, read_like
from lbp_cvx.frames import as_frame
from lbp_cvx.inference.uncertainty import Uncertainty, unless_aliased
from lbp_cvx.methods.endpoints import predictor_index
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks


def uncertainty_of(model: StoredModel) -> Uncertainty:
    if model.uncertainty is None:
        raise ValueError(
            "This model has no stored covariance, which intervals need. A model saved in format 1 lacks it: fit it "
            "again. So does one without tests, as under a loss with kinks: effects(X, y) gives bootstrap bands."
        )
    return model.uncertainty


def by_predictor(model: StoredModel, columns: Mapping[str, Array], index: pd.Index) -> pd.DataFrame:
    """A row for each label of the index, and with several predictors for each of those too."""
    table = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame(table, predictor_index(model.metadata.predictors, index))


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
    columns = {name: np.concatenate([own[name] for own in chunks]) for name in chunks[0]}
    with np.errstate(over="ignore"):
        means = {name: model.family.unlinked(columns.pop(name)) for name in ("estimate", "lower", "upper")}
    return {"mean": means.pop("estimate")} | means | columns


class Setting(NamedTuple):
    """Rows of a table in which the variables that are not ``named`` are averaged over, and their weight in a sum."""

    values: Array
    named: set[int]
    weight: Array | float


def contrast(
    model: StoredModel, a: Any, b: Any, level: float, allow_unseen: bool, reference: Any, debiased: bool
) -> pd.DataFrame:
    uncertainty_of(model)
    (first, named, index), (second, also, other) = (_read(model, *side, allow_unseen) for side in ((a, "a"), (b, "b")))
    if len(first) != len(second) and 1 not in (len(first), len(second)):
        raise ValueError(f"a has {len(first)} rows and b has {len(second)}. Give both as many, or one of them one.")
    if not named | also:
        raise ValueError("Neither a nor b names a column. Give values such as a={'age': 60}, b={'age': 50}.")
    settings = [Setting(first, named, 1.0), Setting(second, also, -1.0)]
    return combination(model, settings, index if len(first) >= len(second) else other, level, reference, debiased)


def combination(
    model: StoredModel, settings: Sequence[Setting], index: pd.Index, level: float, reference: Any, debiased: bool
) -> pd.DataFrame:
    """A weighted sum of the linear predictor in some settings, with its interval and any ratio."""

    def summed(function: Function) -> Array:
        return np.asarray(sum(weight * function.averaged(values, named) for values, named, weight in settings))

    uncertainty = uncertainty_of(model)
    names = list(model.metadata.predictors)
    apart = (own for term, own in uncertainty.apart.items() if term not in uncertainty.joint.centres)
    mains = [own for own in apart if all(len(piece.factors) == 1 for piece in own.dictionary.pieces)]
    estimate, *parts = map(summed, (model.function, uncertainty.joint, *mains))
    if reference is not None:
        base = _reference(model, reference)
        estimate, *parts = (_against(part, base, len(names)) for part in (estimate, *parts))
        model = replace(model, metadata=replace(model.metadata, predictors=names[:base] + names[base + 1 :]))
    lost = unless_aliased(summed(uncertainty.aliased)) if uncertainty.aliased else 0.0
    columns = {
        name: own + lost for name, own in uncertainty.interval(estimate, parts, level, debiased=debiased).items()
    }
    # No width between different rows, as on one side of a cut, is the model's form and not knowledge.
    differs = (settings[0].values != settings[-1].values).any(axis=1, keepdims=True)
    blind = np.where((columns["lower"] == columns["upper"]) & differs, np.nan, 0.0)
    columns |= {name: columns[name] + blind for name in list(columns)[1:]}
    if ratio := model.family.ratio:
        with np.errstate(over="ignore"):
            columns |= dict(
                zip((ratio, f"{ratio}_lower", f"{ratio}_upper"), np.exp([*columns.values()][:3]), strict=True)
            )
    return by_predictor(model, columns, index)


def _reference(model: StoredModel, reference: Any) -> int:
    names = list(model.metadata.predictors)
    if not names or not model.family.selects_together:
        raise ValueError("reference is for a model of three or more classes. Leave it out.")
    if str(reference) not in names:
        raise ValueError(unknown("reference class", reference, names))
    return names.index(str(reference))


def _against(values: Array, base: int, count: int) -> Array:
    """Each other predictor's values less those of ``base``."""
    table = values.reshape(len(values), count, -1)
    return np.delete(table - table[:, [base]], base, axis=1).reshape(len(values), -1)


def _read(model: StoredModel, side: Any, argument: str, allow_unseen: bool) -> tuple[Array, set[int], pd.Index]:
    """Rows of a table, which of its variables they name, and their labels."""
    frame = _as_frame(side, argument)
    names = [column.name for column in model.columns]
    keys = (str(key) if str(key) in names else key for key in frame.columns)
    variables = [position(key, names, None, argument) for key in keys]
    values = np.zeros((len(frame), len(names)))
    if variables:
        columns = tuple(model.columns[j] for j in variables)
        values[:, variables] = read_like(frame, columns, named=False, allow_unseen=allow_unseen, owner=argument)
    return values, set(variables), frame.index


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
