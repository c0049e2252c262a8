"""From the patterns that a search ended with, to the estimates and tables of an LPS model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from lbp_cvx.data.training import Training
from lbp_cvx.families import Mixed
from lbp_cvx.families.base import Response
from lbp_cvx.inference.joint import joint_tests
from lbp_cvx.inference.regression import Estimates, Regression
from lbp_cvx.inference.selection import Hurdle, Selection
from lbp_cvx.inference.uncertainty import Uncertainty, random_function
from lbp_cvx.methods.endpoints import predictor_index
from lbp_cvx.methods.lps.cuts import explained_by_curves, is_cut
from lbp_cvx.methods.lps.markers import is_linked
from lbp_cvx.methods.lps.measurements import Looser, loosened
from lbp_cvx.methods.lps.unselected import unselected_columns
from lbp_cvx.methods.responses import coef_in_units
from lbp_cvx.methods.results import Results, measure
from lbp_cvx.plugin.report import warn_unless_converged
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.terms.base import TermKey
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import ADJUSTMENT, Dictionary
from lbp_cvx.terms.risk_factors import Coding, Entry
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Pattern
from lbp_solvers.methods.glm import fit_glm

_MOST_ALIASES = 20


@dataclass(frozen=True, kw_only=True)
class Steps:
    """The patterns that the search ended with, each in a predictor.

    ``coef`` has the unpenalised columns' coefficients, and then those of the ``entries``. Intervals allow for any
    ``hurdles``. So do the coefficients, unless the model is to be the regression's own, ``as_fitted``.
    """

    coef: Array
    entries: Sequence[Entry] = ()
    hurdles: Sequence[Hurdle] = ()
    as_fitted: bool = False
    lambdas: Mapping[str, float] = field(default_factory=dict)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    lasso: pd.Series = field(default_factory=partial(pd.Series, dtype=float))
    elimination: pd.DataFrame = field(default_factory=pd.DataFrame)
    equivalents: Mapping[Pattern, list[Pattern]] = field(default_factory=dict)
    constrained: bool = False
    problem: Callable[[], ModelProblem] | None = None


@dataclass(frozen=True, kw_only=True)
class LPSResults(Results):
    patterns_: pd.DataFrame
    p_values_: pd.Series
    step1_: pd.Series
    elimination_: pd.DataFrame
    aliases_: dict[str, list[str]]
    equivalents_: dict[str, list[str]]
    markers_: pd.DataFrame | None = None
    heritability_: float | None = None


class _Final(NamedTuple):
    """The final model's pieces and their values; which of them in which predictors it has, and those columns."""

    dictionary: Dictionary
    matrix: Array
    places: Array
    columns: Array

    def whole(self, array: Array, count: int) -> Array:
        """An array with a row for each of the columns, with zeros added for each piece's other predictors."""
        out = np.zeros((self.dictionary.size * count, *array.shape[1:]))
        out[self.places] = array
        return out


def _final(coding: Coding, model: Regression, steps: Steps) -> _Final:
    count = model.response.n_predictors
    n_free = len(coding.free)
    patterns = list(dict(steps.entries))
    dictionary = coding.dictionary([*coding.free, *map(coding.piece, patterns)])
    of_patterns = [(n_free + patterns.index(pattern)) * count + k for pattern, k in steps.entries]
    matrix = dictionary.matrix(coding.values)
    places = np.array([*range(n_free * count), *of_patterns], dtype=np.int64)
    return _Final(dictionary, matrix, places, model.stacked(matrix)[:, places])


def final_matrix(coding: Coding, model: Regression, steps: Steps) -> Array:
    return _final(coding, model, steps).matrix


def final_columns(coding: Coding, model: Regression, steps: Steps) -> Array:
    """The columns that ``steps.coef`` multiplies."""
    return _final(coding, model, steps).columns


def refitted(coding: Coding, model: Regression, steps: Steps, start: Array | None) -> Steps:
    """With the coefficients that minimise the model's exact loss."""
    exact = fit_glm(_final(coding, model, steps).columns, model.exact_loss, start)
    warn_unless_converged(exact)
    return replace(steps, coef=exact.coef)


def _aliases(coding: Coding, pattern: Pattern, max_order: int) -> list[Pattern]:
    if pattern[0] < 0:
        return []
    same = islice(coding.bitsets.identical(pattern, min(max_order, len(pattern) + 2)), _MOST_ALIASES + 1)
    return [other for other in same if other != pattern]


def _names(coding: Coding, others: Mapping[Pattern, list[Pattern]]) -> dict[str, list[str]]:
    return {
        coding.piece(pattern).term: [coding.piece(o).term for o in alike] for pattern, alike in others.items() if alike
    }


def _after_selection(estimates: Estimates, steps: Steps) -> Estimates:
    selection = Selection.of(steps.hurdles, estimates.centre, estimates.root)
    if not selection.tests.size:
        return estimates
    shift = estimates.root @ selection.shift
    coef = estimates.coef if steps.as_fitted else estimates.coef + shift
    return replace(estimates, coef=coef, centre=estimates.centre + shift, selection=selection)


def _kinship_spread(model: Regression, final: _Final, coef: Array) -> Function | None:
    """The standard deviation of a row's effect. A baseline or thresholds are found without it, so have taken it in."""
    family = model.response.family
    if not (isinstance(family, Mixed) and family.has_intercept):
        return None
    variance = model.dispersion(final.columns, coef) * np.sum(family.design.matrix**2) / len(final.columns)
    return Function(replace(final.dictionary, pieces=()), np.sqrt([variance]), {})


def _patterns_table(final: _Final, estimates: Estimates, held: Array, data: Training, order: list[str]) -> pd.DataFrame:
    """A row for each of the model's columns, with the terms in this order. What a constraint ``held`` has no test."""
    response = data.response
    matrix = final.matrix
    terms = pd.Index(list(final.dictionary.terms), name="term")
    shares = np.where(np.isin(matrix, (0, 1)).all(axis=0), matrix, np.nan) * response.weights[:, None]
    rows = shares.sum(axis=0)
    means = shares.T @ response.y.reshape(len(matrix), -1) / np.where(rows > 0, rows, np.nan)[:, None]
    has_events = data.order is None and (data.classes is not None or response.family.home)
    coef, centre, root = (coef_in_units(each, response) for each in (estimates.coef, estimates.centre, estimates.root))
    if response.n_responses > 1:  # each response's coefficient is a mixture of all the whitened ones
        held = np.repeat(held.reshape(-1, response.width).any(axis=1), response.width)
    columns = {
        **replace(estimates, coef=coef, centre=centre, root=root).table(held),
        "rows": rows[final.places // response.n_predictors],
        "event_rate" if has_events else "mean": means.ravel()[final.places],
        "separated": estimates.separated,
    }
    table = pd.DataFrame(columns, predictor_index(data.predictors, terms)[final.places])
    ranks = pd.Index(order).get_indexer(table.index.get_level_values("term"))
    return table.take(np.lexsort((final.places, ranks)))


def _adjusted_tests(
    coding: Coding, response: Response, looser: _Final, estimates: Estimates, held: Array
) -> dict[str, float]:
    """The joint test of each adjusted column and interaction; NaN if it is aliased, or a constraint ``held`` it."""
    adjusted = {tuple(piece.variables) for piece in coding.free if piece.factors}
    positions = dict[TermKey, list[int]]()
    for column, place in enumerate(looser.places):
        piece = looser.dictionary.pieces[place // response.n_predictors]
        if piece.kind == ADJUSTMENT and tuple(piece.variables) in adjusted:
            positions.setdefault(tuple(piece.variables), []).append(column)
    plain = {term: np.array(columns) for term, columns in positions.items()}
    held = np.pad(held, (0, estimates.coef.size - held.size))
    draws = np.column_stack([estimates.centre, estimates.root])
    tests = joint_tests(response, draws, estimates.coef.size, plain, {}, coding.dictionary(coding.free))
    tests = {term: p for term, p in tests.items() if not held[plain[term]].any()}
    wanted = [tuple(piece.variables) for piece in coding.aliasing.wanted.pieces] if coding.aliasing else list(plain)
    return {":".join(coding.axes[j].column.name for j in term): tests.get(term, np.nan) for term in wanted}


def _p_values(patterns: pd.DataFrame, selected: pd.Index, adjusted: Mapping[str, float]) -> pd.Series:
    """Of the patterns, by Bonferroni's bound if one is in several predictors; and then of the adjusted terms."""
    of_terms = patterns["p_value"].groupby(level="term")
    bounds = (of_terms.min() * of_terms.size()).clip(upper=1.0)
    return pd.Series(bounds[selected].to_dict() | dict(adjusted), name="p_value", dtype=float)


def _looser(coding: Coding, model: Regression, final: _Final, coef: Array) -> tuple[_Final, Array]:
    """The model with its measurements' lines and curves, and its coefficients."""
    dictionary, columns, coef = loosened(coding, model, Looser(final.dictionary, final.columns, coef))
    count = model.response.n_predictors
    places = np.append(final.places, np.arange(final.dictionary.size * count, dictionary.size * count))
    return final._replace(dictionary=dictionary, places=places, columns=columns), coef


def _uncertainty(coding: Coding, model: Regression, final: _Final, estimates: Estimates, weights: Array) -> Uncertainty:
    count = model.response.n_predictors
    draws = (final.whole(array, count) for array in (estimates.centre, estimates.root))
    random = random_function(final.dictionary, final.dictionary.pieces, count, *draws)
    random = random.with_margins(coding.values, weights, centred=False)
    return Uncertainty(random, df=model.response.group_df, selection=estimates.selection)


def results_of(coding: Coding, model: Regression, steps: Steps, data: Training, max_order: int) -> LPSResults:
    """``model`` has the rows that give the estimates, which may be only some of ``data``."""
    response = data.response
    count = data.response.n_predictors
    final = _final(coding, model, steps)
    looser, looser_coef = _looser(coding, model, final, steps.coef)
    dictionary = replace(final.dictionary, axes=looser.dictionary.axes)
    final = final._replace(dictionary=dictionary)
    reference = estimates = _after_selection(model.estimate(final.columns, steps.coef), steps)
    uncertainty = _uncertainty(coding, model, final, estimates, response.weights)
    if looser_coef.size > steps.coef.size:
        reference = _after_selection(model.estimate(looser.columns, looser_coef), steps)
        uncertainty = replace(_uncertainty(coding, model, looser, reference, response.weights), of_patterns=uncertainty)
    coef = final.whole(estimates.coef, count)
    function = Function.of(dictionary, coef.reshape(-1, count))
    _, importances = measure(
        function, list(dictionary.terms)[len(coding.free) :], coding.values, response.weights, "l1"
    )
    constant, adjusted = (
        [piece.term for piece in coding.free if bool(piece.factors) == has_factors] for has_factors in (False, True)
    )
    held = np.zeros(steps.coef.size, dtype=bool)
    if steps.constrained:
        held = model.held(final.columns, steps.coef)
    patterns = _patterns_table(
        final, estimates, held, replace(data, response=model.response), [*constant, *importances.index, *adjusted]
    )
    absent = unselected_columns(coding, model, looser.dictionary, looser.whole(reference.coef, count))
    sizes = patterns.groupby(level="term").size() * response.freedom / response.width
    plain = [coding.split(pattern)[0] for pattern, _ in steps.entries]
    if coding.snps.size:
        snps = {
            term: np.intersect1d(variables, coding.snps).tolist() for term, variables in dictionary.variables.items()
        }
        patterns["linked"] = [is_linked(data.table, snps[term]) for term in patterns.index.get_level_values("term")]
    if any(is_cut(coding, factor) for factor in coding.factors):
        explained = explained_by_curves(coding, model, dictionary, final.places, model.response.identified(steps.coef))
        patterns["smooth"] = patterns.index.get_level_values("term").isin(explained)
    return LPSResults(
        function=function.with_margins(coding.values, response.weights, centred=False),
        response=response,
        values=coding.values,
        f=final.columns @ estimates.coef + response.offset,
        uncertainty=replace(uncertainty, apart=absent, spread=_kinship_spread(model, final, estimates.coef)),
        aliasing=coding.aliasing,
        estimated_on=model.response,
        edf_=sizes[[*importances.index, *adjusted]].rename("edf").rename_axis(None),
        terms={term: variables for term, variables in dictionary.variables.items() if variables},
        importances_=importances,
        selected_=importances.index.tolist(),
        lambdas_=dict(steps.lambdas),
        scores_=steps.scores,
        problem=steps.problem,
        patterns_=patterns,
        p_values_=_p_values(
            patterns, importances.index, _adjusted_tests(coding, model.response, looser, reference, held)
        ),
        step1_=steps.lasso,
        elimination_=steps.elimination,
        aliases_=_names(coding, {pattern: _aliases(coding, pattern, max_order) for pattern in plain}),
        equivalents_=_names(coding, {pattern: steps.equivalents.get(pattern, []) for pattern in plain}),
    )
