"""LASSO-Patternsearch: a lasso over all patterns, then backward elimination."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from lbp_cvx import checks
from lbp_cvx.dictionaries.coding import Coding, code_table
from lbp_cvx.dictionaries.patterns import MAX_PATTERNS
from lbp_cvx.dictionaries.pieces import Piece
from lbp_cvx.estimators import recoding
from lbp_cvx.estimators.base import Estimator, documented, options, ranked
from lbp_cvx.estimators.fitted import measure
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.training import Training
from lbp_cvx.problems.base import Response, redeclare
from lbp_cvx.problems.lps import LPSProblem, declare_patterns
from lbp_cvx.seeds import seed_of, stream
from lbp_cvx.selection.elimination import eliminate, refitter
from lbp_cvx.selection.extension import extend
from lbp_cvx.selection.parametric import Estimates, Parametric
from lbp_cvx.selection.screen import screened
from lbp_cvx.tuning.parallel import progress, spread
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.glm import fit_glm

_MOST_ALIASES = 20


@options
class LPSEstimator(Estimator):
    """Further parameters and results of the LPS estimators. Step 1 is tuned by BGACV unless told otherwise.

    Parameters
    ----------
    max_order, cuts, risky, adjust, max_patterns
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
    cuts: Any = None
    risky: Any = None
    adjust: Any = None
    screen: float | None = None
    extend: bool = True
    max_patterns: float = MAX_PATTERNS

    _default_criterion = "bgacv"

    def _fit(self, data: Training, seed: int) -> dict[str, Any]:
        if not self._may_cross_validate():
            # Patterns can tie, and rounding would let the order of the rows break the ties.
            data = data.merged()
        table, response = self._table_and_response(data)
        checks.whole_number("max_order", self.max_order, 1)
        model = Parametric(response)
        coding = code_table(table, data.weights, cuts=self.cuts, risky=self.risky, adjust=self.adjust)
        columns = _free_columns(coding)
        if self.screen is not None:
            coding = screened(coding, model, checks.positive("screen", self.screen, below=1.0))
        if coding.factors:
            results, pieces, columns, coef = self._search(coding, model, data, seed)
        else:
            results = {"lambdas_": {}, "step1_": pd.Series(dtype=float), "aliases_": {}}
            results |= {"scores_": pd.DataFrame(), "elimination_": pd.DataFrame()}
            pieces, coef = [], fit_glm(columns, model.loss).coef
        return results | self._final(coding, response, pieces, columns, model.estimate(columns, coef), data)

    def _may_cross_validate(self) -> bool:
        """Whether tuning may use folds, which refer to the rows as they were given."""
        own = self.penalty is not None or self.constraints is not None  # either can make the route conic
        return self.criterion == "cv" or (self.criterion is None and own)

    def _search(
        self, coding: Coding, model: Parametric, data: Training, seed: int
    ) -> tuple[dict[str, Any], list[Piece], Array, Array]:
        """The steps' results, the final patterns, and the final model's columns and coefficients."""
        declaration = declare_patterns(
            coding, model.response, self.max_order, self.penalty, self.constraints, None, self.max_patterns, self.n_jobs
        )
        problem = redeclare(LPSProblem, declaration, {})
        _, scores, fit = self._tune(problem, data, seed)
        index, lasso = fit.labelled()
        n_free, survivors = declaration.sampled.n_free, declaration.sampled.take(index).pieces
        fit = fit.without_zeros()
        columns = fit.block.toarray()
        step2 = eliminate(columns, fit.coef, n_free, model, refitter(fit, columns, model), self.verbose)
        factors, patterns = coding.bitsets, coding.patterns_of(survivors)
        chosen, columns, coef = [patterns[k - n_free] for k in step2.kept[n_free:]], step2.columns, step2.coef
        if self.extend and self.penalty is None and self.constraints is None:
            chosen, columns, coef = extend(factors, patterns, step2, n_free, self.max_order, model)
        aliases = {}
        for pattern in chosen:
            same = islice(factors.identical(pattern, min(self.max_order, len(pattern) + 2)), _MOST_ALIASES + 1)
            if others := [coding.piece(other).term for other in same if other != pattern]:
                aliases[coding.piece(pattern).term] = others
        dropped = [("" if k is None else survivors[k - n_free].term, score) for k, score in step2.steps]
        results = {
            "lambdas_": {name: float(problem.lambdas[name].value) for name in problem._tunable},
            "scores_": scores,
            "step1_": pd.Series(lasso, [piece.term for piece in survivors], name="coef"),
            "elimination_": pd.DataFrame(dropped, columns=["dropped", "score"]),
            "aliases_": aliases,
        }
        return results, list(map(coding.piece, chosen)), columns, coef

    def _final(
        self,
        coding: Coding,
        response: Response,
        pieces: list[Piece],
        columns: Array,
        estimates: Estimates,
        data: Training,
    ) -> dict[str, Any]:
        dictionary = coding.dictionary([*coding.adjustment, *pieces])
        function, named = dictionary.combine(estimates.coef[1:]), data.table.labels is not None
        model, norms = measure(
            function, estimates.coef[0], dictionary.variables, coding.values, data.weights, named=named, centre=False
        )
        importances = ranked({piece.term: norms[piece.term] for piece in pieces})
        shares = np.where(np.isin(columns, (0, 1)).all(axis=0), columns, np.nan) * response.weights[:, None]
        lower, upper = estimates.interval(0.95)
        table = {
            "coef": estimates.coef,
            "std_error": estimates.std_error,
            "lower": lower,
            "upper": upper,
            "p_value": estimates.p_values(),
            "rows": shares.sum(axis=0),
            "event_rate" if self._classifier else "mean": response.y @ shares / shares.sum(axis=0),
            "separated": estimates.separated,
        }
        position = {term: k + 1 for k, term in enumerate(dictionary.terms)}
        adjusted = [piece.term for piece in coding.adjustment]
        order = [0, *(position[term] for term in [*importances.index, *adjusted])]
        return {
            "_model": model,
            "importances_": importances,
            "selected_": importances.index.tolist(),
            "patterns_": pd.DataFrame(table, ["(intercept)", *position]).iloc[order].rename_axis("term"),
        }

    def _kept_terms(self) -> list[str]:
        return list(self._fitted.terms)

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        notes = ["Standard errors, intervals and p-values are computed after selection, so they are too optimistic."]
        if self.patterns_["separated"].any():
            notes.append("A separated coefficient has no maximum-likelihood estimate; it is given under a weak prior.")
        notes += [f"{term} is identical to {', '.join(others)}" for term, others in self.aliases_.items()]
        if sparser := self.suggest_flips():
            notes.append(f"Coding the other way round would give fewer patterns: {', '.join(sparser)}")
        return self.patterns_, notes

    def flip(self, columns: Any) -> pd.Series:
        """The same linear predictor when the factors of these columns are coded the other way round."""
        return recoding.flipped(self._fitted, columns)

    def suggest_flips(self) -> list[str]:
        """Columns whose flip leaves fewer patterns, counting as gone a coefficient within two standard errors of 0."""
        return recoding.sparser_flips(self._fitted, self.patterns_["std_error"])

    def scramble(
        self, X: Any, y: Any, *, n_permutations: int = 100, sample_weight: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Run both steps on permuted responses, to see how many false patterns they find (Section 5).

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
            counts = spread(partial(_scrambled, quiet, data, seed), runs, self.n_jobs, bar)
        return pd.DataFrame(counts, columns=pd.RangeIndex(1, self.max_order + 1, name="order"))


def _free_columns(coding: Coding) -> Array:
    columns = coding.free_columns
    standard = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    for k, piece in enumerate(coding.adjustment, start=2):
        if np.linalg.matrix_rank(standard[:, :k]) < k:
            raise ValueError(f"adjust: {piece.term!r} is constant or a combination of the others. Leave it out.")
    return columns


def _scrambled(estimator: LPSEstimator, data: Training, seed: int, runs: Sequence[int]) -> Iterator[Array]:
    for run in runs:
        order = stream(seed, "scrambling", run).permutation(data.y.size)
        offset = None if data.offset is None else data.offset[order]
        results = estimator._fit(replace(data, y=data.y[order], weights=data.weights[order], offset=offset), seed)
        orders = [len(results["_model"].terms[term]) for term in results["selected_"]]
        yield np.bincount(orders, minlength=estimator.max_order + 1)[1:]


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
