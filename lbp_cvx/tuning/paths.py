"""`path`: every solution along the lambdas."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from lbp_cvx import checks
from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin import internals
from lbp_cvx.plugin.chain import USABLE
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.report import CAUSES
from lbp_cvx.plugin.routes import outgrows_curvature
from lbp_cvx.plugin.values import assuming, dense, is_callback, restoring
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.progress import progress
from lbp_cvx.slices.fit import centred_norm
from lbp_cvx.slices.slices import Slices, present_fit
from lbp_cvx.slices.unread import Unread, slices_of
from lbp_cvx.tuning.ranges import by_name, grid_values, onsets_of
from lbp_cvx.tuning.scores import Score, score_of
from lbp_cvx.tuning.search import Lambdas
from lbp_cvx.tuning.sweeps import LEAP, Sweep
from lbp_cvx.types import Criterion, Grid
from lbp_solvers.arrays import Array, one_blas_thread

_N_STEPS = 50  # of a default path
_DEPTH = 1e-3  # the factor by which its lambdas fall at least
_N_FACTORS = 40  # of a path through a problem's present lambdas
_STEPS_BEYOND = 4  # how far that path goes on below them
_NO_SCORE = Score(np.nan, np.nan)


class Path:
    """The solutions of a problem. ``path[expression]`` is an array with a row for each of the ``trials``.

    Attributes
    ----------
    trials : DataFrame
        The lambdas, ``score``, ``df`` and ``status``. A trial without a solution has a row of NaN.
    """

    def __init__(self, problem: cp.Problem, trials: pd.DataFrame, states: list[dict[int, Any]]) -> None:
        self.problem = problem
        self.trials = trials
        self._states = states
        self._parameters = problem.parameters()
        steady = (parameter for parameter in self._parameters if parameter.id not in states[0])
        self._data = {parameter.id: deepcopy(parameter.value) for parameter in steady}

    def __len__(self) -> int:
        return len(self._states)

    def _nonzeros(self, variable: cp.Variable) -> list[Any]:
        return [state[variable.id] for state in self._states]

    def __getitem__(self, expression: cp.Expression) -> Array:
        if not isinstance(expression, cp.Expression):
            raise TypeError("Index a path by a CVXPY expression, such as path[beta]. Its lambdas are in path.trials.")
        shapes = {
            leaf.id: leaf.shape for leaf in (*expression.variables(), *expression.parameters(), *self._parameters)
        }
        if any(variable.id not in self._states[0] for variable in expression.variables()):
            raise ValueError("This expression has a variable that is not in the problem of this path.")
        rows = []
        for state in self._states:
            values = {key: stored.toarray().reshape(shapes[key]) for key, stored in state.items() if key in shapes}
            rows.append(self._value(expression, self._data | values))
        return np.array(rows)

    def _value(self, expression: cp.Expression, values: dict[int, Any]) -> Array:
        """The problem's Parameters take these values meanwhile, for any callback that only the expression has."""
        with assuming([(leaf, values[leaf.id]) for leaf in self._parameters if leaf.id in values]):
            return dense(internals.value_at(expression, values)).reshape(expression.shape)


def path(
    problem: cp.Problem,
    criterion: Criterion | None = None,
    *,
    grid: Grid | None = None,
    response: ArrayLike | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = True,
) -> Path:
    """Solve along the lambdas, each time from the last solution, and leave the problem as it was.

    Parameters
    ----------
    problem : any CVXPY problem with nonnegative scalar Parameters
    criterion : "gacv", "bgacv", "acv", "alo" or function, optional
        The score of each trial, as `tune` has it. By default the family's; NaN if the loss has no known curvature.
    grid : mapping from lambda to values, or values for every lambda, optional
        All combinations are solved, from the largest values down. A lambda that is not named keeps its value.
        By default all lambdas fall together in 50 steps, from where the model is empty to a thousandth of that. Unless
        they all weight plain l1 or group norms, they go on until the fit stops growing or has half as many degrees of
        freedom as rows. A budget rises until it no longer binds.
    response, solver, solver_options, verbose
        Those of `tune`.

    Examples
    --------
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, n=300, random_state=0)  # simulated
    >>> problem = lc.COSSOProblem(data.X, data.y, n_basis=10)
    >>> lc.path(problem)[problem.terms["x1"]].shape
    (50, 11)
    """
    slices = slices_of(problem, solver, solver_options, response, grid, any_problem=True)
    with one_blas_thread(), _untouched(problem):
        return _walk(slices, _steps(slices, by_name(grid)), criterion, verbose)


@contextmanager
def _untouched(problem: cp.Problem) -> Iterator[None]:
    """Put the problem's present solution back afterwards."""
    before = internals.Outcome(problem)
    try:
        with restoring(problem.variables()):
            yield
    finally:
        before.restore(problem)


def _steps(slices: Slices | Unread, grid: Any) -> list[Lambdas]:
    if not slices.tunable:
        raise ValueError("The problem has no lambda. Weight its penalty by a cp.Parameter(nonneg=True).")
    if grid is None:
        return _default_steps(slices)
    values = grid_values(grid, slices.lambdas, slices.tunable)
    return [dict(zip(values, combination, strict=True)) for combination in product(*values.values())]


def _default_steps(slices: Slices | Unread) -> list[Lambdas]:
    """From where the model begins to grow, to where it stops or has half as many degrees of freedom as rows."""
    onsets = onsets_of(slices, slices.tunable, {})
    first = 0.0
    last = np.log(_DEPTH) / np.log(LEAP)
    # Without degrees of freedom, a sweep would follow a large matrix far into interpolation.
    is_large = isinstance(slices, Slices) and outgrows_curvature(fast_solver(slices.problem).anatomy)
    if not all(onset.exact or (is_large and not onset.is_limit) for onset in onsets.values()):
        values = {name: onset.value for name, onset in onsets.items()}
        powers = {name: onset.power for name, onset in onsets.items()}
        most_df = np.inf if isinstance(slices, Unread) else slices.response.total * slices.response.n_responses / 2
        sweep = Sweep(slices, values, powers)
        end = sweep.edge(0, -1, most_df)
        if all(onset.is_limit for onset in onsets.values()):
            first = end + 1 if end > -1 and sweep.is_solved(end + 1) else 0.0
            last = end
        else:
            last = min(end, last)
    factors = LEAP ** np.linspace(first, last, _N_STEPS)
    return [{name: onset.value * factor**onset.power for name, onset in onsets.items()} for factor in factors]


def _walk(slices: Slices | Unread, steps: Sequence[Lambdas], criterion: Criterion | None, verbose: bool) -> Path:
    problem = slices.problem
    rows = []
    states = []
    lambdas_used = [slices.lambdas[name] for name in steps[0]]
    leaves = [*problem.variables(), *lambdas_used, *filter(is_callback, problem.parameters())]
    score = _score(slices, criterion)
    with restoring(lambdas_used), progress("path", verbose, len(steps)) as bar:
        for lambdas in steps:
            fit = slices.visit(lambdas)
            value, df = score(fit) if fit.usable else _NO_SCORE
            rows.append(lambdas | {"score": value, "df": df, "status": fit.status})
            values = {leaf.id: leaf.value if fit.usable else np.full(leaf.size, np.nan) for leaf in leaves}
            states.append({key: csr_array(dense(v).reshape(1, -1)) for key, v in values.items() if v is not None})
            bar.update()
    if failed := sum(row["status"] not in (*USABLE, *CAUSES) for row in rows):
        warnings.warn(f"{failed} of {len(rows)} slices did not converge.", ConvergenceWarning, stacklevel=3)
    return Path(problem, pd.DataFrame(rows), states)


def _score(slices: Slices | Unread, criterion: Criterion | None) -> Callable[[Any], Score]:
    if callable(criterion):
        return lambda fit: Score(float(criterion(slices.problem)), np.nan)
    if isinstance(slices, Unread):
        if criterion is not None:
            checks.one_of("criterion", criterion, ())  # no name will do
        return lambda fit: _NO_SCORE
    if criterion is not None:
        checks.one_of("criterion", criterion, ("gacv", "bgacv", "acv", "alo"))
    score = score_of(slices, criterion or slices.response.family.criterion, None, 1, 0)
    return lambda fit: score(fit) if (fit.has_curvature and slices.has_scores) or criterion else _NO_SCORE


def path_through(problem: Any, factors: Any) -> tuple[Path, Array]:
    """The path along some multiples of a declared problem's present lambdas, and those multiples."""
    slices = Slices(problem)
    present = present_fit(problem).lambdas
    if factors is None:
        onsets = onsets_of(slices, list(present), {})
        highest = max([2.0, *(onsets[name].value / value for name, value in present.items() if value > 0)])
        factors = np.geomspace(highest, slices.model.step**-_STEPS_BEYOND, _N_FACTORS)
    factors = np.unique(factors)[::-1]
    steps = [{name: factor * value for name, value in present.items()} for factor in factors]
    with one_blas_thread(), _untouched(problem):
        return _walk(slices, steps, lambda problem: np.nan, False), factors


def sizes_along(path: Path, coefficients: bool) -> pd.DataFrame:
    """A row for each trial, and a column for each term or coefficient that enters."""
    problem = path.problem
    if not isinstance(problem, ModelProblem):
        variable = max(problem.variables(), key=lambda variable: variable.size)
        table = pd.DataFrame(path[variable].reshape(len(path), -1)).add_prefix(f"{variable.name()}[").add_suffix("]")
        return table.loc[:, table.any()]
    model = problem.declaration.model
    rows = list[dict[Any, float]]()
    for stored in path._nonzeros(problem.declaration.variable):
        kept = (stored.indices >= model.n_free) & np.isfinite(stored.data)
        index = stored.indices[kept].astype(np.int64)
        coef = stored.data[kept]
        if coefficients:
            keys = zip(model.names_at(index), index, strict=True)
            rows.append(dict(zip(keys, model.in_paper_units(index, coef), strict=True)))
        else:
            function = model.function(index, coef)
            values = model.columns.values
            weights = model.response.weights
            rows.append({t: centred_norm(function.component(t, values), weights, "l1")[1] for t in function.centres})
    return pd.DataFrame(rows, range(len(rows))).fillna(0.0).rename(columns=lambda key: key[0] if coefficients else key)
