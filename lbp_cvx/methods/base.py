"""What the three methods share: their options, and how they tune a declared problem."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from lbp_cvx.data.training import Training
from lbp_cvx.families import Family
from lbp_cvx.families.base import Response
from lbp_cvx.methods.results import R, Results
from lbp_cvx.problems.model import Model, ModelProblem
from lbp_cvx.problems.parts import Constraints, PenaltyFunction
from lbp_cvx.problems.spellings import Default, has_penalty, is_unconstrained
from lbp_cvx.slices.slices import Slices, require_solved
from lbp_cvx.tuning.folds import labels_of_splits
from lbp_cvx.tuning.tune import SearchOptions, Tuning, default_criterion, search_slices
from lbp_cvx.types import Adjust, Criterion, Folds, Grid, Seed, Splitter, Tie
from lbp_solvers.arrays import Array

options = dataclass(repr=False, eq=False, kw_only=True)
"""Declares an estimator's parameters as fields, from which scikit-learn's plain ``__init__`` is made."""
_PILOT_STEP = 4.0  # a pilot only sizes the terms, so coarse steps will do


@options
class Method:
    """Parameters of every method.

    Parameters
    ----------
    adjust : list of columns, optional
        Columns that are always in the model, such as confounders. Levels and a continuous column's line are not
        penalised; in LBP and COSSO the rest of its curve is. A tuple in the list is an interaction, whose
        products of levels and lines are not penalised.
    criterion : "gacv", "bgacv", "acv", "alo", "ran_gacv", "cv", "evidence" or function, optional
        The score that chooses the lambdas. GACV is generalised approximate cross-validation; BGACV is its stricter
        form for selection, ACV its form without averaging, and ranGACV its randomised form. ``"alo"`` is approximate
        leave-one-out, and ``"cv"`` is cross-validation. ``"evidence"`` is the marginal likelihood, for a sum of block
        norms with a lambda for each. A function is given the problem, solved at each trial, and lower is better.
        The default depends on the method and the family.
    grid : mapping from lambda to values, or values for every lambda, optional
        The values to try. One value fixes a lambda; a lambda that is not named gets a range from the data.
    tie : list of lambdas, or list of such lists, optional
        Lambdas that share one value.
    cv : int, array of shape (n,), or scikit-learn splitter
        For cross-validation: the number of folds, each row's fold, or a splitter that tests each row once.
    solver : str, optional
        Any installed CVXPY solver, in place of the fast one.
    solver_options : mapping, optional
        That solver's options.
    random_state : int, Generator, RandomState or None
        Draws the basis points, folds and resamples. With the default, a fit repeats.
    n_jobs : int, optional
        Jobs for folds, bootstrap samples and permutations. Results do not depend on it.
    verbose : bool
        Show progress bars in a terminal or a notebook.
    """

    penalty: PenaltyFunction | None = None
    constraints: Constraints | None = None
    criterion: Criterion | None = None
    grid: Grid | None = None
    tie: Tie | None = None
    cv: Folds | Splitter = 5
    solver: str | None = None
    solver_options: Mapping[str, Any] | None = None
    adjust: Adjust | None = None
    random_state: Seed = 0
    n_jobs: int | None = None
    verbose: bool = True

    _problem: ClassVar[type[ModelProblem]]

    def _fit(self, data: Training, seed: int) -> Results:
        """The method's whole procedure."""
        raise NotImplementedError

    def _fit_without_tests(self, data: Training, seed: int) -> Results:
        """The results of `_fit`, for a caller that needs no tests. A method may skip them."""
        return self._fit(data, seed)

    def _plain(self, declare: Callable[[], Model], usual: PenaltyFunction) -> Self:
        """A copy without what changes nothing in the model that ``declare()`` gives.

        A penalty that has the values of the ``usual`` one is marked as `Default`, and empty constraints become None.
        """
        if self.penalty is None and self.constraints is None:
            return self
        model = declare()
        plain = copy(self)
        if self.penalty is not None and has_penalty(model, usual):
            plain.penalty = Default(self.penalty)
        plain.constraints = None if is_unconstrained(model) else self.constraints
        return plain

    def _random_keys(self) -> list[Any]:
        """The columns, and pairs of them, that have random effects."""
        return []

    def _default_criterion(self, family: Family) -> Criterion:
        return family.criterion

    def _folds(self, data: Training) -> Any:
        """``cv`` as a number of folds, or as fold labels for the rows in use."""
        cv: Any = self.cv
        if hasattr(cv, "split") and not isinstance(cv, str):
            if not hasattr(cv, "test_fold"):
                return _labels_by_splitter(cv, data.response)
            cv = list(cv.split())  # predefined folds refer to the rows as they were given
        if isinstance(cv, list | tuple) and cv and isinstance(cv[0], tuple | list):
            cv = labels_of_splits(cv, data.rows.size, data.rows)
        return np.asarray(cv)[data.rows] if np.shape(cv) == data.rows.shape else cv

    def _slices(self, model: Model, data: Training) -> Slices:
        """Declare the model as the method's problem, to be solved by the user's solver."""
        problem = self._problem.of(replace(model, named=data.table.labels is not None, predictors=data.predictors))
        named = [*(self.grid if isinstance(self.grid, Mapping) else ()), *(data.lambdas or ())]
        return Slices(problem, self.solver, self.solver_options, named=named)

    def _search_options(self, slices: Slices, data: Training, seed: int, **more: Any) -> SearchOptions:
        """The options of the search for lambdas, with ``more`` added. Any that ``data`` knows are kept."""
        response = slices.response
        usual = self._default_criterion(response.family)
        if not response.family.has_curvature or (response.groups is not None and usual != "bgacv"):
            usual = "cv"
        criterion = self.criterion or default_criterion(slices, usual)
        known = data.lambdas and criterion != "evidence"
        return SearchOptions(
            criterion=criterion,
            usual=usual,
            grid=data.lambdas if known else self.grid,
            tie=None if known else self.tie,
            cv=self._folds(data),
            random_state=seed,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            **more,
        )

    def _tune(self, model: Model, data: Training, seed: int, *, pilot: bool = False, **more: Any) -> Tuning:
        """Declare the model and choose its lambdas. A ``pilot`` takes coarse steps, and ignores the user's grid."""
        slices = self._slices(model, data)
        search_options = self._search_options(slices, data, seed, **more)
        if pilot:
            search_options = replace(search_options, step=_PILOT_STEP, grid=None, tie=None)
        tuning = search_slices(slices, search_options)
        require_solved(tuning.fit)
        return tuning


def _labels_by_splitter(splitter: Any, response: Response) -> Array:
    """Each row's fold under a scikit-learn splitter."""
    kind = type(splitter)
    needs_groups = "Group" in kind.__name__
    if needs_groups and response.groups is None:
        raise ValueError(f"cv={kind.__name__} needs each row's group. Pass groups= to fit.")
    warns_of_groups = kind.__module__.startswith("sklearn.") and not needs_groups
    groups = {} if response.groups is None or warns_of_groups else {"groups": response.groups}
    y = response.family.strata(response)
    return labels_of_splits(splitter.split(y[:, None], y, **groups), y.size)


def fit_estimating_shape(fit: Callable[[Training, int], R], data: Training, seed: int) -> R:
    """The results, fitted a second time if the family's shape is wanted and the first fit did not find it.

    Lambdas that are known already are those of the second fit.
    """
    results = fit(replace(data, lambdas=None) if data.finds_shape else data, seed)
    family = data.response.family
    has_found_shape = results.response.family is not family  # the evidence replaces the family when it does
    if not data.finds_shape or has_found_shape:
        return results
    response = replace(data.response, family=family.with_shape(data.response, results.f, results.df))
    return fit(replace(data, response=response, finds_shape=False), seed)
