"""COSSO as a CVXPY problem."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx.checks import whole_number
from lbp_cvx.data.training import predictor_names
from lbp_cvx.families import family_of
from lbp_cvx.families.base import Response
from lbp_cvx.problems.docstrings import complete_docstring
from lbp_cvx.problems.lbp import LBPProblem
from lbp_cvx.problems.model import Model, ModelProblem, read_data
from lbp_cvx.problems.parts import Constraints, Parts, PenaltyFunction
from lbp_cvx.problems.penalties import added
from lbp_cvx.terms.choices import N_BASIS, LayoutOptions, sizes_of, without_random
from lbp_cvx.terms.columns import ListedColumns
from lbp_cvx.terms.cosso_columns import KIND, require_room, rkhs_dictionary
from lbp_cvx.terms.layout import Layout, lay_out
from lbp_cvx.terms.pieces import intercept_of
from lbp_cvx.types import Basis, Categorical, FamilyLike, Forms, Interactions, Kernels, Scaling, Seed, Sizes, TableLike


def cosso_penalty(p: Parts, term_weights: Mapping[str, float]) -> cp.Expression:
    """``tau^2 sum_alpha w_alpha |P^alpha f|``, equation (2.5) with weights."""
    for term, weight in term_weights.items():
        p.terms[term]  # raises for an unknown term
        if not 0 <= weight < np.inf:
            raise ValueError(f"term_weights[{term!r}] must be finite and zero or more, not {weight!r}.")
    return p.lam(KIND) * added([float(term_weights.get(term, 1.0)) * cp.norm2(c) for term, c in p.terms.items()])


class COSSOProblem(ModelProblem):
    """COSSO, equation (2.5): ``mean loss(y, b0 + sum f_alpha) + tau2 sum w_alpha |f_alpha|``.

    Each term's kernel columns are whitened, so its norm in the reproducing kernel Hilbert space (RKHS) is the
    Euclidean norm of its coefficients.

    Parameters
    ----------
    n_basis : int, or mapping from column to int
        Number of basis points; the number of rows or more gives the full basis. A mapping bounds those terms' sizes.
    rank : int, optional
        Keeps only this many leading eigendirections of a continuous main effect, and four times as many
        of an interaction between two. By default all are kept.
    term_weights : mapping from term to weight, optional
        The ``w_alpha``; 1 where not given.

    Examples
    --------
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.cosso_example(1, random_state=0)  # simulated
    >>> problem = lc.COSSOProblem(data.X, data.y, n_basis=10)
    >>> trials = lc.tune(problem)
    >>> problem.status, list(problem.lambdas)
    ('optimal', ['tau2'])
    """

    def __init__(
        self,
        X: TableLike,
        y: ArrayLike,
        *,
        family: FamilyLike = "bernoulli",
        shape: float | None = None,
        power: float | None = None,
        quantile: float | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        interactions: Interactions = False,
        categorical: Categorical | None = None,
        forms: Forms | None = None,
        n_basis: Sizes = 50,
        basis: Basis = "random",
        kernel: Kernels = "spline",
        scaling: Scaling = "robust",
        rank: int | None = None,
        term_weights: Mapping[str, float] | None = None,
        penalty: PenaltyFunction | None = None,
        constraints: Constraints | None = None,
        random_state: Seed = 0,
    ) -> None:
        if penalty is not None and term_weights is not None:
            raise ValueError("term_weights belong to the default penalty. Write them into your penalty instead.")
        if term_weights is not None and not hasattr(term_weights, "items"):
            raise ValueError("term_weights must map term names to weights, such as {'age': 2.0}.")
        chosen = family_of(family, shape=shape, power=power, quantile=quantile)
        table, response = read_data(X, y, categorical, chosen, weights, offset)
        options = LayoutOptions(
            interactions=interactions,
            forms=without_random(forms),
            **sizes_of(n_basis, N_BASIS),
            basis=basis,
            kernel=kernel,
            scaling=scaling,
            random_state=random_state,
        )
        if term_weights is not None:
            penalty = partial(cosso_penalty, term_weights=dict(term_weights))
        model = cosso_model(lay_out(table, response, options), response, rank, penalty, constraints)
        super().__init__(replace(model, named=table.labels is not None, predictors=predictor_names(y, response)))


complete_docstring(COSSOProblem, [LBPProblem], [])


def cosso_model(
    layout: Layout,
    response: Response,
    rank: int | None,
    penalty: PenaltyFunction | None,
    constraints: Constraints | None,
) -> Model:
    """The model on each term's whitened kernel columns, under `cosso_penalty` unless another is given."""
    require_room(layout, len(layout.sample.values))
    dictionary = rkhs_dictionary(layout, None if rank is None else whole_number("rank", rank, 1))
    columns = ListedColumns(dictionary, layout.sample.values, (*intercept_of(response.family), *layout.adjustment))
    if penalty is None:
        penalty = partial(cosso_penalty, term_weights={})
    return Model(columns, response, penalty, constraints)
