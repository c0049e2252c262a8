"""Where a problem came from: all that slices, scores and tuning ask of it, and the answers of a declared problem.

`handwritten.py` has the answers of a problem that was written by hand. `Slices` chooses between the two, once.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple, Self, cast

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.plugin import chain
from lbp_cvx.plugin.concave.tangent import at_zero, tangents_in
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.values import assuming, now
from lbp_cvx.problems.model import FREE, Model, ModelProblem
from lbp_cvx.problems.parts import Named, PenaltyFunction
from lbp_cvx.problems.spellings import declares
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.base import Point
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.methods.ties import earliest_optimum

_COLUMNS_AT_ONCE = 500


class NullFit(NamedTuple):
    """The loss's gradient and the diagonal of its Hessian in the coefficients, where only unpenalised ones are fitted.

    The flags say what may be concluded from them.
    """

    gradient: Array
    curvature: Array
    exact_gradient: bool = True
    """Whether the gradient gives the lambda at which a first column enters under an l1 or a group norm."""
    exact_curvature: bool = True
    """Whether the curvature gives a ridge's degrees of freedom."""
    all_columns: bool = True
    """False for an implicit design, of which only the columns of order 1 are covered."""


class Origin:
    """Any problem. Only its lambdas are known, and of those the ``tunable`` ones are searched."""

    step = Model.step
    """The ratio between neighbouring lambdas of a default range."""
    on_loss: tuple[str, ...] = ()
    """The lambdas that weight the scored loss, or parts of it."""
    on_parts: tuple[cp.Parameter, ...] = ()
    """The Parameters, tuned or not, that weight some of the scored rows against the others."""

    def __init__(self, problem: Any, lambdas: Named, tunable: Sequence[str], model: Model | None = None) -> None:
        self.problem = problem
        self.lambdas = lambdas
        self.tunable = tuple(tunable)
        self.declared_from = model

    @property
    def written_by_hand(self) -> bool:
        return self.declared_from is None

    @property
    def model(self) -> Model:
        """What the problem was declared from."""
        if self.declared_from is None:
            raise TypeError(
                "This needs an LBPProblem, COSSOProblem or LPSProblem, not a problem written by hand. "
                "For a design of your own, use LBPProblem(design, y, terms=labels)."
            )
        return self.declared_from

    def with_model(self, model: Model) -> Self:
        """For a fit that was solved on a subset or a rotation of this model's columns, and is mapped back to them.

        The model is not declared, so the result serves to read that fit and not to solve.
        """
        other = copy(self)
        other.declared_from = model
        return other

    def require_tunable(self, criterion: Any) -> None:
        """Raise unless `tune` can choose this problem's lambdas by this criterion."""
        if not self.tunable:
            raise ValueError(
                "The problem has no lambda to tune. Weight its penalty or its loss, or bound one of them, by a "
                "cp.Parameter(nonneg=True)."
            )
        if criterion == "ckl":
            raise ValueError("criterion='ckl' is not for a problem written by hand. Use 'gacv' or 'cv'.")

    def has_penalty(self, ready: PenaltyFunction) -> bool:
        """Whether the penalty is known to be this one of `lbp_cvx.penalties`, in any spelling."""
        return False

    def has_surfaces(self) -> bool:
        """Whether some term is known to be a smooth function of several variables."""
        return False

    def n_columns(self, name: str) -> int:
        """The number of columns of the kind that this lambda is named after; zero if there is no such kind."""
        return 0

    def smoothed(self) -> Model | None:
        """The model with a smooth loss in place of one that scores cannot judge, if there is such a model."""
        return None

    def null_fit(self) -> NullFit | None:
        """None if the loss is not known."""
        return None

    def only(self, name: str | None) -> list[tuple[cp.Parameter, Array]]:
        """The Parameter values at which this lambda is one and the other tunable ones are zero.

        Those on the loss stay at one.
        """
        values = {key: float(key == name or key in self.on_loss) for key in self.tunable}
        return [(self.lambdas[key], np.full(self.lambdas[key].shape, value)) for key, value in values.items()]


class KnownOrigin(Origin, ABC):
    """A problem whose loss is known: but for a constant, it is ``unit`` times the summed loss of ``response``."""

    response: Response
    unit: float
    offset: Array
    """What the predictor holds beside the columns. Under `HandWritten` it is not in ``response``."""
    has_folds = True
    """Whether the loss can leave rows out."""
    by_length = False
    """Whether the loss is the length of the residuals, in place of their sum of squares."""
    by_tolerance = False
    """Whether the loss is under a bound. The fit is then scored as the penalised one that has the same solution."""

    def penalty(self, name: str | None) -> Any:
        """The solver's penalty where this lambda is one and all others are zero; None if it has none."""
        anatomy = fast_solver(self.problem).anatomy
        with assuming(self.only(name)), at_zero(tangents_in(self.problem)):
            anatomy.inputs.refresh()
            return now(anatomy.penalty)

    def unit_at(self, lambdas: Mapping[str, float]) -> float:
        """``unit`` at these lambdas. It is that where any on the loss are one."""
        return self.unit

    def as_fitted(self, response: Response) -> Response:
        """The response under the weights that the Parameters ``on_parts`` gave its rows in the last `run`."""
        return response

    @abstractmethod
    def with_response(self, response: Response) -> "KnownOrigin":
        """The origin of the same problem with other weights on its rows."""

    @abstractmethod
    def values_for(self, y: Array) -> list[tuple[cp.Parameter, Array]]:
        """The Parameter values that give the problem this response, if it has a Parameter for one."""

    @abstractmethod
    def run(self, request: chain.Request, response: Response, start: Start | None) -> Solution | None:
        """Solve for this response at the Parameters' present values. A conic solver gives None."""

    def break_ties(self, solution: Solution) -> Solution:
        """The optimum to report, where several are equally good."""
        return solution

    @abstractmethod
    def predictor(self, solution: Solution) -> Array:
        """The response's linear predictor, with its offset."""

    @abstractmethod
    def observed(self, columns: Block) -> Block:
        """Columns of the solver's design, as they enter that predictor."""

    @abstractmethod
    def is_complete(self, index: Array, coef: Array, solution: Solution | None) -> bool:
        """Whether no term is left to enter the fit with these coefficients."""

    @abstractmethod
    def widened(self, response: Response, point: Point, f: Array, n_columns: int) -> Point:
        """The loss around ``f`` as scores see it: with a narrow bend, such as Huber's, widened."""

    @abstractmethod
    def as_summed(self, solution: Solution, unit: float, diagonal: Array | None) -> tuple[Solution, float]:
        """The solution whose Hessian the scores use, and the ratio of its loss to the summed one.

        ``unit`` is `unit_at` its lambdas. ``diagonal`` is the curvature of a `widened` loss, to stand for the solver's.
        """

    @abstractmethod
    def sharp(self, solution: Solution) -> Solution | None:
        """Under a quantile family, the solution whose curvature lies in the rows that the fit passes through."""

    @abstractmethod
    def identified(self, index: Array, block: Block, root: Array) -> tuple[Block, Array]:
        """Several predictors' support columns and inverse Hessian's root, less what no response could show."""

    @abstractmethod
    def penalty_by_term(self, size: int) -> tuple[cp.Expression, list[slice]]:
        """The penalty as it is minimised, and where each term lies among the ``size`` coefficients."""


class Declared(KnownOrigin):
    """An `LBPProblem`, `COSSOProblem` or `LPSProblem`. Of the user's Parameters, those ``named`` are tuned too."""

    def __init__(self, problem: ModelProblem, named: Sequence[Any]) -> None:
        declaration = problem.declaration
        asked = [name for name, parameter in declaration.user_lambdas.items() if is_named(parameter, named)]
        tunable = list(dict.fromkeys([*declaration.tunable, *asked]))
        model, _ = problem.present()
        super().__init__(problem, problem.possible_lambdas(), tunable, model)
        self.response = model.response
        self.unit = 1 / self.response.total
        self.offset = self.response.offset
        self.step = model.step

    def has_surfaces(self) -> bool:
        return self.model.columns.has_surfaces

    def require_tunable(self, criterion: Any) -> None:
        """Every criterion applies, and a problem without lambdas is solved once."""

    def has_penalty(self, ready: PenaltyFunction) -> bool:
        return declares(self.problem, ready)

    def n_columns(self, name: str) -> int:
        span = self.model.columns.by_kind().get(name, slice(0, 0))
        return int(span.stop - span.start if isinstance(span, slice) else span.size)

    def smoothed(self) -> Model | None:
        family = self.response.family.stand_in()
        return replace(self.model, response=replace(self.response, family=family)) if family else None

    def null_fit(self) -> NullFit:
        model = self.model
        response = self.response
        f = response.family.start(response)
        if f is None:
            unpenalised = model.design.columns(np.arange(model.n_free)).toarray()
            f = fit_glm(unpenalised, response.loss).predictor + response.offset
        gradient, curvature = _column_derivatives(model, response.at(f)) / response.total
        return NullFit(gradient, curvature, all_columns=isinstance(model.design, EnumerableDesign))

    def with_response(self, response: Response) -> "Declared":
        return Declared(self.problem.of(replace(self.model, response=response)), self.tunable)

    def values_for(self, y: Array) -> list[tuple[cp.Parameter, Array]]:
        return [(self.problem.y, y)]

    def run(self, request: chain.Request, response: Response, start: Start | None) -> Solution | None:
        return chain.run(self.problem, request, start)

    def break_ties(self, solution: Solution) -> Solution:
        return earliest_optimum(solution) if self.model.has_ties else solution

    def predictor(self, solution: Solution) -> Array:
        return np.asarray(solution.predictor + self.offset)

    def observed(self, columns: Block) -> Block:
        return columns

    def is_complete(self, index: Array, coef: Array, solution: Solution | None) -> bool:
        terms = set(self.model.terms_at(index[coef != 0]).tolist()) - {FREE}
        return len(terms) == len(self.model.columns.terms)

    def widened(self, response: Response, point: Point, f: Array, n_columns: int) -> Point:
        return point  # the family has widened it already

    def as_summed(self, solution: Solution, unit: float, diagonal: Array | None) -> tuple[Solution, float]:
        return solution, unit

    def sharp(self, solution: Solution) -> Solution | None:
        return solution.sharp

    def identified(self, index: Array, block: Block, root: Array) -> tuple[Block, Array]:
        """Each column of the support is taken in every predictor, and the root is centred across them."""
        count = self.response.n_predictors
        used, rows = np.unique(index // count, return_inverse=True)
        whole = np.zeros((root.shape[1], used.size, count))
        whole[:, rows, index % count] = root.T
        columns = self.model.design.columns(np.add.outer(used * count, np.arange(count)).ravel())
        return columns, self.response.family.identified(whole).reshape(len(whole), -1).T

    def penalty_by_term(self, size: int) -> tuple[cp.Expression, list[slice]]:
        first = self.model.n_free
        count = self.response.n_predictors
        terms = self.model.columns.terms.values()
        spans = [slice(first + count * span.start, first + count * span.stop) for span in terms]
        return self.problem.declaration.penalty, spans


def _column_derivatives(model: Model, point: Point) -> Array:
    """Two rows, the gradient and the Hessian's diagonal. Of an implicit design they cover the columns of order 1."""
    design = model.design
    width = model.columns.size
    if not isinstance(design, EnumerableDesign):
        width = cast(slice, model.columns.by_order()[1]).stop
    elif design.lazy:  # the diagonal is rough, so that no column need be built
        return np.array([design.correlate(point.gradient), design.norms**2 * point.diagonal.mean()])
    index = np.arange(model.n_free + width * model.response.n_predictors)
    parts = []
    for chunk in np.array_split(index, ceil(index.size / _COLUMNS_AT_ONCE)):
        block = design.columns(chunk)
        rows, shares, sampled = block.sample()
        parts.append((block.correlate(point.gradient), sampled.squares(point.diagonal[rows] * shares)))
    return np.hstack(parts)


def is_named(parameter: cp.Parameter, named: Sequence[Any]) -> bool:
    """Whether ``named`` has this Parameter or its name."""
    return any(key is parameter or (isinstance(key, str) and key == parameter.name()) for key in named)
