"""The COSSO paper's procedure, Section 3.3: lambda0, then M, each by cross-validation."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.families.base import Response
from lbp_cvx.families.rowwise import RowFamily
from lbp_cvx.problems.model import Model
from lbp_cvx.problems.parts import Parts
from lbp_cvx.progress import progress
from lbp_cvx.terms.columns import ListedColumns
from lbp_cvx.terms.cosso_columns import kernel_dictionary
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.pieces import intercept_of
from lbp_cvx.tuning.folds import CrossValidation, FoldFit, fold_labels
from lbp_cvx.tuning.search import COLUMNS, Ladder, Lambdas, Search
from lbp_solvers.arrays import Array, require_memory
from lbp_solvers.methods.garrote import GarroteFit, Kernels, fit_garrote

_LAMBDA0_STEP = 3.0  # the garrote makes up for a lambda0 that is somewhat off


class Garrote:
    """Algorithm 1, or Algorithm 2 when there are fewer basis points than rows, on one table."""

    def __init__(self, layout: Layout, values: Array, response: Response) -> None:
        n_rows = len(values)
        n_terms = len(layout.terms)
        n_basis = len(layout.points)
        require_memory(
            3 * n_terms * n_basis * (n_rows + n_basis),
            f"algorithm='garrote' with {n_basis:,} basis points, {n_terms:,} terms and {n_rows:,} rows",
            "Lower n_basis, or use algorithm='adaptive'.",
        )
        if not (isinstance(response.family, RowFamily) and response.family.is_likelihood):
            raise ValueError(
                f"algorithm='garrote' does not take family={response.family.name!r}. Use another algorithm."
            )
        self.dictionary = kernel_dictionary(layout)
        self.response = response
        self.family = response.family
        terms = list(map(self.dictionary.only, self.dictionary.terms))

        def kernels_at(rows: Array) -> Array:
            return np.array([sum(term.piece_matrix(piece, rows) for piece in term.pieces) for term in terms])

        self.kernels = Kernels(kernels_at(values), kernels_at(layout.points))
        self._values = values

    def fit(
        self, y: Array, weights: Array, lambdas: Lambdas, start: Array | None = None, tol: float = 1e-6
    ) -> GarroteFit:
        """The fit at ``lambda0`` and ``M``, from the predictor ``start``. Without ``M`` it is the smoothing spline."""
        if start is None:  # the link of the mean
            mean = np.asarray(np.average(self.response.y, weights=self.response.weights))
            start = np.full(y.size, self.family.link(mean) - np.average(self.response.offset, weights=weights))
        loss = self.family.loss(replace(self.response, y=y, weights=weights / weights.sum()))
        return fit_garrote(self.kernels, loss, start, lambdas["lambda0"], lambdas.get("M"), tol=tol)

    def fit_fold(self, fold: int, weights: Array, start: Array | None, lambdas: Lambdas) -> FoldFit:
        fit = self.fit(self.response.y, weights, lambdas, start, tol=1e-2)
        status = "optimal" if fit.converged else "optimal_inaccurate"
        return FoldFit(fit.predictor + self.response.offset, status, fit.predictor)

    def typical_lambda0(self) -> float:
        """A lambda0 at which the smoothing spline has about one degree of freedom a term, or fewer."""
        y = self.response.y
        weights = self.response.weights
        flat = self.fit(y, weights, {"lambda0": 1.0, "M": 0.0}).predictor + self.response.offset
        curvature = self.family.point(y, flat, weights / weights.sum()).diagonal
        return float((curvature @ self.kernels.plain[0] ** 2).sum()) / len(self.dictionary.terms) or 1.0

    def _piece_thetas(self, fit: GarroteFit) -> Array:
        """For each piece of the dictionary, its term's theta."""
        return np.asarray(fit.theta[self.dictionary.term_of[self.dictionary.edges[:-1]]])

    def function(self, fit: GarroteFit) -> Function:
        coef = np.outer(self._piece_thetas(fit), self.kernels.root @ fit.coef)
        function = Function.of(self.dictionary, coef.reshape(-1, 1))
        return replace(function, intercept=np.array([fit.intercept]))

    def last_step(self, fit: GarroteFit) -> Model:
        """The smoothing-spline step (3.8) at the final thetas, of which the fit is the optimum.

        Every piece has the same coefficients, which constraints tie together.
        """
        dictionary = self.dictionary
        root = self.kernels.root
        thetas = self._piece_thetas(fit)
        pieces = tuple(replace(piece, mixing=t * root) for piece, t in zip(dictionary.pieces, thetas, strict=True))
        columns = ListedColumns(replace(dictionary, pieces=pieces), self._values, intercept_of(self.family))
        values, vectors = np.linalg.eigh(self.kernels.combine(fit.theta)[1])
        penalty = partial(_shared_norm, root=vectors * np.sqrt(values.clip(0) + 1e-10))
        return Model(columns, self.response, penalty, partial(_tied, size=root.shape[1]))


def _shared_norm(p: Parts, root: Array) -> cp.Expression:
    """The penalty of (3.8) on the first piece's coefficients, which all pieces share."""
    return p.lam("lambda0") * cp.sum_squares(root.T @ p.coef[: len(root)]) / 2


def _tied(p: Parts, size: int) -> list[cp.Constraint]:
    """Each piece's coefficients equal those of the piece before."""
    return [p.coef[size:] == p.coef[:-size]] if p.coef.size > size else []


def tune_garrote(
    garrote: Garrote, grid: dict[str, Array], cv: Any, seed: int, n_jobs: int | None, verbose: Any
) -> tuple[Lambdas, GarroteFit, pd.DataFrame]:
    """The chosen lambda0 and M, the fit there, and the trials. ``grid`` may give values for either."""
    response = garrote.response
    labels = fold_labels(cv, response, seed)
    with progress("tuning", verbose) as bar:

        def search(*ladders: Ladder) -> Search:
            scorer = CrossValidation(response, garrote.fit_fold, labels, n_jobs)
            return Search(list(ladders), scorer, bar, batch=2)

        if "lambda0" in grid:
            first = search(Ladder(("lambda0",), grid["lambda0"]))
            first.grid()
        else:
            first = search(Ladder.around(("lambda0",), garrote.typical_lambda0(), _LAMBDA0_STEP))
            first.descend()
        # The score is ragged in M, so a walk would stop early: every value is tried.
        lambda0 = Ladder(("lambda0",), np.array([first.lambdas(first.best)["lambda0"]]))
        budgets = np.sort(grid["M"]) if "M" in grid else _budgets(len(garrote.dictionary.terms))
        second = search(lambda0, Ladder(("M",), budgets))
        second.grid()
    chosen = second.lambdas(second.best)
    fit = garrote.fit(response.y, response.weights, chosen)
    if not fit.converged:
        message = "The garrote iteration did not settle. Use algorithm='adaptive', which solves a convex problem."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return chosen, fit, pd.concat([first.table(), second.table()], ignore_index=True)[["lambda0", "M", *COLUMNS]]


def _budgets(n_terms: int) -> Array:
    """The whole numbers from 0 to 10, then steps of a fifth until every term could keep its theta of 1."""
    n_steps = np.log(max(n_terms, 10) / 10) / np.log(1.2)
    return np.append(np.arange(10.0), 10 * 1.2 ** np.arange(1 + n_steps))
