"""What slices need of a problem that was written by hand: its lambdas, and its loss for another response."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.routes import other_solver
from lbp_cvx.plugin.values import now
from lbp_cvx.problems.parts import Named
from lbp_cvx.slices.observations import Reader, data_terms, parameters_of
from lbp_solvers.arrays import Array
from lbp_solvers.penalties import LINEAR, Penalty


class Reading:
    """The lambdas are the penalty's nonnegative Parameters, a constraint's that have no value, and any ``named``.

    ``response`` is as in `tune`.
    """

    def __init__(self, problem: cp.Problem, response: Any, named: Sequence[Any]) -> None:
        self._problem, self._fast = problem, fast_solver(problem)
        anatomy = self._fast.anatomy
        if anatomy.route == "conic" or anatomy.direct is None:
            raise ValueError(
                f"Scores and tuning need a loss that method='lbp' knows, with X @ beta written inside it: "
                f"{anatomy.reason or 'here the predictor is a variable of its own'}."
            )
        self._direct = anatomy.direct
        self.lambdas = self._find_lambdas(named)
        anatomy.inputs.refresh(only(self.lambdas, None))
        ids = {parameter.id for parameter in self.lambdas.values()}
        self.observations = Reader(problem, anatomy, self._direct, ids, response).read()

    def _find_lambdas(self, named: Sequence[Any]) -> Named:
        anatomy, data = self._fast.anatomy, data_terms(self._direct)
        numbers = [number for term in data for number in (term.weight, term.bend, term.argument.offset)]
        in_loss = parameters_of(self._direct.predictor.design, *numbers)
        others = [term for term in anatomy.terms if term.kind != "constant"]
        in_penalty = parameters_of(*(term.weight for term in others))
        in_penalty |= {parameter.id for term in others for parameter in term.node.parameters()}
        in_penalty |= {own.id for row in self._problem.constraints for own in row.parameters() if own.value is None}
        found = []
        for parameter in self._problem.parameters():
            asked = is_named(parameter, named)
            if asked and (parameter.id in in_loss or parameter.size > 1 or not parameter.is_nonneg()):
                raise ValueError(
                    f"{parameter.name()!r} cannot be a lambda, which is one nonnegative number outside the loss. "
                    "If it weights the loss, let its inverse weight the penalty instead."
                )
            if asked or (parameter.id in in_penalty - in_loss and parameter.size == 1 and parameter.is_nonneg()):
                found.append(parameter)
        if len({parameter.name() for parameter in found} - {"score", "df", "status"}) < len(found):
            raise ValueError("Give each lambda a name of its own, other than 'score', 'df' and 'status'.")
        return Named("lambda", {parameter.name(): parameter for parameter in found})

    def parts(self, response: Response) -> tuple[Any, Penalty]:
        """The solver's loss and penalty for another response, whose weights are rescaled to the same total."""
        if self._direct.kind == "known" and self._direct.terms[0].node.rule.rows:
            seen = self.observations
            weights = seen.unit * response.weights * seen.response.total / response.total
            return replace(response, weights=weights, offset=seen.offset).loss, now(self._fast.anatomy.penalty)
        if self._direct.kind in ("known", "norm"):
            raise ValueError("This loss is no sum over rows, so it takes neither 'cv' nor 'ran_gacv'. Use 'gacv'.")
        seen, rows, old = self.observations, now(self._direct.rows), self.observations.response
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


def only(lambdas: Mapping[str, cp.Parameter], name: str | None) -> dict[int, Array]:
    """Values by id, in which this lambda is one and the others are zero."""
    return {own.id: np.full(own.shape, float(other == name)) for other, own in lambdas.items()}


def is_named(parameter: cp.Parameter, named: Sequence[Any]) -> bool:
    return any(key is parameter or (isinstance(key, str) and key == parameter.name()) for key in named)


class Unread:
    """Any other problem. It has no scores of ours, but it can be solved at each value of its nonnegative Parameters."""

    def __init__(self, problem: cp.Problem, solver: Any, options: Mapping[str, Any] | None) -> None:
        scalars = (parameter for parameter in problem.parameters() if parameter.size == 1 and parameter.is_nonneg())
        self.problem, self.lambdas = problem, Named("lambda", {parameter.name(): parameter for parameter in scalars})
        self.tunable = tuple(self.lambdas)
        solver = other_solver(solver)
        self._options = dict(options or {}) | ({"solver": solver} if solver else {"method": "lbp"})

    def visit(self, lambdas: Mapping[str, float]) -> cp.Problem:
        for name, value in lambdas.items():
            self.lambdas[name].value = np.full(self.lambdas[name].shape, value)
        self.problem.solve(**self._options)
        return self.problem
