"""The mixed model of related rows: a random effect for each, whose covariance is a multiple of the kinship."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from lbp_cvx.families import Mixed, Working
from lbp_cvx.families.base import Residuals, Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_cvx.tuning.evidence.variances import update_variances
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.losses.mixed import Levels

_MOST_UPDATES = 8


def related(response: Response, root: Array) -> Response:
    """The response with effects whose kinship has this root, and whose variance is yet to be estimated."""
    if not isinstance(response.family, RowFamily):
        raise ValueError(f"kinship is for a number or a yes/no trait, not for family={response.family.name!r}.")
    if response.groups is not None:
        raise ValueError("kinship already says which rows belong together. Leave out groups.")
    return Mixed.around(response, [Levels(root, 1)])


def mixed_fit(response: Response, columns: Array) -> BlockFit:
    """The fit of these unpenalised columns, with the effects' variance at its REML estimate."""
    block, n_rows = TermBlock((), "line", (), DenseBlock(np.ascontiguousarray(columns.T))), len(columns)
    fit = BlockFit(response, [block], RowSample(n_rows, slice(None), 1.0), partial(np.arange, n_rows))
    is_quadratic = response.family.name == "gaussian"
    any(update_variances(fit) or is_quadratic for _ in range(_MOST_UPDATES))
    return fit


def working(fit: BlockFit) -> Response:
    return Working.at(fit.response, cast(Mixed, fit.response.family), fit.f)


def heritability(fit: BlockFit) -> float:
    """The effects' share of the variance that the columns leave. Under the logit, that is of the logistic liability."""
    family, response = cast(Mixed, fit.response.family), fit.response
    noise = np.pi**2 / 3 if family.ratio == "odds_ratio" else response.total / fit.point.diagonal.sum()
    genetic = family.design.roots[0].item() ** 2
    return float(genetic / (genetic + noise))


def without_patterns(fit: BlockFit, rng: np.random.Generator) -> Response:
    """A response drawn from the fit, with new effects. A permuted one would no longer be alike in relatives."""
    response = fit.response
    residuals = Residuals(response.y, response.weights / response.total, response, fit.f)
    return replace(response, y=response.family.sample(rng, fit.f, response.weights, residuals))
