"""What makes an estimator a classifier or a regressor: its family, and its predictions."""

from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, log_softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score

from lbp_cvx.checks import listing, row_weights
from lbp_cvx.data.outcomes import ClassReader, NumberReader
from lbp_cvx.families import FAMILIES, SoftmaxFamily, family_of, saved_family
from lbp_cvx.methods.base import options
from lbp_cvx.saving.stored import stored_model
from lbp_cvx.types import FamilyLike, TableLike
from lbp_solvers.arrays import Array

_LEVEL = 0.05  # at which the summary names a term that a method without a level of its own left out


class Classifier(ClassifierMixin):
    """Bernoulli for two classes, multinomial for more, and multivariate Bernoulli for two to four yes/no columns.

    Attributes
    ----------
    classes_ : array
        Sorted. Of two, the second is the event. With several endpoints, a row of two for each.
    by_predictor_ : DataFrame
        With several endpoints, in LBP and COSSO: each term's norm, p-value and selection in each linear predictor.
    """

    def _reader(self) -> ClassReader:
        return ClassReader()

    def _outcome_note(self) -> str:
        classes, names = self.classes_.tolist(), stored_model(self).metadata.predictors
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
            chosen, significant = each.index[each["selected"]], each["p_value"] <= getattr(self, "level", _LEVEL)
            passed_over = each.index[significant & ~each["selected"]].tolist()
            table["acts_on"] = [", ".join(name for own, name in chosen if own == term) for term in table.index]
        for joint in stored_model(self).metadata.predictors[len(self.classes_) :]:
            terms, others = (", ".join(term for term, name in own if name == joint) for own in (chosen, passed_over))
            also = f"; not selected, but significant: {others}" * bool(others)
            notes = [*notes, f"the association {joint} changes with: {terms or 'nothing'}{also}"]
        return table, notes

    def decision_function(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The log odds of the event or of each endpoint; or each class's log probability less the mean of all."""
        f = np.asarray(self._linear_predictor(X, offset))
        if self.classes_.ndim == 1:
            return f
        return saved_family(stored_model(self).metadata.family).linked(f[..., None])[:, : len(self.classes_), 0]

    def predict_proba(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The probability of each of ``classes_``, or of each endpoint's event."""
        stored_model(self)
        return expit(self.decision_function(X, offset)) if self.classes_.ndim == 2 else self.predict_joint(X, offset)

    def predict_log_proba(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The logarithm of `predict_proba`, which stays finite where that rounds to zero."""
        f = self.decision_function(X, offset)
        if self.classes_.ndim == 2:
            return np.asarray(log_expit(f))
        return np.asarray(log_expit(np.column_stack([-f, f])) if f.ndim == 1 else log_softmax(f, axis=1))

    def predict_joint(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The probability of every combination of the endpoints, in binary order with the first endpoint highest.

        With one column in ``y``, that of each class.
        """
        f = self._linear_predictor(X, offset)
        if f.ndim == 1:
            return np.column_stack([expit(-f), expit(f)])
        return cast(SoftmaxFamily, saved_family(stored_model(self).metadata.family)).probabilities(f)

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The most probable class, or each endpoint's."""
        f = self.decision_function(X, offset)
        if self.classes_.ndim == 2:
            return np.asarray(self.classes_[np.arange(f.shape[1]), (f > 0).astype(int)])
        return np.asarray(self.classes_[(f > 0).astype(int) if f.ndim == 1 else f.argmax(axis=1)])

    def score(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """The share of rows whose class is predicted, or all of whose endpoints are."""
        predicted = self.predict(X, offset)
        if predicted.ndim == 1:
            return float(accuracy_score(y, predicted, sample_weight=sample_weight))
        if np.shape(y) != predicted.shape:
            raise ValueError(f"y has shape {np.shape(y)}, but {predicted.shape} is needed: a column an endpoint.")
        right = (np.asarray(y) == predicted).all(axis=1)
        return float(np.average(right, weights=row_weights("sample_weight", sample_weight, right.size)))


@options
class Regressor(RegressorMixin):
    """Any family.

    Parameters
    ----------
    family : str or function
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"negative_binomial"``, ``"gamma"``, ``"tweedie"``,
        ``"quantile"`` or ``"huber"``. LBP and COSSO also take ``loss(y, f)``, which returns a CVXPY expression with
        one entry a row.
    shape : float, optional
        The shape of the gamma or the negative binomial, or Huber's threshold. By default it is estimated.
    """

    family: FamilyLike = "gaussian"
    shape: float | None = None
    power: float | None = None
    quantile: float | None = None

    def _reader(self) -> NumberReader:
        return NumberReader(family_of(self.family, shape=self.shape, power=self.power, quantile=self.quantile))

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The mean of the response, or its quantile; with a loss of your own, the linear predictor."""
        f = self._linear_predictor(X, offset)
        return saved_family(stored_model(self).metadata.family).mean(f)

    def score(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """R squared of the predictions."""
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        known = isinstance(self.family, str) and self.family in FAMILIES  # any other is a loss, or is refused by fit
        tags.target_tags.positive_only = known and not FAMILIES[str(self.family)].signed
        return tags
