"""What a rewrite offers, as CVXPY's reductions do, and the list of all."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp


class Answer(NamedTuple):
    """The values of a problem's variables, and the dual values of its constraints, each by its ``id``."""

    primal: dict[int, Any]
    dual: dict[int, Any]


class Rewrite(ABC):
    """One is made for each problem, so `apply` may keep what `invert` needs."""

    @abstractmethod
    def accepts(self, problem: cp.Problem) -> bool:
        """Whether the problem has the form that this rewrite changes."""

    @abstractmethod
    def apply(self, problem: cp.Problem) -> cp.Problem:
        """A problem with the same optimum, at any values of the Parameters, that is nearer to a loss and a penalty."""

    def invert(self, answer: Answer) -> Answer:
        """The answer to the problem that `apply` was given, from that to the one that it returned.

        It must add a value for every variable, and a dual for every constraint, that `apply` removed; so this default
        is for a rewrite that removes none. The dual of ``lhs == rhs`` or ``lhs <= rhs`` multiplies ``lhs - rhs`` in the
        Lagrangian. The rewritten problem's variables hold their values already. If it has none, this is not called.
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


def contains(node: Any, is_wanted: Callable[[Any], bool]) -> bool:
    """Whether an expression, or one inside it, is wanted."""
    return is_wanted(node) or any(contains(argument, is_wanted) for argument in node.args)


def substituted(node: Any, is_wanted: Callable[[Any], bool], replacement: Callable[[Any], cp.Expression]) -> Any:
    """The expression or objective, with each outermost wanted expression in it replaced."""
    if is_wanted(node):
        return replacement(node)
    arguments = [substituted(argument, is_wanted, replacement) for argument in node.args]
    is_same = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if is_same else node.copy(arguments)
