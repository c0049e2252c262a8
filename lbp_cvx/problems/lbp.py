"""Likelihood basis pursuit as a CVXPY problem."""

from dataclasses import replace

from numpy.typing import ArrayLike

from lbp_cvx.data.table import expanded
from lbp_cvx.data.training import predictor_names
from lbp_cvx.families import family_of
from lbp_cvx.families.base import Response
from lbp_cvx.memory import FLOATS_A_COLUMN
from lbp_cvx.problems.model import Model, ModelProblem, read_data
from lbp_cvx.problems.parts import Constraints, PenaltyFunction
from lbp_cvx.problems.penalties import l1
from lbp_cvx.terms.choices import N_BASIS, LayoutOptions, sizes_of, without_random
from lbp_cvx.terms.columns import ListedColumns
from lbp_cvx.terms.layout import Layout, lay_out
from lbp_cvx.terms.lbp_columns import kinds_of, lbp_dictionary, lbp_width
from lbp_cvx.terms.pieces import intercept_of
from lbp_cvx.types import Basis, Categorical, FamilyLike, Forms, Interactions, Kernels, Scaling, Seed, Sizes, TableLike
from lbp_solvers.arrays import require_memory


class LBPProblem(ModelProblem):
    """Likelihood basis pursuit, models (5) to (8): ``mean loss(y, b0 + B c) + sum_k lambda_k |c_k|_1``.

    The lambdas are ``pi`` (linear and categorical columns) and ``s`` (smooth ones), and with interactions
    ``pipi``, ``pis`` and ``ss``.

    Parameters
    ----------
    X : DataFrame or array of shape (n, d)
        The variables.
    y : array of shape (n,), or (n, k) with ``family="gaussian"``
        The response, or several. The penalty then sees coefficients in units of the noise, which a rough fit estimates.
    family : str or function
        ``bernoulli``, ``binomial``, ``gaussian``, ``poisson``, ``gamma``, ``negative_binomial``, ``tweedie``,
        ``quantile``, ``huber``, ``probit`` or ``cloglog``; or ``loss(y, f)``, which returns a CVXPY expression with one
        entry a row. The problems also take ``cox``, ``ordinal``, ``multinomial`` and ``multivariate_bernoulli``, with
        the estimators' ``y``.
    shape : float, optional
        The fixed shape of the gamma and the negative binomial; 1 by default.
        For ``huber``, the threshold in the units of y; by default 1.345 robust standard deviations of the residuals.
    power : float, optional
        The Tweedie variance's power of the mean, between 1 and 2; 1.5 by default.
    quantile : float, optional
        The quantile to fit, between 0 and 1; the median by default.
    weights, offset : array of shape (n,), optional
        A weight counts as that many repeats of its row. The offset is added to the linear predictor.
    interactions : bool, 3, or list of tuples of columns
        True gives all pairs, and 3 all triples too.
    categorical : list of columns, or mapping from column to bool, optional
        Overrides the rule that text, category and boolean columns are the categorical ones.
    forms : "linear", "smooth", or mapping from column to either or to "random", optional
        ``"linear"`` is a straight line, and ``"smooth"`` a curve without steps or a rough part. In the estimators,
        ``"random"`` gives a column's levels random intercepts, and the key ``(x, group)`` adds random slopes of x.
    n_basis : int, or mapping from column to int
        Number of basis points. A mapping bounds those terms' numbers of columns, and so their degrees of freedom.
    basis : "auto", "random", "cluster" or row positions
        How the basis points are chosen from the rows. ``"auto"`` is the papers' ``"random"``, but where a fitted model
        would show a point's values side by side, as in an interaction or on a map, it takes points that are no row.
    kernel : str, function, or mapping from column to either
        ``"spline"``, ``"periodic"``, ``"gaussian"``, ``"polynomial"``, or a function of two arrays in [0, 1].
        A tuple of columns as key makes them one term: ``"thin_plate"``, ``"sphere"`` for a latitude and a longitude
        in degrees, or a function that turns arrays of n and N points, in your units, into an n by N matrix.
    scaling : "robust", "range" or "rank"
        How continuous variables map to [0, 1].
    terms : list of d labels, optional
        Takes X as the dictionary itself, with these term labels, in place of splines.
    penalty : function of p, optional
        Takes the model's `Parts`, and returns a convex CVXPY expression that replaces the default penalty.
    constraints : function of p, or list of them, optional
        Takes the model's `Parts`, and returns CVXPY constraints. `lbp_cvx.penalties` has ready ones of both kinds.
    random_state : int, Generator or None
        Draws the basis points.

    Attributes
    ----------
    y : Parameter
        The response.
    lambdas : mapping from name to Parameter
        The penalty's weights.
    intercept, coef : Expression
        In the paper's units; read their ``.value`` after a solve.
    terms, blocks : mapping from name to Expression
        The coefficients of each term, and of each block of a term, such as its line or its smooth part.
    design : array-like of shape (n, m)
        The dictionary at the rows of X, without the constant, aligned with ``coef``.
    column_kinds : array of m labels
        The kind of each column of ``design``.

    Examples
    --------
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, n=300, random_state=0)  # simulated
    >>> problem = lc.LBPProblem(data.X, data.y, n_basis=10)
    >>> trials = lc.tune(problem)
    >>> problem.status, list(problem.lambdas)
    ('optimal', ['pi', 's'])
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
        terms: ArrayLike | None = None,
        penalty: PenaltyFunction | None = None,
        constraints: Constraints | None = None,
        random_state: Seed = 0,
    ) -> None:
        chosen = family_of(family, shape=shape, power=power, quantile=quantile)
        table, response = read_data(X if terms is None else expanded(X), y, categorical, chosen, weights, offset)
        options = LayoutOptions(
            interactions=interactions,
            forms=without_random(forms),
            **sizes_of(n_basis, N_BASIS),
            basis=basis,
            kernel=kernel,
            scaling=scaling,
            random_state=random_state,
            terms=terms,
        )
        model = lbp_model(lay_out(table, response, options), response, penalty, constraints)
        super().__init__(replace(model, named=table.labels is not None, predictors=predictor_names(y, response)))


def lbp_model(
    layout: Layout,
    response: Response,
    penalty: PenaltyFunction | None,
    constraints: Constraints | None,
    *,
    every_level: bool = False,
) -> Model:
    """The model on LBP's standardised columns, under `l1` unless another penalty is given."""
    width = lbp_width(layout)
    require_memory(
        FLOATS_A_COLUMN * width * response.n_predictors,
        f"A dictionary of {width:,} columns for {len(layout.terms):,} terms",
        "Lower n_basis, or name fewer interactions.",
    )
    dictionary = lbp_dictionary(layout, every_level)
    kinds = kinds_of(layout) if layout.binned else tuple(dict.fromkeys(piece.kind for piece in dictionary.pieces))
    free = *intercept_of(response.family), *layout.adjustment
    is_lasso = penalty is None and constraints is None and response.family.has_curvature
    columns = ListedColumns(dictionary, layout.sample.values, free, standardise=True, is_lasso=is_lasso)
    if penalty is None:
        return Model(columns, response, l1, constraints, kinds)
    return Model(columns, response, penalty, constraints)
