"""What makes an estimator a classifier or a regressor: its family, and its predictions."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, log_softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score

from lbp_cvx.checks import listing, row_weights
from lbp_cvx.data.training import ClassReader, NumberReader, Training
from lbp_cvx.estimators.marginal import Marginal
from lbp_cvx.families import FAMILIES, Ordinal, SoftmaxFamily, family_of, one_column, responses_like
from lbp_cvx.inference.standardised import with_thresholds
from lbp_cvx.methods.base import options
from lbp_cvx.methods.results import Results
from lbp_cvx.saving.stored import stored_model
from lbp_cvx.types import FamilyLike, TableLike
from lbp_solvers.arrays import Array

_LEVEL = 0.05  # at which the summary names a term that a method without a level of its own left out


@options
class Classifier(ClassifierMixin, Marginal):
    """Bernoulli for two classes, multinomial for more, and multivariate Bernoulli for two to four yes/no columns.

    Parameters
    ----------
    family : "probit", "cloglog", "ordinal" or function, optional
        In place of the logit. ``"ordinal"`` is proportional odds, for numbers or an ordered categorical, in which a
        positive effect means higher classes. A loss of your own gets two classes as a ``y`` of 0 and 1.

    Attributes
    ----------
    classes_ : array
        Sorted. Of two, the second is the event. With several endpoints, a row of two for each.
    thresholds_ : Series
        For ordered classes, from the lowest to all but the highest: the log odds of that class or a lower one, where
        the linear predictor is zero.
    by_predictor_ : DataFrame
        With several endpoints, in LBP and COSSO: each term's norm, p-value and selection in each linear predictor.
    """

    family: FamilyLike | None = None

    def _reader(self) -> ClassReader:
        return ClassReader(self.family)

    def _fit(self, data: Training, seed: int) -> Any:
        results: Results = super()._fit(data, seed)
        if data.order is None:
            return results
        results = results.without_constant()
        if results.uncertainty:
            results = replace(
                results, uncertainty=with_thresholds(results.uncertainty, results.response, results.values)
            )
        thresholds = cast(Ordinal, results.response.family).thresholds(results.response, results.f)
        return replace(results, more={"thresholds_": pd.Series(thresholds, data.order[:-1], name="threshold")})

    def _order(self) -> Array:
        """The positions in ``classes_`` of ordered classes, from the lowest."""
        lower = pd.Index(self.classes_).get_indexer(self.thresholds_.index)
        return np.append(lower, np.setdiff1d(np.arange(self.classes_.size), lower))

    def _outcome_note(self) -> str:
        classes = self.classes_.tolist()
        names = stored_model(self).metadata.predictors
        if hasattr(self, "thresholds_"):
            return ", classes " + " < ".join(repr(classes[k]) for k in self._order())
        if self.classes_.ndim == 2:
            return ", events " + ", ".join(f"{name} = {pair[1]!r}" for name, pair in zip(names, classes, strict=False))
        return f", classes {listing(classes)}" if names else f", event {classes[1]!r}"

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._summary()
        if self.classes_.ndim == 1:
            return table, notes
        chosen = table.index[table.index.get_level_values(0).isin(self.selected_)]
        passed_over = []
        if hasattr(self, "by_predictor_"):
            each = self.by_predictor_
            chosen = each.index[each["selected"]]
            significant = each["p_value"] <= getattr(self, "level", _LEVEL)
            passed_over = each.index[significant & ~each["selected"]].tolist()
            table["acts_on"] = [", ".join(name for acting, name in chosen if acting == term) for term in table.index]
        for association in stored_model(self).metadata.predictors[len(self.classes_) :]:
            terms = ", ".join(term for term, name in chosen if name == association)
            note = f"the association {association} changes with: {terms or 'nothing'}"
            if others := ", ".join(term for term, name in passed_over if name == association):
                note += f"; not selected, but significant: {others}"
            notes = [*notes, note]
        return table, notes

    def decision_function(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The log odds of the event or of each endpoint; or each class's log probability less the mean of all.

        With a ``family`` for two classes, it is that family's linear predictor. Ordered classes are treated like
        others, in the order of ``classes_``; their linear predictor is the sum of `components`.
        """
        stored_model(self)
        if hasattr(self, "thresholds_"):
            logs = self.predict_log_proba(X, offset)
            return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs - logs.mean(axis=1, keepdims=True)
        f = np.asarray(self._linear_predictor(X, offset))
        if self.classes_.ndim == 1:
            return f
        return stored_model(self).family.linked(f[..., None])[:, : len(self.classes_), 0]

    def predict_proba(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The probability of each of ``classes_``, or of each endpoint's event."""
        stored_model(self)
        return expit(self.decision_function(X, offset)) if self.classes_.ndim == 2 else self.predict_joint(X, offset)

    def predict_log_proba(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The logarithm of `predict_proba`, which stays finite where that rounds to zero."""
        stored_model(self)
        if self.classes_.ndim == 2:
            return np.asarray(log_expit(self.decision_function(X, offset)))
        f = np.asarray(self._linear_predictor(X, offset))
        if hasattr(self, "thresholds_"):
            logs = cast(Ordinal, stored_model(self).family).class_logs(f, self.thresholds_.to_numpy())
            return logs[:, self._order().argsort()]
        return stored_model(self).family.log_probabilities(f) if f.ndim == 1 else np.asarray(log_softmax(f, axis=1))

    def predict_joint(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The probability of every combination of the endpoints, in binary order with the first endpoint highest.

        With one column in ``y``, that of each class.
        """
        if isinstance(family := stored_model(self).family, SoftmaxFamily):
            return family.probabilities(self._linear_predictor(X, offset))
        return np.asarray(np.exp(self.predict_log_proba(X, offset)))

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The most probable class, or each endpoint's."""
        logs = self.predict_log_proba(X, offset)
        if self.classes_.ndim == 2:
            return np.asarray(self.classes_[np.arange(logs.shape[1]), (logs > -np.log(2)).astype(int)])
        return np.asarray(self.classes_[logs.argmax(axis=1)])

    def score(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """The share of rows whose class is predicted, or all of whose endpoints are."""
        predicted = self.predict(X, offset)
        if hasattr(self, "thresholds_"):  # scikit-learn takes half points, or numbers beside text, for no classes
            y, predicted = map(pd.Index(self.classes_).get_indexer, (one_column(y, len(predicted)), predicted))
        if predicted.ndim == 1:
            return float(accuracy_score(y, predicted, sample_weight=sample_weight))
        if np.shape(y) != predicted.shape:
            raise ValueError(f"y has shape {np.shape(y)}, but {predicted.shape} is needed: a column an endpoint.")
        right = (np.asarray(y) == predicted).all(axis=1)
        return float(np.average(right, weights=row_weights("sample_weight", sample_weight, right.size)))


@options
class Regressor(RegressorMixin, Marginal):
    """Any family. The Gaussian also takes a ``y`` with several columns, and selects terms for all of them together.

    Parameters
    ----------
    family : str or function
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"negative_binomial"``, ``"gamma"``, ``"tweedie"``,
        ``"quantile"``, ``"huber"``, or for proportions ``"probit"`` or ``"cloglog"``. Or a loss of your own: one from
        `lbp_cvx.losses.smooth`, or ``loss(y, f)``, which returns a CVXPY expression with one entry a row.
    shape : float, optional
        The shape of the gamma or the negative binomial, or Huber's threshold. By default it is estimated.
    """

    family: FamilyLike = "gaussian"
    shape: float | None = None
    power: float | None = None
    quantile: float | None = None

    def _reader(self) -> NumberReader:
        return NumberReader(family_of(self.family, shape=self.shape, power=self.power, quantile=self.quantile))

    def _outcome_note(self) -> str:
        names = stored_model(self).metadata.predictors
        return f", responses {listing(names)}" if names else ""

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The mean of the response, or its quantile; with a loss of your own and no ``mean``, the linear predictor.

        With several responses it has a column for each.
        """
        f = self._linear_predictor(X, offset)
        return stored_model(self).family.mean(f)

    def score(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """R squared of the predictions; with several responses, the mean of theirs."""
        predicted = self.predict(X, offset)
        if predicted.ndim == 2:
            y = responses_like(y, stored_model(self).metadata.predictors, len(predicted))
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        known = isinstance(self.family, str) and self.family in FAMILIES  # any other is a loss, or is refused by fit
        tags.target_tags.positive_only = known and not FAMILIES[str(self.family)].signed
        tags.target_tags.multi_output = known and self.family == "gaussian"
        return tags
