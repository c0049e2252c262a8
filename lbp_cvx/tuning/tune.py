"""`tune`: choose a problem's lambdas."""

import warnings
from collections.abc import Callable, Mapping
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
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.report import CAUSES
from lbp_cvx.plugin.values import restoring
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.problems.model import Model
from lbp_cvx.problems.parts import PenaltyFunction
from lbp_cvx.problems.penalties import block_norms, l1
from lbp_cvx.problems.spellings import declares
from lbp_cvx.progress import progress
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.reading import Unread
from lbp_cvx.slices.slices import Slices
from lbp_cvx.tuning.criteria import HeldOut, fit_scorer, own_scores
from lbp_cvx.tuning.evidence.declared import evidence_lambdas
from lbp_cvx.tuning.folds import CrossValidation, ProblemFitter, fold_labels
from lbp_cvx.tuning.ladders import by_name, ladders_of
from lbp_cvx.tuning.scores import gacv_of
from lbp_cvx.tuning.search import Ladder, Lambdas, Scorer, Search, Trial
from lbp_cvx.tuning.surfaces import extrapolates_too_far
from lbp_cvx.types import Criterion, CriterionName, Folds, Grid, Seed, Tie
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.methods.iterate import Start

_FOLD_BATCH = 3  # lambdas that each fold takes in one job
_LARGEST_GRID = 2000
_MOST_POLISHED = 5  # lambdas: the moves of two at once grow with the square of their number
_DEEP = 2.0**-16  # of the largest useful lambda; below it spline coefficients cancel to many digits


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """As in `tune`. ``step`` replaces the model's ratio between neighbouring lambdas."""

    criterion: Criterion | None
    usual: Criterion | None = None
    """For the lambdas of constraints, where the evidence finds the others. By default the family's."""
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
    weights: Array | None = None
    """Of the rows while the lambdas are chosen, if not the problem's own."""


_CUT_SHORT = (
    "The score was still falling where the solves were lost in rounding, so a smaller lambda may be better. "
    "Write the problem with better conditioning: for a kernel K = F @ F.T, as a ridge on the columns of F."
)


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
        In a plain problem with a known loss, the lambdas are the nonnegative scalar Parameters in the penalty. One
        in a constraint is tuned if you gave it no value, if ``grid`` names it, or if there is no other.
        ``grid`` and ``tie`` take those Parameters or their names.
    criterion : "gacv", "bgacv", "acv", "alo", "ran_gacv", "ckl", "cv", "evidence" or function
        By default GACV for the Bernoulli, binomial and gamma families, ``"alo"`` for the others, and
        cross-validation for a problem on the conic route. ``"evidence"`` is the marginal likelihood, for a sum of
        block norms with a lambda for each; it is the default under `lbp_cvx.penalties.block_norms`. A function is given
        the problem, solved at each trial, and returns a number of which less is better; it takes any problem.
    grid : mapping from lambda to values, or values for every lambda, optional
        One value fixes a lambda; a lambda that is not named gets a range from the data. If every lambda has
        values, all combinations are tried, provided that at most two vary or there are at most 2,000.
        Otherwise the search walks along one lambda at a time, and then looks closer around the best.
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
        grid=grid,
        tie=tie,
        truth=truth,
        cv=cv,
        n_probes=n_probes,
        random_state=random_state,
        n_jobs=n_jobs if isinstance(problem, ModelProblem) else 1,
        verbose=verbose,
    )
    slices = slices_of(problem, solver, solver_options, response, grid, any_problem=callable(criterion))
    if not slices.tunable and not isinstance(problem, ModelProblem):
        raise ValueError(
            "The problem has no lambda to tune. Weight its penalty, or bound it, by a cp.Parameter(nonneg=True)."
        )
    if isinstance(slices, Unread):
        scores, search = _search(slices, cast(Criterion, criterion), options)
        slices.visit(search.lambdas(search.best))
        return scores
    if criterion == "ckl" and not isinstance(problem, ModelProblem):
        raise ValueError("criterion='ckl' is not for a problem written by hand. Use 'gacv' or 'cv'.")
    scores, fit, _ = search_slices(slices, options)
    slices.publish(fit)
    fast_solver(problem).tuned |= {slices.lambdas[name].id: slices.lambdas[name].value for name in fit.lambdas}
    return scores


def slices_of(
    problem: Any, solver: Any, options: Mapping[str, Any] | None, response: Any, grid: Any, *, any_problem: bool
) -> Slices | Unread:
    """With ``any_problem``, one whose loss cannot be read is no error."""
    try:
        return Slices(
            problem, solver, options, response=response, named=list(grid) if isinstance(grid, Mapping) else []
        )
    except ValueError:
        if not any_problem or isinstance(problem, ModelProblem):
            raise
        return Unread(problem, solver, options)


def default_criterion(slices: Slices, usual: Criterion) -> Criterion:
    """The ``usual`` one, unless the problem has no curvature to score by, or has a lambda for each block."""
    if slices.route == "conic":
        return "cv"
    return "evidence" if len(slices.lambdas) > 1 and _has_penalty(slices, block_norms) else usual


def _has_penalty(slices: Slices | Unread, ready: PenaltyFunction) -> bool:
    return isinstance(slices.problem, ModelProblem) and declares(slices.problem, ready)


def search_slices(slices: Slices, options: SearchOptions) -> Tuning:
    response = slices.response
    model = slices.origin if isinstance(slices.origin, Model) else None
    criterion = options.criterion or default_criterion(slices, response.family.criterion)
    if not callable(criterion):
        checks.one_of("criterion", criterion, get_args(CriterionName))
    if (options.truth is None) == (criterion == "ckl"):
        raise ValueError("truth, the true mean of y, goes with criterion='ckl'; give both or neither.")
    if criterion == "evidence":
        return solved_at(slices, evidence_lambdas(slices, options.verbose), options=options)
    if options.weights is not None:
        return _then_solved(slices, search_slices(slices.weighted(options.weights), replace(options, weights=None)))
    by_groups = response.groups is not None and slices.route != "conic"  # folds then only stand in for a score
    by_score = not callable(criterion) and (criterion != "cv" or by_groups)
    if model and by_score and (smooth := response.family.stand_in()):
        stand_in = slices.of(replace(model, response=replace(response, family=smooth)))
        return _then_solved(slices, search_slices(stand_in, options))
    scores, search = _search(slices, criterion, replace(options, step=options.step or (model or Model).step))
    return Tuning(scores, search.best_fit or slices.solve(search.lambdas(search.best)).require_usable(), slices)


def _then_solved(slices: Slices, other: Tuning) -> Tuning:
    """The slice at the lambdas that were chosen on a like problem."""
    scores, near, _ = other
    return Tuning(scores, slices.solve(near.lambdas, start=(near.index, near.coef)).require_usable(), slices)


def solved_at(
    slices: Slices, lambdas: Lambdas, start: Start | None = None, options: SearchOptions | None = None
) -> Tuning:
    """The one trial of lambdas that were found without a search, scored by GACV. Any others are searched."""
    given = by_name(options.grid or {}) if options else {}
    if options and (options.tie or not isinstance(given, Mapping) or given.keys() & lambdas.keys()):
        raise ValueError("criterion='evidence' finds the penalty's lambdas by itself. Leave out their grid and tie.")
    if options and set(slices.tunable) - set(lambdas):
        usual = options.usual or ("cv" if slices.route == "conic" else slices.response.family.criterion)
        return search_slices(slices, replace(options, criterion=usual, grid=given | lambdas))
    fit = slices.solve(lambdas, start=start).require_usable()
    score, df = gacv_of(fit, exact=False) if fit.has_curvature else (np.nan, np.nan)
    return Tuning(pd.DataFrame([lambdas | {"score": score, "df": df, "status": fit.status}]), fit, slices)


def _scorer(slices: Slices | Unread, criterion: Criterion, options: SearchOptions) -> Scorer:
    if callable(criterion) or isinstance(slices, Unread):
        return partial(own_scores, slices, cast(Callable[[Any], float], criterion))
    if criterion == "cv" and not options.held_out:
        labels = fold_labels(options.cv, slices.response, options.random_state)
        return CrossValidation(slices.response, ProblemFitter(slices), labels, options.n_jobs)
    return fit_scorer(slices, criterion, options.truth, options.n_probes, options.random_state, options.held_out)


def _search(slices: Slices | Unread, criterion: Criterion, options: SearchOptions) -> tuple[pd.DataFrame, Search]:
    with one_blas_thread(), progress("tuning", options.verbose) as bar, restoring(slices.lambdas.values()):
        ladders, given = ladders_of(slices, by_name(options.grid), by_name(options.tie), options.step or Model.step)
        admits = None if given or isinstance(slices, Unread) else partial(_is_sound, slices)
        attainable = np.inf if callable(criterion) else options.attainable
        scorer = _scorer(slices, criterion, options)
        batch = _FOLD_BATCH if criterion == "cv" else 1
        search = Search(ladders, scorer, bar, batch, admits, attainable)
        sizes = [ladder.values.size for ladder in ladders if ladder.values.size > 1]
        if given and (len(sizes) <= 2 or prod(sizes) <= _LARGEST_GRID):
            search.grid()
        else:
            search.descend()
            _search_further(search, slices, criterion, len(sizes))
        scores = search.table()
        _check_scores(scores, scores.index < 0 if given else _near_rounding(scores, ladders))
        if search.is_cut_short() and not isinstance(slices.problem, ModelProblem):
            warnings.warn(_CUT_SHORT, ConvergenceWarning, stacklevel=4)
        return scores, search


def _search_further(search: Search, slices: Slices | Unread, criterion: Criterion, n_lambdas: int) -> None:
    """The papers' own l1 penalty gets the walks alone: its scores are too ragged for a closer look to pay.

    Only a family with a free scale looks far beyond the best: once classes are separated, scores fall toward zero.
    """
    is_papers = _has_penalty(slices, l1)
    if isinstance(slices, Slices) and slices.response.family.estimates_scale and not is_papers and criterion == "alo":
        search.look_beyond()
    if n_lambdas <= _MOST_POLISHED and (callable(criterion) or (n_lambdas > 1 and not is_papers)):
        search.polish()
    search.close_in()


def _is_sound(slices: Slices, trial: Trial, leading: Lambdas | None) -> bool:
    """A default range ends where no score is a fair guide, or where rounding takes over.

    A score sees only the rows. So it is none for a surface that soars between them.
    """
    if slices.is_lost_in_rounding(trial.status):
        return False
    if leading is None or not isinstance(slices.origin, Model) or not slices.origin.columns.has_surfaces:
        return True
    return not extrapolates_too_far(trial.fit or slices.solve(leading))


def _near_rounding(scores: pd.DataFrame, ladders: list[Ladder]) -> Array:
    """The trials so far down a default range that a failed solve just marks its end."""
    ratios = [scores[ladder.names[0]] / ladder.values[ladder.first] for ladder in ladders if ladder.first]
    return np.asarray(np.min(ratios, axis=0) < _DEEP)


def _check_scores(scores: pd.DataFrame, excused: Array) -> None:
    if (scores["status"] == "infeasible").all():
        raise ValueError(CAUSES["infeasible"])
    if not np.isfinite(scores["score"]).any():
        raise ValueError(
            f"No lambdas gave a finite score; the slices ended as {checks.listing(scores['status'].unique())}. "
            "Try larger lambdas, more rows or another criterion."
        )
    failed = ~scores["status"].isin(["optimal", "optimal_inaccurate", *CAUSES]) & ~excused
    if failed.any():
        message = f"{failed.sum()} of {len(scores)} slices did not converge and were left out of the tuning."
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
