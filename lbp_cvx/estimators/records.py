"""What a model records of its training rows, beyond its functions: counts for the report, and the noise."""

from dataclasses import replace
from typing import Any

import numpy as np

from lbp_cvx.data.training import Training
from lbp_cvx.estimators.counts import count_cells
from lbp_cvx.inference.noise import fit_noise
from lbp_cvx.methods.results import Results
from lbp_cvx.saving.stored import StoredModel
from lbp_solvers.arrays import one_blas_thread


def with_records(model: StoredModel, data: Training, results: Results, sample_weight: Any) -> StoredModel:
    model = replace(model, counts=count_cells(model, results))
    if data.classes is not None:
        return model
    response = results.response
    given = np.ones(1) if sample_weight is None else np.asarray(sample_weight, dtype=float).ravel()[data.rows]
    has_exposures = not response.sampled and bool((response.weights == 1).all() and (given != 1).any())
    used = dict.fromkeys(j for variables in model.function.dictionary.variables.values() for j in variables)
    with one_blas_thread():
        noise = fit_noise(
            response, results.f, results.df, results.values, model.columns, used, has_exposures=has_exposures
        )
    return replace(model, noise=noise)
