"""`tune`: choose a problem's lambdas."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple, cast, get_args

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.problems.model import Model
from lbp_cvx.problems.penalties import block_norms
from lbp_cvx.progress import progress
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import Slices
from lbp_cvx.tuning.criteria import HeldOut, fit_scorer
from lbp_cvx.tuning.evidence.declared import evidence_lambdas
from lbp_cvx.tuning.folds import CrossValidation, ProblemFitter, fold_labels
from lbp_cvx.tuning.ladders import ladders_of
from lbp_cvx.tuning.scores import gacv_of
from lbp_cvx.tuning.search import Ladder, Lambdas, Scorer, Search, Trial
from lbp_cvx.tuning.surfaces import soars
from lbp_cvx.types import Criterion, Folds, Grid, Seed, Tie
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.methods.iterate import Start

_FOLD_BATCH = 3  # lambdas that each fold takes in one job
_LARGEST_GRID = 2000
_DEEP = 2.0**-16  # of the largest useful lambda; below it spline coefficients cancel to many digits


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """As in `tune`. ``step`` replaces the model's ratio between neighbouring lambdas."""

    criterion: Criterion | None
    grid: Grid | None = None
    tie: Tie | None = None
    truth: ArrayLike | None = None
    cv: Folds = 5
    n_probes: int = 5
    random_state: Seed = 0
    n_jobs: int | None = None
    verbose: bool = False
    step: float | None = None
    held_out: HeldOut | None = None
    attainable: float = np.inf
    """A score that another fit of these data clearly beats, so that a walk should not rest above it."""


class Tuning(NamedTuple):
    """The trials, the best fit, and the slices that it is one of."""

    scores: pd.DataFrame
    fit: Fit
    slices: Slices

    def problem(self) -> ModelProblem:
        """The problem, solved at the best lambdas."""
        self.slices.publish(self.fit)
        return cast(ModelProblem, self.slices.problem)


def tune(
    problem: cp.Problem,
    criterion: Criterion | None = None,
    *,
    grid: Grid | None = None,
    tie: Tie | None = None,
    response: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    cv: Folds = 5,
    n_probes: int = 5,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    verbose: bool = True,
) -> pd.DataFrame:
    """Choose the lambdas, and leave the problem solved at them.

    Parameters
    ----------
    problem : LBPProblem, COSSOProblem, LPSProblem or cvxpy.Problem
        In a plain problem with a known loss, the lambdas are the nonnegative scalar Parameters in the penalty, and
        any that ``grid`` names. ``grid`` and ``tie`` take those Parameters or their names.
    criterion : "gacv", "bgacv", "acv", "alo", "ran_gacv", "ckl", "cv" or "evidence"
        By default GACV for the Bernoulli, binomial and gamma families, ``"alo"`` for the others, and
        cross-validation for a problem on the conic route. ``"evidence"`` is the marginal likelihood, for a sum of
        block norms with a lambda for each; it is the default under `lbp_cvx.penalties.block_norms`.
    grid : mapping from lambda to values, or values for every lambda, optional
        One value fixes a lambda; a lambda that is not named gets a range from the data. If every lambda has
        values, all combinations are tried, provided that at most two vary or there are at most 2,000.
        Otherwise the search walks along one lambda at a time.
    tie : list of lambdas, or list of such lists, optional
        Lambdas that share one value.
    response : array, optional
        For a plain problem whose logistic, Poisson or multinomial loss does not show its ``y``.
    truth : array of shape (n,)
        The true mean of ``y``, for ``"ckl"``.
    cv : int or array of shape (n,)
        The number of folds, or each row's fold.
    n_probes : int
        For ``"ran_gacv"``.
    solver, solver_options
        Any installed CVXPY solver and its options; by default the fast solver.
    random_state, n_jobs
        Draw the folds and probes; run the folds in parallel, except in a plain problem.
    verbose : bool
        Show a progress bar in a terminal or a notebook.

    Returns
    -------
    DataFrame
        One row a trial: the lambdas, ``score``, ``df`` and ``status``. A slice that is unbounded or did not
        converge scores infinity.
    """
    options = SearchOptions(
        criterion=criterion,
        grid=_by_name(grid),
        tie=_by_name(tie),
        truth=truth,
        cv=cv,
        n_probes=n_probes,
        random_state=random_state,
        n_jobs=n_jobs if isinstance(problem, ModelProblem) else 1,
        verbose=verbose,
    )
    named = list(grid) if isinstance(grid, Mapping) else []
    slices = Slices(problem, solver, solver_options, response=response, named=named)
    if not isinstance(slices.origin, Model):
        _check_written(slices, criterion)
    scores, fit, _ = search_slices(slices, options)
    slices.publish(fit)
    return scores


def _check_written(slices: Slices, criterion: Criterion | None) -> None:
    if not slices.lambdas:
        raise ValueError(
            "The problem has no lambda to tune. Weight its penalty by a cp.Parameter(nonneg=True), "
            "or name a Parameter of a constraint as grid={parameter: values}."
        )
    if criterion == "ckl":
        raise ValueError("criterion='ckl' is not for a problem written by hand. Use 'gacv' or 'cv'.")


def _criterion(options: SearchOptions, default: str) -> str:
    criterion: str = checks.one_of(
        "criterion", default if options.criterion is None else options.criterion, get_args(Criterion)
    )
    if (options.truth is None) == (criterion == "ckl"):
        raise ValueError("truth, the true mean of y, goes with criterion='ckl'; give both or neither.")
    return criterion


def _by_name(given: Any) -> Any:
    """A grid's keys, or ties, with names in place of Parameters."""
    if isinstance(given, Mapping):
        return {_by_name(key): values for key, values in given.items()}
    if isinstance(given, list | tuple):
        return list(map(_by_name, given))
    return given.name() if isinstance(given, cp.Parameter) else given


def default_criterion(slices: Slices, usual: Criterion) -> Criterion:
    """The ``usual`` one, unless the problem has no curvature to score by, or has a lambda for each block."""
    if slices.route == "conic":
        return "cv"
    return "evidence" if isinstance(slices.origin, Model) and slices.origin.penalty is block_norms else usual


def solved_at(slices: Slices, lambdas: Lambdas, start: Start | None = None) -> Tuning:
    """The one trial of lambdas that were found without a search. Its score is GACV."""
    fit = slices.solve(lambdas, start=start).require_usable()
    score, df = gacv_of(fit, exact=False) if fit.has_curvature else (np.nan, np.nan)
    return Tuning(pd.DataFrame([lambdas | {"score": score, "df": df, "status": fit.status}]), fit, slices)


def search_slices(slices: Slices, options: SearchOptions) -> Tuning:
    response, model = slices.response, slices.origin if isinstance(slices.origin, Model) else None
    criterion = _criterion(options, default_criterion(slices, response.family.criterion))
    if criterion == "evidence":
        if options.grid is not None or options.tie is not None:
            raise ValueError("criterion='evidence' finds every lambda by itself. Leave out grid and tie.")
        return solved_at(slices, evidence_lambdas(slices, options.verbose))
    by_groups = response.groups is not None and slices.route != "conic"  # folds then only stand in for a score
    if model and (criterion != "cv" or by_groups) and (smooth := response.family.stand_in()):
        scores, near, _ = search_slices(slices.of(replace(model, response=replace(response, family=smooth))), options)
        return Tuning(scores, slices.solve(near.lambdas, start=(near.index, near.coef)).require_usable(), slices)
    scores, search = _search(slices, criterion, replace(options, step=options.step or (model or Model).step))
    return Tuning(scores, search.best_fit or slices.solve(search.lambdas(search.best)).require_usable(), slices)


def _search(slices: Slices, criterion: str, options: SearchOptions) -> tuple[pd.DataFrame, Search]:
    with one_blas_thread(), progress("tuning", options.verbose) as bar:
        ladders, given = ladders_of(slices, options.grid, options.tie, cast(float, options.step))
        scorer: Scorer
        if criterion == "cv" and not options.held_out:
            labels = fold_labels(options.cv, slices.response, options.random_state)
            scorer = CrossValidation(slices.response, ProblemFitter(slices), labels, options.n_jobs)
        else:
            scorer = fit_scorer(
                slices, criterion, options.truth, options.n_probes, options.random_state, options.held_out
            )
        admits = None if given else partial(_is_sound, slices)
        search = Search(ladders, scorer, bar, _FOLD_BATCH if criterion == "cv" else 1, admits, options.attainable)
        sizes = [ladder.values.size for ladder in ladders if ladder.values.size > 1]
        if given and (len(sizes) <= 2 or prod(sizes) <= _LARGEST_GRID):
            search.grid()
        else:
            search.descend()
        scores = search.table()
        _check_scores(scores, scores.index < 0 if given else _near_rounding(scores, ladders))
        return scores, search


def _is_sound(slices: Slices, trial: Trial, leading: Lambdas | None) -> bool:
    """A default range ends where no score is a fair guide, or where rounding takes over.

    A score sees only the rows. So it is none close to interpolation, or for a surface that soars between the rows.
    """
    rounded = trial.status == "optimal_inaccurate" and slices.route != "conic" and not slices.options
    n_free = slices.origin.n_free if isinstance(slices.origin, Model) else 1
    if rounded or trial.df > max(slices.response.total / 2, n_free + 0.5):
        return False
    if leading is None or not isinstance(slices.origin, Model) or not slices.origin.columns.has_surfaces:
        return True
    return not soars(trial.fit or slices.solve(leading))


def _near_rounding(scores: pd.DataFrame, ladders: list[Ladder]) -> Array:
    """The trials so far down a default range that a failed solve just marks its end."""
    ratios = [scores[ladder.names[0]] / ladder.values[ladder.first] for ladder in ladders if ladder.first]
    return np.asarray(np.min(ratios, axis=0) < _DEEP)


def _check_scores(scores: pd.DataFrame, excused: Array) -> None:
    if not np.isfinite(scores["score"]).any():
        raise ValueError(
            f"No lambdas gave a finite score; the slices ended as {checks.listing(scores['status'].unique())}. "
            "Try larger lambdas, more rows or another criterion."
        )
    failed = ~scores["status"].isin(["optimal", "optimal_inaccurate", "unbounded"]) & ~excused
    if failed.any():
        message = f"{failed.sum()} of {len(scores)} slices did not converge and were left out of the tuning."
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
