"""Turns the arguments of ``fit`` into complete rows with a numeric response, by each estimator's reader of ``y``."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.data.missing import require_no_missing_code, with_missing_states
from lbp_cvx.data.sampling import group_labels
from lbp_cvx.data.table import Table, read_table, require_complete, require_filled
from lbp_cvx.families import (
    MultivariateBernoulli,
    classes_of,
    declared_order,
    family_for,
    family_of,
    follow_up_frame,
    has_several_columns,
    one_column,
    response_names,
    response_table,
    scale_of,
    subsets,
)
from lbp_cvx.families.base import Family, Response
from lbp_cvx.frames import as_frame, as_labels
from lbp_solvers.arrays import Array


class Outcome(NamedTuple):
    """A response as its family reads it, its classes if it has any, and its linear predictors' names if several."""

    y: Any
    family: Family
    classes: Array | None = None
    predictors: tuple[str, ...] = ()
    order: Array | None = None
    """Ordered classes, from the lowest."""


class OutcomeReader(Protocol):
    """Reads ``y`` in two steps, between which the incomplete rows are dropped."""

    def cells(self, y: Any, n_rows: int) -> Array:
        """The user's ``y`` as an array with one row for each of X, in which missing values may remain."""

    def encode(self, cells: Array, y: Any) -> Outcome:
        """The outcome from the cells of the rows in use. ``y`` is what they came from."""


@dataclass(frozen=True)
class Training:
    """The rows in use; ``rows`` says which of the user's they are. ``finds_shape`` asks for the family's shape."""

    table: Table
    response: Response
    rows: Array
    n_dropped: int
    classes: Array | None
    predictors: tuple[str, ...] = ()
    order: Array | None = None
    labels: pd.Index | None = None
    """The index of X, with all the user's rows, if it has one."""
    finds_shape: bool = False
    lambdas: Mapping[str, float] | None = None
    """The lambdas of an earlier fit to these rows, which is to be made again."""


def read_training(
    X: Any,
    y: Any,
    sample_weight: Any,
    offset: Any,
    groups: Any,
    *,
    categorical: Any,
    missing: str,
    reader: OutcomeReader,
    random: Sequence[Any] = (),
    has_genotypes: bool = False,
) -> Training:
    """The checked rows. Those of zero weight are left out entirely, so shape neither the scaling nor the levels."""
    checks.one_of("missing", missing, ("error", "drop", "model"))
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    table = read_table(X, categorical, random)
    n_rows = len(table.values)
    warn_if_misaligned(X, y=y, sample_weight=sample_weight, offset=offset)
    cells = reader.cells(y, n_rows)
    weights = checks.row_weights("sample_weight", sample_weight, n_rows)
    rows = weights > 0
    offsets = np.zeros(n_rows)
    if offset is not None:
        offsets = checks.numbers("offset", offset, n_rows, allow_missing=True, unused=~rows)

    if has_genotypes or any(column.snp for column in table.columns):
        require_no_missing_code(table, cells, rows)

    incomplete = _incomplete_rows(table, _missing_in_y(reader, cells, y), offsets, rows, missing)
    rows &= ~incomplete
    if rows.sum() < 2:
        shortage = f"fit needs at least 2 complete rows of positive weight, but X has {rows.sum()} sample(s)."
        require_complete(table.names, table.values, f"{shortage} Drop the emptiest columns.")
        raise ValueError(shortage)
    if incomplete.any():
        warnings.warn(f"Dropped {incomplete.sum()} of {n_rows} rows for missing values.", stacklevel=4)

    outcome = reader.encode(cells[rows], y)
    table = table if rows.all() else table.rows(rows)
    labels = [] if groups is None else [group_labels(groups, n_rows)[rows]]
    joined, kept = outcome.family.joined(outcome.y, [*table.values.T, weights[rows], offsets[rows], *labels])
    rows[rows.copy()] = kept
    table = table if kept.all() else table.rows(kept)
    response = outcome.family.read(joined, weights[rows], None if offset is None else offsets[rows])
    response.family.require_estimable()
    if missing == "model":
        require_filled(table.names, np.isnan(table.values).all(axis=0))
        table = with_missing_states(table, response.weights)
    response = response.family.scaled(response, table.values, table.categorical)
    index = X.index if isinstance(X, pd.DataFrame) else None
    n_dropped = int(incomplete.sum())
    return Training(table, response, rows, n_dropped, outcome.classes, outcome.predictors, outcome.order, index)


def _missing_in_y(reader: OutcomeReader, cells: Array, y: Any) -> dict[str, Array]:
    """A mask of the rows that lack ``y``, or one for each of several responses or endpoints, by its name in errors."""
    lacks = pd.isna(cells).reshape(len(cells), -1)
    if lacks.shape[1] > 1 and isinstance(reader, NumberReader | ClassReader):
        return {f"y[{name}]": mask for name, mask in zip(response_names(y), lacks.T, strict=True)}
    return {"y": lacks.any(axis=1)}


def _incomplete_rows(table: Table, lacks_y: Mapping[str, Array], offsets: Array, rows: Array, missing: str) -> Array:
    """A mask of the ``rows`` to drop for missing values. Under ``missing="error"``, any such row raises."""
    names = [*table.names, *lacks_y, "offset"]
    y_and_offset = np.column_stack([*(np.where(mask, np.nan, 0.0) for mask in lacks_y.values()), offsets])
    unknown = np.isnan(y_and_offset)
    absent = np.isnan(table.values)
    require_filled(names, np.concatenate([absent.all(axis=0, where=rows[:, None]), unknown[rows].all(axis=0)]))
    incomplete = rows & unknown.any(axis=1)
    if missing != "model":
        incomplete |= rows & absent.any(axis=1)
    if missing == "error" and incomplete.any():
        remedy = "Set missing='model' to give them an effect of their own, or missing='drop' to leave those rows out."
        if unknown[rows].any():
            remedy = "Set missing='drop' to leave those rows out."
        require_complete(names, np.column_stack([table.values, y_and_offset])[rows], remedy)
    return np.asarray(incomplete)


def warn_if_misaligned(X: Any, **others: Any) -> None:
    for name, other in others.items():
        indexed = isinstance(X, pd.DataFrame) and isinstance(other, pd.Series | pd.DataFrame) and len(other) == len(X)
        if indexed and not other.index.equals(X.index) and other.index.isin(X.index).all():
            warnings.warn(
                f"X and {name} have the same index in different orders, and are matched by position. "
                f"To match by label, pass {name}.loc[X.index].",
                stacklevel=5,
            )


@dataclass(frozen=True)
class NumberReader:
    family: Family

    def cells(self, y: Any, n_rows: int) -> Array:
        if self.family.home:
            raise ValueError(f"family={self.family.name!r} is not for a regressor. Use {self.family.home}.")
        if family_for(self.family, y) is not self.family:
            return response_table(y, n_rows, allow_missing=True)
        labels = one_column(y, n_rows)
        return checks.numbers("y", y if hasattr(y, "iloc") else labels, n_rows, allow_missing=True)

    def encode(self, cells: Array, y: Any) -> Outcome:
        if cells.ndim == 1:
            return Outcome(cells, self.family)
        names = response_names(y)
        return Outcome(pd.DataFrame(cells, columns=names), family_for(self.family, y), predictors=names)


@dataclass(frozen=True)
class ClassReader:
    """Two classes, more of them, or a column for each of several yes/no endpoints. ``family`` is the user's."""

    family: Any = None

    def cells(self, y: Any, n_rows: int) -> Array:
        shape = np.asarray(y).shape
        if len(shape) == 2 and shape[0] == n_rows and shape[1] > 1:
            return np.asarray(as_frame(y)[0].to_numpy(dtype=object))
        return one_column(y, n_rows)

    def encode(self, cells: Array, y: Any) -> Outcome:
        if not callable(self.family):
            checks.one_of("family", self.family or "auto", ("auto", "probit", "cloglog", "ordinal"))
        usual = self.family in (None, "auto")
        if cells.ndim == 2 and usual:
            return _endpoints(cells, y)
        if cells.ndim == 2:
            raise ValueError("With several columns in y the family is the multivariate Bernoulli. Leave out family.")
        if self.family == "ordinal":
            classes, order, codes = scale_of(y, cells)
            return Outcome(codes, family_of("ordinal"), classes, order=order)
        classes, codes = classes_of(cells)
        if classes.size > 2 and usual:
            return Outcome(cells, family_of("multinomial"), classes, tuple(map(str, classes.tolist())))
        if classes.size > 2:
            raise ValueError(
                f"This family is for two classes, but y has {classes.size}. Leave out family, or use 'ordinal'."
            )
        _warn_of_declared_order(y, classes)
        return Outcome(codes.astype(float), family_of("bernoulli" if usual else self.family), classes)


def _endpoints(cells: Array, y: Any) -> Outcome:
    """The outcome of several yes/no endpoints. Its classes have a row for each."""
    frame = as_frame(y)[0]
    names = response_names(y)
    pairs = []
    events = []
    for k, name in enumerate(names):
        classes, codes = classes_of(cells[:, k], f"the endpoint {name!r}")
        if classes.size > 2:
            raise ValueError(
                f"With several columns in y, each must be a yes/no endpoint, but {name!r} has {classes.size} classes. "
                "Merge them into two, or fit that column alone."
            )
        _warn_of_declared_order(frame.iloc[:, k], classes)
        pairs.append(classes)
        events.append(codes)
    alike = len({pair.dtype.kind for pair in pairs}) == 1
    classes = np.array(pairs) if alike else np.array([pair.tolist() for pair in pairs], dtype=object)
    return Outcome(np.column_stack(events), MultivariateBernoulli(names), classes, _with_associations(names))


def _with_associations(endpoints: Sequence[str]) -> tuple[str, ...]:
    return tuple(":".join(endpoints[k] for k in subset) for subset in subsets(len(endpoints)))


def predictor_names(y: Any, response: Response) -> tuple[str, ...]:
    """The names of the linear predictors of the response that was read from ``y``, if there are several."""
    if response.n_predictors == 1:
        return ()
    if not has_several_columns(y):
        return tuple(map(str, classes_of(as_labels(y).ravel())[0].tolist()))
    return response_names(y) if response.family.selects_together else _with_associations(response_names(y))


class SurvivalReader:
    """The cells are the columns of `follow_up_frame`, with each stratum as its code."""

    def cells(self, y: Any, n_rows: int) -> Array:
        frame = follow_up_frame(y, n_rows)
        if "strata" in frame:
            frame["strata"] = frame["strata"].cat.codes.where(frame["strata"].notna())
        return np.asarray(frame.to_numpy(dtype=float))

    def encode(self, cells: Array, y: Any) -> Outcome:
        whole = follow_up_frame(y)
        frame = pd.DataFrame(cells, columns=whole.columns)
        if "strata" in frame:
            frame["strata"] = pd.Categorical.from_codes(frame["strata"].astype(int), dtype=whole["strata"].dtype)
        return Outcome(frame, family_of("cox"))


def _warn_of_declared_order(y: Any, classes: Array) -> None:
    """The event is the later of the sorted labels, as scikit-learn's metrics assume, whatever order y declares."""
    if (declared := declared_order(y, classes)) is not None and declared != classes.tolist():
        warnings.warn(
            f"y declares the order {checks.listing(declared)}, but the event is the later in sorted order, "
            f"{classes.tolist()[1]!r}. To model {declared[1]!r}, pass y == {declared[1]!r}.",
            stacklevel=4,
        )
