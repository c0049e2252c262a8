"""What slices need of a problem that was written by hand: its lambdas, and its loss for another response."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.families.base import Response
from lbp_cvx.plugin.blocks import numbers_of
from lbp_cvx.plugin.chain import other_solver
from lbp_cvx.plugin.direct import lambdas_on
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.values import assuming, can_be_lambda, now
from lbp_cvx.problems.parts import Named
from lbp_cvx.slices.observations import Reader, data_terms, parameters_of
from lbp_solvers.arrays import Array
from lbp_solvers.penalties import LINEAR, Penalty

_UNREAD = (
    "Scores need a loss that method='lbp' knows, and one on its fast routes: {}. "
    "Or else give a function of the solved problem as criterion."
)
_INDIRECT = "write X @ beta inside the loss, and D @ beta inside the penalty, not as variables of their own"


class Reading:
    """The lambdas are the penalty's nonnegative scalar Parameters.

    One in a constraint, or on a further term with a response, is a lambda if the user has given it no value, if it is
    ``named``, or if there is no other. ``response`` is as in `tune`.
    """

    def __init__(self, problem: cp.Problem, response: Any, named: Sequence[Any]) -> None:
        self._problem = problem
        self._fast = fast_solver(problem)
        anatomy = self._fast.anatomy
        if anatomy.route == "conic" or anatomy.direct is None:
            raise ValueError(_UNREAD.format(anatomy.reason if anatomy.route == "conic" else _INDIRECT))
        self._direct = anatomy.direct
        self.lambdas = self._find_lambdas(named)
        with assuming(only(self.lambdas, None)), np.errstate(all="ignore"):
            if any(not np.isfinite(now(term.weight)).all() for term in self._refreshed_terms()):
                raise ValueError("A lambda divides its penalty. Let it multiply instead, as in lam * penalty.")
        ids = {parameter.id for parameter in self.lambdas.values()}
        self.observations = Reader(problem, anatomy, self._direct, ids, response).read()

    def _refreshed_terms(self) -> list[Summand]:
        self._fast.anatomy.inputs.refresh()
        return self._fast.anatomy.terms

    def _find_lambdas(self, named: Sequence[Any]) -> Named:
        scalars = list(filter(can_be_lambda, self._problem.parameters()))
        asked = [parameter for parameter in self._problem.parameters() if is_named(parameter, named)]
        sure, optional = self._roles()
        for parameter in asked:
            if not can_be_lambda(parameter) or parameter.id not in sure | optional:
                raise ValueError(
                    f"{parameter.name()!r} cannot be a lambda, which is one nonnegative number outside the loss, and "
                    "no callback. If it weights the loss, let its inverse weight the penalty instead."
                )
        wanted = {parameter.id for parameter in scalars if is_named(parameter, named) or self._is_open(parameter)}
        found = [parameter for parameter in scalars if parameter.id in sure | (optional & wanted)]
        found = found or [parameter for parameter in scalars if parameter.id in optional]
        if len({parameter.name() for parameter in found} - {"score", "df", "status"}) < len(found):
            raise ValueError("Give each lambda a name of its own, other than 'score', 'df' and 'status'.")
        return Named("lambda", {parameter.name(): parameter for parameter in found})

    def _roles(self) -> tuple[set[int], set[int]]:
        """The ids of the Parameters in the penalty; and of those in constraints or on a further part of the loss."""
        anatomy = self._fast.anatomy
        data = data_terms(self._direct, set())
        further = set().union(*map(lambdas_on, data)) if not all(map(lambdas_on, data)) else set()
        in_data = [term.bend for term in data] + [term.argument.offset for term in data]
        in_data += [numbers_of(part) for term in data for part in term.argument.parts]
        in_loss = parameters_of(*in_data) | (parameters_of(*(term.weight for term in data)) - further)
        terms = [term for term in anatomy.terms if term.kind != "constant"]
        in_terms = parameters_of(*(term.weight for term in terms)) | _ids_in([term.node for term in terms])
        in_limits = _ids_in([*self._problem.constraints, *self._problem.variables()])
        return in_terms - in_loss - further, (in_limits | further) - in_loss

    def _is_open(self, parameter: cp.Parameter) -> bool:
        """Whether the user has given it no value: it has none, or the one that tuning left."""
        return parameter.value is None or np.array_equal(parameter.value, self._fast.tuned.get(parameter.id, np.nan))

    def parts(self, response: Response) -> tuple[Any, Penalty]:
        """The solver's loss and penalty for another response, whose weights are rescaled to the same total."""
        if self._direct.kind == "known" and self._direct.rule.rows:
            seen = self.observations
            rows = now(self._direct.rows)
            y = np.array(now(self._direct.y), dtype=float)
            weights = rows.weight.copy()
            y[seen.entries] = response.y
            weights[seen.entries] = seen.unit * response.weights * seen.response.total / response.total
            return self._direct.rule.fast(y, rows.shift, weights), now(self._fast.anatomy.penalty)
        if self._direct.kind in ("known", "norm"):
            raise ValueError("This loss is no sum over rows, so it takes neither 'cv' nor 'ran_gacv'. Use 'gacv'.")
        seen = self.observations
        rows = now(self._direct.rows)
        old = self.observations.response
        kept = np.divide(response.weights, old.weights, out=np.zeros(old.weights.size), where=old.weights > 0)
        kept = np.repeat(kept * old.total / response.total, old.n_predictors)
        weight = rows.weight.copy()
        shift = rows.shift.copy()
        moved = (response.y - old.y).ravel() * seen.factor
        weight[seen.entries] *= kept
        tilt = seen.linear * (kept - 1)
        if self._direct.kind == "square":
            shift[seen.entries] -= moved
        else:
            tilt -= weight[seen.entries] * moved
        design = self._fast.design()
        penalty = now(self._fast.anatomy.penalty)
        penalty = penalty.take(np.arange(design.shape[1]))
        penalty.table[LINEAR] += now(self._direct.predictor.design).correlate(
            np.bincount(seen.entries, tilt, shift.size)
        )
        return replace(rows, weight=weight, shift=shift).loss(), penalty


def _ids_in(pieces: Sequence[Any]) -> set[int]:
    return {parameter.id for piece in pieces for parameter in piece.parameters()}


def only(lambdas: Mapping[str, cp.Parameter], name: str | None) -> list[tuple[cp.Parameter, Array]]:
    """The values at which this lambda is one and the others are zero."""
    return [(parameter, np.full(parameter.shape, float(other == name))) for other, parameter in lambdas.items()]


def is_named(parameter: cp.Parameter, named: Sequence[Any]) -> bool:
    return any(key is parameter or (isinstance(key, str) and key == parameter.name()) for key in named)


class Unread:
    """Any other problem. It has no scores of ours, but it can be solved at each value of its nonnegative Parameters."""

    def __init__(self, problem: cp.Problem, solver: Any, options: Mapping[str, Any] | None) -> None:
        scalars = filter(can_be_lambda, problem.parameters())
        self.problem = problem
        self.lambdas = Named("lambda", {parameter.name(): parameter for parameter in scalars})
        self.tunable = tuple(self.lambdas)
        solver = other_solver(solver)
        self._options = dict(options or {}) | ({"solver": solver} if solver else {"method": "lbp"})

    def visit(self, lambdas: Mapping[str, float]) -> cp.Problem:
        for name, value in lambdas.items():
            self.lambdas[name].value = np.full(self.lambdas[name].shape, value)
        self.problem.solve(**self._options)
        return self.problem
