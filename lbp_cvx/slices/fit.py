"""One solved slice."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from lbp_cvx.dictionaries.function import Function
from lbp_cvx.families.base import Response
from lbp_cvx.plugin.report import CAUSES
from lbp_cvx.plugin.routes import USABLE
from lbp_cvx.problems.model import FREE, Model
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import Block
from lbp_solvers.methods.solution import Solution


class Scored(Protocol):
    """What scores read of a solved slice, whether its problem is one of ours or was written by hand."""

    @property
    def response(self) -> Response: ...
    @property
    def lambdas(self) -> Mapping[str, float]: ...
    @property
    def status(self) -> str: ...
    @property
    def usable(self) -> bool: ...
    @property
    def solution(self) -> Solution | None: ...
    @property
    def f(self) -> Array: ...
    @property
    def block(self) -> Block: ...
    @property
    def has_sensitivity(self) -> bool: ...
    def root(self, *, exact: bool = True) -> Array: ...
    def is_complete(self) -> bool: ...


@dataclass(frozen=True)
class Fit:
    """The support, the coefficients there in the solver's units, and the linear predictor with its offset.

    ``response`` is the slice's own, which may differ from the model's. Only the fast solver gives a ``solution``.
    """

    model: Model
    response: Response
    lambdas: Mapping[str, float]
    status: str
    index: Array
    coef: Array
    f: Array
    solution: Solution | None = None

    @cached_property
    def block(self) -> Block:
        return (self.solution.design if self.solution else self.model.design).columns(self.index)

    @property
    def has_sensitivity(self) -> bool:
        return self.solution is not None and self.response.family.has_curvature

    def root(self, *, exact: bool = True) -> Array:
        """``R`` with ``R R'`` the inverse Hessian of the summed objective on the support.

        Unless ``exact``, a long table's is taken from a sample of its rows.
        """
        if self.solution is None or not self.has_sensitivity:
            raise ValueError(
                "Sensitivity and GACV need a known loss, but this one is your own or was solved on the conic route. "
                "Use criterion='cv'."
            )
        return np.asarray(self.solution.inverse_root(self.block, exact=exact) / np.sqrt(self.response.total))

    @property
    def usable(self) -> bool:
        return self.status in USABLE

    def require_usable(self) -> "Fit":
        if self.status in CAUSES:
            raise ValueError(CAUSES[self.status])
        return self

    def function(self) -> Function:
        return self.model.function(self.index, self.coef)

    def is_complete(self) -> bool:
        """Whether every term is in the support."""
        return len(set(self.model.terms_at(self.index[self.coef != 0]).tolist()) - {FREE}) == len(
            self.model.columns.terms
        )
