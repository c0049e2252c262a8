"""Reads a problem from its own expressions, as a loss of a linear predictor and the rest.

Each term and each constraint is either taken by the native solver or handed to CVXPY, so none can be lost.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp

from lbp_cvx.plugin.affine import has_attributes
from lbp_cvx.plugin.composite import CompositeReader
from lbp_cvx.plugin.direct import DirectLoss, direct_loss
from lbp_cvx.plugin.limits import limit_terms
from lbp_cvx.plugin.native_penalty import PenaltyBuilder
from lbp_cvx.plugin.predictor import Predictor, find_definition, named_loss
from lbp_cvx.plugin.remainder import Remainder
from lbp_cvx.plugin.routes import ROUTES, RouteName
from lbp_cvx.plugin.summands import Summand, prune, sign_of, split
from lbp_cvx.plugin.values import Formula, Inputs, Value, plus
from lbp_solvers.designs.base import EnumerableDesign


class Anatomy:
    """What a problem is made of. It holds no reference to the problem itself.

    On the conic route, ``predictor`` and ``penalty`` are still set when only the loss is unknown.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self._has_fast_route = False
        self.inputs = Inputs(problem.parameters())
        self.sign = sign_of(problem.objective)
        self.objective: cp.Expression = problem.objective.expr
        self.predictor: Predictor | None = None
        self.loss: Value = None
        """This and each other `Value` follows the Parameters: `now` gives it at their present values."""
        self.direct: DirectLoss | None = None
        """The loss's terms, where the data sit inside its atoms."""
        self.summands: list[Summand] = []
        self.declared_loss: Callable[[], cp.Expression] | None = None
        """Gives the part of the objective that ``loss`` stands for."""
        self.penalty: Value = None
        self.separable: Value = None
        """The penalty without its groups and sign bounds."""
        self.constant: Value = 0.0
        self.builder: PenaltyBuilder | None = None
        self.atoms: CompositeReader | None = None
        """All but the loss and the separable penalty, as the solver's atoms. ``penalty`` is then the separable one."""
        self.remainder: Remainder | None = None
        """The same, as a cone program. Beside ``atoms``, it stands by for a solve that fails."""
        constraints = {id(constraint): constraint for constraint in problem.constraints}.values()
        self.fixed = [c for c in constraints if not c.variables() or not c.size]
        """Constraints that no variable can change."""
        live = [c for c in constraints if c.variables() and c.size]
        self.reason = _beyond_newton(problem) or self._read(problem, live)
        """Why the problem is not for the native route."""
        self.routes = [route for route in ROUTES if self._has_fast_route and route.takes(self)]
        """Those that take it, in the order in which they are tried."""
        self.route: RouteName = self.routes[0].name if self.routes else "conic"

    def _read(self, problem: cp.Problem, constraints: list[cp.Constraint]) -> str | None:
        """Find the loss, and share out the other terms and the constraints. Returns the `reason`, if there is one."""
        self.summands = terms = list(split(problem.objective.expr, self.sign, self.inputs))
        used: list[Summand] = []
        if definition := find_definition(problem, terms, self.inputs):
            self.predictor = Predictor([definition.affine], definition)
            constraints = [c for c in constraints if c is not definition.constraint]
            if named := named_loss(terms, definition, self.inputs):
                self.loss, self.constant, used = named
        elif direct := direct_loss(terms, self.inputs) or _limits_as_loss(terms, constraints, self.inputs):
            self.direct = direct
            self.predictor = direct.predictor
            self.loss = direct.loss
            used = direct.terms
            constraints = [c for c in constraints if not any(c is term.node for term in used)]
        else:
            unknown = [term.node for term in terms if term.kind == "unknown"] or [problem.objective.expr]
            return f"{describe(unknown[0])} is not a known loss of a data matrix"
        self.declared_loss = partial(prune, problem.objective.expr, [term.path for term in used])
        taken = {term.path for term in used}
        terms = [term for term in terms if term.path not in taken]

        self.builder = builder = PenaltyBuilder(self.predictor, self.inputs)
        for term in self.direct.linear_terms() if self.direct else ():
            builder.take_linear(term)
        curved = [term for term in terms if not builder.take_separable(term)]
        self.separable = builder.build()
        self.constant = plus(self.constant, builder.constant)
        others = self._take_others(builder, curved, constraints, self.predictor.variables)

        if definition:
            on_predictor = [piece for piece in others if any(v is definition.variable for v in piece.variables())]
            if on_predictor or self.loss is None:
                self.loss = None
                self.penalty = builder.build() if len(others) == len(on_predictor) else None
                return f"{describe([*on_predictor, definition.constraint][0])} is not part of a known loss"
        if not others:
            self._has_fast_route = True
            self.penalty = builder.build()
            return None
        return self._read_others(problem, self.predictor, curved, constraints, others)

    def _read_others(
        self,
        problem: cp.Problem,
        predictor: Predictor,
        terms: list[Summand],
        constraints: list[cp.Constraint],
        others: list[Any],
    ) -> str | None:
        """Read all ``terms`` and ``constraints`` as atoms if they can be, and in any case as a cone program."""
        culprit = others[0]
        if isinstance(predictor.design, Formula | EnumerableDesign):
            reader = CompositeReader(predictor, self.separable, self.inputs)
            culprit = reader.take(terms, constraints)
            self.atoms = reader if culprit is None else None
        reason = None if self.atoms else f"{describe(culprit)} is not a native penalty or a linear constraint"
        if reason and self.direct and self.direct.has_kinks:
            return f"{reason}, and the loss has kinks"
        self._has_fast_route = True
        self.penalty = self.separable
        objective = partial(prune, problem.objective.expr, [term.path for term in terms])
        self.remainder = Remainder(objective, self.sign, constraints, predictor, self.inputs)
        return reason

    def _take_others(
        self,
        builder: PenaltyBuilder,
        terms: list[Summand],
        constraints: list[cp.Constraint],
        variables: list[cp.Variable],
    ) -> list[Any]:
        """Offer the builder groups and bounds, and return what it leaves."""
        others = [term.node for term in terms if not builder.take_group(term)]
        boxes = self.direct is not None and not self.direct.has_kinks and not builder.has_groups
        others += [constraint for constraint in constraints if not builder.take_bound(constraint, boxes=boxes)]
        for variable in variables:
            builder.take_sign(variable)
            taken = ("bounds",) if boxes and builder.take_limits(variable) else ()
            others += [variable] if has_attributes(variable, besides=("nonneg", "nonpos", *taken)) else []
        return others


def _limits_as_loss(terms: list[Summand], constraints: list[cp.Constraint], inputs: Inputs) -> DirectLoss | None:
    limits = limit_terms(terms, constraints, inputs)
    return DirectLoss(limits, inputs) if limits else None


def _beyond_newton(problem: cp.Problem) -> str | None:
    """Why the problem is for CVXPY alone, whatever its loss."""
    for variable in problem.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            return f"the variable {variable.name()} is integer"
        if not variable.size:
            return f"the variable {variable.name()} is empty"
    if problem.is_mixed_integer():
        return "the problem is mixed-integer"
    for leaf in [*problem.variables(), *problem.parameters(), *problem.constants()]:
        if leaf.is_complex():
            return f"{describe(leaf)} is complex"
    for piece in [problem.objective, *problem.constraints]:
        if isinstance(piece, cp.FiniteSet):
            return f"{describe(piece)} is not convex"
        if _nests_a_problem(piece):
            return f"{describe(piece)} holds a problem or constraints of its own"
    return None


def _nests_a_problem(piece: Any) -> bool:
    """As ``partial_optimize`` and ``indicator`` do."""
    return any(not isinstance(arg, cp.Expression) or _nests_a_problem(arg) for arg in piece.args)


def describe(piece: cp.Expression | cp.Constraint, depth: int = 0) -> str:
    """An expression on one line, with shapes in place of its data."""
    if isinstance(piece, cp.Constant):
        return f"<data {piece.shape}>" if piece.shape else str(piece.value)
    if isinstance(piece, cp.Variable | cp.Parameter):
        return str(piece.name())
    if depth == 5 or isinstance(piece, cp.Problem):
        return "..."
    inner = [describe(arg, depth + 1) for arg in piece.args[:3]] + ["..."] * (len(piece.args) > 3)
    return f"{type(piece).__name__}({', '.join(inner)})"
