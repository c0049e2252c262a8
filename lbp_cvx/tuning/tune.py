"""`tune`: choose a problem's lambdas."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple, get_args

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin.routes import other_solver
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.problems.model import Model
from lbp_cvx.progress import progress
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import Slices
from lbp_cvx.slices.written import WrittenSlices, require_no_response
from lbp_cvx.tuning.criteria import HeldOut, fit_scorer
from lbp_cvx.tuning.folds import CrossValidation, FoldFitter, ProblemFitter, fit_written, fold_labels
from lbp_cvx.tuning.ranges import JOINT_STEP, joint_step, largest_lambdas
from lbp_cvx.tuning.search import Ladder, Lambdas, Scorer, Search, Trial
from lbp_cvx.tuning.surfaces import soars
from lbp_cvx.types import Criterion, Folds, Grid, Seed, Tie
from lbp_solvers.arrays import Array, one_blas_thread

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


class Tuning(NamedTuple):
    """The trials, the best fit, and the slices that it is one of."""

    scores: pd.DataFrame
    fit: Fit
    slices: Slices


class _Lambdas(NamedTuple):
    """A problem's lambdas and those in use; the largest useful values of some, and their step beside others."""

    known: Mapping[str, Any]
    tunable: tuple[str, ...]
    largest: Callable[[list[str]], dict[str, float]]
    joint_step: Callable[[tuple[str, ...]], float]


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
    criterion : "gacv", "bgacv", "acv", "alo", "ran_gacv", "ckl" or "cv"
        By default GACV for the Bernoulli, binomial and gamma families, ``"alo"`` for the others, and
        cross-validation for a problem on the conic route.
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
        grid=grid,
        tie=tie,
        truth=truth,
        cv=cv,
        n_probes=n_probes,
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
    )
    if not isinstance(problem, ModelProblem):
        if other_solver(solver) is not None:
            raise ValueError("A problem written by hand is tuned by the fast solver alone. Leave out solver.")
        named = list(grid) if isinstance(grid, Mapping) else []
        return _tune_written(WrittenSlices(problem, response, named, solver_options), options)
    require_no_response(response)
    scores, fit, slices = search_slices(Slices(problem, solver, solver_options), options)
    slices.publish(fit)
    return scores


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


def _tune_written(slices: WrittenSlices, options: SearchOptions) -> pd.DataFrame:
    if not slices.lambdas:
        raise ValueError(
            "The problem has no lambda to tune. Weight its penalty by a cp.Parameter(nonneg=True), "
            "or name a Parameter of a constraint as grid={parameter: values}."
        )
    if (criterion := _criterion(options, slices.response.family.criterion)) == "ckl":
        raise ValueError("criterion='ckl' is not for a problem written by hand. Use 'gacv' or 'cv'.")
    lambdas = _Lambdas(slices.lambdas, slices.tunable, slices.largest_lambdas, lambda names: JOINT_STEP)
    options = replace(options, grid=_by_name(options.grid), tie=_by_name(options.tie), n_jobs=1)
    scores, search = _search(slices, partial(fit_written, slices), lambdas, criterion, options)
    slices.publish(search.best_fit or slices.solve(search.lambdas(search.best)))
    return scores


def search_slices(slices: Slices, options: SearchOptions) -> Tuning:
    problem, response = slices.problem, slices.model.response
    criterion = _criterion(options, "cv" if slices.route == "conic" else response.family.criterion)
    by_groups = response.groups is not None and slices.route != "conic"  # folds then only stand in for a score
    if (criterion != "cv" or by_groups) and (smooth := response.family.stand_in()):
        scores, near, _ = search_slices(
            slices.of(replace(slices.model, response=replace(response, family=smooth))), options
        )
        return Tuning(scores, slices.solve(near.lambdas, start=(near.index, near.coef)).require_usable(), slices)
    largest, joint = partial(largest_lambdas, problem), partial(joint_step, problem.declaration.model)
    lambdas = _Lambdas(problem.lambdas, problem.declaration.tunable, largest, joint)
    options = replace(options, step=options.step or slices.model.step)
    scores, search = _search(slices, ProblemFitter(slices), lambdas, criterion, options)
    return Tuning(scores, search.best_fit or slices.solve(search.lambdas(search.best)).require_usable(), slices)


def _search(
    slices: Slices | WrittenSlices, fitter: FoldFitter, lambdas: _Lambdas, criterion: str, options: SearchOptions
) -> tuple[pd.DataFrame, Search]:
    response = slices.response
    with one_blas_thread(), progress("tuning", options.verbose) as bar:
        ladders, given = _ladders(lambdas, options.grid, options.tie, options.step or Model.step)
        scorer: Scorer
        if criterion == "cv" and not options.held_out:
            labels = fold_labels(options.cv, response, options.random_state)
            scorer = CrossValidation(response, fitter, labels, options.n_jobs)
        else:
            scorer = fit_scorer(
                slices, criterion, options.truth, options.n_probes, options.random_state, options.held_out
            )
        admits = None if given else partial(_is_sound, slices)
        search = Search(ladders, scorer, bar, _FOLD_BATCH if criterion == "cv" else 1, admits)
        sizes = [ladder.values.size for ladder in ladders if ladder.values.size > 1]
        if given and (len(sizes) <= 2 or prod(sizes) <= _LARGEST_GRID):
            search.grid()
        else:
            search.descend()
        scores = search.table()
        _check_scores(scores, scores.index < 0 if given else _near_rounding(scores, ladders))
        return scores, search


def _is_sound(slices: Slices | WrittenSlices, trial: Trial, leading: Lambdas | None) -> bool:
    """A default range ends where no score is a fair guide, or where rounding takes over.

    A score sees only the rows. So it is none close to interpolation, or for a surface that soars between the rows.
    """
    rounded = trial.status == "optimal_inaccurate" and slices.route != "conic" and not slices.options
    n_free = slices.model.n_free if isinstance(slices, Slices) else 1
    if rounded or trial.df > max(slices.response.total / 2, n_free + 0.5):
        return False
    if leading is None or not isinstance(slices, Slices) or not slices.model.columns.has_surfaces:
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


def _groups(lambdas: _Lambdas, tie: Any) -> list[tuple[str, ...]]:
    """The lambdas to search, those that are tied in one tuple."""
    if isinstance(tie, str | Mapping):
        raise ValueError("tie must be a list of lambdas, such as ['pipi', 'pis', 'ss'], or a list of such lists.")
    ties = [] if not tie else [tuple(tie)] if all(isinstance(name, str) for name in tie) else list(map(tuple, tie))
    tied = [name for names in ties for name in names]
    for name in tied:
        lambdas.known[name]
    if len(set(tied)) < len(tied):
        raise ValueError("tie names a lambda twice. Merge the lists that share it.")
    return [(name,) for name in lambdas.tunable if name not in tied] + ties


def grid_values(grid: Mapping[str, Any], known: Collection[str]) -> dict[str, Array]:
    """The user's values for each lambda, falling."""
    values = {}
    for name, given in grid.items():
        if name not in known:
            raise ValueError(checks.unknown("lambda", name, known))
        values[name] = np.unique(np.asarray(given, dtype=float))[::-1]
        if not values[name].size or not (values[name] >= 0).all() or not np.isfinite(values[name]).all():
            raise ValueError(f"The grid for lambda {name!r} must hold finite values that are not negative.")
    return values


def _ladders(lambdas: _Lambdas, grid: Any, tie: Any, step: float) -> tuple[list[Ladder], bool]:
    """A ladder for each group of lambdas, and whether the user gave them all."""
    groups = _groups(lambdas, tie)
    if not isinstance(grid, Mapping):
        grid = {} if grid is None else dict.fromkeys(lambdas.tunable, grid)
    values = grid_values(grid, lambdas.known)
    searched = [names for names in groups if not values.keys() & set(names)]
    wanted = [name for names in searched for name in names if name in lambdas.tunable]
    tops = lambdas.largest(wanted) if wanted else {}
    ladders = []
    for names in groups:
        own = [values[name] for name in names if name in values]
        if any(not np.array_equal(own[0], other) for other in own[1:]):
            raise ValueError(f"The tied lambdas {checks.listing(names)} have different grids. Give one of them a grid.")
        top = max((tops[name] for name in names if name in tops), default=1.0)
        ratio = step if len(searched) == 1 else lambdas.joint_step(names)
        ladders.append(Ladder(names, own[0]) if own else Ladder.around(names, top, ratio))
    return ladders, not searched
