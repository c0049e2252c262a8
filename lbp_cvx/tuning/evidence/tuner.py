"""The evidence as a tuner: from a source of blocks to the lambdas of a sum of block norms.

1. `evidence_fit` gives each block of the source a normal prior, whose variance, theta, maximises the evidence.
2. `lambdas_at` turns the thetas into lambdas, at which the posterior mode is the penalised problem's optimum.

`solved_at` in tuning/tune.py then solves the problem there, and returns a `Tuning` as every other tuner does.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lbp_cvx.families import Mixed
from lbp_cvx.families.base import Response
from lbp_cvx.progress import progress
from lbp_cvx.terms.base import TermKey
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_cvx.tuning.evidence.search import BlockSource, ThetaSearch
from lbp_cvx.tuning.evidence.variances import average_over_effects


class BlockNorm(NamedTuple):
    """One norm of the penalty: that of a block's coefficients in some predictors.

    Its weight is the sum of each lambda times its entry in ``factors``. The last of those lambdas is in no other norm.
    """

    block: TermBlock
    predictors: slice
    factors: Mapping[str, float]


def evidence_fit(
    source: BlockSource,
    response: Response,
    verbose: bool,
    *,
    finds_shape: bool = False,
    admits: Callable[[TermKey], bool] = lambda term: True,
    significant: Collection[TermKey] = (),
) -> BlockFit:
    """The blocks that the evidence keeps, with their thetas, at the posterior mode. The options are `ThetaSearch`'s.

    Copies of a row count once while the thetas are chosen, and in full in the fit that is returned.
    """
    fit = BlockFit(response, source.free, source.row_sample, source.distinct_rows)
    distinct_weights = fit.weights_without_copies
    if distinct_weights is not None:
        fit.reweight(distinct_weights)
    with progress("weighing terms", verbose, unit=" rounds") as bar:
        ThetaSearch(fit, source, finds_shape, admits, significant).run(bar)
    if distinct_weights is not None:
        fit.reweight(response.weights)
    if isinstance(fit.response.family, Mixed):
        average_over_effects(fit)
    return fit


def lambdas_at(fit: BlockFit, norms: Sequence[BlockNorm], unit: float) -> dict[str, float]:
    """The lambdas at which the fit minimises ``unit`` times its summed loss, plus these norms.

    A lambda that several norms share is made as large as it can be. Each norm's last lambda supplies the rest.
    """
    fitted = {block.key: block for block in fit.penalised}
    weights = []
    for block, predictors, _ in norms:
        if block.key in fitted and fitted[block.key].thetas[predictors][0]:
            weights.append(_weight_at_mode(fit, fitted[block.key], predictors))
        else:
            weights.append(_weight_that_excludes(fit, block, predictors))
    remaining = unit * np.array(weights)
    lambdas = {}
    for name in dict.fromkeys(name for norm in norms for name in list(norm.factors)[:-1]):
        factors = np.array([norm.factors.get(name, 0.0) for norm in norms])
        lambdas[name] = float((remaining[factors > 0] / factors[factors > 0]).min())
        remaining = np.maximum(remaining - lambdas[name] * factors, 0.0)
    for norm, weight in zip(norms, remaining, strict=True):
        name = list(norm.factors)[-1]
        lambdas[name] = float(weight / norm.factors[name])
    return lambdas


def _weight_at_mode(fit: BlockFit, block: TermBlock, predictors: slice) -> float:
    """The weight at which a norm has the prior's gradient, ``dispersion c / theta`` (Wipf and Nagarajan 2008)."""
    return float(fit.mode_dispersion * np.linalg.norm(block.coef[:, predictors]) / block.thetas[predictors][0])


def _weight_that_excludes(fit: BlockFit, block: TermBlock, predictors: slice) -> float:
    """Twice the weight that holds a block at zero: the norm of its gradient, or that expected of noise if larger."""
    count = fit.n_predictors
    gradients = [block.columns.correlate(fit.point.gradient[k::count].copy()) for k in range(count)[predictors]]
    noise = np.sqrt(fit.point.diagonal.mean() * fit.mode_dispersion * len(gradients))
    weight = 2 * max(np.linalg.norm(gradients), noise * np.linalg.norm(block.columns.norms))
    return float(weight) or fit.mode_dispersion  # any weight will do for columns of zeros
