"""What a reader returns, and what the readers share."""

import pkgutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.affine import REORDERINGS
from lbp_cvx.plugin.parts import Affine, Unreadable
from lbp_cvx.plugin.summands import ABS, Summand
from lbp_cvx.plugin.values import Inputs, Value, lift
from lbp_solvers.atoms.base import Atom


class Use(NamedTuple):
    """An atom of the runs of ``width`` entries of ``argument``. ``weights`` has a row for each run.

    Uses of one atom with one ``shape`` are joined. Only an atom that takes runs of any sizes leaves it empty.
    """

    atom: type[Atom]
    argument: Affine
    weights: Value
    width: int = 1
    shape: tuple[int, ...] = ()


def per_run(count: int, *weights: Value) -> Value:
    """A table with these columns, each of which is one number, or one for each run."""
    return lift(lambda *columns: np.column_stack([np.zeros(count) + column for column in columns]), *weights)


def without_abs(node: cp.Expression) -> cp.Expression:
    """``x`` if the node is ``abs(x)``. Moves of its entries go inside."""
    if type(node) in REORDERINGS:
        return node.copy([without_abs(node.args[0])])
    if type(node) is not ABS:
        raise Unreadable
    return node.args[0]


@cache
def _readers() -> list[Callable[[Summand, Inputs], Use | None]]:
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name != "base"]
    return [import_module(f"{__package__}.{name}").read for name in names]


def read_use(term: Summand, inputs: Inputs) -> Use:
    """The term as one of the solver's atoms. A reader that does not know it returns None or raises `Unreadable`."""
    for read in _readers():
        with suppress(Unreadable):
            if use := read(term, inputs):
                return use
    raise Unreadable
