"""Parts of the rows. A part is the whole response with zero weight on the other rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from lbp_cvx import checks
from lbp_cvx.data.training import Training
from lbp_cvx.families.base import Response
from lbp_solvers.arrays import Array

_FEWEST_ALIKE = 5  # groups of one size; among fewer, too many would keep their own places


def drawn_rows(argument: str, share: Any, response: Response, rng: np.random.Generator) -> Array:
    """A mask of about this share of the rows that have weight. Groups stay whole."""
    labels = np.arange(response.weights.size) if response.groups is None else response.groups
    units = np.unique(labels[response.weights > 0])
    count = round(checks.positive(argument, share, below=1.0) * units.size)
    if not 2 <= count <= units.size - 2:
        raise ValueError(f"{argument}={share} of {units.size} rows or groups leaves too few on one side.")
    return np.isin(labels, rng.permutation(units)[:count])


def part_of(argument: str, response: Response, rows: Array) -> Response:
    """The response on these rows, which must show each outcome that all of them do."""
    varies_in_all = np.ptp(response.y[response.weights > 0], axis=0) > 0
    varies_in_part = np.ptp(response.y[response.weights * rows > 0], axis=0) > 0
    if (varies_in_all != varies_in_part).any():
        raise ValueError(f"{argument} leaves a part of the rows without any case of some outcome. Leave it out.")
    return response.family.part(response, rows)


def subsample(argument: str, data: Training, rows: Array) -> Training:
    """`part_of` the training data, with the other rows left out entirely, as a fit leaves out those without weight."""
    used = data.rows.copy()
    used[data.rows] = rows
    response = part_of(argument, data.response, rows).taken(rows)
    return replace(data, table=data.table.rows(rows), response=response, rows=used)


def permuted_rows(response: Response, rng: np.random.Generator) -> Array:
    """A permutation that exchanges whole groups of one size. Those of rare sizes are shuffled and laid end to end."""
    if (groups := response.groups) is None:
        return rng.permutation(response.weights.size)
    sizes = np.bincount(groups)
    pools = np.where(np.bincount(sizes)[sizes] >= _FEWEST_ALIKE, sizes, 0)[groups]
    old = np.lexsort((rng.permutation(sizes.size)[groups], pools))
    new = np.lexsort((rng.permutation(sizes.size)[groups], pools))
    return np.asarray(new[old.argsort()])
