"""`tune`: choose a problem's lambdas."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from lbp_cvx.plugin.concave.tangent import tangents_in
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.report import CAUSES
from lbp_cvx.plugin.values import restoring
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.problems.penalties import block_norms, l1
from lbp_cvx.progress import progress
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import Slices
from lbp_cvx.slices.unread import Unread, slices_of
from lbp_cvx.tuning.evidence.declared import evidence_lambdas
from lbp_cvx.tuning.folds import CrossValidation, ProblemFitter, fold_labels
from lbp_cvx.tuning.ladder import Ladder
from lbp_cvx.tuning.ranges import by_name, ladders_of
from lbp_cvx.tuning.scores import HeldOut, Score, gacv_of, loss_score, price_of, score_of
from lbp_cvx.tuning.search import Admits, Lambdas, Scorer, Search, Trial
from lbp_cvx.tuning.surfaces import extrapolates_too_far
from lbp_cvx.types import Criterion, CriterionName, Folds, Grid, Seed, Tie
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.methods.iterate import Start

_FOLD_BATCH = 3  # lambdas that each fold takes in one job
_LARGEST_GRID = 2000
_MOST_JOINT = 5  # lambdas that are refined jointly: the moves of two at once grow with the square of their number
_DEEP = 2.0**-16  # of the largest useful lambda; below it spline coefficients cancel to many digits
_ROWS_PER_SIZE = 10
_USER_PRICE = 1e-3  # of the user's score, whose noise is not known: a smaller difference does not end a walk
_CUT_SHORT = (
    "The score was still falling where the solves were lost in rounding, so a smaller lambda may be better. "
    "Write the problem with better conditioning, such as on orthogonal columns, or give a grid."
)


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
    """The loss on a tuning set, which then replaces a named criterion."""
    attainable: float = np.inf
    """A score that another fit of these data clearly beats, so that a walk should not rest above it."""
    weights: Array | None = None
    """Of the rows while the lambdas are chosen, if not the problem's own."""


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
    slices = slices_of(problem, solver, solver_options, response, grid, any_problem=callable(criterion))
    slices.origin.require_tunable(criterion)
    options = SearchOptions(
        criterion=criterion,
        grid=grid,
        tie=tie,
        truth=truth,
        cv=cv,
        n_probes=n_probes,
        random_state=random_state,
        n_jobs=1 if slices.origin.written_by_hand else n_jobs,
        verbose=verbose,
    )
    if isinstance(slices, Unread):  # it has no `Fit`
        function = cast(Callable[[Any], float], criterion)
        scores, search = _search(slices, partial(_user_trials, slices, function), function, options)
        slices.visit(search.lambdas(search.best))
        return scores
    scores, fit, _ = search_slices(slices, options)
    slices.publish(fit)
    fast_solver(slices.origin.problem).tuned |= {
        slices.lambdas[name].id: slices.lambdas[name].value for name in fit.lambdas
    }
    return scores


def default_criterion(slices: Slices, usual: Criterion) -> Criterion:
    """The ``usual`` one, unless the problem has no curvature to score by, searches widely, or weights each block."""
    if not slices.has_scores:
        return "cv"
    if usual != "bgacv" and _searches_widely(slices):
        return "cv" if slices.origin.has_folds else "bgacv"
    return "evidence" if len(slices.lambdas) > 1 and slices.origin.has_penalty(block_norms) else usual


def _searches_widely(slices: Slices) -> bool:
    """Whether concave penalties choose among so many sizes that a score from the curvature would reward overfitting.

    Such a score does not see the jump with which a size enters, which can be worth several degrees of freedom.
    """
    n_sizes = sum(tangent.weights.size for tangent in tangents_in(slices.problem))
    return bool(_ROWS_PER_SIZE * n_sizes > slices.response.n_observations)


def search_slices(slices: Slices, options: SearchOptions) -> Tuning:
    """Choose the lambdas by the criterion's tuner: the evidence, or a search by a function, by folds or by a score."""
    criterion = options.criterion or default_criterion(slices, slices.response.family.criterion)
    if not callable(criterion):
        checks.one_of("criterion", criterion, get_args(CriterionName))
    if (options.truth is None) == (criterion == "ckl"):
        raise ValueError("truth, the true mean of y, goes with criterion='ckl'; give both or neither.")

    if criterion == "evidence":
        return solved_at(slices, evidence_lambdas(slices, options.verbose), options=options)
    if proxy := _proxy(slices, criterion, options):
        scores, near, _ = search_slices(proxy, replace(options, weights=None))
        return Tuning(scores, slices.solve(near.lambdas, start=(near.index, near.coef)).require_usable(), slices)

    scorer: Scorer
    if callable(criterion):
        scorer = partial(_user_trials, slices, criterion)
    elif options.held_out:
        scorer = partial(_scored_trials, slices, partial(loss_score, options.held_out), False)
    elif criterion == "cv":
        labels = fold_labels(options.cv, slices.response, options.random_state)
        scorer = CrossValidation(slices.response, ProblemFitter(slices), labels, options.n_jobs)
    else:
        score = score_of(slices, criterion, options.truth, options.n_probes, options.random_state)
        scorer = partial(_scored_trials, slices, score, criterion != "ckl")
    # Once classes are separated, scores fall toward zero. So only a family with a free scale may look far.
    far = criterion == "alo" and slices.response.family.estimates_scale
    scores, search = _search(slices, scorer, criterion, options, partial(_is_sound, slices), far=far)
    return Tuning(scores, search.best_fit or slices.solve(search.lambdas(search.best)).require_usable(), slices)


def _proxy(slices: Slices, criterion: Criterion, options: SearchOptions) -> Slices | None:
    """A like problem to choose the lambdas on, if any: one with the options' weights, or with a smoothed loss."""
    if options.weights is not None:
        return slices.weighted(options.weights)
    folds_replace_score = slices.response.groups is not None and slices.route != "conic"
    if callable(criterion) or (criterion == "cv" and not folds_replace_score):
        return None
    model = slices.origin.smoothed()
    return slices.of(model) if model else None


def solved_at(
    slices: Slices, lambdas: Lambdas, start: Start | None = None, options: SearchOptions | None = None
) -> Tuning:
    """The one trial of lambdas that were found without a search, scored by GACV. Any others are searched."""
    if options:
        grid = by_name(options.grid) if options.grid else {}
        if options.tie or not isinstance(grid, Mapping) or grid.keys() & lambdas.keys():
            raise ValueError(
                "criterion='evidence' finds the penalty's lambdas by itself. Leave out their grid and tie."
            )
        if set(slices.tunable) - set(lambdas):
            usual = options.usual or ("cv" if slices.route == "conic" else slices.response.family.criterion)
            return search_slices(slices, replace(options, criterion=usual, grid={**grid, **lambdas}))
    fit = slices.solve(lambdas, start=start).require_usable()
    score, df = gacv_of(fit, exact=False) if fit.has_curvature else (np.nan, np.nan)
    return Tuning(pd.DataFrame([lambdas | {"score": score, "df": df, "status": fit.status}]), fit, slices)


def _scored_trials(
    slices: Slices, score: Callable[[Fit], Score], needs_curvature: bool, batch: Sequence[Lambdas]
) -> Iterator[Trial]:
    """With all but its last argument, the `Scorer` of a function of one fit."""
    response = slices.response
    for lambdas in batch:
        fit = slices.attempt(lambdas)
        if not fit.usable:
            yield Trial(np.inf, np.nan, fit.status)
        elif needs_curvature and fit.solution is None and slices.route != "conic":
            yield Trial(np.inf, np.nan, "no sensitivity")
        else:
            value, df = score(fit)
            price = price_of(response, fit.point)
            crowded = df > response.total * response.n_responses / 2
            observed = fit.point.value / response.total
            yield Trial(value, df, fit.status, price, fit.is_complete(), fit, crowded=crowded, observed=observed)


def _user_trials(
    slices: Slices | Unread, criterion: Callable[[Any], float], batch: Sequence[Lambdas]
) -> Iterator[Trial]:
    """With its first two arguments, the `Scorer` of the user's function of the solved problem."""
    for lambdas in batch:
        fit = slices.visit(lambdas)
        if not fit.usable:
            yield Trial(np.inf, np.nan, fit.status)
            continue
        score = criterion(slices.problem)
        if np.size(score) != 1 or np.asarray(score).dtype.kind not in "fiu":
            raise TypeError(f"criterion must return one number, not {score!r}. For an expression, return its .value.")
        score = float(np.nan_to_num(np.ravel(score)[0], nan=np.inf, posinf=np.inf))
        trial = Trial(score, np.nan, fit.status, _USER_PRICE * abs(score) if np.isfinite(score) else 0.0)
        yield trial._replace(complete=fit.is_complete(), fit=fit) if isinstance(fit, Fit) else trial


def _search(
    slices: Slices | Unread,
    scorer: Scorer,
    criterion: Criterion,
    options: SearchOptions,
    admits: Admits | None = None,
    *,
    far: bool = False,
) -> tuple[pd.DataFrame, Search]:
    """The table of trials, and the finished search. ``admits`` judges the trials on default ranges."""
    with one_blas_thread(), progress("tuning", options.verbose) as bar, restoring(slices.lambdas.values()):
        ladders, all_given = ladders_of(slices, options.grid, options.tie, options.step or slices.origin.step)
        attainable = np.inf if callable(criterion) else options.attainable
        batch = _FOLD_BATCH if criterion == "cv" else 1
        search = Search(ladders, scorer, bar, batch, None if all_given else admits, attainable)
        sizes = [ladder.values.size for ladder in ladders if ladder.values.size > 1]
        if all_given and (len(sizes) <= 2 or prod(sizes) <= _LARGEST_GRID):
            search.grid()
        else:
            ragged = slices.origin.has_penalty(l1)  # the papers' penalty: a longer search of its scores does not pay
            jointly = len(sizes) <= _MOST_JOINT and (callable(criterion) or (len(sizes) > 1 and not ragged))
            search.descend(far=far and not ragged, jointly=jointly)
        scores = search.table()
        _check_scores(scores, False if all_given else _near_rounding(scores, ladders))
        if slices.origin.written_by_hand and search.is_cut_short():
            warnings.warn(_CUT_SHORT, ConvergenceWarning, stacklevel=4)
        return scores, search


def _is_sound(slices: Slices, trial: Trial, leading: Lambdas | None) -> bool:
    """Whether a trial's score can be trusted. ``leading`` has its lambdas if it would be the best so far.

    It cannot where rounding takes over, nor for a surface that is wild between the rows, as a score sees only them.
    """
    if slices.is_lost_in_rounding(trial.status):
        return False
    if leading is None or not slices.origin.has_surfaces():
        return True
    return not extrapolates_too_far(trial.fit or slices.solve(leading))


def _near_rounding(scores: pd.DataFrame, ladders: list[Ladder]) -> Array:
    """The trials so far down a default range that a failed solve just marks its end."""
    ratios = [scores[ladder.names[0]] / ladder.values[ladder.first] for ladder in ladders if ladder.first]
    return np.asarray(np.min(ratios, axis=0) < _DEEP)


def _check_scores(scores: pd.DataFrame, excused: Array | bool) -> None:
    """Raise if no trial can be chosen, and warn of those that failed and are not ``excused``."""
    if (scores["status"] == "infeasible").all():
        raise ValueError(CAUSES["infeasible"])
    if not np.isfinite(scores["score"]).any():
        raise ValueError(
            f"No lambdas gave a finite score; the slices ended as {checks.listing(scores['status'].unique())}. "
            "Try larger lambdas, more rows or another criterion."
        )
    failed = ~scores["status"].isin(["optimal", "optimal_inaccurate", *CAUSES]) & np.logical_not(excused)
    if failed.any():
        message = f"{failed.sum()} of {len(scores)} slices did not converge and were left out of the tuning."
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
