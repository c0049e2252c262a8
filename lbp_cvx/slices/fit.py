"""One solved slice, and the size of each of its terms on the sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.plugin.chain import USABLE
from lbp_cvx.plugin.report import CAUSES
from lbp_cvx.problems.model import FREE, Model
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.slices.origin import KnownOrigin
from lbp_cvx.terms.function import Function
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.base import Point
from lbp_solvers.methods.iterate import Solution


@dataclass(frozen=True)
class Fit:
    """The support, the coefficients there in the solver's units, and the linear predictor with its offset.

    ``response`` is the slice's own, which may differ from the origin's. Only the fast solver gives a ``solution``.
    """

    origin: KnownOrigin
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
        return self.origin.model

    @cached_property
    def _columns(self) -> Block:
        return (self.solution.design if self.solution else self.model.design).columns(self.index)

    @cached_property
    def block(self) -> Block:
        """The support's columns, as they enter ``f``."""
        return self.origin.observed(self._columns)

    @property
    def has_curvature(self) -> bool:
        return self.solution is not None and self.response.family.has_curvature

    @property
    def is_linear(self) -> bool:
        """Whether the fit is linear in the response: least squares under a quadratic penalty and equalities."""
        family = self.response.family
        squares = isinstance(family, RowFamily) and family.canonical and family.estimates_scale
        if not squares or self.origin.by_length or self.solution is None:
            return False
        return self.solution.has_quadratic_penalty()

    @cached_property
    def _literal_point(self) -> Point:
        return self.response.at(self.f)

    @cached_property
    def point(self) -> Point:
        """The summed loss around the fit: its value, gradient and curvature."""
        if self.literal:
            return self._literal_point
        return self.origin.widened(self.response, self._literal_point, self.f, self.index.size)

    def curvature(self, *, exact: bool = True) -> Curvature:
        """The Hessian of the summed loss and the penalty, in the directions in which the solution can move."""
        if self.solution is None or not self.has_curvature:
            raise ValueError(
                "Sensitivity and GACV need a known loss with a curvature, but this one is not smooth, or was "
                "solved on the conic route. Use criterion='cv'."
            )
        factor = partial(self._root, self.solution, exact)
        return Curvature(self.response, self.point, self.block, self.coef, exact=exact, factor=factor)

    def _root(self, solution: Solution, exact: bool) -> Array:
        if exact not in self._roots:
            diagonal = None if self.point is self._literal_point else self.point.diagonal
            solution, unit = self.origin.as_summed(solution, self.origin.unit_at(self.lambdas), diagonal)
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
        return self.origin.is_complete(self.index, self.coef, self.solution)


def centred_norm(component: Array, weights: Array, norm: str) -> tuple[Array, float]:
    """The mean of a component, which has a column for each predictor, and its L1 or L2 norm about that mean.

    The kernels integrate to zero on [0, 1], but not over a skewed covariate; an uncentred norm would count
    what belongs to the intercept.
    """
    shares = weights / weights.sum()
    mean = shares @ component
    spread = np.abs(component - mean)[:, 0] if mean.size == 1 else np.linalg.norm(component - mean, axis=1)
    return mean, float(spread @ shares if norm == "l1" else np.sqrt(spread**2 @ shares))


def term_norms(fit: Fit, norm: str) -> Array:
    """The norm of every penalised term."""
    terms = fit.model.terms_at(fit.index)
    norms = np.zeros(len(fit.model.columns.terms))
    weights = fit.response.weights
    for term in np.unique(terms[terms != FREE]):
        component = fit.block.times(np.where(terms == term, fit.coef, 0.0))
        component = fit.response.family.identified(component.reshape(weights.size, -1))
        _, norms[term] = centred_norm(component, weights, norm)
    return norms
