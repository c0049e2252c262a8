"""What makes an estimator a classifier or a regressor: its family, and its predictions."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import expit
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score

from lbp_cvx.estimators.base import options
from lbp_cvx.problems.families import FAMILIES, family_of
from lbp_solvers.arrays import Array


class Classifier(ClassifierMixin):
    """The Bernoulli family, for any two labels. The second of ``classes_`` is the event."""

    _classifier: ClassVar[bool] = True

    def _family_options(self) -> dict[str, Any]:
        return {"family": "bernoulli"}

    def decision_function(self, X: Any, offset: Any = None) -> Array:
        """The log odds of the event."""
        return np.asarray(self._linear_predictor(X, offset))

    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        """The probability of each of ``classes_``."""
        f = self.decision_function(X, offset)
        return np.column_stack([expit(-f), expit(f)])

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The more probable class."""
        event = self.decision_function(X, offset) > 0
        return np.asarray(self.classes_[event.astype(int)])

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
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
    family, shape
        As in `LBPProblem`.
    """

    family: Any = "gaussian"
    shape: float | None = None

    _classifier: ClassVar[bool] = False

    def _family_options(self) -> dict[str, Any]:
        return {"family": self.family, "shape": self.shape}

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The mean of the response; with a loss of your own, the linear predictor."""
        f = self._linear_predictor(X, offset)
        return np.asarray(family_of(self._facts["family"]).mean(f) if self._facts["family"] in FAMILIES else f)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R squared of the predictions."""
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))
