"""What a rewrite offers, as CVXPY's reductions do, and the list of all."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp

from lbp_cvx.plugin.summands import Path as TermPath
from lbp_solvers.arrays import Array


class Answer(NamedTuple):
    """The values of a problem's variables, and the dual values of its constraints, each by its ``id``.

    ``slopes`` are as in `lbp_cvx.plugin.slopes`: at a kink the variables do not tell them, and duals follow from them.
    """

    primal: dict[int, Any]
    dual: dict[int, Any]
    slopes: Mapping[TermPath, Array] = {}


class Rewrite(ABC):
    """One is made for each use, so `accepts` and `apply` may keep what the next method needs."""

    invents_loss: ClassVar[bool] = False
    """Whether the result's loss is only a stand-in, from which no score follows."""

    @abstractmethod
    def accepts(self, problem: cp.Problem) -> bool:
        """Whether the problem has the form that this rewrite changes. The result of `apply` has it once less."""

    @abstractmethod
    def apply(self, problem: cp.Problem) -> cp.Problem:
        """A problem with the same optimum, at any values of the Parameters, that is nearer to a loss and a penalty.

        Each term of the objective stays in its place, so that its slopes are found again.
        """

    def definitions(self) -> dict[int, cp.Expression]:
        """By id, each removed variable as an expression of the others. Derivatives of one without it take solves."""
        return {}

    def invert(self, answer: Answer) -> Answer:
        """The answer to the problem that `apply` was given, from that to the one that it returned.

        It must add a value for every variable, and a dual for every constraint, that `apply` removed; so this default
        is for a rewrite that removes none. The dual of ``lhs == rhs`` or ``lhs <= rhs`` multiplies ``lhs - rhs`` in the
        Lagrangian. A dual that needs a missing slope is left out, and the problem is then solved as it was written.
        """
        return answer


def rewrites() -> list[type[Rewrite]]:
    """Every subclass of `Rewrite`, in this folder or elsewhere, in the order of their modules' names."""
    _import_folder()
    return sorted(_descendants(Rewrite), key=lambda rewrite: rewrite.__module__)


def _descendants(kind: Any) -> list[Any]:
    return [each for child in kind.__subclasses__() for each in (child, *_descendants(child))]


@cache
def _import_folder() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")
