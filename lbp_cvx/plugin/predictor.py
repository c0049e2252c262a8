"""Finds a problem's linear predictor, and builds the solver's design from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.affine import EQUALITY, has_attributes, read_affine
from lbp_cvx.plugin.assembly import assemble
from lbp_cvx.plugin.blocks import numbers_of
from lbp_cvx.plugin.internals import LossRule, value_at
from lbp_cvx.plugin.parts import Affine, Pick, Product, Unreadable, as_array
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.values import Inputs, Value, is_exactly, lift, plus, times
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign, Design, SparseDesign
from lbp_solvers.designs.combined import stacked
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.rowwise import RowLoss, RowSum

_ROW_KINDS = ("logistic", "exp", "square")
_LOSS_KINDS = (*_ROW_KINDS, "known")


@dataclass(frozen=True)
class Definition:
    """A constraint ``variable == affine`` that gives the linear predictor a name.

    ``sign`` is 1 if the variable is on the left.
    """

    constraint: cp.Constraint
    variable: cp.Variable
    affine: Affine
    sign: float


class Predictor:
    """The linear predictor, as a ``design`` times the variables' entries one after another.

    ``rows`` are its affine pieces, one below another. ``starts`` has each variable's first column, by id.
    """

    def __init__(self, rows: list[Affine], definition: Definition | None = None) -> None:
        self.definition = definition
        self.variables = list({part.variable.id: part.variable for row in rows for part in row.parts}.values())
        edges = np.cumsum([0] + [variable.size for variable in self.variables]).tolist()
        self.starts = {variable.id: start for variable, start in zip(self.variables, edges, strict=False)}
        self.size: int = edges[-1]
        self.design: Value = self._design(rows)

    def columns(self, part: Pick | Product) -> range | Array:
        """The design's columns for the variable entries that ``part`` uses."""
        start = self.starts[part.variable.id]
        index = part.index
        return range(start + index.start, start + index.stop) if isinstance(index, range) else start + index

    @property
    def definitions(self) -> dict[int, cp.Expression]:
        """For the id of the variable that names the predictor, if one does, what it stands for."""
        named = self.definition
        return {named.variable.id: named.constraint.args[int(named.sign > 0)]} if named else {}

    def values(self, coef: Array) -> dict[int, Array]:
        """Each variable's value at these coefficients, by its id."""
        return {v.id: coef[self.starts[v.id] :][: v.size].reshape(v.shape) for v in self.variables}

    def flat(self, values: Mapping[int, Any]) -> Array:
        """The inverse of `values`. A variable without one is zero."""
        return np.concatenate([np.ravel(values.get(v.id, np.zeros(v.shape))) for v in self.variables])

    def value_of(self, expression: cp.Expression, coef: Array) -> float:
        """That of a scalar expression of the variables."""
        return float(np.sum(value_at(expression, self.values(coef))))

    def _design(self, rows: list[Affine]) -> Value:
        if (width := self._shared_width(rows)) == 1:
            rows = [row.flat() for row in rows]
        first = rows[0].parts[0]
        alone = len(rows) == 1 and len(rows[0].parts) == 1
        if alone and isinstance(first, Product) and isinstance(first.index, range) and len(first.index) == self.size:
            return lift(lambda matrix: stacked(_as_design(matrix), width), first.matrix)
        places = []
        values = []
        top = 0
        for row in rows:
            for part in row.parts:
                columns = as_array(self.columns(part))[::width] // width
                places.append((np.arange(top, top + row.size // width), columns, isinstance(part, Pick)))
                values.append(numbers_of(part))
            top += row.size // width
        shape = (top, self.size // width)
        return lift(lambda *numbers: stacked(_as_design(assemble(shape, places, numbers)), width), *values)

    def _shared_width(self, rows: list[Affine]) -> int:
        """How many predictors share one matrix, with a column's coefficients next to each other."""
        parts = [part for row in rows for part in row.parts]
        width, *others = {part.width if isinstance(part, Product) else 1 for part in parts}
        if others or width == 1 or self.size % width:
            return 1
        runs = np.concatenate([as_array(self.columns(part)) for part in parts]).reshape(-1, width)
        return width if (runs == runs[:, :1] // width * width + np.arange(width)).all() else 1


def _as_design(matrix: Any) -> Design:
    if isinstance(matrix, Design):
        return matrix
    design = SparseDesign(matrix) if sparse.issparse(matrix) else DenseDesign(np.asarray(matrix))
    if not np.isfinite(design.norms).all():
        raise ValueError("The problem's data matrix holds NaN or infinity. Remove or replace those entries.")
    return design


def find_definition(problem: cp.Problem, terms: list[Summand], inputs: Inputs) -> Definition | None:
    """The constraint that defines a variable as data times coefficients, if the objective needs that variable."""
    found = []
    for constraint in problem.constraints:
        if type(constraint) is not EQUALITY:
            continue
        for sign, (name, body) in ((1.0, constraint.args), (-1.0, constraint.args[::-1])):
            if not isinstance(name, cp.Variable) or name.shape != body.shape or has_attributes(name):
                continue
            if any(variable is name for variable in body.variables()):
                continue
            try:
                affine = read_affine(body, inputs)
            except Unreadable:
                continue
            if affine.has_data():
                found.append(Definition(constraint, name, affine, sign))
    for definition in found:
        if any(term.kind in _LOSS_KINDS and _on(term, definition.variable) for term in terms):
            return definition
    return found[0] if found and not any(map(_is_direct_loss, terms)) else None


def _on(term: Summand, variable: cp.Variable) -> Pick | None:
    """The term's argument, if that is distinct entries of ``variable``."""
    pick = term.argument.single_pick()
    if pick is None or pick.variable is not variable:
        return None
    return pick if isinstance(pick.index, range) or np.unique(pick.index).size == pick.index.size else None


def _is_direct_loss(term: Summand) -> bool:
    return term.kind in _LOSS_KINDS and term.argument.has_data()


def require_finite(*numbers: Any) -> None:
    if not np.isfinite(sum(map(np.sum, numbers))):
        raise ValueError("The loss's data hold NaN or infinity. Remove or replace those entries.")


def known_loss(rule: LossRule, y: Array, shift: Array, factor: Any) -> Loss:
    """The solver's ``factor * loss(f + shift, y)`` under this rule."""
    require_finite(y, shift, factor)
    return rule.fast(y, shift, factor + 0 * shift if rule.rows else float(np.sum(factor)))


def named_loss(
    terms: list[Summand], definition: Definition, inputs: Inputs
) -> tuple[Value, Value, list[Summand]] | None:
    """The loss of a predictor that a `Definition` names, or None if no term is a known loss of it.

    With the loss come a constant that it leaves out, and the terms that it stands for.
    """
    for term in terms:
        pick = _on(term, definition.variable) if term.kind == "known" else None
        if (
            pick
            and is_exactly(pick.scale, 1.0)
            and np.array_equal(as_array(pick.index), np.arange(definition.affine.size))
        ):
            y = inputs.constant(term.node.args[1])
            zeros = np.zeros(term.argument.size)
            shift = lift(np.add, zeros, plus(term.argument.offset, definition.affine.offset))
            return lift(known_loss, term.node.rule, y, shift, term.weight), 0.0, [term]
    return _named_rows(terms, definition)


def _named_rows(terms: list[Summand], definition: Definition) -> tuple[Value, Value, list[Summand]] | None:
    """As `named_loss`, for a loss that is written as logistic, exp, square and linear terms."""
    size = definition.affine.size
    offset = definition.affine.offset

    def scatter(pick: Pick, value: Value, fill: float = 0.0) -> Value:
        where = slice(pick.index.start, pick.index.stop) if isinstance(pick.index, range) else pick.index

        def place(number: Any) -> Array:
            whole = np.full(size, fill)
            whole[where] = number
            return whole

        return lift(place, value)

    picks = [(term, pick) for term in terms if (pick := _on(term, definition.variable))]
    curved = [(term, pick) for term, pick in picks if term.kind in _ROW_KINDS]
    if not curved:
        return None
    straight = [(term, pick) for term, pick in picks if term.kind == "linear"]
    linear: Value = np.zeros(size)
    constant: Value = 0.0
    for term, pick in straight:
        linear = plus(linear, scatter(pick, times(term.weight, pick.scale)))
        constant = plus(constant, lift(np.sum, scatter(pick, times(term.weight, term.argument.offset))))
    constant = plus(constant, lift(np.sum, times(linear, offset)))
    parts = []
    for term, pick in curved:
        scale = scatter(pick, pick.scale, 1.0)
        whole = Pick(pick.variable, range(size), 1.0)
        shift = scatter(whole, plus(scatter(pick, term.argument.offset), times(scale, offset)))
        parts.append(lift(_row_loss, term.kind, scatter(pick, term.weight), scale, shift, linear))
        linear = np.zeros(size)
    return lift(RowSum, *parts), constant, [term for term, _ in curved + straight]


def _row_loss(kind: Any, weight: Array, scale: Array, shift: Array, linear: Array) -> RowLoss:
    require_finite(weight, scale, shift, linear)
    return RowLoss(kind, weight, scale, shift, linear)
