"""Linear constraints on data, read as the loss of a problem that has none: an exact fit, or one within limits."""

from collections.abc import Iterator
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.affine import EQUALITY, INEQUALITY, entries, read_affine
from lbp_cvx.plugin.parts import Product, Unreadable
from lbp_cvx.plugin.summands import ABS, NORM_INF, Kind, Summand
from lbp_cvx.plugin.values import Formula, Inputs
from lbp_solvers.arrays import Array


def is_linear(constraint: cp.Constraint) -> bool:
    """Whether the constraint is an affine equality or inequality, or a bound on absolute values of such."""
    if type(constraint) not in (EQUALITY, INEQUALITY):
        return False
    left, right = constraint.args
    return bool((left.args[0] if _bounds_sizes(constraint) else left).is_affine() and right.is_affine())


def _bounds_sizes(constraint: cp.Constraint) -> bool:
    left = constraint.args[0]
    return type(constraint) is INEQUALITY and (type(left) is ABS or (type(left) is NORM_INF and left.size == 1))


def limit_terms(terms: list[Summand], constraints: list[cp.Constraint], inputs: Inputs) -> list[Summand]:
    """A term for each constraint with a dense matrix, if the objective's ``terms`` are a penalty.

    ``within`` is ``|argument| <= bend``, and ``at_most`` is ``argument <= 0``. A term's ``node`` is its constraint.
    """
    if all(term.kind == "constant" for term in terms) or any(_may_fall(term, constraints) for term in terms):
        return []
    return list(_read(constraints, inputs))


def _may_fall(term: Summand, constraints: list[cp.Constraint]) -> bool:
    """Whether the term may have no least value, so that only the constraints keep the problem bounded."""
    if term.kind != "linear":
        return False
    pick = term.argument.single_pick()
    if pick is None or isinstance(term.weight, Formula) or isinstance(pick.scale, Formula):
        return True
    floors = [row.args[0] for row in constraints if type(row) is INEQUALITY and row.args[1] is pick.variable]
    is_nonneg = any(side.is_nonneg() for side in (pick.variable, *floors))
    return not (is_nonneg and np.all(term.weight * pick.scale > 0))


def _read(constraints: list[cp.Constraint], inputs: Inputs) -> Iterator[Summand]:
    for place, constraint in enumerate(filter(is_linear, constraints)):
        left, right = constraint.args
        with suppress(Unreadable):
            if not _bounds_sizes(constraint):
                kind: Kind = "within" if type(constraint) is EQUALITY else "at_most"
                term = Summand(
                    kind, 1.0, read_affine(constraint.expr, inputs), bend=0.0, path=(-1, place), node=constraint
                )
            elif right.is_constant() and (right.size == 1 or right.shape == left.shape):
                argument = read_affine(left.args[0], inputs)
                term = Summand("within", 1.0, argument, bend=entries(right, inputs), path=(-1, place), node=constraint)
            else:
                continue
            if _has_dense_rows(term):
                yield term


def _has_dense_rows(term: Summand) -> bool:
    matrices = [part.matrix for part in term.argument.parts if isinstance(part, Product)]
    is_finite = all(
        isinstance(number, Formula) or np.isfinite(number).all() for number in (term.argument.offset, term.bend)
    )
    return is_finite and not all(map(sparse.issparse, matrices))


def limit_dual(constraint: cp.Constraint, slopes: Array) -> Array:
    """The constraint's dual, from the solver's for each of its rows."""
    if not _bounds_sizes(constraint):
        return slopes.reshape(constraint.shape)
    sizes = np.abs(slopes)
    return np.reshape(sizes if sizes.size == constraint.size else sizes.sum(), constraint.shape)
