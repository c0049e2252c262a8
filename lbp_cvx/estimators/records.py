"""What a model records of its training rows, beyond its functions: facts, counts for the report, and the noise."""

from dataclasses import replace
from typing import Any

import numpy as np

from lbp_cvx.data.training import Training
from lbp_cvx.estimators.counts import count_cells
from lbp_cvx.families import family_of
from lbp_cvx.families.base import Response
from lbp_cvx.inference.noise import fit_noise
from lbp_cvx.inference.standardised import marginal_shift
from lbp_cvx.methods.results import Results
from lbp_cvx.saving.stored import Metadata, StoredModel
from lbp_solvers.arrays import Array, one_blas_thread


def metadata_of(data: Training, seed: int, *, has_offset: bool) -> Metadata:
    response = data.response
    return Metadata(
        family=response.family.name,
        n_rows=len(data.table.values),
        offset=has_offset,
        seed=seed,
        named=data.table.labels is not None,
        predictors=data.predictors,
        n_groups=0 if response.groups is None else int(response.groups.max()) + 1,
        sampled=response.sampled,
        repeats=response.repeated and bool((response.weights != 1).any()),
    )


def with_records(model: StoredModel, data: Training, results: Results, sample_weight: Any) -> StoredModel:
    """The model with its counts, its `marginal_shift` and, if it is a regressor, the noise of each response."""
    model = replace(model, counts=count_cells(model, results))
    response = results.response
    if model.uncertainty:
        with one_blas_thread():
            shift = marginal_shift(model.uncertainty, response, results.values)
        model = replace(model, metadata=replace(model.metadata, marginal_shift=shift))
    if data.classes is not None:
        return model
    given = np.ones(1) if sample_weight is None else np.asarray(sample_weight, dtype=float).ravel()[data.rows]
    has_rates = response.family.ratio == "rate_ratio" and not response.sampled
    has_exposures = has_rates and bool((response.weights == 1).all() and (given != 1).any())
    used = dict.fromkeys(j for variables in model.function.dictionary.variables.values() for j in variables)
    df = results.df / response.n_responses
    with one_blas_thread():
        noises = [
            fit_noise(single, f, df, results.values, model.columns, used, has_exposures=has_exposures)
            for single, f in _each_response(response, results.f)
        ]
    return replace(model, noises=tuple(filter(None, noises)))


def _each_response(response: Response, f: Array) -> list[tuple[Response, Array]]:
    """Each of several numeric responses alone, with its predictor in its own units."""
    if response.n_responses == 1:
        return [(response, f)]
    means = response.family.mean(f.reshape(response.y.shape))
    single = replace(response, family=family_of("gaussian"), offset=np.zeros(len(means)))
    return [(replace(single, y=y), mean) for y, mean in zip(response.y.T, means.T, strict=True)]
