"""Random intercepts and slopes. The loss finds them by itself, so they are no columns; here they become functions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from lbp_cvx.data.table import Table
from lbp_cvx.families import Mixed
from lbp_cvx.families.base import Response
from lbp_cvx.terms.choices import variables_of
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import RANDOM, Dictionary, Factor, Piece
from lbp_solvers.arrays import Array
from lbp_solvers.losses.mixed import Levels


class RandomTerm(NamedTuple):
    """An effect for each level. A slope's is multiplied by its ``covariate``, which has this mean on the rows."""

    name: str
    variables: list[int]
    covariate: Factor | None = None
    mean: float = 0.0


@dataclass(frozen=True)
class Grouping(Levels):
    """The ``terms`` of one set of levels, which are correlated. ``lookup`` finds a row's level.

    The design has standardised covariates, and ``to_units`` turns a level's effects on those into the user's.
    """

    lookup: Factor
    terms: tuple[RandomTerm, ...]
    to_units: Array

    def in_units(self, effects: Array) -> Array:
        """The effects in the user's units, as an array by term, level and draw."""
        return np.einsum("jq,lq...->jl...", self.to_units, effects.reshape(self.count, self.width, -1))


def groupings_of(table: Table, empty: Dictionary, response: Response, keys: Sequence[Any]) -> list[Grouping]:
    """The groupings that these keys of ``forms`` ask for, the one with the most effects first.

    A pair ``(x, group)`` brings the group's intercepts too. If ``x`` has three or more levels, each cell has an effect.
    """
    slopes: dict[tuple[int, ...], list[int]] = {}
    for key in keys:
        *others, group = variables_of(table, key, "forms")
        if len(others) > 1:
            raise ValueError(f"forms: {key!r} must be a column of groups, or a pair (x, group) for the slopes of x.")
        slopes.setdefault((group,), [])
        for x in others:
            if len(table.columns[x].levels or ()) > 2:
                slopes[x, group] = []
            elif x not in slopes[group,]:
                slopes[group,].append(x)
    groupings = [_grouping(table, empty, response, variables, covariates) for variables, covariates in slopes.items()]
    return sorted(groupings, key=lambda grouping: -grouping.design.shape[1])


def _grouping(
    table: Table, empty: Dictionary, response: Response, variables: tuple[int, ...], slopes: list[int]
) -> Grouping:
    """Intercepts and ``slopes`` for each level of ``variables``. A missing group has none, like an unseen level."""
    last = [len(table.columns[j].levels or ()) - table.columns[j].missing for j in variables]
    rows = (table.values[:, variables] < last).all(axis=1)
    name = ":".join(table.names[j] for j in variables)
    levels, codes = np.unique(table.values[rows][:, variables], axis=0, return_inverse=True)
    codes = codes.ravel()
    shares = response.weights / response.total
    groups = None if response.groups is None else response.groups[rows]
    _require_estimable(name, codes, groups, response, 1 + len(slopes))
    terms = [RandomTerm(name, list(variables))]
    columns = [np.ones(rows.size)]
    to_units = np.eye(1 + len(slopes))
    for k, j in enumerate(slopes, 1):
        covariate = Factor(j, "equal" if table.categorical[j] else "raw", np.ones(1))
        x = empty.factor_at(covariate, table.values)[:, 0]
        known = ~np.isnan(table.values[:, j])
        if not np.ptp(x[known]):
            raise ValueError(f"forms: {table.names[j]!r} is constant, so it has no slopes. Leave out that pair.")
        mean = float(np.average(x[known], weights=shares[known]))
        spread = np.sqrt(shares @ (known * (x - mean)) ** 2)
        columns.append(known * (x - mean) / spread)
        to_units[[0, k], k] = -mean / spread, 1 / spread
        covariate = replace(covariate, mixing=np.array([[mean], [0.0], [1.0]]))
        terms.append(RandomTerm(f"{table.names[j]}:{name}", [j, *variables], covariate, mean))
    width = len(terms)
    entries = np.column_stack(columns)[rows].ravel()
    indices = np.add.outer(codes * width, np.arange(width)).ravel()
    row_starts = np.append(0, rows.cumsum()) * width
    design = sparse.csr_array((entries, indices, row_starts), (rows.size, len(levels) * width))
    lookup = Factor(variables[0], RANDOM, levels if variables[1:] else levels[:, 0], others=variables[1:])
    return Grouping(design, width, lookup, tuple(terms), to_units)


def _require_estimable(name: str, codes: Array, groups: Array | None, response: Response, width: int) -> None:
    count = codes.max(initial=0) + 1
    if count < 2:
        raise ValueError(f"forms: {name!r} has only one level, so nothing shows how its effects vary. Leave it out.")
    if response.family.estimates_scale and count * width >= response.n_observations:
        raise ValueError(
            f"forms: {name!r} has {count * width:,} random effects for {response.n_observations:,.0f} rows, so they "
            "cannot be told from the noise. Its levels need more rows each."
        )
    if groups is not None and len(np.unique(np.column_stack([codes, groups]), axis=0)) > count:
        raise ValueError(
            f"groups splits some levels of {name!r}, whose rows share a random effect. Leave out groups, and give "
            "that column random effects too."
        )


def groupings_in(family: Mixed) -> Iterator[tuple[Grouping, slice]]:
    """The family's groupings, each with its span among all the random effects."""
    return zip(cast(Sequence[Grouping], family.design.levels), family.design.spans, strict=True)


def with_random_pieces(function: Function, family: Mixed, standardised: Array) -> Function:
    """The function plus its random terms. ``standardised`` has the loss's effects, with a column for each draw."""
    effects = family.design.scaling @ standardised
    pieces = []
    margins = {}
    for grouping, span in groupings_in(family):
        for term, table in zip(grouping.terms, grouping.in_units(effects[span]), strict=True):
            factors = [replace(grouping.lookup, mixing=np.pad(table, ((2, 0), (0, 0))))]
            width = table.shape[1]
            if term.covariate:
                factors.append(term.covariate.take(np.zeros(width, dtype=int)))
                margins[term.name] = [np.outer([1.0, 0.0, term.mean, 0.0], np.ones(width))]  # a new level's is zero
            pieces.append(Piece(term.name, RANDOM, tuple(factors)))
    dictionary = replace(function.dictionary, pieces=(*function.dictionary.pieces, *pieces))
    centres = function.centres | {piece.term: 0 * function.intercept for piece in pieces}
    return replace(function, dictionary=dictionary, centres=centres, margins=function.margins | margins)


def with_predicted_effects(function: Function, response: Response, f: Array) -> Function:
    """The function with the random effects that go with its predictor ``f``, if the family has any."""
    if not isinstance(family := response.family, Mixed):
        return function
    return with_random_pieces(function, family, family.at(response, f).effects[:, None])


def spread_of(family: Mixed, dispersion: float, fitted: Dictionary) -> Function:
    """The function whose outputs are a row's loadings on the independent standard normals behind its effects."""
    terms = [term for grouping, _ in groupings_in(family) for term in grouping.terms]
    root = block_diag(*_covariance_roots(family, dispersion))
    pieces = []
    intercept = np.zeros(len(terms))
    for term, loadings in zip(terms, root, strict=True):
        if term.covariate:
            pieces.append(Piece(term.name, "slope", (term.covariate,), loadings[None]))
        else:
            intercept += loadings
    return Function(replace(fitted, pieces=tuple(pieces)), intercept, {piece.term: 0 * intercept for piece in pieces})


def _covariance_roots(family: Mixed, dispersion: float) -> list[Array]:
    """For each grouping, a root of the covariance of one level's effects, in the user's units."""
    pairs = zip(groupings_in(family), family.design.roots, strict=True)
    return [grouping.to_units @ root * np.sqrt(dispersion) for (grouping, _), root in pairs]


def variance_table(family: Mixed, dispersion: float) -> pd.DataFrame:
    """Each term's standard deviation, a slope's correlation with its intercept, and the number of levels."""
    rows = {}
    roots = _covariance_roots(family, dispersion)
    for (grouping, _), covariance_root in zip(groupings_in(family), roots, strict=True):
        spreads = np.linalg.norm(covariance_root, axis=1)
        covariances = covariance_root[1:] @ covariance_root[0]
        correlations = np.append(np.nan, covariances / np.maximum(spreads[1:] * spreads[0], 1e-300))
        for term, *numbers in zip(grouping.terms, spreads, correlations, strict=True):
            rows[term.name] = *numbers, grouping.count
    return pd.DataFrame.from_dict(rows, "index", columns=["sd", "correlation", "levels"]).rename_axis("term")
