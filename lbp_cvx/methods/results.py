"""What a method found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from lbp_cvx.families.base import Response
from lbp_cvx.inference.uncertainty import Uncertainty
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.slices.fit import centred_norm
from lbp_cvx.terms.aliasing import Aliasing
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Results:
    """What a method found. Each field whose name ends in an underscore becomes an attribute, unless it is None.

    ``f`` is the linear predictor on the training rows, with the offset; ``response`` has the family that was fitted.
    ``values`` are those rows as the function reads them, and ``more`` holds attributes that depend on the outcome.
    """

    function: Function
    response: Response
    values: Array
    f: Array
    uncertainty: Uncertainty | None = None
    aliasing: Aliasing | None = None
    estimated_on: Response | None = None
    """The response with weight only on the rows that gave the estimates, where those may not be all."""
    edf_: pd.Series
    terms: dict[str, list[int]]
    importances_: pd.Series
    selected_: list[str]
    lambdas_: dict[str, float]
    scores_: pd.DataFrame
    problem: Callable[[], ModelProblem] | None = None
    """Declares the problem behind the fit, at its Parameters."""
    more: Mapping[str, Any] = field(default_factory=dict)

    @property
    def df(self) -> float:
        """The degrees of freedom of the terms and any intercepts. A term whose are not known counts as one."""
        n_intercepts = self.response.n_predictors if self.response.family.has_intercept else 0
        return float(self.edf_.fillna(1.0).sum()) + n_intercepts

    def without_constant(self) -> Self:
        """The results without the intercept that centring the terms made, for a loss such as Cox's that has none."""
        uncertainty = self.uncertainty
        function = replace(self.function, intercept=np.zeros(1))
        if uncertainty is not None:
            joint = uncertainty.joint
            uncertainty = replace(uncertainty, joint=replace(joint, intercept=0 * joint.intercept))
        return replace(self, function=function, f=self.f - self.function.intercept[0], uncertainty=uncertainty)

    def attributes(self) -> dict[str, Any]:
        """The estimator's fitted attributes, by name."""
        names = [entry.name for entry in fields(self) if entry.name.endswith("_")]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None} | dict(self.more)


R = TypeVar("R", bound=Results)


def measure(
    function: Function, terms: list[str], values: Array, weights: Array, norm: str
) -> tuple[Function, pd.Series]:
    """The function centred on the training rows, and the norms of these terms, largest first."""
    means = {}
    norms = {}
    for term in function.centres:
        means[term], norms[term] = centred_norm(function.component(term, values), weights, norm)
    sizes = pd.Series([norms.get(term, 0.0) for term in terms], terms, name="importance", dtype=float)
    return function.shifted(means), sizes.sort_values(ascending=False, kind="stable")
