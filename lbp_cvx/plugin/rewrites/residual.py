"""A variable that an equality defines, such as ``r`` in ``r == y - X @ b`` or ``S`` in ``L + S == M``."""

import cvxpy as cp

from lbp_cvx.plugin import internals
from lbp_cvx.plugin.affine import EQUALITY, INEQUALITY
from lbp_cvx.plugin.rewrites.base import Answer, Rewrite
from lbp_cvx.plugin.rewrites.gradients import gradient_in, terms_with
from lbp_cvx.plugin.summands import KINKED
from lbp_cvx.plugin.trees import addends, holds, rebuilt, sign_constraints, solved_for


class Residual(Rewrite):
    """Puts the definition in the variable's place. The equality's dual is the gradient in that variable."""

    def accepts(self, problem: cp.Problem) -> bool:
        found = [
            (node, constraint)
            for constraint in problem.constraints
            if type(constraint) is EQUALITY
            for _, node in addends(constraint.expr)
            if isinstance(node, cp.Variable)
        ]
        found.sort(key=lambda pair: pair[0].is_nonneg() or pair[0].is_nonpos())  # a sign would become a constraint
        return any(self._accepts_variable(problem, *pair) for pair in found)

    def _accepts_variable(self, problem: cp.Problem, variable: cp.Variable, equality: cp.Constraint) -> bool:
        solved = solved_for(variable, equality.expr)
        signs = sign_constraints(variable)
        if solved is None or signs is None or solved[1].is_constant() or variable.is_complex():
            return False
        others = rebuilt(problem, lambda node: None, without=[equality], adding=signs)
        if not holds(others, variable) or not _has_gradient(others, variable):
            return False
        self._variable = variable
        self._equality = equality
        self._sign, self._definition = solved
        self._others = others
        return True

    def apply(self, problem: cp.Problem) -> cp.Problem:
        return rebuilt(self._others, lambda node: self._definition if node is self._variable else None)

    def definitions(self) -> dict[int, cp.Expression]:
        return {self._variable.id: self._definition}

    def invert(self, answer: Answer) -> Answer:
        value = self._variable.project(internals.value_at(self._definition, answer.primal))
        answer = answer._replace(primal=answer.primal | {self._variable.id: value})
        if (gradient := gradient_in(self._variable, self._others, answer)) is None:
            return answer
        return answer._replace(dual=answer.dual | {self._equality.id: -self._sign * gradient})


def _has_gradient(problem: cp.Problem, variable: cp.Variable) -> bool:
    """Whether `gradient_in` can follow all of the variable's uses. It knows no slopes for kinks in constraints."""
    if any(term.kind == "unknown" for term in terms_with(variable, problem.objective.expr)):
        return False
    for constraint in problem.constraints:
        if not holds(constraint, variable):
            continue
        if type(constraint) not in (EQUALITY, INEQUALITY):
            return False
        if not constraint.expr.is_affine():
            terms = terms_with(variable, constraint.expr)
            is_length = len(terms) == 1 and terms[0].kind == "norm" and terms[0].node.size == 1
            if not is_length and any(term.kind in (*KINKED, "unknown") for term in terms):
                return False
    return True
