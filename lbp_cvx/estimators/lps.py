"""LASSO-Patternsearch: a lasso over all patterns, then backward elimination."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from lbp_cvx import checks
from lbp_cvx.dictionaries.coding import Coding, code_table
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.patterns import MAX_PATTERNS
from lbp_cvx.dictionaries.pieces import Piece
from lbp_cvx.estimators import recoding
from lbp_cvx.estimators.base import Estimator, documented, options
from lbp_cvx.estimators.fitted import Results, fitted_of, measure
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.training import Training
from lbp_cvx.families.base import Family
from lbp_cvx.inference.absent import absent_columns
from lbp_cvx.inference.uncertainty import Uncertainty, random_function
from lbp_cvx.problems.lps import lps_model
from lbp_cvx.seeds import seed_of, stream
from lbp_cvx.selection.elimination import eliminate, refitter
from lbp_cvx.selection.extension import extend
from lbp_cvx.selection.parametric import Parametric
from lbp_cvx.selection.screen import screened
from lbp_cvx.tuning.fit import Fit
from lbp_cvx.tuning.parallel import progress, spread
from lbp_cvx.types import ColumnKeys, Criterion, TableLike
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.methods.glm import fit_glm

_MOST_ALIASES = 20


@dataclass(frozen=True, kw_only=True)
class Steps:
    """The patterns that the search ended with, and the coefficients of the unpenalised columns and of those."""

    coef: Array
    pieces: Sequence[Piece] = ()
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
        return _results(coding, model, _supported(coding, model, steps), data)

    def _search(self, coding: Coding, model: Parametric, data: Training, seed: int) -> Steps:
        lasso = lps_model(
            coding, data.response, self.max_order, self.penalty, self.constraints, None, self.max_patterns, self.n_jobs
        )
        scores, fit, slices = self._tune(lasso, data, seed)
        fit, n_free = _with_free_columns(fit), lasso.n_free
        survivors, columns = lasso.columns.take(fit.index[n_free:] - n_free).pieces, fit.block.toarray()
        step2 = eliminate(columns, fit.coef, n_free, model, refitter(slices, fit, columns, model), self.verbose)
        factors, patterns = coding.bitsets, coding.patterns_of(survivors)
        chosen, coef = [patterns[k - n_free] for k in step2.kept[n_free:]], step2.coef
        if self.extend and self.penalty is None and self.constraints is None:
            chosen, _, coef = extend(factors, patterns, step2, n_free, self.max_order, model)
        aliases = {}
        for pattern in chosen:
            same = islice(factors.identical(pattern, min(self.max_order, len(pattern) + 2)), _MOST_ALIASES + 1)
            if others := [coding.piece(other).term for other in same if other != pattern]:
                aliases[coding.piece(pattern).term] = others
        dropped = [("" if k is None else survivors[k - n_free].term, score) for k, score in step2.steps]
        return Steps(
            coef=coef,
            pieces=list(map(coding.piece, chosen)),
            lambdas=fit.lambdas,
            scores=scores,
            lasso=pd.Series(fit.coef[n_free:], [piece.term for piece in survivors], name="coef"),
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
        """The same linear predictor when the factors of these columns are coded the other way round."""
        return recoding.flipped(fitted_of(self), columns)

    def suggest_flips(self) -> list[str]:
        """Columns whose flip leaves fewer patterns, counting as gone a coefficient within two standard errors of 0."""
        return recoding.sparser_flips(fitted_of(self), self.patterns_["std_error"])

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
    standard = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    for k, piece in enumerate(coding.free, start=1):
        if np.linalg.matrix_rank(standard[:, :k]) < k:
            raise ValueError(f"adjust: {piece.term!r} is constant or a combination of the others. Leave it out.")
    return columns


def _with_free_columns(fit: Fit) -> Fit:
    """The fit on its nonzero patterns and on all unpenalised columns, even one that a constraint holds at zero."""
    index, coef = fit.index[fit.coef != 0], fit.coef[fit.coef != 0]
    kept = np.union1d(np.arange(fit.model.n_free), index)
    return replace(fit, index=kept, coef=np.bincount(kept.searchsorted(index), coef, kept.size) + 0.0)


def _supported(coding: Coding, model: Parametric, steps: Steps) -> Steps:
    count, n_free = model.response.n_predictors, len(coding.free)
    columns = model.stacked(coding.dictionary([*coding.free, *steps.pieces]).matrix(coding.values))
    kept, coef = model.supported(columns, steps.coef, n_free * count)
    pieces = [steps.pieces[k - n_free] for k in kept[n_free * count :: count] // count]
    aliases = {term: same for term, same in steps.aliases.items() if any(piece.term == term for piece in pieces)}
    return replace(steps, coef=coef, pieces=pieces, aliases=aliases)


def _results(coding: Coding, model: Parametric, steps: Steps, data: Training) -> LPSResults:
    response, dictionary = data.response, coding.dictionary([*coding.free, *steps.pieces])
    columns = dictionary.matrix(coding.values)
    estimates = model.estimate(model.stacked(columns), steps.coef)
    function = Function.of(dictionary, estimates.coef.reshape(-1, response.n_predictors))
    _, importances = measure(function, [piece.term for piece in steps.pieces], coding.values, response.weights, "l1")
    shares = np.where(np.isin(columns, (0, 1)).all(axis=0), columns, np.nan) * response.weights[:, None]
    lower, upper = estimates.interval(0.95)
    table = {
        "coef": estimates.coef,
        "std_error": estimates.std_error,
        "lower": lower,
        "upper": upper,
        "p_value": estimates.p_values(),
        "rows": shares.sum(axis=0),
        "mean" if data.classes is None else "event_rate": response.y @ shares / shares.sum(axis=0),
        "separated": estimates.separated,
    }
    constant, adjusted = ([piece.term for piece in coding.free if bool(piece.factors) == own] for own in (False, True))
    patterns = pd.DataFrame(table, list(dictionary.terms)).loc[[*constant, *importances.index, *adjusted]]
    random = random_function(dictionary, dictionary.pieces, estimates.coef, estimates.root)
    absent = absent_columns(coding, model, dictionary, estimates.coef)
    return LPSResults(
        function=function.with_margins(coding.values, response.weights, centred=False),
        response=response,
        f=model.stacked(columns) @ estimates.coef + response.offset,
        uncertainty=Uncertainty(random.with_margins(coding.values, response.weights, centred=False), absent),
        edf_=pd.Series(float(response.n_predictors), [*importances.index, *adjusted], name="edf"),
        terms={term: variables for term, variables in dictionary.variables.items() if variables},
        importances_=importances,
        selected_=importances.index.tolist(),
        lambdas_=dict(steps.lambdas),
        scores_=steps.scores,
        patterns_=patterns.rename_axis("term"),
        step1_=steps.lasso,
        elimination_=steps.elimination,
        aliases_=dict(steps.aliases),
    )


@documented
@options
class LPSClassifier(Classifier, LPSEstimator):
    """LASSO-Patternsearch for a response with two classes."""


@documented
@options
class LPSRegressor(Regressor, LPSEstimator):
    """LASSO-Patternsearch for a numeric response."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # a straight line, cut at its median, keeps only 2 / pi of its variance
        return tags
