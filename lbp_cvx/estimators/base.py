"""What the estimators share: fitting all at once, prediction, and feature selection."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, TransformerMixin

from lbp_cvx import checks
from lbp_cvx.data.alignment import aligned
from lbp_cvx.data.sampling import as_sampled, stated_reading
from lbp_cvx.data.table import by_name, expanded, read_like
from lbp_cvx.data.training import OutcomeReader, Training, read_training, warn_if_misaligned
from lbp_cvx.estimators import intervals
from lbp_cvx.estimators.records import metadata_of, with_records
from lbp_cvx.estimators.summary import Summary
from lbp_cvx.frames import row_labels
from lbp_cvx.inference.diagnostics import measures_of_fit, warn_unless_estimable
from lbp_cvx.methods.base import Method, fit_estimating_shape, options
from lbp_cvx.methods.responses import results_in_units
from lbp_cvx.methods.results import Results
from lbp_cvx.problems.docstrings import complete_docstring
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.saving import document
from lbp_cvx.saving.stored import StoredModel, install, require_restored, stored_model
from lbp_cvx.seeds import seed_of
from lbp_cvx.types import Categorical, TableLike, Values
from lbp_solvers.arrays import Array, one_blas_thread

_MOST_LISTED = 20  # categorical columns in a summary

E = TypeVar("E", bound="Estimator")


@options
class Estimator(TransformerMixin, BaseEstimator, Method):
    """Parameters and results of every estimator.

    Parameters
    ----------
    missing : "error", "drop" or "model"
        What ``fit`` does with a missing value in X: refuse it, leave its row out, or give it an effect of its own.
        Under ``"model"``, a column that is missing only in prediction takes its median or commonest level.
    sampling_weights : "auto" or bool
        Whether ``sample_weight`` holds survey, class or precision weights, rather than repeats. ``"auto"`` takes it so
        unless the weights are plainly repeats, numbers of trials or exposures. The summary names the reading.
    unseen : "error" or "average"
        What prediction does with a level that ``fit`` did not see.

    Attributes
    ----------
    selected_ : list of str
        The selected terms, most important first.
    importances_ : Series
        The norm of each term's centred component on the training rows, largest first.
    feature_importances_ : array of shape (d,)
        Each column's share of ``importances_``, in the order of X. A term is shared evenly among its columns.
    lambdas_ : dict
        The penalty's weights, by name.
    scores_ : DataFrame
        The trials of the tuning.
    intercept_ : float
        The constant of the linear predictor; an array if there are several predictors.
    edf_ : Series
        Each term's effective degrees of freedom.
    deviance_explained_, dispersion_ : float
        The share of the constant model's deviance that is gone, and Pearson's estimate of each response's dispersion.
    shape_ : float
        For the gamma and negative binomial families, and Huber's threshold: the one given, or its estimate.
    n_dropped_ : int
        Rows left out for missing values.
    """

    categorical: Categorical | None = None
    missing: Literal["error", "drop", "model"] = "error"
    sampling_weights: Literal["auto"] | bool = "auto"
    unseen: Literal["error", "average"] = "error"

    def _reader(self) -> OutcomeReader:
        raise NotImplementedError

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        raise NotImplementedError

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Build, tune and select. If this fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : pandas or polars DataFrame, or array of shape (n, d)
        y : array of shape (n,), or (n, k) for several responses or endpoints
        sample_weight : array of shape (n,), optional
            Repeats of a row, or survey weights: see ``sampling_weights``. Poisson rates take their exposures here, and
            binomial proportions their numbers of trials.
        offset : array of shape (n,), optional
            Added to the linear predictor. Prediction then needs one too.
        groups : array of shape (n,), optional
            Labels of rows that belong together, such as a person's two eyes. Folds, tests and intervals allow for it.
        """
        checks.one_of("unseen", self.unseen, ("error", "average"))
        data = self._read_training(X, y, sample_weight, offset, groups)
        seed = seed_of(self.random_state)
        with one_blas_thread():
            results = results_in_units(fit_estimating_shape(self._fit, data, seed))
            measures = measures_of_fit(results.response, results.f, results.df)
            uncertainty = results.uncertainty
            if results.aliasing and uncertainty:
                warn_unless_estimable(results.aliasing, results.response)
                uncertainty = replace(uncertainty, aliased=results.aliasing.function(results.response.weights))
        metadata = metadata_of(data, seed, has_offset=offset is not None)
        family = results.response.family.for_predictions(chances=data.classes is not None)
        model = StoredModel(results.function, results.terms, metadata, uncertainty, family)
        model = with_records(model, data, results, sample_weight)
        install(self, model, results.attributes() | measures | _shared_attributes(data, results))
        return self

    def problem(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> ModelProblem:
        """The CVXPY problem behind this fit, solved at the fitted values of its Parameters. In LPS it is step 1's.

        A model does not keep its data, so this takes the arguments of ``fit``. Changing the problem, or solving it
        again, leaves the model as it is.
        """
        declare = self._again(self._read_training(X, y, sample_weight, offset, groups)).problem
        if declare is None:
            raise ValueError("No risk factor passed the screen, so step 1 had no problem to solve. Raise screen.")
        with one_blas_thread():
            return declare()

    def _again(self, data: Training) -> Results:
        """The fit, made again at its lambdas from its training data."""
        model = stored_model(self)
        data = replace(data, lambdas=self.lambdas_)
        with one_blas_thread():
            results = fit_estimating_shape(self._fit_without_tests, data, model.metadata.seed)
        if not self._is_same_fit(results):
            raise ValueError(
                "This needs the data, weights, offset and parameters of the fit; these give another fit. If an earlier "
                "release saved the model, fit it again."
            )
        return results

    def _is_same_fit(self, results: Results) -> bool:
        old = self.importances_
        new = results.importances_.reindex(old.index)
        return results.terms == stored_model(self).terms and np.allclose(new, old, rtol=0, atol=1e-3 * old.max())

    def _takes_sparse(self) -> bool:
        return getattr(self, "terms", None) is not None

    def _table(self, X: Any) -> Any:
        return expanded(X) if self._takes_sparse() else X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        labelled = getattr(self, "terms", None) is not None
        tags.input_tags.sparse = self._takes_sparse()
        tags.input_tags.allow_nan = self.missing == "model" and not labelled  # "drop" cannot predict such a row
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _read_training(self, X: Any, y: Any, sample_weight: Any, offset: Any, groups: Any = None) -> Training:
        require_restored(self.get_params(deep=False) | {"random_state": None})  # a fit keeps its own seed
        sampled = stated_reading(self.sampling_weights, sample_weight)
        data = read_training(
            self._table(X),
            y,
            sample_weight,
            offset,
            groups,
            categorical=self.categorical,
            missing=self.missing,
            reader=self._reader(),
            random=self._random_keys(),
            has_genotypes=getattr(self, "coding", None) == "genotype",
        )
        warn_if_misaligned(X, groups=groups)
        response = as_sampled(data.response, data.table, sampled, groups, data.rows)
        finds_shape = hasattr(response.family, "shape") and getattr(self, "shape", 1.0) is None
        return replace(data, response=response, finds_shape=finds_shape)

    def _aligned(self, X: Any) -> Any:
        model = stored_model(self)
        used = {model.columns[j].name for variables in model.function.dictionary.variables.values() for j in variables}
        X = aligned(self._table(X), {column.name: column.snp for column in model.columns}, used)
        return by_name(X, [column.name for column in model.columns]) if model.metadata.named else X

    def _values(self, X: Any) -> Array:
        model = stored_model(self)
        allow_unseen = checks.one_of("unseen", self.unseen, ("error", "average")) == "average"
        X = self._aligned(X)
        return read_like(X, model.columns, named=False, allow_unseen=allow_unseen, owner=type(self).__name__)

    def _linear_predictor(self, X: Any, offset: Any) -> Array:
        """With several predictors, a column for each."""
        values = self._values(X)
        f = self._offset(offset, len(values)) + stored_model(self).function.predictor(values)
        return f[:, 0] if f.shape[1] == 1 else f

    def _offset(self, offset: Any, n_rows: int) -> Array:
        if offset is None and stored_model(self).metadata.offset:
            raise ValueError("This model was fitted with an offset. Pass offset= for these rows; zeros leave it out.")
        if offset is not None and stored_model(self).metadata.predictors:
            raise ValueError("This model has several linear predictors, so it takes no offset. Leave it out.")
        return np.zeros((1, 1)) if offset is None else checks.numbers("offset", offset, n_rows)[:, None]

    def components(self, X: TableLike) -> pd.DataFrame:
        """Each term's contribution to the linear predictor, which is their sum plus ``intercept_``."""
        model = stored_model(self)
        values = self._values(X)
        parts = np.hstack([np.zeros((len(values), 0)), *(model.function.component(t, values) for t in model.terms)])
        names = intervals.predictor_index(model.metadata.predictors, pd.Index(list(model.terms)))
        return pd.DataFrame(parts, X.index if isinstance(X, pd.DataFrame) else None, names)

    def contrast(
        self, a: Values, b: Values, level: float = 0.95, *, reference: object = None, debiased: bool = True
    ) -> pd.DataFrame:
        """The linear predictor at ``a`` less that at ``b``, with an interval.

        Parameters
        ----------
        a, b : dict or DataFrame
            Values of some columns, such as ``{"age": 60}``. The others are averaged over the training rows.
            One side may have several rows and the other one.
        level : float
        reference : class, optional
            With three or more classes, the one that the others' odds are against; by default their geometric mean.
        debiased : bool
            Give the estimate of the model that gives the interval, and its ``p_value``. That model hardly shrinks
            a line, and keeps the weak confounders that the fit dropped. False gives the fit's own, shrunken estimate.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``. Under a logit or log link also their exponentials, such as
            ``odds_ratio``, ``odds_ratio_lower`` and ``odds_ratio_upper``.
        """
        return intervals.contrast(stored_model(self), a, b, level, self.unseen == "average", reference, debiased)

    def predict_interval(
        self,
        X: TableLike,
        level: float = 0.95,
        *,
        kind: Literal["mean", "response"] = "mean",
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        debiased: bool = False,
    ) -> pd.DataFrame:
        """Each row's ``mean``, with ``lower`` and ``upper`` bounds for it, or with ``kind="response"`` for a new ``y``.

        A new proportion or rate needs its trials or exposure as ``sample_weight``. ``debiased`` is for the mean, as in
        `contrast`; its ``p_value`` is against a linear predictor of zero.
        """
        values = self._values(X)
        shift = self._offset(offset, len(values))
        columns = intervals.bounds_of(kind, stored_model(self), values, shift, level, sample_weight, debiased)
        return intervals.by_predictor(stored_model(self), columns, row_labels(X, len(values)))

    def summary(self) -> Summary:
        """The terms and how the model was fitted, as a table that prints well in a terminal and a notebook."""
        columns = stored_model(self).columns
        metadata = stored_model(self).metadata
        table, notes = self._summary()
        if stored_model(self).counts is None and self.adjust is not None:
            notes.append("A model saved in formats 1 to 3 has no joint tests of adjusted terms. Fit it again.")
        rows = f"{metadata.n_rows:,} rows"
        if self.n_dropped_:
            rows += f" ({self.n_dropped_:,} dropped for missing values)"
        if metadata.n_groups:
            rows += f" in {metadata.n_groups:,} groups"
        if metadata.sampled:
            rows += ", with sampling weights"
        if metadata.repeats:
            rows += ", with weights as repeats"
        levels = [f"{column.name} ({len(column.levels)})" for column in columns if column.levels is not None]
        more = f" and {len(levels) - _MOST_LISTED:,} more" if len(levels) > _MOST_LISTED else ""
        summary = Summary(table.rename_axis(["term", *table.index.names[1:]]))
        summary.notes = (
            f"{type(self).__name__}: {metadata.family}{self._outcome_note()}, {rows}",
            *self._measures(),
            "lambdas: " + (", ".join(f"{name} = {value:.3g}" for name, value in self.lambdas_.items()) or "none"),
            f"categorical (levels): {', '.join(levels[:_MOST_LISTED]) or 'none'}{more}",
            *notes,
        )
        summary.least_p = self._least_p()
        return summary

    def _outcome_note(self) -> str:
        return ""

    def _least_p(self) -> float:
        return Summary.least_p

    def _measures(self) -> list[str]:
        """A line on the fit, where it has measures; a model saved in format 1 has none."""
        if np.isnan(explained := getattr(self, "deviance_explained_", np.nan)):
            return []
        shape = f", shape {self.shape_:.3g}" if hasattr(self, "shape_") else ""
        dispersion = ", ".join(f"{value:.3g}" for value in np.ravel(self.dispersion_))
        return [f"deviance explained {explained:.1%}, dispersion {dispersion}{shape}"]

    def _kept_terms(self) -> list[str]:
        return list(self.selected_)

    @property
    def feature_importances_(self) -> Array:
        model = stored_model(self)
        sizes = np.zeros(len(model.columns))
        for term, size in self.importances_.items():
            sizes[model.terms[term]] += size / len(model.terms[term])
        return sizes / (sizes.sum() or 1.0)

    def get_support(self, indices: bool = False) -> Array:
        """Which columns of X take part in a selected term, as a mask or as positions."""
        mask = np.zeros(len(stored_model(self).columns), dtype=bool)
        for term in self._kept_terms():
            mask[stored_model(self).terms[term]] = True
        return np.flatnonzero(mask) if indices else mask

    def transform(self, X: TableLike) -> Any:
        """The columns of X that take part in a selected term."""
        self._values(X)
        kept = self.get_support(indices=True)
        if issparse(X):
            return cast(Any, X).tocsr()[:, kept]
        X = self._aligned(X)
        if isinstance(X, pd.DataFrame):
            return X.iloc[:, kept]
        return cast(Any, X)[:, kept.tolist()] if hasattr(X, "get_columns") else np.asarray(X)[:, kept]

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Array:
        """Names of the columns that `transform` keeps."""
        names = [column.name for column in stored_model(self).columns]
        if input_features is not None:
            renamed = stored_model(self).metadata.named and list(map(str, input_features)) != names
            if len(input_features) != len(names) or renamed:
                raise ValueError(f"input_features is not equal to feature_names_in_: {checks.listing(names)}.")
            names = list(input_features)
        return np.array(names, dtype=object)[self.get_support()]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to a JSON file, atomically. `lbp_cvx.load` reads it."""
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("lbp_cvx."))
        document.save(self, ours, path)


def _shared_attributes(data: Training, results: Results) -> dict[str, Any]:
    """The fitted attributes that every method has alike."""
    table = data.table
    intercept = results.function.intercept
    attributes = {
        "intercept_": float(intercept[0]) if intercept.size == 1 else intercept,
        "n_dropped_": data.n_dropped,
        "n_features_in_": len(table.columns),
    }
    if table.labels is not None and all(isinstance(label, str) for label in table.labels):
        attributes["feature_names_in_"] = np.array(table.names, dtype=object)
    if data.classes is not None:
        attributes["classes_"] = data.classes
    return attributes


def documented(problem: type) -> Callable[[type[E]], type[E]]:
    """Completes a public estimator's docstring from those of its private base classes and of its problem."""

    def complete(cls: type[E]) -> type[E]:
        complete_docstring(cls, [base for base in cls.__mro__[1:] if base.__module__.startswith("lbp_cvx.")], [problem])
        return cls

    return complete
