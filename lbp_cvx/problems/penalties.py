"""Ready penalties and constraints, written as a user would write them.

``l1``, ``elastic_net``, ``group``, ``sparse_group``, ``hierarchy`` and ``block_norms`` are passed as they are.
``adaptive_l1``, ``monotone`` and ``convex`` are called first, and return the function to pass. ``reweighted``
returns an expression, for a function of your own or a problem written by hand.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx.plugin.concave.tangent import reweighted
from lbp_cvx.problems.parts import ConstraintFunction, Parts, PenaltyFunction, descendants, has_responses_units

__all__ = [
    "adaptive_l1",
    "block_norms",
    "convex",
    "elastic_net",
    "group",
    "hierarchy",
    "l1",
    "monotone",
    "reweighted",
    "sparse_group",
]


def added(terms: Sequence[cp.Expression]) -> cp.Expression:
    """Their sum, by halves. CVXPY copies a sum to extend it, which takes minutes for thousands of terms."""
    half = len(terms) // 2
    return added(terms[:half]) + added(terms[half:]) if half else terms[0]


def l1(p: Parts) -> cp.Expression:
    """An l1 norm with one lambda for each kind of column: the penalty of LBP and of LPS."""
    return sum(p.lam(kind) * cp.norm1(coef) for kind, coef in p.kinds.items())


def elastic_net(p: Parts) -> cp.Expression:
    """`l1`, plus ``ridge / 2`` times the sum of squares."""
    return l1(p) + p.lam("ridge") * cp.sum_squares(p.coef) / 2


def group(p: Parts) -> cp.Expression:
    """``group`` times the sum of the terms' Euclidean norms."""
    return p.lam("group") * added([cp.norm2(coef) for coef in p.terms.values()])


def sparse_group(p: Parts) -> cp.Expression:
    """``l1`` times the l1 norm, plus `group`."""
    return p.lam("l1") * cp.norm1(p.coef) + group(p)


def hierarchy(p: Parts) -> cp.Expression:
    """``hierarchy`` times the sum, over the terms, of the Euclidean norm of each together with its interactions.

    A term leaves only with all of its norm's coefficients, so an interaction enters only with its main effects.
    """
    groups = ([p.terms[term] for term in terms if p.terms[term].size] for terms in descendants(p).values())
    norms = [cp.norm2(cp.hstack(group) if len(group) > 1 else group[0]) for group in groups if group]
    return p.lam("hierarchy") * added(norms)


def block_norms(p: Parts) -> cp.Expression:
    """The default COSSO's penalty: each block's Euclidean norm, times ``tau2`` plus a lambda of its own.

    That is equation (2.5) with a weight for each block. The evidence chooses these lambdas.
    """
    return added([(p.lam("tau2") + p.lam(name)) * cp.pnorm(coef, 2) for name, coef in p.blocks.items()])


def adaptive_l1(pilot: ArrayLike | Mapping[str, float], *, power: float = 1.0) -> PenaltyFunction:
    """An l1 norm weighted by ``1 / |pilot|^power``.

    Parameters
    ----------
    pilot : array, or mapping from term to size
        Coefficients of a first fit on the same dictionary, or its terms' importances.
        Sizes are taken relative to the largest, and raised to at least 1e-6 of it.
    power : float
    """
    return partial(_adaptive_l1, pilot=pilot, power=power)


def _adaptive_l1(p: Parts, pilot: Any, power: float) -> cp.Expression:
    by_term = isinstance(pilot, Mapping) or hasattr(pilot, "iloc")
    if by_term and (absent := [term for term in p.terms if term not in pilot]):
        raise ValueError(f"pilot has no size for the term {absent[0]!r}. Give one for every term.")
    sizes = np.abs(np.array([pilot[term] for term in p.terms] if by_term else pilot, dtype=float))
    if not np.isfinite(sizes).all() or not sizes.any() or not (by_term or sizes.shape == p.coef.shape):
        raise ValueError(f"pilot must hold {p.coef.size} finite coefficients, or a size for each term, not all zero.")
    weights = np.maximum(sizes / sizes.max(), 1e-6) ** -power
    if by_term:
        weights = np.repeat(weights, [coef.size for coef in p.terms.values()])
    return sum(
        p.lam(kind) * cp.norm1(cp.multiply(weights[p.column_kinds == kind], coef)) for kind, coef in p.kinds.items()
    )


def monotone(term: str, *, increasing: bool = True, grid: ArrayLike | None = None) -> ConstraintFunction:
    """The term's effect rises, or falls, over its whole range, or only from each value in ``grid`` to the next."""
    return partial(_shape, term=term, order=1, sign=1 if increasing else -1, grid=grid)


def convex(term: str, *, concave: bool = False, grid: ArrayLike | None = None) -> ConstraintFunction:
    """The term's effect is convex, or concave, in the user's units: over its whole range, or only at ``grid``."""
    return partial(_shape, term=term, order=2, sign=-1 if concave else 1, grid=grid)


def _shape(p: Parts, term: str, order: int, sign: int, grid: Any) -> list[cp.Constraint]:
    differences = p.differences(term, order, grid)
    if differences.ndim > 1 and not has_responses_units(p):
        raise ValueError(
            f"This model has several linear predictors, so say which of them has the shape, as in "
            f"lambda p: p.differences({term!r})[:, 1] >= p.differences({term!r})[:, 0]."
        )
    return [sign * differences >= 0]


def is_shape(constraint: Any) -> bool:
    return getattr(constraint, "func", None) is _shape


READY = (l1, elastic_net, group, sparse_group, hierarchy, block_norms)
