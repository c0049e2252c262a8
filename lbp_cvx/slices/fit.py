"""One solved slice."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from lbp_cvx.families import steadied
from lbp_cvx.families.base import Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.plugin.chain import USABLE
from lbp_cvx.plugin.report import CAUSES
from lbp_cvx.problems.model import FREE, Model
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.slices.observations import Observations
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.base import Point
from lbp_solvers.methods.iterate import Solution


@dataclass(frozen=True)
class Fit:
    """The support, the coefficients there in the solver's units, and the linear predictor with its offset.

    ``origin`` is the model that the problem was declared from, or what was read off a problem written by hand.
    ``response`` is the slice's own, which may differ from the origin's. Only the fast solver gives a ``solution``.
    """

    origin: Model | Observations
    response: Response
    lambdas: Mapping[str, float]
    status: str
    index: Array
    coef: Array
    f: Array
    solution: Solution | None = None
    literal: bool = False
    """Whether the curvature is the loss's own even in a narrow bend, as the sensitivity needs. Scores do not."""
    _roots: dict[bool, Array] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def model(self) -> Model:
        return model_of(self.origin)

    @cached_property
    def _columns(self) -> Block:
        return (self.solution.design if self.solution else self.model.design).columns(self.index)

    @cached_property
    def block(self) -> Block:
        """The support's columns, as they enter ``f``."""
        return self._columns if isinstance(self.origin, Model) else self.origin.observed(self._columns)

    @property
    def has_curvature(self) -> bool:
        return self.solution is not None and self.response.family.has_curvature

    @property
    def is_linear(self) -> bool:
        """Whether the fit is linear in the response: least squares under a quadratic penalty and equalities."""
        family = self.response.family
        squares = isinstance(family, RowFamily) and family.canonical and family.estimates_scale
        by_length = isinstance(self.origin, Observations) and self.origin.by_length
        return squares and not by_length and self.solution is not None and self.solution.has_quadratic_penalty()

    @cached_property
    def _own_point(self) -> Point:
        return self.response.at(self.f)

    @cached_property
    def point(self) -> Point:
        """The summed loss around the fit. A declared problem's family widens a narrow bend by itself."""
        if self.literal or not isinstance(self.origin, Observations) or self.origin.bend is None:
            return self._own_point
        return steadied(self.response, self._own_point, self.f, self.origin.bend, self.index.size)

    def curvature(self, *, exact: bool = True) -> Curvature:
        """That of the summed loss and the penalty, in the directions in which the solution can move."""
        if self.solution is None or not self.has_curvature:
            raise ValueError(
                "Sensitivity and GACV need a known loss with a curvature, but this one is not smooth, or was "
                "solved on the conic route. Use criterion='cv'."
            )
        factor = partial(self._root, self.solution, exact)
        return Curvature(self.response, self.point, self.block, self.coef, exact=exact, factor=factor)

    def _root(self, solution: Solution, exact: bool) -> Array:
        if exact not in self._roots:
            unit = 1 / self.response.total
            if isinstance(self.origin, Observations):
                diagonal = None if self.point is self._own_point else self.point.diagonal
                solution, unit = self.origin.as_summed(solution, diagonal)
            self._roots[exact] = solution.inverse_root(self._columns, exact=exact) * np.sqrt(unit)
        return self._roots[exact]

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
        """Whether every term is in the support. In a problem written by hand, each column is one."""
        if isinstance(self.origin, Observations):
            return self.solution is not None and self.solution.is_complete()
        terms = set(self.origin.terms_at(self.index[self.coef != 0]).tolist()) - {FREE}
        return len(terms) == len(self.origin.columns.terms)


def model_of(origin: Model | Observations) -> Model:
    if not isinstance(origin, Model):
        raise TypeError(
            "This needs an LBPProblem, COSSOProblem or LPSProblem, not a problem written by hand. "
            "For a design of your own, use LBPProblem(design, y, terms=labels)."
        )
    return origin
