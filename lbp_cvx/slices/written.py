"""Slices of a problem that was written by hand. Its nonnegative Parameters in the penalty are the lambdas."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.plugin import internals, report, routes
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.values import now
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.problems.parts import Named
from lbp_cvx.slices.fit import Scored
from lbp_cvx.slices.observations import Observations, Reader, data_terms, parameters_of
from lbp_cvx.slices.slices import assuming, present_fit
from lbp_cvx.tuning.ranges import native_top
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import Block, ScaledRows
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.methods.iterate import Start
from lbp_solvers.methods.newton import TOLERANCE
from lbp_solvers.methods.solution import Solution
from lbp_solvers.penalties import LINEAR, Penalty

_MOST_UNPENALISED = 200  # columns that are fitted before the largest useful lambda is read off


@dataclass(frozen=True)
class WrittenFit:
    """One solved slice. ``by_length`` says that the loss is the length of the residuals."""

    observations: Observations
    response: Response
    lambdas: Mapping[str, float]
    solution: Solution
    by_length: bool

    @property
    def status(self) -> str:
        return self.solution.status

    @property
    def usable(self) -> bool:
        return self.status in routes.USABLE

    @property
    def has_sensitivity(self) -> bool:
        return self.response.family.has_curvature

    @cached_property
    def index(self) -> Array:
        return self.solution.nonzero()[0]

    @cached_property
    def f(self) -> Array:
        seen = self.observations
        return np.asarray((self.solution.predictor[seen.entries] + seen.offset) / seen.factor)

    @cached_property
    def _columns(self) -> Block:
        return self.solution.design.columns(self.index)

    @cached_property
    def block(self) -> Block:
        seen = self.observations
        if seen.entries.size == self.solution.predictor.size and (seen.factor == 1).all():
            return self._columns
        return ScaledRows(self._columns, self.solution.predictor.size, seen.entries, 1 / seen.factor)

    def root(self, *, exact: bool = True) -> Array:
        """As `Fit.root`. A square-root lasso has that of the lasso with the same solution."""
        if not self.has_sensitivity:
            raise ValueError("A hinge or quantile loss has no curvature to score by. Use tune with criterion='cv'.")
        solution, unit, point = self.solution, self.observations.unit, self.solution.point
        if self.by_length:
            solution = replace(solution, point=RowPoint(point.value, point.gradient, point.magnitude, point.diagonal))
            unit *= point.diagonal[0] / (2 * point.magnitude)
        return np.asarray(solution.inverse_root(self._columns, exact=exact) * np.sqrt(unit))

    def is_complete(self) -> bool:
        return self.index.size == self.solution.design.shape[1]


class WrittenSlices:
    """As `Slices`. ``named`` are further Parameters to treat as lambdas, and ``response`` is as in `tune`."""

    def __init__(
        self, problem: Any, response: Any = None, named: Sequence[Any] = (), options: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"This needs a CVXPY problem, such as an LBPProblem, not {type(problem).__name__}.")
        self.problem, self._fast, self.options = problem, fast_solver(problem), dict(options or {})
        anatomy = self._fast.anatomy
        if anatomy.route == "conic" or anatomy.direct is None:
            raise ValueError(
                f"Scores and tuning need a loss that method='lbp' knows, with X @ beta written inside it: "
                f"{anatomy.reason or 'here the predictor is a variable of its own'}."
            )
        if wrong := self.options.keys() - {"tol", "max_iter"}:
            raise TypeError(f"The fast solver has no option {wrong.pop()!r}; it takes tol and max_iter.")
        self.route, self._direct, self._latest = anatomy.route, anatomy.direct, self._fast.start
        self.lambdas = self._find_lambdas(named)
        anatomy.inputs.refresh(self._only(None))
        ids = {parameter.id for parameter in self.lambdas.values()}
        self._seen = Reader(problem, anatomy, self._direct, ids, response).read()
        self.response, self.tunable = self._seen.response, tuple(self.lambdas)

    def _find_lambdas(self, named: Sequence[Any]) -> Named:
        anatomy, data = self._fast.anatomy, data_terms(self._direct)
        numbers = [number for term in data for number in (term.weight, term.bend, term.argument.offset)]
        in_loss = parameters_of(self._direct.predictor.design, *numbers)
        others = [term for term in anatomy.terms if term.kind != "constant"]
        in_penalty = parameters_of(*(term.weight for term in others))
        in_penalty |= {parameter.id for term in others for parameter in term.node.parameters()}
        found = []
        for parameter in self.problem.parameters():
            is_named = any(key is parameter or (isinstance(key, str) and key == parameter.name()) for key in named)
            if is_named and (parameter.id in in_loss or parameter.size > 1 or not parameter.is_nonneg()):
                raise ValueError(
                    f"{parameter.name()!r} cannot be a lambda, which is one nonnegative number outside the loss. "
                    "If it weights the loss, let its inverse weight the penalty instead."
                )
            if is_named or (parameter.id in in_penalty - in_loss and parameter.size == 1 and parameter.is_nonneg()):
                found.append(parameter)
        if len({parameter.name() for parameter in found} - {"score", "df", "status"}) < len(found):
            raise ValueError("Give each lambda a name of its own, other than 'score', 'df' and 'status'.")
        return Named("lambda", {parameter.name(): parameter for parameter in found})

    def _only(self, name: str | None, value: float = 1.0) -> dict[int, Array]:
        return {own.id: np.full(own.shape, value * (other == name)) for other, own in self.lambdas.items()}

    def _changes(self, lambdas: Mapping[str, float]) -> Iterator[tuple[cp.Parameter, Array]]:
        return ((self.lambdas[name], np.full(self.lambdas[name].shape, value)) for name, value in lambdas.items())

    def solve(
        self,
        lambdas: Mapping[str, float],
        y: Array | None = None,
        start: Start | None = None,
        weights: Array | None = None,
    ) -> WrittenFit:
        """The slice at these lambdas, with another response or other weights if they are given."""
        response, own = self.response, y is None and weights is None
        response = response if y is None else replace(response, y=y)
        response = response if weights is None else replace(response, weights=weights)
        with assuming(list(self._changes(lambdas))):
            self._fast.anatomy.inputs.refresh()
            solution = self._fast.run(
                start or self._latest,
                tol=self.options.get("tol", TOLERANCE),
                max_iter=self.options.get("max_iter"),
                parts=None if own else self._parts(response),
            )
        if solution.status == "infeasible":
            raise ValueError(report.CAUSES["infeasible"])
        if own and solution.status in routes.USABLE:
            self._latest = solution
        return WrittenFit(self._seen, response, dict(lambdas), solution, self._direct.kind == "norm")

    def _parts(self, response: Response) -> tuple[Any, Penalty]:
        """The solver's loss and penalty for another response, whose weights are rescaled to the same total."""
        if self._direct.kind in ("known", "norm"):
            raise ValueError("This loss is no sum over rows, so it takes neither 'cv' nor 'ran_gacv'. Use 'gacv'.")
        seen, rows, old = self._seen, now(self._direct.rows), self.response
        kept = np.divide(response.weights, old.weights, out=np.zeros(old.weights.size), where=old.weights > 0)
        kept = np.repeat(kept * old.total / response.total, old.n_predictors)
        weight, shift, moved = rows.weight.copy(), rows.shift.copy(), (response.y - old.y).ravel() * seen.factor
        weight[seen.entries] *= kept
        tilt = seen.linear * (kept - 1)
        if self._direct.kind == "square":
            shift[seen.entries] -= moved
        else:
            tilt -= weight[seen.entries] * moved
        design, penalty = self._fast.design(), now(self._fast.anatomy.penalty)
        penalty = penalty.take(np.arange(design.shape[1]))
        penalty.table[LINEAR] += now(self._direct.predictor.design).correlate(
            np.bincount(seen.entries, tilt, shift.size)
        )
        return replace(rows, weight=weight, shift=shift).loss(), penalty

    def largest_lambdas(self, names: list[str]) -> dict[str, float]:
        """About where each lambda keeps its columns at zero. The search corrects a start that is off."""
        anatomy, design = self._fast.anatomy, now(self._direct.predictor.design)

        def penalty_with(name: str | None) -> Penalty:
            anatomy.inputs.refresh(self._only(name))
            penalty: Penalty = now(anatomy.penalty)
            return penalty

        each, without = {name: penalty_with(name) for name in self.lambdas}, penalty_with(None)
        free, loss = without.free, now(anatomy.loss)
        for penalty in each.values():
            free = free[(penalty.table == without.table).all(axis=0)[free] & (penalty.group[free] < 0)]
        point = loss.at(np.zeros(design.shape[0]))
        if self.route == "native" and 0 < free.size <= _MOST_UNPENALISED:
            point = fit_glm(design.columns(free).toarray(), loss, penalty=without.take(free)).point
        gradient = design.correlate(point.gradient) + without.table[LINEAR]
        tops = {
            name: native_top(each[name], without, gradient, design.norms**2 * point.diagonal.mean()) for name in names
        }
        return {
            name: (top if 0 < top < np.inf else np.abs(gradient).max() or 1.0) * (1 + 1e-6)
            for name, top in tops.items()
        }

    def publish(self, fit: Scored) -> None:
        """Leave the problem holding this slice."""
        for parameter, value in self._changes(fit.lambdas):
            internals.set_value(parameter, value)
        self._fast.anatomy.inputs.refresh()
        report.publish(self.problem, self.solve(fit.lambdas, start=fit.solution).solution, 0.0)


def scored_fit(problem: Any, response: Any) -> Scored:
    """The fit of any problem at its Parameters' present values."""
    if isinstance(problem, ModelProblem):
        require_no_response(response)
        return present_fit(problem)
    fit = WrittenSlices(problem, response).solve({})
    if fit.status in report.CAUSES:
        raise ValueError(report.CAUSES[fit.status])
    report.warn_unless_converged(fit.solution)
    return fit


def require_no_response(response: Any) -> None:
    if response is not None:
        raise ValueError("response= is for a problem written by hand. This one has its own: set problem.y.value.")
