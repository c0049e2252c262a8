"""Reads what the user asked of the terms: kernels, forms, sizes, interactions and adjustments."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx.checks import one_of, whole_number
from lbp_cvx.data.table import Table, as_list
from lbp_cvx.terms.base import TermKey
from lbp_cvx.terms.kernels import BUILT_IN, Spline
from lbp_cvx.types import Adjust, Basis, Form, Forms, Interactions, Kernel, Kernels, Scaling, Seed

Variables = tuple[int, ...]

N_BASIS = 50
_SURFACES = ("thin_plate", "sphere")


@dataclass(frozen=True, kw_only=True)
class LayoutOptions:
    """The user's choices, as `LBPProblem` describes them.

    ``n_basis`` counts the basis points, ``n_waves`` is the size of a smooth block, and ``bounds`` is by column.
    """

    interactions: Interactions
    n_basis: int
    basis: Basis
    shares_coefficients: bool = field(default=False, kw_only=True)
    """Whether a basis point has one coefficient in all terms, from which its row could be put together again."""
    kernel: Kernels
    scaling: Scaling
    random_state: Seed
    forms: Forms | None = None
    bounds: Mapping[Any, int] | None = None
    adjust: Adjust | None = None
    terms: ArrayLike | None = None
    n_waves: int | None = None


def sizes_of(n_basis: Any, default: int) -> dict[str, Any]:
    """The options that the user's ``n_basis`` stands for."""
    if isinstance(n_basis, Mapping):
        return {"n_basis": default, "bounds": n_basis}
    return {"n_basis": default if n_basis is None else whole_number("n_basis", n_basis, 1)}


def check_basis(basis: Any, n_rows: int) -> None:
    if isinstance(basis, str):
        one_of("basis", basis, ("auto", "random", "cluster"))
        return
    rows = np.asarray(basis)
    if rows.ndim != 1 or not rows.size or rows.dtype.kind not in "iu" or not 0 <= rows.min() <= rows.max() < n_rows:
        raise ValueError(f"basis must be 'auto', 'random', 'cluster' or row positions from 0 to {n_rows - 1}.")


def variables_of(table: Table, key: Any, argument: str) -> Variables:
    """A column, or a tuple of different ones."""
    if not isinstance(key, tuple | list) or key in (table.labels or ()):
        return (table.position(key, argument),)
    variables = tuple(table.position(member, argument) for member in key)
    if len(set(variables)) < max(len(variables), 1):
        raise ValueError(f"{argument}: {key!r} must name different columns.")
    return variables


def read_kernels(table: Table, kernel: Any) -> tuple[dict[int, Kernel], dict[int, Variables]]:
    """Each column's kernel, and the variables of each surface. A surface and its kernel go by its first variable."""
    if not isinstance(kernel, Mapping):
        return dict.fromkeys(range(len(table.columns)), _kernel(kernel)), {}
    kernels: dict[int, Any] = dict.fromkeys(range(len(table.columns)), Spline())
    surfaces = {}
    seen = set[int]()
    for key, choice in kernel.items():
        variables = variables_of(table, key, "kernel")
        if twice := seen.intersection(variables):
            raise ValueError(f"kernel names {table.names[twice.pop()]!r} twice. A column belongs to one term.")
        seen.update(variables)
        if len(variables) == 1:
            kernels[variables[0]] = _kernel(choice)
            continue
        if text := [table.names[j] for j in variables if table.categorical[j]]:
            raise ValueError(f"kernel: {key!r} must be numbers, but {text[0]!r} is categorical. Use interactions=.")
        is_users = callable(choice) and not isinstance(choice, (type, *BUILT_IN.values()))
        kernels[variables[0]] = choice if is_users else one_of("kernel of several variables", choice, _SURFACES)
        surfaces[variables[0]] = variables
    return kernels, surfaces


def _kernel(choice: Any) -> Kernel:
    if isinstance(choice, str) and choice in _SURFACES:
        raise ValueError(
            f"kernel={choice!r} is for several columns at once, as in kernel={{('lat', 'lon'): {choice!r}}}."
        )
    if isinstance(choice, type):
        choice = choice()
    chosen: Kernel = choice if callable(choice) else BUILT_IN[one_of("kernel", choice, BUILT_IN)]()
    return chosen


def random_keys(forms: Any) -> list[Any]:
    """The keys of ``forms`` that ask for random effects."""
    if isinstance(forms, Mapping):
        return [key for key, form in forms.items() if one_of("form", form, get_args(Form)) == "random"]
    if forms is not None and one_of("forms", forms, get_args(Form)) == "random":
        raise ValueError("forms='random' needs the columns that label the groups, as in forms={'school': 'random'}.")
    return []


def without_random(forms: Forms | None) -> Forms | None:
    """The forms of a declared problem, which may not ask for random effects."""
    if random_keys(forms):
        raise ValueError(
            "forms: the variances of random effects come from a fit. Fit an estimator with these forms, and take "
            "model.problem(X, y)."
        )
    return forms


def read_forms(
    table: Table, options: LayoutOptions, surfaces: Mapping[int, Variables]
) -> tuple[dict[int, str], dict[int, int]]:
    """The form and the bound of each main effect that has one. A bounded term is smooth, or at one it is a line."""

    def owner(key: Any, argument: str) -> int:
        variables = variables_of(table, key, argument)
        if found := [j for j, members in surfaces.items() if set(members) == set(variables)]:
            return found[0]
        if len(variables) > 1 or table.categorical[variables[0]] or any(variables[0] in s for s in surfaces.values()):
            raise ValueError(f"{argument}: {key!r} is neither a continuous column nor a whole key of kernel=.")
        return variables[0]

    bounds = {
        owner(key, "n_basis"): whole_number(f"n_basis[{key!r}]", k, 1) for key, k in (options.bounds or {}).items()
    }
    if isinstance(given := options.forms, Mapping):
        forms: dict[int, str] = {owner(key, "forms"): form for key, form in given.items() if form != "random"}
    else:
        forms = {j: given for j in range(len(table.columns)) if given and (j not in surfaces or given == "smooth")}
    if planes := [j for j in surfaces if forms.get(j) == "linear"]:
        raise ValueError(
            f"forms: a plane needs no kernel. Make {table.names[planes[0]]!r} and its partners linear instead."
        )
    lines = [j for j, bound in bounds.items() if bound == 1 and j not in surfaces]
    return dict.fromkeys(bounds, "smooth") | forms | dict.fromkeys(lines, "linear"), bounds


def read_interactions(table: Table, interactions: Any) -> tuple[int, set[TermKey]]:
    """The order up to which all products are terms, and the listed ones."""
    usage = (
        "interactions must be False, True for all pairs, 3 for triples too, "
        "or a list of tuples of different columns, such as [('age', 'bmi')]"
    )
    if isinstance(interactions, bool | np.bool_):
        interactions = 1 + int(interactions)
    elif isinstance(interactions, str) or not (np.iterable(interactions) or interactions in (2, 3)):
        raise ValueError(f"{usage}, not {interactions!r}.")
    if not np.iterable(interactions):
        return int(interactions), set()
    groups = set()
    for group in interactions:
        members = [] if isinstance(group, str) or not np.iterable(group) else list(group)
        positions = tuple(sorted({table.position(key, "interactions") for key in members}))
        if len(positions) < 2 or len(members) != len(positions):
            raise ValueError(f"{usage}; {group!r} is not such a tuple.")
        groups.add(positions)
    return 1, groups


def read_adjusted(table: Table, adjust: Any, surfaces: Mapping[int, Variables]) -> frozenset[TermKey]:
    """The terms to adjust for. An interaction brings the terms of all subsets of its variables."""
    adjusted = set[TermKey]()
    owners = {frozenset(members): j for j, members in surfaces.items()}
    for key in as_list(adjust):
        variables = sorted(variables_of(table, key, "adjust"))
        if (surface := owners.get(frozenset(variables))) is not None:
            adjusted.add((surface,))
            continue
        require_plain(table, variables, set().union(*surfaces.values()), "adjust")
        adjusted.update(term for size in range(len(variables)) for term in combinations(variables, size + 1))
    return frozenset(adjusted)


def require_plain(table: Table, variables: Collection[int], in_surfaces: Collection[int], argument: str) -> None:
    """Refuse variables that have random effects or are part of a surface."""
    for j in variables:
        if table.columns[j].random:
            raise ValueError(
                f"{argument}: {table.names[j]!r} has random effects, which are always in the model. Leave it out here; "
                f"for a slope that varies with it, use forms={{(x, {table.names[j]!r}): 'random'}}."
            )
        if j in in_surfaces:
            raise ValueError(
                f"{argument}: {table.names[j]!r} is part of a key of kernel=, which is one term without interactions. "
                "Leave it out here, or adjust for the whole key."
            )
