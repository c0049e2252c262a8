"""LASSO-Patternsearch: a lasso over all patterns, then backward elimination."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from lbp_cvx import checks
from lbp_cvx.dictionaries.coding import Coding, code_table
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.patterns import MAX_PATTERNS
from lbp_cvx.dictionaries.pieces import Dictionary
from lbp_cvx.estimators import recoding
from lbp_cvx.estimators.base import Estimator, documented, options
from lbp_cvx.estimators.fitted import Results, fitted_of, measure
from lbp_cvx.estimators.intervals import predictor_index
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.survival import Survival
from lbp_cvx.estimators.training import Training
from lbp_cvx.families.base import Family
from lbp_cvx.inference.absent import absent_columns
from lbp_cvx.inference.uncertainty import Uncertainty, random_function
from lbp_cvx.plugin.report import warn_unless_converged
from lbp_cvx.problems.lps import lps_model
from lbp_cvx.seeds import seed_of, stream
from lbp_cvx.selection.elimination import eliminate, refitter
from lbp_cvx.selection.extension import Entry, extend
from lbp_cvx.selection.parametric import Estimates, Parametric
from lbp_cvx.selection.screen import screened
from lbp_cvx.tuning.fit import Fit
from lbp_cvx.tuning.parallel import progress, spread
from lbp_cvx.types import ColumnKeys, Criterion, TableLike
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.methods.glm import fit_glm

_MOST_ALIASES = 20


@dataclass(frozen=True, kw_only=True)
class Steps:
    """The patterns that the search ended with, each in a predictor.

    ``coef`` has the unpenalised columns' coefficients, and then those of the ``entries``.
    """

    coef: Array
    entries: Sequence[Entry] = ()
    lambdas: Mapping[str, float] = field(default_factory=dict)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    lasso: pd.Series = field(default_factory=partial(pd.Series, dtype=float))
    elimination: pd.DataFrame = field(default_factory=pd.DataFrame)
    aliases: Mapping[str, list[str]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class LPSResults(Results):
    patterns_: pd.DataFrame
    step1_: pd.Series
    elimination_: pd.DataFrame
    aliases_: dict[str, list[str]]


@options
class LPSEstimator(Estimator):
    """Further parameters and results of the LPS estimators. Step 1 is tuned by BGACV unless told otherwise.

    Parameters
    ----------
    max_order, cuts, risky, max_patterns
        As in `LPSProblem`.
    screen : float, optional
        Search only the variables that have, alone, a p-value below this; the paper uses 0.05.
    extend : bool
        After step 2, add any pattern that is one factor away from those of step 1 and passes a Bonferroni test
        at level 0.01, then eliminate again. False gives the paper's procedure, as does a custom penalty or
        constraint.

    Attributes
    ----------
    patterns_ : DataFrame
        The final model: coefficients, standard errors, 95% intervals and p-values, all computed after
        selection and so too optimistic; each pattern's rows and mean response; and whether it separates.
    step1_ : Series
        The lasso's nonzero coefficients.
    elimination_ : DataFrame
        The pattern dropped at each step, and BGACV after it.
    aliases_ : dict
        For a selected pattern, up to 20 others that hold in just the same rows.
    """

    max_order: int = 3
    cuts: Mapping[Any, ArrayLike] | None = None
    risky: Mapping[Any, object] | None = None
    screen: float | None = None
    extend: bool = True
    max_patterns: float = MAX_PATTERNS

    def _default_criterion(self, family: Family) -> Criterion:
        return "bgacv"

    def _fit(self, data: Training, seed: int) -> LPSResults:
        checks.whole_number("max_order", self.max_order, 1)
        response = data.response
        model = Parametric(response)
        coding = code_table(
            data.table, response.weights, response.family.constant, cuts=self.cuts, risky=self.risky, adjust=self.adjust
        )
        free = model.stacked(_free_columns(coding))
        if self.screen is not None:
            coding = screened(coding, model, checks.positive("screen", self.screen, below=1.0))
        steps = (
            self._search(coding, model, data, seed) if coding.factors else Steps(coef=fit_glm(free, model.loss).coef)
        )
        steps = _supported(coding, model, steps)
        if self.constraints is None and model.exact_loss is not model.loss:
            exact = fit_glm(_final(coding, model, steps).columns, model.exact_loss, steps.coef)
            warn_unless_converged(exact)
            steps = replace(steps, coef=exact.coef)
        return _results(coding, model, steps, data)

    def _search(self, coding: Coding, model: Parametric, data: Training, seed: int) -> Steps:
        lasso = lps_model(
            coding, data.response, self.max_order, self.penalty, self.constraints, None, self.max_patterns, self.n_jobs
        )
        scores, fit, slices = self._tune(lasso, data, seed)
        fit, n_free, count = _with_free_columns(fit), lasso.n_free, data.response.n_predictors
        used, rows = np.unique((fit.index[n_free:] - n_free) // count, return_inverse=True)
        factors, patterns = coding.bitsets, coding.patterns_of(lasso.columns.take(used).pieces)
        survivors = [(patterns[row], int(k)) for row, k in zip(rows, fit.index[n_free:] % count, strict=True)]
        columns = fit.block.toarray()
        step2 = eliminate(columns, fit.coef, n_free, model, refitter(slices, fit, columns, model), self.verbose)
        chosen, coef = [survivors[k - n_free] for k in step2.kept[n_free:]], step2.coef
        if self.extend and self.penalty is None and self.constraints is None:
            chosen, coef = extend(factors, survivors, step2, n_free, self.max_order, model)
        aliases = {}
        for pattern in dict(chosen):
            same = islice(factors.identical(pattern, min(self.max_order, len(pattern) + 2)), _MOST_ALIASES + 1)
            if others := [coding.piece(other).term for other in same if other != pattern]:
                aliases[coding.piece(pattern).term] = others
        names = [coding.piece(pattern).term for pattern, _ in survivors]
        labels: list[Any] = (
            list(zip(names, (data.predictors[k] for _, k in survivors), strict=True)) if count > 1 else names
        )
        if data.response.width < count:
            names = [f"{term} in {predictor}" for term, predictor in labels]
        index = pd.MultiIndex.from_tuples(labels, names=["term", "predictor"]) if count > 1 else labels
        dropped = [("" if k is None else names[k - n_free], score) for k, score in step2.steps]
        return Steps(
            coef=coef,
            entries=chosen,
            lambdas=fit.lambdas,
            scores=scores,
            lasso=pd.Series(data.response.identified(fit.coef[n_free:]), index, name="coef"),
            elimination=pd.DataFrame(dropped, columns=["dropped", "score"]),
            aliases=aliases,
        )

    def _kept_terms(self) -> list[str]:
        return list(fitted_of(self).terms)

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        notes = ["Standard errors, intervals and p-values are computed after selection, so they are too optimistic."]
        if self.patterns_["separated"].any():
            notes.append("A separated coefficient has no maximum-likelihood estimate; it is given under a weak prior.")
        notes += [f"{term} is identical to {', '.join(others)}" for term, others in self.aliases_.items()]
        if sparser := self.suggest_flips():
            notes.append(f"Coding the other way round would give fewer patterns: {', '.join(sparser)}")
        return self.patterns_, notes

    def flip(self, columns: ColumnKeys) -> pd.Series:
        """The same linear predictors when the factors of these columns are coded the other way round."""
        return recoding.flipped(fitted_of(self), columns)

    def suggest_flips(self) -> list[str]:
        """Columns whose flip leaves fewer patterns, counting as gone a coefficient within two standard errors of 0."""
        return recoding.sparser_flips(fitted_of(self), self.patterns_["std_error"].groupby(level=0).max())

    def scramble(
        self,
        X: TableLike,
        y: ArrayLike,
        *,
        n_permutations: int = 100,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Run both steps on permuted responses, to see what they find in pure noise (Section 5).

        Beside true patterns far more false ones enter, as their parts and neighbours, so this does not count those.

        A row's weight and offset move with its response. The estimator itself is not changed.

        Returns
        -------
        DataFrame
            The number of patterns found, with one row a permutation and one column an order.
        """
        data, seed = self._read_training(X, y, sample_weight, offset), seed_of(self.random_state)
        runs = range(checks.whole_number("n_permutations", n_permutations, 1))
        with one_blas_thread(), progress("scrambling", self.verbose, len(runs), " fits") as bar:
            quiet = clone(self).set_params(verbose=False, n_jobs=1)
            counts = spread(partial(quiet._scrambled, data, seed), runs, self.n_jobs, bar)
        return pd.DataFrame(counts, columns=pd.RangeIndex(1, self.max_order + 1, name="order"))

    def _scrambled(self, data: Training, seed: int, runs: Sequence[int]) -> Iterator[Array]:
        for run in runs:
            order = stream(seed, "scrambling", run).permutation(len(data.table.values))
            results = self._fit(replace(data, table=data.table.rows(order.argsort())), seed)
            yield np.bincount([len(results.terms[term]) for term in results.selected_], minlength=self.max_order + 1)[
                1:
            ]


def _free_columns(coding: Coding) -> Array:
    columns = coding.dictionary(coding.free).matrix(coding.values)
    standard = np.column_stack([np.ones(len(columns)), columns[:, [bool(piece.factors) for piece in coding.free]]])
    standard /= np.maximum(np.linalg.norm(standard, axis=0), 1e-300)
    for k, piece in enumerate((piece for piece in coding.free if piece.factors), start=2):
        if np.linalg.matrix_rank(standard[:, :k]) < k:
            raise ValueError(f"adjust: {piece.term!r} is constant or a combination of the others. Leave it out.")
    return columns


def _with_free_columns(fit: Fit) -> Fit:
    """The fit on its nonzero patterns and on all unpenalised columns, even one that a constraint holds at zero.

    A pattern that is selected for all predictors at once has a column in each.
    """
    index, coef, width = fit.index[fit.coef != 0], fit.coef[fit.coef != 0], fit.response.width
    kept = np.union1d(np.arange(fit.model.n_free), np.add.outer(index - index % width, np.arange(width)))
    return replace(fit, index=kept, coef=np.bincount(kept.searchsorted(index), coef, kept.size) + 0.0)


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


def _final(coding: Coding, model: Parametric, steps: Steps) -> _Final:
    count, n_free, patterns = model.response.n_predictors, len(coding.free), list(dict(steps.entries))
    dictionary = coding.dictionary([*coding.free, *map(coding.piece, patterns)])
    own = [(n_free + patterns.index(pattern)) * count + k for pattern, k in steps.entries]
    matrix, places = dictionary.matrix(coding.values), np.array([*range(n_free * count), *own], dtype=np.int64)
    return _Final(dictionary, matrix, places, model.stacked(matrix)[:, places])


def _supported(coding: Coding, model: Parametric, steps: Steps) -> Steps:
    n_free = len(coding.free) * model.response.n_predictors
    kept, coef = model.supported(_final(coding, model, steps).columns, steps.coef, n_free)
    entries = [steps.entries[k - n_free] for k in kept[n_free:]]
    terms = {coding.piece(pattern).term for pattern, _ in entries}
    return replace(
        steps, coef=coef, entries=entries, aliases={t: same for t, same in steps.aliases.items() if t in terms}
    )


def _patterns_table(final: _Final, estimates: Estimates, data: Training, order: list[str]) -> pd.DataFrame:
    """A row for each of the model's columns, with the terms in this order."""
    response, matrix, terms = data.response, final.matrix, pd.Index(list(final.dictionary.terms), name="term")
    shares = np.where(np.isin(matrix, (0, 1)).all(axis=0), matrix, np.nan) * response.weights[:, None]
    rows, (lower, upper) = shares.sum(axis=0), estimates.interval(0.95)
    means = shares.T @ response.y.reshape(len(matrix), -1) / rows[:, None]
    columns = {
        "coef": estimates.coef,
        "std_error": estimates.std_error,
        "lower": lower,
        "upper": upper,
        "p_value": estimates.p_values(),
        "rows": rows[final.places // response.n_predictors],
        "event_rate" if data.classes is not None or response.family.home else "mean": means.ravel()[final.places],
        "separated": estimates.separated,
    }
    table = pd.DataFrame(columns, predictor_index(data.predictors, terms)[final.places])
    ranks = pd.Index(order).get_indexer(table.index.get_level_values("term"))
    return table.take(np.lexsort((final.places, ranks)))


def _results(coding: Coding, model: Parametric, steps: Steps, data: Training) -> LPSResults:
    response, count, final = data.response, data.response.n_predictors, _final(coding, model, steps)
    dictionary, estimates = final.dictionary, model.estimate(final.columns, steps.coef)
    coef = final.whole(estimates.coef, count)
    function = Function.of(dictionary, coef.reshape(-1, count))
    _, importances = measure(
        function, list(dictionary.terms)[len(coding.free) :], coding.values, response.weights, "l1"
    )
    constant, adjusted = ([piece.term for piece in coding.free if bool(piece.factors) == own] for own in (False, True))
    patterns = _patterns_table(final, estimates, data, [*constant, *importances.index, *adjusted])
    random = random_function(dictionary, dictionary.pieces, coef, final.whole(estimates.root, count))
    absent = absent_columns(coding, model, dictionary, coef)
    sizes = patterns.groupby(level="term").size() * response.freedom / response.width
    return LPSResults(
        function=function.with_margins(coding.values, response.weights, centred=False),
        response=response,
        values=coding.values,
        f=final.columns @ estimates.coef + response.offset,
        uncertainty=Uncertainty(random.with_margins(coding.values, response.weights, centred=False), absent),
        edf_=sizes[[*importances.index, *adjusted]].rename("edf").rename_axis(None),
        terms={term: variables for term, variables in dictionary.variables.items() if variables},
        importances_=importances,
        selected_=importances.index.tolist(),
        lambdas_=dict(steps.lambdas),
        scores_=steps.scores,
        patterns_=patterns,
        step1_=steps.lasso,
        elimination_=steps.elimination,
        aliases_=dict(steps.aliases),
    )


@documented
@options
class LPSClassifier(Classifier, LPSEstimator):
    """LASSO-Patternsearch for two or more classes, or for several yes/no endpoints."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # cuts at the medians cannot part three equal classes
        return tags


@documented
@options
class LPSRegressor(Regressor, LPSEstimator):
    """LASSO-Patternsearch for a numeric response."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # a straight line, cut at its median, keeps only 2 / pi of its variance
        return tags


@documented
@options
class LPSSurvival(Survival, LPSEstimator):
    """LASSO-Patternsearch for times to an event, by Cox's model. ``y`` has ``time`` and ``event``."""
