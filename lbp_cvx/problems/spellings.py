"""What a user's penalty and constraints mean, whatever their spelling. It is read off their values at random points."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.concave.tangent import tangents_in
from lbp_cvx.plugin.internals import value_at
from lbp_cvx.problems import penalties
from lbp_cvx.problems.model import Model, ModelProblem
from lbp_cvx.problems.parts import Parts, PenaltyFunction, as_functions, constraints_of

_MOST_PROBED = 5_000_000  # coefficients
_SIZES = (1e-9, 1.0, 1e12, -1e12)  # of the coefficients: a penalty may change its form, and a bound bind, only far out

_Declare = Callable[[Parts], Callable[[], Any]]
"""Writes expressions in ``p``, and returns a function that evaluates them once the lambdas have values."""


class Default(partial[Any]):
    """A penalty that is known to be the method's own, in the user's spelling."""


def is_own(penalty: PenaltyFunction | None) -> bool:
    """Whether the user gave a penalty that is not known to be the method's default."""
    return penalty is not None and not isinstance(penalty, Default)


def has_penalty(model: Model, ready: PenaltyFunction) -> bool:
    """Whether the model's penalty is this one. Lambdas may have other names, and are then matched in order."""
    return model.penalty is ready or _agree(model, partial(_penalty, model.penalty), ready)


def declares(problem: ModelProblem, ready: PenaltyFunction) -> bool:
    """`has_penalty` without a further call of the user's function, which may keep the expressions of its last."""
    model = problem.declaration.model
    beta = problem.declaration.variable
    penalty = problem.declaration.penalty

    def declared(p: Parts) -> Callable[[], Any]:
        stand_ins = {problem.lambdas[name].id: p.lam(name) for name in problem.declaration.tunable}
        stand_ins[beta.id] = p.coef.variables()[0]
        return lambda: value_at(penalty, {key: leaf.value for key, leaf in stand_ins.items()})

    return model.penalty is ready or (not tangents_in(penalty) and _agree(model, declared, ready))


def _agree(model: Model, declare: _Declare, ready: PenaltyFunction) -> bool:
    """Whether what is declared has the ready penalty's values, at coefficients of every size."""
    usual = partial(_penalty, ready)
    return all(np.isclose(_probe(model, declare, size), _probe(model, usual, size), 1e-9, 0) for size in _SIZES)


def is_unconstrained(model: Model) -> bool:
    """Whether there are no constraint functions, or they all return empty lists."""

    def n_constraints(p: Parts) -> Callable[[], int]:
        return lambda: len(constraints_of(model.constraints, p))

    return not model.constraints or _probe(model, n_constraints, 1.0) == 0


def ignores_coding(model: Model) -> bool:
    """Whether the penalty and the constraints count on neither the number nor the order of the coefficients."""

    def is_symmetric(function: Any) -> bool:
        excess = partial(_probe, model, partial(_violation, function))
        return all(np.isclose(excess(size), excess(size, shift=1), 1e-9, 0) for size in _SIZES)

    by_position = (each for each in as_functions(model.constraints) if not penalties.is_shape(each))
    return all(map(is_symmetric, by_position)) and any(has_penalty(model, each) for each in penalties.READY)


def _penalty(function: PenaltyFunction, p: Parts) -> Callable[[], Any]:
    penalty = cp.sum(function(p))
    return lambda: np.nan if tangents_in(penalty) else penalty.value  # a tangent at zero would pass for a norm


def _violation(function: Any, p: Parts) -> Callable[[], Any]:
    constraints = constraints_of(function, p)
    return lambda: sum(np.sum(each.violation()) for each in constraints)


def _probe(model: Model, declare: _Declare, size: float, shift: int = 0) -> float:
    """The value of what is declared, at coefficients of about this size, moved along by ``shift``. NaN if none."""
    columns = model.columns
    lambdas = dict[str, cp.Parameter]()
    rng = np.random.default_rng(0)
    count = model.response.n_predictors
    if columns.size * count > _MOST_PROBED:
        return np.nan
    coef = np.append(np.zeros(model.n_free), np.roll(size * rng.uniform(-0.5, 1, columns.size * count), shift))
    if columns.scale is not None:
        coef *= np.repeat(columns.scale, count)
    try:
        value = declare(Parts(columns, cp.Variable(coef.size, value=coef), model.response, lambdas))
        for parameter in lambdas.values():
            parameter.value = rng.uniform(1, 2)
        return float(value())
    except Exception:  # the user's code counts on another dictionary, or has a fault that its declaration will name
        return np.nan
