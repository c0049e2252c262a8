"""``normNuc(X)``, which is also ``norm(X, "nuc")``."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from lbp_cvx.plugin.affine import read_affine
from lbp_cvx.plugin.atoms.base import Use, per_run
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.values import Inputs
from lbp_solvers.arrays import require_memory
from lbp_solvers.atoms.nuclear import Nuclear

_NUCLEAR = type(cp.normNuc(cp.Variable((2, 2))))
_COPIES = 4  # of a cone's dense block, while Clarabel assembles and factors it


def read(term: Summand, inputs: Inputs) -> Use | None:
    if type(term.node) is not _NUCLEAR or (matrix := term.node.args[0]).ndim != 2:
        return None
    return Use(Nuclear, read_affine(matrix, inputs), per_run(1, term.weight), matrix.size, matrix.shape)


def nuclear_shapes_in(piece: Any) -> Iterator[tuple[int, ...]]:
    """Of the matrices under a nuclear norm, anywhere in an expression, an objective or a constraint."""
    if type(piece) is _NUCLEAR and not piece.is_constant():
        yield piece.args[0].shape
    for argument in getattr(piece, "args", ()):
        yield from nuclear_shapes_in(argument)


def require_room_for_cones(problem: cp.Problem, reason: str | None) -> None:
    """Raise ValueError if Clarabel would run out of memory on a nuclear norm's semidefinite cone."""
    for piece in [problem.objective, *problem.constraints]:
        for shape in nuclear_shapes_in(piece):
            require_memory(
                _COPIES * (sum(shape) ** 2 / 2) ** 2,
                f"In Clarabel, the nuclear norm of a matrix of shape {shape}",
                f"It is not solved natively, because {reason}. Change that, or leave out method='lbp' and use SCS.",
            )
