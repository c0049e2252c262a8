"""What the six estimators share: fitting all at once, prediction, and feature selection."""

import re
from dataclasses import dataclass
from inspect import cleandoc
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from lbp_cvx import checks
from lbp_cvx.dictionaries.table import Table
from lbp_cvx.estimators import storage
from lbp_cvx.estimators.fitted import Fitted
from lbp_cvx.estimators.summary import Summary
from lbp_cvx.estimators.training import Training, labels_of_splits, read_training, warn_of_sampling_weights
from lbp_cvx.problems.base import ModelProblem, Response, read_data
from lbp_cvx.problems.families import family_of
from lbp_cvx.seeds import seed_of
from lbp_cvx.tuning.slices import Fit, Slices
from lbp_cvx.tuning.tune import tune_slices
from lbp_solvers.arrays import Array, one_blas_thread

options = dataclass(repr=False, eq=False, kw_only=True)
"""Declares an estimator's parameters as fields, from which scikit-learn's plain ``__init__`` is made."""


@options
class Estimator(TransformerMixin, BaseEstimator):
    """Parameters and results of every estimator.

    Parameters
    ----------
    penalty, constraints : function of p, optional
        See `lbp_cvx.penalties`.
    criterion : str, optional
        As in `tune`. The default depends on the method; it is cross-validation for a loss of your own.
    grid, tie, cv, solver, solver_options
        As in `tune`. ``cv`` may also be a scikit-learn splitter or its splits, if they test each row once.
    categorical : list of columns, or mapping from column to bool, optional
        Overrides the rule that text, category and boolean columns are the categorical ones.
    missing : "error" or "drop"
        What ``fit`` does with rows that have missing values.
    unseen : "error" or "average"
        What prediction does with a level that ``fit`` did not see.
    random_state : int, Generator, RandomState or None
    n_jobs : int, optional
        Jobs for folds, bootstrap samples and permutations. Results do not depend on it.
    verbose : bool
        Show progress bars in a terminal or a notebook.

    Attributes
    ----------
    selected_ : list of str
        The selected terms, most important first.
    importances_ : Series
        The norm of each term's centred component on the training rows, largest first.
    lambdas_ : dict
    scores_ : DataFrame
        The trials of the tuning.
    intercept_ : float
    n_dropped_ : int
        Rows left out for missing values.
    """

    penalty: Any = None
    constraints: Any = None
    criterion: str | None = None
    grid: Any = None
    tie: Any = None
    cv: Any = 5
    solver: Any = None
    solver_options: Any = None
    categorical: Any = None
    missing: str = "error"
    unseen: str = "error"
    random_state: Any = 0
    n_jobs: int | None = None
    verbose: Any = True

    _default_criterion: ClassVar[str | None] = None
    _classifier: ClassVar[bool]

    def _family_options(self) -> dict[str, Any]:
        raise NotImplementedError

    def _fit(self, data: Training, seed: int) -> dict[str, Any]:
        """Run the method, and return the fitted attributes. ``_model`` and ``importances_`` are among them."""
        raise NotImplementedError

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Build, tune and select. If this fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : pandas or polars DataFrame, or array of shape (n, d)
        y : array of shape (n,)
        sample_weight : array of shape (n,), optional
            A weight counts as that many repeats of its row. Tuning and tests do not hold for survey weights.
        offset : array of shape (n,), optional
            Added to the linear predictor. Prediction then needs one too.
        """
        checks.one_of("unseen", self.unseen, ("error", "average"))
        data, seed = self._read_training(X, y, sample_weight, offset), seed_of(self.random_state)
        family = family_of(**self._family_options()).name
        if family == "bernoulli":
            warn_of_sampling_weights(data.weights)
        with one_blas_thread():
            results = self._fit(data, seed)
        results["_facts"] = {"family": family, "n_rows": data.y.size, "offset": offset is not None, "seed": seed}
        results |= {"intercept_": results["_model"].intercept, "n_dropped_": data.n_dropped}
        results["n_features_in_"] = len(data.table.columns)
        if data.table.labels is not None and all(isinstance(label, str) for label in data.table.labels):
            results["feature_names_in_"] = np.array(data.table.names, dtype=object)
        if data.classes is not None:
            results["classes_"] = data.classes
        self.__dict__ = {name: value for name, value in vars(self).items() if not name.endswith("_")} | results
        return self

    def _read_training(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Training:
        storage.require_restored(self.get_params(deep=False) | {"random_state": None})  # a fit keeps its own seed
        return read_training(
            X, y, sample_weight, offset, categorical=self.categorical, missing=self.missing, classifier=self._classifier
        )

    def _problem_options(self, data: Training) -> dict[str, Any]:
        shared = {"weights": data.weights, "offset": data.offset, "penalty": self.penalty}
        return shared | {"constraints": self.constraints} | self._family_options()

    def _table_and_response(self, data: Training) -> tuple[Table, Response]:
        """The training data as a problem would read them."""
        family = self._family_options()
        return read_data(data.table, data.y, None, family["family"], family.get("shape"), data.weights, data.offset)

    def _folds(self, data: Training) -> Any:
        """``cv`` as a number of folds, or as fold labels for the rows in use."""
        cv = self.cv
        if hasattr(cv, "split") and not isinstance(cv, str):
            if not hasattr(cv, "test_fold"):
                return labels_of_splits(cv.split(data.y[:, None], data.y), data.y.size)
            cv = list(cv.split())  # predefined folds refer to the rows as they were given
        if isinstance(cv, list | tuple) and cv and isinstance(cv[0], tuple | list):
            cv = labels_of_splits(cv, data.rows.size, data.rows)
        return np.asarray(cv)[data.rows] if np.shape(cv) == data.rows.shape else cv

    def _tune(
        self, problem: ModelProblem, data: Training, seed: int, *, pilot: bool = False
    ) -> tuple[Slices, pd.DataFrame, Fit]:
        slices = Slices(problem, self.solver, self.solver_options)
        own_loss = slices.conic or callable(self._family_options()["family"])
        # A pilot only sizes the terms, so coarse steps will do; the user's grid is for the final lambdas.
        search: dict[str, Any] = {"step": 4.0} if pilot else {"grid": self.grid, "tie": self.tie}
        scores, fit = tune_slices(
            slices,
            self.criterion or ("cv" if own_loss else self._default_criterion),
            **search,
            cv=self._folds(data),
            random_state=seed,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            publish=False,
        )
        return slices, scores, fit

    @property
    def _fitted(self) -> Fitted:
        check_is_fitted(self)
        model: Fitted = vars(self)["_model"]
        return model

    def _values(self, X: Any) -> Array:
        allow_unseen = checks.one_of("unseen", self.unseen, ("error", "average")) == "average"
        return self._fitted.read(X, allow_unseen=allow_unseen, owner=type(self).__name__)

    def _linear_predictor(self, X: Any, offset: Any) -> Array:
        values = self._values(X)
        if offset is None and self._facts["offset"]:
            raise ValueError("This model was fitted with an offset. Pass offset= for these rows; zeros leave it out.")
        f = self._fitted.intercept + self._fitted.nonzero_components(values).sum(axis=1)
        return f if offset is None else f + checks.numbers("offset", offset, f.size)

    def components(self, X: Any) -> pd.DataFrame:
        """Each term's contribution to the linear predictor, which is their sum plus ``intercept_``."""
        model, values = self._fitted, self._values(X)
        index = X.index if isinstance(X, pd.DataFrame) else None
        nonzero = pd.DataFrame(model.nonzero_components(values), index, list(model.function.terms))
        return nonzero.reindex(columns=list(model.terms), fill_value=0.0)

    def summary(self) -> Summary:
        """The terms and how the model was fitted, as a table that prints well in a terminal and a notebook."""
        columns = self._fitted.columns
        table, notes = self._summary()
        rows = f"{self._facts['n_rows']:,} rows"
        rows += f" ({self.n_dropped_:,} dropped for missing values)" if self.n_dropped_ else ""
        event = f", event {self.classes_.tolist()[1]!r}" if self._classifier else ""
        levels = [f"{column.name} ({len(column.levels)})" for column in columns if column.levels is not None]
        more = f" and {len(levels) - 20:,} more" if len(levels) > 20 else ""
        summary = Summary(table.rename_axis("term"))
        summary.notes = (
            f"{type(self).__name__}: {self._facts['family']}{event}, {rows}",
            "lambdas: " + (", ".join(f"{name} = {value:.3g}" for name, value in self.lambdas_.items()) or "none"),
            f"categorical (levels): {', '.join(levels[:20]) or 'none'}{more}",
            *notes,
        )
        return summary

    def _kept_terms(self) -> list[str]:
        return list(self.selected_)

    def get_support(self, indices: bool = False) -> Array:
        """Which columns of X take part in a selected term, as a mask or as positions."""
        mask = np.zeros(len(self._fitted.columns), dtype=bool)
        for term in self._kept_terms():
            mask[self._fitted.terms[term]] = True
        return np.flatnonzero(mask) if indices else mask

    def transform(self, X: Any) -> Any:
        """The columns of X that take part in a selected term."""
        self._values(X)
        kept = self.get_support(indices=True)
        if isinstance(X, pd.DataFrame):
            return X.iloc[:, kept]
        return X[:, kept.tolist()] if hasattr(X, "get_columns") else np.asarray(X)[:, kept]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Names of the columns that `transform` keeps."""
        names = [column.name for column in self._fitted.columns]
        if input_features is not None:
            if len(input_features) != len(names) or (self._fitted.named and list(map(str, input_features)) != names):
                raise ValueError(f"input_features is not equal to feature_names_in_: {checks.listing(names)}.")
            names = list(input_features)
        return np.array(names, dtype=object)[self.get_support()]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to a JSON file, atomically. `lbp_cvx.load` reads it."""
        check_is_fitted(self)
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("lbp_cvx."))
        storage.save(self, ours, path)


def documented(cls: Any) -> Any:
    """Gives a public estimator one docstring, with the sections of its private base classes merged into its own."""
    sections: dict[str, list[str]] = {"Parameters": [], "Attributes": []}
    for base in cls.__mro__[1:]:
        text = cleandoc(base.__doc__ or "") if base.__module__.startswith("lbp_cvx.") else ""
        for title, body in re.findall(r"^(\w+)\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)", text, re.MULTILINE | re.DOTALL):
            sections[title].append(body)
    merged = ("\n".join([title, "-" * len(title), *bodies]) for title, bodies in sections.items())
    cls.__doc__ = "\n\n".join([cleandoc(cls.__doc__ or ""), *merged])
    return cls


def ranked(norms: dict[str, float]) -> pd.Series:
    return pd.Series(norms, name="importance", dtype=float).sort_values(ascending=False, kind="stable")
