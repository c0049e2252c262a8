"""What an estimator keeps of a fit, and what is saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
from sklearn.utils.validation import check_is_fitted

from lbp_cvx.data.table import Column
from lbp_cvx.families import Family, MultivariateGaussian, saved_family
from lbp_cvx.inference.noise import Noise
from lbp_cvx.inference.uncertainty import Uncertainty
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class Metadata:
    """``offset`` says whether the fit had one, and ``named`` whether its table had column names.

    ``predictors`` names the linear predictors, if there are several. ``n_groups`` is 0 without groups.
    """

    family: str
    n_rows: int
    offset: bool
    seed: int
    named: bool
    predictors: Sequence[str] = ()
    n_groups: int = 0
    sampled: bool = False
    repeats: bool = False
    """Whether weights were taken as repeats of their rows."""
    cause: int = 0
    """Under competing risks, the cause whose hazard this is."""
    marginal_shift: float = 0.0
    """Of the predictor, in a mean over random effects; see `marginal_shift`."""


@dataclass(frozen=True)
class StoredModel:
    """``terms`` gives the variables of every term that is reported, whether it is zero or not."""

    function: Function
    terms: dict[str, list[int]]
    metadata: Metadata
    uncertainty: Uncertainty | None = None
    own_family: Family | None = None
    """The family, if its means are the user's code and so cannot be found again by name."""
    counts: dict[str, Array] | None = None
    """The rows and events in each term's cells. A model from formats 1 to 3 has neither these nor ``noises``."""
    noises: tuple[Noise, ...] = ()
    """Of each numeric response."""

    @property
    def family(self) -> Family:
        """The family that turns predictors into means and ratios. It has none of the fitted family's options."""
        return self.own_family or saved_family(self.metadata.family)

    @property
    def responses(self) -> tuple[str, ...]:
        """The names of several numeric responses, each in units of its own; empty for any other outcome."""
        return tuple(self.metadata.predictors) if self.metadata.family == MultivariateGaussian.name else ()

    @property
    def columns(self) -> tuple[Column, ...]:
        return tuple(axis.column for axis in self.function.dictionary.axes)


def stored_model(estimator: Any) -> StoredModel:
    if isinstance(estimator, cp.Problem):  # scikit-learn's message would print its whole objective
        raise TypeError(
            "This needs a fitted estimator, not a problem. A solved LBPProblem or COSSOProblem can be drawn by "
            "plot.effects, effect, interaction and importances."
        )
    check_is_fitted(estimator)
    model: StoredModel | None = vars(estimator)["_model"]
    if model is None:
        raise ValueError(
            "This model has a hazard for each competing cause, and this needs one of them. Use model.causes_[1], "
            "or another cause's. For risks, use predict_incidence or lbp_cvx.plot.incidence."
        )
    return model


def fitted_attributes(estimator: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(estimator).items() if name.endswith("_") and name[0] != "_"}


def install(estimator: Any, model: StoredModel | None, attributes: dict[str, Any]) -> None:
    """Replace all of an estimator's results in one step. One of competing risks has no ``model`` of its own."""
    kept = {name: value for name, value in vars(estimator).items() if not name.endswith("_")}
    estimator.__dict__ = kept | attributes | {"_model": model}


@dataclass(frozen=True)
class NotSaved:
    """Stands in a loaded model for a parameter that was not plain data, such as a penalty function."""

    name: str


def require_restored(parameters: Mapping[str, Any]) -> None:
    """Refuse to fit with a parameter that was left out of a saved model."""
    for parameter, value in parameters.items():
        if isinstance(value, NotSaved):
            raise ValueError(
                f"{parameter} held {value.name}, which is code or an object that a saved model does not hold. "
                "Set it again with set_params."
            )
        if isinstance(value, dict | list | tuple):
            for item in [*value, *value.values()] if isinstance(value, dict) else value:
                require_restored({parameter: item})
