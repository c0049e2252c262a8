"""Likelihood basis pursuit as a CVXPY problem."""

from typing import Any

from lbp_cvx.dictionaries.layout import lay_out
from lbp_cvx.dictionaries.sampled import Listed
from lbp_cvx.dictionaries.spline import INTERACTION_KINDS, MAIN_KINDS, labelled_dictionary, spline_dictionary
from lbp_cvx.problems.base import Declaration, ModelProblem, read_data
from lbp_cvx.problems.penalties import l1


class LBPProblem(ModelProblem):
    """Likelihood basis pursuit, models (5) to (8): ``mean loss(y, b0 + B c) + sum_k lambda_k |c_k|_1``.

    The lambdas are ``pi`` (linear and categorical columns) and ``s`` (smooth ones), and with interactions
    ``pipi``, ``pis`` and ``ss``.

    Parameters
    ----------
    X : DataFrame or array of shape (n, d)
    y : array of shape (n,)
    family : str or function
        ``bernoulli``, ``binomial``, ``gaussian``, ``poisson``, ``gamma`` or ``negative_binomial``,
        or ``loss(y, f)``, which returns a CVXPY expression with one entry a row.
    shape : float, optional
        The fixed shape of the last two families; 1 by default.
    weights, offset : array of shape (n,), optional
        A weight counts as that many repeats of its row. The offset is added to the linear predictor.
    interactions : bool or list of pairs
    categorical : list of columns, or mapping from column to bool, optional
        Overrides the rule that text, category and boolean columns are the categorical ones.
    n_basis : int
        Number of basis points.
    basis : "random", "cluster" or row positions
    kernel : str, function, or mapping from column to either
        See `lbp_cvx.kernels`.
    scaling : "robust", "range" or "rank"
        How continuous variables map to [0, 1].
    terms : list of d labels, optional
        Takes X as the dictionary itself, with these term labels, in place of splines.
    penalty, constraints : function of p, optional
        See `lbp_cvx.penalties`. A penalty replaces the default one.
    random_state : int, Generator or None
        Draws the basis points.

    Attributes
    ----------
    y : Parameter
        The response.
    lambdas : mapping from name to Parameter
    intercept, coef : Expression
        In the paper's units; read their ``.value`` after a solve.
    terms : mapping from name to Expression
        The coefficients of each term.
    design : array-like of shape (n, m)
        The dictionary at the rows of X, without the constant, aligned with ``coef``.
    column_kinds : array of m labels
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        family: Any = "bernoulli",
        shape: float | None = None,
        weights: Any = None,
        offset: Any = None,
        interactions: Any = False,
        categorical: Any = None,
        n_basis: int = 50,
        basis: Any = "random",
        kernel: Any = "spline",
        scaling: str = "robust",
        terms: Any = None,
        penalty: Any = None,
        constraints: Any = None,
        random_state: Any = 0,
    ) -> None:
        table, response = read_data(X, y, categorical, family, shape, weights, offset)
        kinds: tuple[str, ...] = ("pi",)
        if terms is None:
            layout = lay_out(
                table,
                response.weights,
                interactions=interactions,
                n_basis=n_basis,
                basis=basis,
                kernel=kernel,
                scaling=scaling,
                random_state=random_state,
            )
            dictionary = spline_dictionary(layout)
            kinds = MAIN_KINDS + (INTERACTION_KINDS if len(layout.terms) > len(layout.axes) else ())
        elif interactions is False:
            dictionary = labelled_dictionary(table, response.weights, terms)
        else:
            raise ValueError("With terms=, X is the whole dictionary. Add interactions to it as columns.")
        sampled = Listed(dictionary, table.values, standardise=True)
        if penalty is None:
            self._declare(Declaration(sampled, response, l1, constraints, kinds))
        else:
            self._declare(Declaration(sampled, response, penalty, constraints))
