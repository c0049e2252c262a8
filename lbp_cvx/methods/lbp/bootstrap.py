"""The sequential Monte Carlo bootstrap test, Section 4.2 of the LBP paper."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from lbp_cvx.inference.resampling import Resampler
from lbp_cvx.problems.model import FREE
from lbp_cvx.progress import progress
from lbp_cvx.seeds import stream
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.slices.fit import Fit, term_norms
from lbp_cvx.slices.slices import Slices
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.designs.standardised import largest_standardised
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.glm import fit_glm

_GRADIENT_DRAWS = 4  # for each bootstrap sample, since they need no refit


@dataclass(frozen=True)
class BootstrapTest:
    """``order`` ranks the terms; the first ``n_selected`` are selected. ``null_norms`` has a row for each step."""

    order: Array
    n_selected: int
    p_values: Array
    null_norms: Array


def null_model(fit: Fit, accepted: Array) -> tuple[Array, tuple[Array, Array]]:
    """The fit with only the ``accepted`` terms, and its unpenalised columns fitted again.

    Returns its linear predictor, and its support and coefficients as a start for the solver.
    """
    response = fit.response
    terms = fit.model.terms_at(fit.index)
    free = np.arange(fit.model.n_free)
    kept = np.isin(terms, accepted) & (terms != FREE)
    f = fit.block.times(np.where(kept, fit.coef, 0.0)) + response.offset
    block = fit.model.design.columns(free)
    columns = block.toarray()
    # Least squares on what was taken out gives the refit its start, or stands in for it where the loss has kinks.
    weights = response.at(fit.f).diagonal + 1e-300
    least_squares = Curvature(response, RowPoint(0.0, 0 * weights, 0.0, weights), block, 0.0 * free)
    coef = least_squares.solve(block.correlate(weights * (fit.f - f)))
    if response.family.has_curvature:
        coef = fit_glm(columns, replace(response, offset=f).loss, coef).coef
    return f + columns @ coef, (np.append(free, fit.index[kept]), np.append(coef, fit.coef[kept]))


def score_test(fit: Fit, f: Array, draws: Iterable[Array]) -> float:
    """The p-value of the largest standardised gradient at the empty model ``f``, against responses drawn there.

    The lambdas were chosen on the observed response but not on the bootstrap ones, which favours the observed
    norm. This test involves no lambda, so requiring it of the first term holds the chance of selecting
    anything from noise at the level.
    """
    response = fit.response
    design = cast(EnumerableDesign, fit.model.design)
    free = design.columns(np.arange(fit.model.n_free))
    point = response.at(f)
    basis = free.toarray() @ Curvature(response, point, free, np.zeros(fit.model.n_free)).root
    hessian_basis = point.apply(basis)
    gradients = (replace(response, y=y).at(f).gradient for y in chain([response.y], draws))
    # One Newton step in the unpenalised columns takes their part out of each gradient.
    projected = (gradient - hessian_basis @ (gradient @ basis) for gradient in gradients)
    largest = largest_standardised(design, projected)
    return float(np.mean(largest >= largest[0]))


def bootstrap_test(
    slices: Slices,
    fit: Fit,
    norms: Array,
    *,
    kept: Array,
    n_samples: int,
    level: float,
    statistic: str,
    norm: str,
    seed: int,
    n_jobs: int | None,
    verbose: Any,
) -> BootstrapTest:
    """Test the terms in the order of their norms, each against a null model of those accepted before it.

    With ``statistic="largest"`` a norm is compared with the largest remaining norm of each bootstrap fit,
    which allows for its having been picked as the largest. ``"same"`` compares it with its own term's norm,
    as the paper does. The terms after the first that fails are compared with that step's samples.
    The terms in ``kept`` are in every null model, and are not tested.
    """
    order = np.argsort(-norms, kind="stable")
    order = order[~np.isin(order, kept)]
    p_values = np.ones(norms.size)
    resampler = Resampler(slices, fit, n_jobs)
    steps = []
    n_selected = 0
    floor = 0.0  # on every p-value, from `score_test`
    with progress("bootstrap test", verbose) as bar:
        while n_selected < order.size and norms[order[n_selected]] > 0:
            rest = order[n_selected:]
            streams = [stream(seed, "bootstrap", n_selected, k) for k in range(n_samples)]
            f, start = null_model(fit, np.append(kept, order[:n_selected]))
            null = np.array(resampler.run(f, start, streams, partial(term_norms, norm=norm), bar))
            null = null[:, rest].max(axis=1, keepdims=True) if statistic == "largest" else null[:, rest]
            n_as_large = (null >= norms[rest]).sum(axis=0)
            p_values[rest] = np.maximum.accumulate((1 + n_as_large) / (len(null) + 1))
            if statistic == "largest" and not n_selected:
                rng = stream(seed, "score test")
                draws = (resampler.sampler.draw(rng, f) for _ in range(_GRADIENT_DRAWS * n_samples))
                floor = score_test(fit, f, draws)
            p_values[rest] = p_values[rest].clip(floor)
            n_failed = n_samples - len(null)
            steps.append(np.pad(null[:, 0], (0, n_failed), constant_values=np.nan))
            if p_values[rest[0]] > level:
                break
            n_selected += 1
    return BootstrapTest(order, n_selected, p_values, np.array(steps).reshape(-1, n_samples))
