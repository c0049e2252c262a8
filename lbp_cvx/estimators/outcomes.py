"""What makes an estimator a classifier or a regressor: its family, and its predictions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score

from lbp_cvx.estimators.base import options
from lbp_cvx.estimators.fitted import fitted_of
from lbp_cvx.estimators.readers import ClassReader, NumberReader
from lbp_cvx.families import family_of, saved_family
from lbp_cvx.types import FamilyLike, TableLike
from lbp_solvers.arrays import Array


class Classifier(ClassifierMixin):
    """The Bernoulli family, for any two labels. The second of ``classes_`` is the event."""

    def _reader(self) -> ClassReader:
        return ClassReader()

    def decision_function(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The log odds of the event."""
        return np.asarray(self._linear_predictor(X, offset))

    def predict_proba(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The probability of each of ``classes_``."""
        f = self.decision_function(X, offset)
        return np.column_stack([expit(-f), expit(f)])

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The more probable class."""
        event = self.decision_function(X, offset) > 0
        return np.asarray(self.classes_[event.astype(int)])

    def score(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """The share of rows whose class is predicted."""
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


@options
class Regressor(RegressorMixin):
    """Any family.

    Parameters
    ----------
    family, shape, power
        As in `LBPProblem`.
    """

    family: FamilyLike = "gaussian"
    shape: float | None = None
    power: float | None = None

    def _reader(self) -> NumberReader:
        return NumberReader(family_of(self.family, shape=self.shape, power=self.power))

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The mean of the response; with a loss of your own, the linear predictor."""
        f = self._linear_predictor(X, offset)
        return saved_family(fitted_of(self).facts.family).mean(f)

    def score(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """R squared of the predictions."""
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))
