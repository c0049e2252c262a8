"""How each kind of estimator reads its ``y``."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.data.training import Outcome
from lbp_cvx.families import (
    MultivariateBernoulli,
    classes_of,
    declared_order,
    family_of,
    follow_up_frame,
    one_column,
    scale_of,
    subsets,
)
from lbp_cvx.families.base import Family
from lbp_cvx.frames import as_frame
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class NumberReader:
    family: Family

    def cells(self, y: Any, n_rows: int) -> Array:
        if self.family.home:
            raise ValueError(f"family={self.family.name!r} is not for a regressor. Use {self.family.home}.")
        labels = one_column(y, n_rows)
        return checks.numbers("y", y if hasattr(y, "iloc") else labels, n_rows, allow_missing=True)

    def encode(self, cells: Array, y: Any) -> Outcome:
        return Outcome(cells, self.family)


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
    """The classes have a row for each endpoint."""
    frame, labels = as_frame(y)
    names = [f"y{k}" for k in range(cells.shape[1])] if labels is None else list(map(str, labels))
    if len(set(names)) < len(names):
        raise ValueError(f"y has two columns of the same name: {checks.listing(names)}. Rename one.")
    if {"time", "event"} <= set(names):
        raise ValueError("y has the columns 'time' and 'event'. Use LBPSurvival, COSSOSurvival or LPSSurvival.")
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
    predictors = tuple(":".join(names[k] for k in own) for own in subsets(len(names)))
    classes = np.array(pairs) if alike else np.array([pair.tolist() for pair in pairs], dtype=object)
    return Outcome(np.column_stack(events), MultivariateBernoulli(names), classes, predictors)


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
