"""`load`: open a saved model."""

from os import PathLike
from typing import Any

from lbp_cvx.estimators.cosso import COSSOClassifier, COSSORegressor, COSSOSurvival
from lbp_cvx.estimators.lbp import LBPClassifier, LBPRegressor, LBPSurvival
from lbp_cvx.estimators.lps import LPSClassifier, LPSRegressor, LPSSurvival
from lbp_cvx.saving import document

_CLASSES = (
    LBPClassifier,
    LBPRegressor,
    COSSOClassifier,
    COSSORegressor,
    LPSClassifier,
    LPSRegressor,
    LBPSurvival,
    COSSOSurvival,
    LPSSurvival,
)


def load(path: str | PathLike[str]) -> Any:
    """The fitted estimator that ``model.save(path)`` wrote. Loading runs no code from the file."""
    return document.read(path, {cls.__name__: cls for cls in _CLASSES})
