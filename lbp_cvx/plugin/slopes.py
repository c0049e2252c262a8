"""A solution's slopes: the objective's derivative, as it is minimised, in each entry of a kinked term's argument.

At a kink they are the subgradient that makes the solution stationary. They go by the term's path.
"""

from collections.abc import Iterator

import numpy as np

from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.fast import FastSolver
from lbp_cvx.plugin.parts import as_array
from lbp_cvx.plugin.summands import Path, Summand
from lbp_cvx.plugin.values import now
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.penalties import LINEAR, RIDGE


def slopes_of(fast: FastSolver, solution: Solution) -> dict[Path, Array]:
    """Those of the loss's terms, of atoms and of l1 norms. A group's norm and the hybrid route's terms have none."""
    anatomy = fast.anatomy
    lam = solution.budget.lam if solution.budget else 0.0
    with fast.at_lambda(lam):
        slopes = dict([*of_loss(anatomy, solution), *_of_atoms(anatomy, solution), *_of_l1_norms(anatomy, solution)])
    return fast.budget.in_objective(slopes, solution.budget) if fast.budget and solution.budget else slopes


def of_loss(anatomy: Anatomy, solution: Solution) -> Iterator[tuple[Path, Array]]:
    first = 0
    for term in anatomy.direct.terms if anatomy.direct else ():
        yield term.path, solution.point.gradient[first : first + term.argument.size]
        first += term.argument.size


def _of_atoms(anatomy: Anatomy, solution: Solution) -> Iterator[tuple[Path, Array]]:
    if anatomy.atoms is None or solution.face is None:
        return
    for piece, span in anatomy.atoms.places:
        if isinstance(piece, Summand) and span.stop - span.start == piece.argument.size:
            yield piece.path, solution.face.dual[span]


def _of_l1_norms(anatomy: Anatomy, solution: Solution) -> Iterator[tuple[Path, Array]]:
    """At a zero, each norm in turn bears what it can of the other terms' gradient."""
    if anatomy.builder is None or anatomy.predictor is None or (gradient := _beside_l1(anatomy, solution)) is None:
        return
    coef = solution.dense()
    for term in anatomy.builder.l1_terms:
        pick = term.argument.single_pick()
        assert pick is not None
        columns = as_array(anatomy.predictor.columns(pick))
        scale = now(pick.scale)
        weight = now(term.weight)
        at_zero = np.clip(-gradient[columns] / np.where(scale == 0, 1.0, scale), -weight, weight)
        slopes = np.where(coef[columns] == 0, at_zero, weight * np.sign(scale * coef[columns]))
        np.add.at(gradient, columns, scale * slopes)
        yield term.path, slopes


def _beside_l1(anatomy: Anatomy, solution: Solution) -> Array | None:
    """The gradient in each coefficient of all that is neither an l1 norm, a group's norm nor a bound."""
    if solution.is_separable:
        return smooth_gradient(anatomy, solution)
    if anatomy.atoms is None or solution.face is None:
        return None
    return -anatomy.atoms.l1_duals(solution.face.dual)


def smooth_gradient(anatomy: Anatomy, solution: Solution) -> Array | None:
    """That of the loss, the linear terms and the ridge, in each coefficient; None if they cannot be listed."""
    if not isinstance(solution.design, EnumerableDesign):
        return None
    table = now(anatomy.separable).table
    return np.asarray(
        solution.design.correlate(solution.point.gradient) + table[LINEAR] + table[RIDGE] * solution.dense()
    )
