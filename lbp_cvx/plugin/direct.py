"""Picks the loss of a problem whose data sit inside the loss's atoms, and builds the solver's loss from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.internals import LossRule
from lbp_cvx.plugin.parts import Affine, Pick, weights_on_argument
from lbp_cvx.plugin.predictor import Predictor, known_loss, require_finite
from lbp_cvx.plugin.summands import KINKED, Kind, Summand, split
from lbp_cvx.plugin.values import Formula, Inputs, Value, can_be_lambda, is_exactly, lift
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.composite import Chained, Narrowing
from lbp_solvers.losses.length import Length
from lbp_solvers.losses.limits import Limits
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.losses.rowwise import RowLoss, RowSum
from lbp_solvers.losses.softmax import SoftmaxLoss

_RANKS = {"known": 4, "logistic": 3, "exp": 3, "softmax": 3, "square": 2, "huber": 2, "squared_hinge": 2}
"""Which of several terms is the loss. The kinds in `KINKED` come last, since they are more often penalties."""
LIMITS = ("within", "at_most")
_SMOOTH_ROWS = ("logistic", "exp", "square", "huber", "squared_hinge")
_SMOOTHING = 0.2  # of a typical residual: the width of the smooth loss that starts a solve with kinks


@dataclass(frozen=True)
class Rows:
    """A loss's numbers, one of each for each entry of the predictor.

    The first ``n_data`` entries have the loss of this ``kind``. The others come from quadratic forms, and are squared.
    ``bend`` is Huber's threshold, and ``level`` is the slope of a kink's rising side over the change of slope.
    """

    kind: Kind
    weight: Array
    shift: Array
    bend: Array
    level: Array
    width: int
    n_data: int

    def loss(self) -> Loss:
        if self.kind == "norm":
            return Length(float(self.weight[0]), self.shift)
        if self.kind == "softmax":
            weights = self.weight[:: self.width]
            return SoftmaxLoss(np.eye(self.width), np.zeros((weights.size, self.width)), weights, self.shift)
        if self.kind in KINKED:
            return self._pinball()
        if self.kind in LIMITS:
            return Limits(np.where(self.level < 1, -self.bend - self.shift, -np.inf), self.bend - self.shift)
        if self.kind != "huber":
            return self._smooth(self.weight, np.ones(self.shift.size))
        return Narrowing.down_to(self.bend.min(), self._typical(), lambda bend: self._huber(self.bend.clip(bend)))

    def _typical(self) -> float:
        """The typical size of a residual when only a constant is fitted."""
        shift = self.shift[: self.n_data]
        return float(np.median(np.abs(shift - np.median(shift))) or np.abs(shift).mean() or 1.0)

    def _huber(self, bend: Array) -> RowLoss | Chained:
        """Huber's loss with the threshold ``bend``, scaled so that its straight ends keep their slope."""
        is_data = np.arange(bend.size) < self.n_data
        bend = np.where(bend > 0, bend, 1.0)
        return self._smooth(self.weight * np.where(is_data, self.bend * bend, 1.0), np.where(is_data, 1 / bend, 1.0))

    def _smooth(self, weight: Array, scale: Array) -> RowLoss | Chained:
        def part(kind: Any, rows: slice) -> RowLoss:
            return RowLoss(kind, weight[rows], scale[rows], (scale * self.shift)[rows], 0 * scale[rows])

        if self.n_data == weight.size or self.kind == "square":
            return part(self.kind, slice(None))
        return Chained(part(self.kind, slice(self.n_data)), part("square", slice(self.n_data, None)), self.n_data)

    def _pinball(self) -> Loss:
        """The loss with kinks, which carries a logistic approximation of itself to start from."""
        weight = self.weight / self.level
        scale = self._typical()
        width = _SMOOTHING * scale
        zeros = np.zeros(weight.size)
        sides = [
            RowLoss("logistic", weight * share * width, zeros + sign / width, sign * self.shift / width, zeros)
            for sign, share in ((1.0, self.level), (-1.0, 1 - self.level))
        ]
        level: Any = 1 - self.level
        return Pinball(weight, -self.shift, level, RowSum(*sides), scale) if weight.any() else sides[0]


class DirectLoss:
    """The ``terms`` that are the loss, stacked in one predictor. Quadratic forms among them come last."""

    def __init__(self, terms: list[Summand], inputs: Inputs) -> None:
        first = terms[0]
        self.kind = first.kind
        self.terms = terms
        self.predictor = Predictor([term.argument for term in terms])
        self.has_kinks = self.kind in (*KINKED, *LIMITS)
        self.may_stall = self.has_kinks or self.kind in ("huber", "squared_hinge", "softmax")
        """Whether the loss is straight in places, so that a conic solver may succeed where Newton's method fails."""
        numbers = [number for term in terms for number in (term.weight, term.argument.offset, term.bend)]
        self.rows: Value = lift(partial(_stack, terms), *numbers)
        if self.kind != "known":
            self.loss: Value = lift(Rows.loss, self.rows)
            return
        rules = [term.node.rule for term in terms]
        self.rule: LossRule = rules[0].join(rules) if len(rules) > 1 and rules[0].join else rules[0]
        responses = [inputs.constant(term.node.args[1]) for term in terms]
        self.y: Value = lift(lambda *parts: np.concatenate(parts), *responses)
        self.loss = lift(partial(_known, self.rule), self.y, self.rows)

    def linear_terms(self) -> Iterator[Summand]:
        """The linear and constant terms that the hinges add to their kinks."""
        for term in self.terms:
            rest = term.rest
            if rest is None:
                continue
            yield replace(term, kind="constant", argument=replace(rest, parts=()))
            for part in rest.parts:
                weight = term.weight
                if not isinstance(part, Pick):
                    weight = weights_on_argument(part.matrix, part.width, weight, rest.size)
                    part = Pick(part.variable, part.index, 1.0)
                yield replace(term, kind="linear", weight=weight, argument=Affine(len(part.index), (part,), 0.0))


def _known(rule: LossRule, y: Array, rows: Rows) -> Loss:
    return known_loss(rule, y, rows.shift, rows.weight if rule.rows else rows.weight[0])


def _stack(terms: list[Summand], *numbers: Any) -> Rows:
    require_finite(*numbers)
    columns = []
    for term, weight, shift, bend in zip(terms, numbers[::3], numbers[1::3], numbers[2::3], strict=True):
        weight = np.repeat(weight, term.width) if np.size(weight) > 1 else weight
        level = 0.5 if term.kind in ("abs", "within") else 1.0
        columns.append([np.broadcast_to(number, term.argument.size) for number in (weight, shift, bend, level)])
    n_data = sum(term.argument.size for term in terms if term.kind != "quadratic")
    weights, shifts, bends, levels = (np.concatenate(pieces, dtype=float) for pieces in zip(*columns, strict=True))
    return Rows(terms[0].kind, weights, shifts, bends, levels, terms[0].width, n_data)


def has_response(term: Summand) -> bool:
    """Whether the term can hold a response: a likelihood has it in a linear term, others as an offset."""
    return term.kind in ("known", "logistic", "exp", "softmax") or not is_exactly(term.argument.offset, 0.0)


def lambdas_on(term: Summand) -> set[int]:
    """The ids of the Parameters that weight a term and could be lambdas."""
    sources = term.weight.sources if isinstance(term.weight, Formula) else ()
    return {source.parameter.id for source in sources if can_be_lambda(source.parameter)}


def _could_be_loss(term: Summand) -> bool:
    if term.kind in KINKED:  # without a response it is a penalty, such as total variation
        return has_response(term) and (term.kind != "norm" or term.node.size == 1)
    return term.kind in _RANKS and (term.kind != "softmax" or term.node.size > 1)


def is_data_set(term: Summand) -> bool:
    """Whether the term fits more responses than it has coefficients, as no penalty toward a prior guess needs to."""
    sizes = {part.variable.id: part.variable.size for part in term.argument.parts}
    return _could_be_loss(term) and has_response(term) and term.argument.size > sum(sizes.values())


def holds_loss(expression: cp.Expression, *, surely: bool = True) -> bool:
    """Whether a term fits a response. Unless ``surely``, ``norm1(b - guess)`` counts, which may be a penalty."""
    terms = split(expression, 1.0, Inputs(expression.parameters()))
    fitting = (term for term in terms if _could_be_loss(term) and has_response(term))
    return any(not surely or term.kind not in KINKED or term.argument.has_data() for term in fitting)


def _is_signal(term: Summand) -> bool:
    """Whether each row has one entry of a variable. The two sides of a hinge may both have it."""
    first, *others = term.argument.parts or [None]
    return isinstance(first, Pick) and all(
        isinstance(part, Pick) and part.variable is first.variable and np.array_equal(part.index, first.index)
        for part in others
    )


def _joins(term: Summand, main: Summand) -> bool:
    """Whether the term is the ``main`` loss, or the same loss on other rows."""
    if term is main or main.kind == "norm":
        return term is main
    if term.kind == main.kind == "known":
        return _is_stratum(term, main)
    return term.width == main.width and (term.kind == main.kind or {term.kind, main.kind} == {"abs", "hinge"})


def _is_stratum(term: Summand, main: Summand) -> bool:
    """Whether two `KnownLoss` terms are one loss on different rows. Without row weights, theirs must be equal."""
    rule = main.node.rule
    other = term.node.rule
    if rule.rows:
        return bool(rule.rows == other.rows)
    constant = not isinstance(term.weight, Formula) and not isinstance(main.weight, Formula)
    return bool(rule.join and rule.join is other.join and constant and np.isclose(term.weight, main.weight, 1e-12, 0))


def direct_loss(terms: list[Summand], inputs: Inputs) -> DirectLoss | None:
    """The loss among the terms, or None.

    Terms with a response are preferred. Next, a term that a lambda weights is taken for a penalty, unless it is a
    likelihood or a data set with more rows than those that none weights. Those kinds come next, and `_RANKS` and then
    the number of rows decide the rest.
    """
    possible = [term for term in terms if _could_be_loss(term)]
    candidates = [term for term in possible if term.argument.has_data()]
    if not any(map(has_response, candidates)):
        # A signal is smoothed with no design matrix, as in sum_squares(b - y).
        candidates = [term for term in possible if _is_signal(term) and has_response(term)] or candidates
    if not candidates:
        return None
    plain_rows = sum(term.argument.size for term in candidates if has_response(term) and not lambdas_on(term))

    def precedence(term: Summand) -> tuple[int, ...]:
        rank = _RANKS.get(term.kind, 1)
        is_surely_loss = rank > _RANKS["square"] or is_data_set(term)
        is_outweighed = term.argument.size <= plain_rows or (plain_rows > 0 and not is_surely_loss)
        is_penalty = bool(lambdas_on(term)) and is_outweighed
        return has_response(term), not is_penalty, is_surely_loss, rank, term.argument.size, term.kind == "square"

    main = max(candidates, key=precedence)
    forms = [term for term in terms if term.kind == "quadratic" and main.kind in _SMOOTH_ROWS]
    return DirectLoss([term for term in candidates if _joins(term, main)] + forms, inputs)
