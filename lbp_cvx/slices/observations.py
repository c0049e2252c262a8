"""Finds the observations in a problem that was written by hand: its family, its response and its weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.families import FAMILIES, family_of
from lbp_cvx.families.base import Family, Response
from lbp_cvx.plugin import affine
from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.direct import DirectLoss, Rows
from lbp_cvx.plugin.summands import Summand, children
from lbp_cvx.plugin.values import Formula, Value, is_exactly, now
from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.blocks import Block, ScaledRows
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.solution import Solution

_MATCH = 1e-9  # relative error within which a response gives the problem's linear term
_UNTOLD = (
    "The response cannot be told from this problem. Pass it as response=, or write the loss's linear part as "
    "cp.multiply(y, X @ beta), with no other linear term."
)


@dataclass(frozen=True)
class Observations:
    """The problem's loss is ``unit`` times the summed loss of ``response``, but for a constant.

    The response's predictor is ``(predictor[entries] + offset) / factor``. ``linear`` is the loss's linear part on
    those entries, which the solver holds in its penalty.
    """

    response: Response
    entries: Array
    factor: Array
    offset: Array
    linear: Array
    unit: float
    by_length: bool = False
    """Whether the loss is the length of the residuals, in place of their sum of squares."""

    def predictor(self, solution: Solution) -> Array:
        return np.asarray((solution.predictor[self.entries] + self.offset) / self.factor)

    def observed(self, columns: Block) -> Block:
        """Columns of the solver's design, as they enter the response's predictor."""
        n_entries = columns.times(np.zeros(columns.norms.size)).size
        if self.entries.size == n_entries and (self.factor == 1).all():
            return columns
        return ScaledRows(columns, n_entries, self.entries, 1 / self.factor)

    def as_summed(self, solution: Solution) -> tuple[Solution, float]:
        """The solution, and its loss over the summed one. A square-root lasso is the lasso with the same solution."""
        if not self.by_length:
            return solution, self.unit
        point = solution.point
        squares = RowPoint(point.value, point.gradient, point.magnitude, point.diagonal)
        return replace(solution, point=squares), self.unit * point.diagonal[0] / (2 * point.magnitude)


def parameters_of(*values: Value) -> set[int]:
    return {source.parameter.id for value in values if isinstance(value, Formula) for source in value.sources}


def data_terms(direct: DirectLoss) -> list[Summand]:
    """The loss's terms, without the quadratic forms and the squares with no response, which are penalties."""
    return [
        term
        for term in direct.terms
        if term.kind != "quadratic" and not (term.kind == "square" and is_exactly(term.argument.offset, 0.0))
    ]


class Reader:
    """``lambdas`` are the ids of the Parameters that weight the penalty, and ``given`` is the user's ``response``."""

    def __init__(
        self, problem: cp.Problem, anatomy: Anatomy, direct: DirectLoss, lambdas: set[int], given: Any
    ) -> None:
        self._root, self._anatomy, self._direct, self._terms = (
            problem.objective.expr,
            anatomy,
            direct,
            data_terms(direct),
        )
        if not self._terms:
            raise ValueError(
                "The squares in this problem have no response. Write the loss as sum_squares(X @ beta - y)."
            )
        starts, owned = direct.predictor.starts, {term.path for term in self._terms}
        self._straight = [
            term
            for term in anatomy.terms
            if term.kind == "linear"
            and not parameters_of(term.weight) & lambdas
            and all(part.variable.id in starts for part in term.argument.parts)
        ]
        mask = np.repeat([term.path in owned for term in direct.terms], [term.argument.size for term in direct.terms])
        self._rows: Rows = now(direct.rows)
        self._entries = np.flatnonzero(mask)
        self._weight, self._shift = self._rows.weight[mask], self._rows.shift[mask]
        self._ones, self._given = np.ones(self._entries.size), given

    def read(self) -> Observations:
        kind = self._direct.kind
        if self._given is not None and kind not in ("logistic", "exp", "softmax"):
            raise ValueError("response= is for logistic, Poisson and multinomial losses. Leave it out.")
        if not self._weight.any():
            raise ValueError("The loss has a weight of zero in every row. Give it a positive one.")
        readers = {
            "square": self._gaussian,
            "norm": self._gaussian,
            "huber": self._huber,
            "logistic": self._binomial,
            "exp": self._poisson,
            "softmax": self._multinomial,
            "known": self._known,
        }
        return replace(readers.get(kind, self._kinked)(), by_length=kind == "norm")

    def _observed(
        self, family: Family, y: Array, weights: Array, factor: Array, linear: Array | None = None
    ) -> Observations:
        """A loss with a linear part has its offset in the predictor; in the others it is the response."""
        unit, used = float(weights[weights > 0].mean()), weights[weights > 0]
        response = Response(family, y, weights / unit, np.zeros(y.size), repeated=bool(np.allclose(used / unit, 1.0)))
        offset, linear = (0 * self._ones, 0 * self._ones) if linear is None else (self._shift, linear)
        return Observations(response, self._entries, factor, offset, linear, unit)

    def _factors(self) -> Array:
        """The constants that multiply the whole argument of each term."""
        factors = []
        for term in self._terms:
            node, factor = term.node, np.ones(term.argument.size)
            while not node.is_affine() or (type(node) in affine.REORDERINGS and affine.is_vector(node)):
                node = node.args[0]
            while type(node) in (affine.NEGATE, affine.MULTIPLY, affine.DIVIDE) and node.size == factor.size:
                negated = type(node) is affine.NEGATE
                position, by = (0, -1.0) if negated else affine.split_scaling(node, self._anatomy.inputs)
                node, factor = node.args[position], factor * now(by)
            if term.kind == "square" and type(node) is affine.ADD:  # y - f has the response y, as f - y has
                factor = -factor if type(next(a for a in node.args if not a.is_constant())) is affine.NEGATE else factor
            factors.append(factor)
        return np.concatenate(factors)

    def _gaussian(self) -> Observations:
        factor = self._factors()
        weights, factor = 2 * self._weight * factor**2, np.where(factor == 0, 1.0, factor)
        return self._observed(family_of("gaussian"), -self._shift / factor, weights, factor)

    def _huber(self) -> Observations:
        bends = self._rows.bend[self._entries]
        if np.ptp(bends) or not bends[0] > 0:
            raise ValueError("Scores need one positive threshold for all of Huber's loss. Give every term the same.")
        return self._observed(
            FAMILIES["huber"](float(bends[0]), float(bends[0])), -self._shift, 2 * self._weight, self._ones
        )

    def _binomial(self) -> Observations:
        """With a negative factor, as in ``logistic(-s f)``, the argument is the log odds of no event."""
        signs = np.where(self._factors() < 0, -1.0, 1.0)
        if self._given is None:
            shares = self._shares(self._trails())
        elif self._pull().any():
            shares = self._shares([-self._weight * np.where(signs > 0, self._named(), 1 - self._named())])
        elif np.isin(self._named(), (0, 1)).all():
            shares, signs = 0 * signs, 1 - 2 * self._named()
        else:
            raise ValueError("response must hold 0 and 1 for this loss. Pass y > 0 for labels of -1 and 1.")
        y = np.where(signs > 0, shares, 1 - shares).round(12)
        if not np.ptp(y):
            raise ValueError(_UNTOLD)
        family = family_of("bernoulli" if np.isin(y, (0, 1)).all() else "binomial")
        family.check(y)
        return self._observed(family, y, self._weight, signs, -self._weight * shares)

    def _poisson(self) -> Observations:
        if (self._factors() < 0).any():
            raise ValueError("Of the exponential losses, scores know only Poisson's. Use LBPProblem with its family=.")
        y = self._shares(self._trails() if self._given is None else [-self._weight * self._named()])
        (family := family_of("poisson")).check(y)
        return self._observed(family, y, self._weight, self._ones, -self._weight * y)

    def _multinomial(self) -> Observations:
        width, weights = self._rows.width, self._weight[:: self._rows.width]
        y = self._shares(self._trails() if self._given is None else [-self._weight * self._named()]).reshape(-1, width)
        if (y < 0).any() or not np.allclose(y.sum(axis=1)[weights > 0], 1.0):
            raise ValueError(_UNTOLD)
        return self._observed(family_of("multinomial"), y, weights, self._ones, -self._weight * y.ravel())

    def _known(self) -> Observations:
        node = self._terms[0].node
        if node.rule.rows:
            y = now(self._anatomy.inputs.constant(node.args[1]))
            family = node.rule.response(y, self._weight, None).family
            return self._observed(family, np.asarray(y, dtype=float), self._weight, self._ones, 0 * self._ones)
        response, unit = node.rule.response, float(self._weight[0])
        if response is None:
            raise ValueError("This loss is a copy from a problem of lbp_cvx. Tune that problem itself.")
        return Observations(response, self._entries, self._ones, self._shift, 0 * self._ones, unit)

    def _kinked(self) -> Observations:
        """These have no curvature to speak of, so their family only gives the loss of held-out rows."""
        if len(self._terms) > 1:
            raise ValueError(
                "The rows of a loss in several terms cannot be told apart. Write it as one, such as "
                "cp.maximum(tau * r, (tau - 1) * r) for a quantile."
            )
        pull, along = self._pull(), self._correlate(self._weight)
        tilt = float(pull @ along / (along @ along)) if pull.any() and along.any() else 0.0
        self._shares([tilt * self._weight])
        family = family_of(partial(_kinked_rows, self._direct.kind, tilt))
        return replace(self._observed(family, -self._shift, self._weight, self._ones), linear=tilt * self._weight)

    def _named(self) -> Array:
        y = np.asarray(self._given, dtype=float).ravel()
        if y.size != self._ones.size or not np.isfinite(y).all():
            raise ValueError(
                f"response must hold {self._ones.size} finite numbers, one for each entry of the predictor."
            )
        return y

    def _pull(self) -> Array:
        """The linear terms that no lambda weights, on the design's columns."""
        predictor = self._direct.predictor
        pull = np.zeros(predictor.size)
        for term in [*self._straight, *self._direct.linear_terms()]:
            for part in term.argument.parts:
                if not isinstance(part, affine.Pick):
                    raise ValueError(_UNTOLD)
                amounts = np.broadcast_to(now(term.weight) * now(part.scale), term.argument.size)
                pull += np.bincount(affine.as_array(predictor.columns(part)), amounts, pull.size)
        return pull

    def _correlate(self, values: Array) -> Array:
        design = now(self._direct.predictor.design)
        return np.asarray(design.correlate(np.bincount(self._entries, values, design.shape[0])))

    def _trails(self) -> Iterator[Array]:
        """The weights with an entry for each row, on the way from the objective down to its linear terms."""
        yield 0 * self._ones
        for term in self._straight:
            node, weight = self._root, self._anatomy.sign
            for step in term.path:
                node, weight = node.args[step], dict(children(node, weight, self._anatomy.inputs))[step]
                if node.size == self._ones.size:
                    yield self._ones * now(weight)
                    yield -self._ones * now(weight)

    def _shares(self, candidates: Iterator[Array] | list[Array]) -> Array:
        """Less the first of these linear parts that is the problem's own, over each row's weight."""
        pull, norms = self._pull(), now(self._direct.predictor.design).norms
        for linear in candidates:
            matches = (np.abs(self._correlate(linear) - pull) <= _MATCH * norms * norm(linear)).all()
            if matches and not linear[self._weight == 0].any():
                return np.asarray(-linear / np.where(self._weight > 0, self._weight, 1.0))
        if self._given is not None:
            raise ValueError(
                "response does not give the problem's linear term. Pass the y that the loss was written with."
            )
        if self._direct.has_kinks or self._direct.kind == "squared_hinge":
            raise ValueError("The problem has a linear term that is no part of its loss. Weight it by a Parameter.")
        raise ValueError(_UNTOLD)


def _kinked_rows(kind: str, tilt: float, y: cp.Expression, f: cp.Expression) -> cp.Expression:
    bent = cp.abs(f - y) if kind == "abs" else cp.pos(f - y)
    return (cp.square(bent) if kind == "squared_hinge" else bent) + tilt * (f - y)
