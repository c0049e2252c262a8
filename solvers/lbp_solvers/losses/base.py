"""All that the solvers know about a loss."""

from typing import Protocol

from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import Block


class Point(Protocol):
    """A loss expanded around one linear predictor. With several predictors, a row's are next to each other."""

    value: float
    gradient: Array
    magnitude: float
    """Norm of the gradient's terms before they cancel: the scale of its rounding error."""

    diagonal: Array
    """The diagonal of the Hessian with respect to the predictor, or a bound on it. It only guides steps."""

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        """Hessian with respect to the block's coefficients. A Newton step may ask for less than exact."""

    def apply(self, columns: Array) -> Array:
        """The Hessian with respect to the predictor, times each of these columns."""

    def influence(self, block: Block) -> Array:
        """The score contributions: what each row of the table adds to the gradient in each of the columns."""


class Loss(Protocol):
    def at(self, predictor: Array) -> Point:
        """Expand the loss around ``predictor``."""


def n_tied(loss: Loss) -> int:
    """The number of predictors if the loss depends only on their differences, as a softmax does; otherwise 1."""
    return int(getattr(loss, "n_tied", 1))


def far_point(loss: Loss, predictor: Array) -> Point:
    """The loss far out on a ray, where random effects no longer change its slope and need not be found."""
    point: Point = getattr(loss, "without_effects", loss.at)(predictor)
    return point
