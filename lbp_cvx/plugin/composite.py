"""Collects a problem's penalties and linear constraints as the structured solver's sum of atoms."""

from functools import partial
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin import affine
from lbp_cvx.plugin.affine import EQUALITY, INEQUALITY, read_affine
from lbp_cvx.plugin.atoms.base import Use, per_run, read_use
from lbp_cvx.plugin.blocks import merged, numbers_of
from lbp_cvx.plugin.parts import Affine, Pick, Unreadable, as_array, scale
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.summands import ABS, NORM_INF, Summand
from lbp_cvx.plugin.values import Inputs, Value, is_exactly, lift
from lbp_solvers.arrays import Array
from lbp_solvers.atoms.kinks import Kinks
from lbp_solvers.designs.base import Design
from lbp_solvers.penalties import DOWN, UP
from lbp_solvers.structured.composite import AffineMap, Composite


class CompositeReader:
    """Reads penalties and constraints into ``composite``, a `Composite` that follows the Parameters.

    ``separable`` is the penalty that has been read already. Its l1 norm joins the atoms.
    """

    def __init__(self, predictor: Predictor, separable: Value, inputs: Inputs) -> None:
        self._predictor = predictor
        self._separable = separable
        self._inputs = inputs
        self._under_l1: set[int] = set()

    def take(self, terms: list[Summand], constraints: list[cp.Constraint]) -> Any:
        """Read these and the variables' attributes. Returns the first piece that no atom stands for, or else None."""
        uses: list[tuple[Use, Any]] = []
        readers: list[tuple[Any, Any]] = [
            (self._predictor.variables, self._variable_uses),
            (constraints, self._constraint_uses),
            (terms, lambda term: [read_use(term, self._inputs)]),
        ]
        for pieces, read in readers:
            for piece in pieces:
                try:
                    uses += [(self._checked(use), piece) for use in read(piece)]
                except Unreadable:
                    return piece.node if isinstance(piece, Summand) else piece
        self._build(uses)
        return None

    def _checked(self, use: Use) -> Use:
        for part in use.argument.parts:
            if part.variable.id not in self._predictor.starts or isinstance(numbers_of(part), Design):
                raise Unreadable
        return use

    def _build(self, uses: list[tuple[Use, Any]]) -> None:
        predictor = self._predictor
        self.kinds = kinds = list(dict.fromkeys(_kind(use) for use, _ in uses))
        """The class and the shape of each of the composite's atoms."""
        uses.sort(key=lambda pair: kinds.index(_kind(pair[0])))
        starts = np.cumsum([0, *(use.argument.size for use, _ in uses)])
        self.places = [(piece, slice(*starts[k : k + 2])) for k, (_, piece) in enumerate(uses)]
        """Where the entries of each variable, constraint and term lie among those of all the atoms."""
        blocks = [_triplets(use.argument, predictor) for use, _ in uses]
        atoms = [_joined(list(alike)) for _, alike in groupby((use for use, _ in uses), _kind)]
        whole = lift(partial(_stacked, starts, predictor.size), *blocks)
        self.composite: Value = lift(lambda whole, *atoms: Composite(whole, list(atoms)), whole, *atoms)

    def _variable_uses(self, variable: cp.Variable) -> list[Use]:
        whole = Affine(variable.size, (Pick(variable, range(variable.size), 1.0),), 0.0)
        columns = as_array(self._predictor.columns(whole.parts[0]))
        slopes = lift(lambda penalty: penalty.take(columns).table[[UP, DOWN]].T, self._separable)
        bounds = [_constraint(side, 0.0) for side in _attribute_sides(whole)]
        if is_exactly(slopes, 0.0):
            return bounds
        self._under_l1.add(variable.id)
        return [Use(Kinks, whole, slopes), *bounds]

    def _constraint_uses(self, constraint: cp.Constraint) -> list[Use]:
        if type(constraint) not in (EQUALITY, INEQUALITY):
            raise Unreadable
        if type(constraint) is EQUALITY:
            return [_constraint(read_affine(constraint.expr, self._inputs), np.inf)]
        left, right = constraint.args
        sides = [constraint.expr]
        if type(left) is ABS or (type(left) is NORM_INF and constraint.size == 1):
            sides = [left.args[0] - right, -left.args[0] - right]
        return [_constraint(read_affine(side, self._inputs), 0.0) for side in sides]

    def duals(self, dual: Array) -> dict[int, Array]:
        """The constraints' duals, from that of all the atoms' entries."""
        found: dict[int, Any] = {}
        for constraint, span in self.places:
            if not isinstance(constraint, cp.Constraint):
                continue
            part = dual[span] if dual[span].size == constraint.size else dual[span].sum()
            found[constraint.id] = found.get(constraint.id, 0.0) + part.reshape(constraint.shape)
        return found

    def l1_duals(self, dual: Array) -> Array:
        """The dual of each coefficient's l1 norm, which is its variable's first use; zero if it has none."""
        spans = {piece.id: span for piece, span in reversed(self.places) if isinstance(piece, cp.Variable)}
        return np.concatenate(
            [dual[spans[v.id]] if v.id in self._under_l1 else np.zeros(v.size) for v in self._predictor.variables]
        )


def _kind(use: Use) -> tuple[type, tuple[int, ...]]:
    return use.atom, use.shape


def _constraint(side: Affine, below: float) -> Use:
    """``side <= 0`` if ``below``, the slope of a negative entry, is zero; ``side == 0`` if it is infinite.

    An inequality with an infinite bound is no constraint.
    """
    bounded = lift(lambda offset: (offset != -np.inf) | bool(below), side.offset)
    offset = lift(np.where, bounded, side.offset, 0.0)
    weights = per_run(side.size, lift(np.where, bounded, np.inf, 0.0), below)
    return Use(Kinks, Affine(side.size, side.parts, offset), weights)


def _attribute_sides(whole: Affine) -> list[Affine]:
    """The expressions that a variable's sign and bounds keep at or below zero."""
    variable = whole.parts[0].variable
    limits = [(sign, 0.0) for sign, name in ((-1.0, "nonneg"), (1.0, "nonpos")) if variable.attributes[name]]
    limits += zip((-1.0, 1.0), variable.bounds or (), strict=False)
    plain = all(isinstance(limit, np.ndarray | float | int) for _, limit in limits)
    if not plain or affine.has_attributes(variable, besides=affine.PLAIN_ATTRIBUTES):
        raise Unreadable
    return [
        scale(Affine(whole.size, whole.parts, -np.broadcast_to(limit, variable.shape).ravel()), sign)
        for sign, limit in limits
    ]


def _joined(uses: list[Use]) -> Value:
    """One atom for all these uses, which are of one kind."""
    atom, shape = _kind(uses[0])
    sizes = np.concatenate([np.full(use.argument.size // use.width, use.width) for use in uses])

    def build(*tables: Array) -> Any:
        weights = np.concatenate(tables)
        if np.isnan(weights).any() or (atom is not Kinks and np.isinf(weights).any()):
            raise ValueError("A weight of the penalty is NaN or infinite. Give every weight a finite value.")
        return atom(weights, sizes, shape)

    return lift(build, *(use.weights for use in uses))


def _triplets(side: Affine, predictor: Predictor) -> Value:
    """The rows, the columns and the values of the side's entries, and its offset."""
    side = merged(side.flat())
    places = [as_array(predictor.columns(part)) for part in side.parts]

    def build(offset: Any, *numbers: Any) -> tuple[Array, ...]:
        pieces = [(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))]
        for part, columns, number in zip(side.parts, places, numbers, strict=True):
            if isinstance(part, Pick):
                pieces.append((np.arange(side.size), columns, np.zeros(side.size) + number))
            elif sparse.issparse(number):
                stored = number.tocoo()
                pieces.append((stored.row, columns[stored.col], stored.data))
            else:
                rows, used = np.nonzero(number)
                pieces.append((rows, columns[used], number[rows, used]))
        return *map(np.concatenate, zip(*pieces, strict=True)), np.zeros(side.size) + offset

    return lift(build, side.offset, *map(numbers_of, side.parts))


def _stacked(starts: Array, n_coef: int, *blocks: tuple[Array, ...]) -> AffineMap:
    rows, columns, values, offset = map(np.concatenate, zip(*blocks, strict=True))
    if not np.isfinite(values).all() or np.isnan(offset).any():
        raise ValueError("A penalty's or constraint's data hold NaN or infinity. Remove or replace those entries.")
    rows = rows + np.repeat(starts[:-1], [block[0].size for block in blocks])
    matrix = sparse.csr_array((values, (rows, columns)), (offset.size, n_coef))
    matrix.eliminate_zeros()
    return AffineMap(matrix, offset)
