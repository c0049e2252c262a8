"""The LASSO-Patternsearch estimators."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.data.alignment import warn_if_attrs_are_lost
from lbp_cvx.data.snps import snps_of
from lbp_cvx.data.splits import part_of, permuted_rows
from lbp_cvx.data.training import Training
from lbp_cvx.estimators import pattern_tables, recoding
from lbp_cvx.estimators.base import documented
from lbp_cvx.estimators.causes import with_competing_risks
from lbp_cvx.estimators.counts import name_of
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.report import report
from lbp_cvx.estimators.stability import Selector, SubsampledEstimator, quiet_copy
from lbp_cvx.estimators.survival import Survival
from lbp_cvx.families import responses_like
from lbp_cvx.frames import as_frame
from lbp_cvx.methods.base import options
from lbp_cvx.methods.lps.procedure import LPS
from lbp_cvx.methods.lps.relatives import NullModel
from lbp_cvx.methods.lps.results import LPSResults
from lbp_cvx.methods.results import Results
from lbp_cvx.parallel import spread
from lbp_cvx.problems.lps import LPSProblem
from lbp_cvx.progress import progress
from lbp_cvx.saving.stored import stored_model
from lbp_cvx.seeds import seed_of, stream
from lbp_cvx.terms.risk_factors import Coding
from lbp_cvx.types import ColumnKeys, TableLike
from lbp_solvers.arrays import Array, one_blas_thread

_DOUBTS = {
    "linked": "Linked SNPs, which may mark one untyped variant and no epistasis",
    "smooth": "Cut measurements, whose smooth main effects would explain the pattern with no interaction",
}


@options
class LPSEstimator(SubsampledEstimator, LPS):
    """The tables of the LPS estimators, and the studies of their search."""

    def _kept_terms(self) -> list[str]:
        return list(stored_model(self).terms)

    def _is_same_fit(self, results: Results) -> bool:
        """The problem is step 1's, so step 2 need not agree."""
        old = self.step1_
        new = cast(LPSResults, results).step1_
        return bool(old.sub(new, fill_value=0.0).abs().le(1e-3 * old.abs().max()).all())

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        notes = self._selection_notes()
        if (uncertainty := stored_model(self).uncertainty) and uncertainty.of_patterns:
            notes.append(
                "These coefficients take measurements as steps or lines, which can leave them confounded. Joint tests, "
                "contrasts, risks and the report's adjusted effects also allow for their slopes and bends."
            )
        if self.patterns_["separated"].any():
            notes.append("A separated coefficient has no maximum-likelihood estimate; it is given under a weak prior.")
        notes += [f"{term} is identical to {', '.join(others)}" for term, others in self.aliases_.items()]
        close = getattr(self, "equivalents_", {}).items()  # a model saved in format 1 has none
        notes += [f"{term} fits hardly better than {', '.join(others)}" for term, others in close]
        for flag, doubt in _DOUBTS.items():
            if flag in self.patterns_ and self.patterns_[flag].any():
                notes.append(
                    f"{doubt}: {', '.join(self.patterns_.index.get_level_values(0)[self.patterns_[flag]].unique())}"
                )
        if hasattr(self, "heritability_"):
            share = "" if np.isnan(self.heritability_) else f", with a heritability of {self.heritability_:.2f}"
            reason = " The genotypes show relatives; kinship=False ignores that." * (self.kinship is None)
            notes.append(f"Allows for kinship{share}.{reason}")
        if self.coding != "genotype" and (sparser := self.suggest_flips()):
            notes.append(f"Coding the other way round would give fewer patterns: {', '.join(sparser)}")
        return self._with_joint_tests(self.patterns_), notes

    def _with_joint_tests(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each row of an adjusted column or interaction gets the test of all its rows together."""
        model = stored_model(self)
        adjusted = [term for term in model.terms if term not in self.selected_]
        if not adjusted or not hasattr(self, "p_values_"):  # a model saved in format 3 or earlier has none
            return table
        tests = {term: self.p_values_[name_of(model, model.terms[term])] for term in adjusted}
        return table.assign(joint_p_value=table.index.get_level_values("term").map(tests))

    def _selection_notes(self) -> list[str]:
        uncertainty = stored_model(self).uncertainty
        if self.holdout is not None:
            return [f"Estimates are from the {self.holdout:.0%} of the rows that the search did not see."]
        if not self.selected_:
            return []
        if not (uncertainty and uncertainty.selection):  # it was saved without a record of its search
            return ["These intervals and p-values ignore the search. Fit the model again for ones that allow for it."]
        if self._is_papers or self.constraints is not None:
            return [
                "Intervals, p-values and contrasts allow for the search. The coefficients are the regression's own."
            ]
        return ["Estimates, intervals and p-values allow for the search."]

    def report(self, level: float = 0.95, *, reference: object = None) -> pd.DataFrame:
        """A table for a paper: each adjusted effect and each pattern, with its interval and its p-value.

        A pattern's line is its coefficient, given the other patterns, and allows for the search. Of a coefficient that
        varies it is the constant part; `effects` has the curve. The rest is as in LBP and COSSO.
        """
        model = stored_model(self)
        return report(model, model.terms, level, reference)

    def flip(self, columns: ColumnKeys) -> pd.Series:
        """The same linear predictors when the factors of these columns are coded the other way round."""
        return recoding.flipped(stored_model(self), columns)

    def suggest_flips(self) -> list[str]:
        """Columns whose flip leaves fewer patterns, counting as gone a coefficient within two standard errors of 0."""
        return recoding.sparser_flips(stored_model(self), self.patterns_["std_error"])

    def effects(
        self,
        X: TableLike | None = None,
        y: ArrayLike | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        level: float = 0.9,
        debiased: bool = False,
        simultaneous: bool = False,
    ) -> dict[str, pd.DataFrame]:
        """Each pattern's coefficient along the columns in ``by``, as ``effect``, ``lower`` and ``upper``.

        A curve is named like ``"a:b by age"``, and ``terms`` chooses among those that vary. ``X`` and ``y`` are not
        used; they let `lbp_cvx.plot.effects` draw any estimator. The other options are as in LBP and COSSO.
        """
        return pattern_tables.varying_coefficients(
            stored_model(self), terms, level, debiased=debiased, simultaneous=simultaneous
        )

    def risk_table(
        self,
        X: TableLike,
        y: ArrayLike,
        patterns: Sequence[str] | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The observed and the fitted risk for each combination of patterns that occurs, as in the paper's Table 5.

        Parameters
        ----------
        X, y, sample_weight, offset
            Rows with their responses, and any weights and offsets. They need not be the training rows.
        patterns : list of str, optional
            Selected patterns, or single factors of them. By default the selected patterns.

        Returns
        -------
        DataFrame
            Indexed by whether each pattern holds. ``rows``; the ``total`` of the response, such as the events; its
            ``observed`` mean; and, unless the model is Cox's, the ``fitted`` mean.
        """
        X = self._aligned(X)
        if responses := stored_model(self).responses:
            y = pd.DataFrame(responses_like(y, responses, np.shape(X)[0]), columns=responses)
        data = self._read_training(X, y, sample_weight, offset)
        if data.classes is not None and not np.array_equal(data.classes, self.classes_):
            raise ValueError(f"y must have the classes of fit: {checks.listing(self.classes_.tolist())}.")
        self._offset(offset, data.rows.size)
        frame, labels = as_frame(X)
        values = self._values(frame.loc[data.rows] if labels else frame.loc[data.rows].to_numpy())
        return pattern_tables.risk_table(stored_model(self), values, data.response, self.selected_, patterns)

    def _read_training(self, X: Any, y: Any, sample_weight: Any, offset: Any, groups: Any = None) -> Training:
        warn_if_attrs_are_lost(X)
        data = super()._read_training(X, y, sample_weight, offset, groups)
        if snps_of(X) and data.classes is not None and data.classes.tolist() == [0, 1, 2]:
            warnings.warn(
                "y is fitted as the three classes 0, 1 and 2. If it is PLINK's code for cases and controls, 0 is a "
                "missing value: replace it by NaN, and set missing='drop'.",
                stacklevel=3,
            )
        return data

    def _takes_sparse(self) -> bool:
        return True

    def _selector(self, data: Training, seed: int) -> Selector:
        plain, coding = self._plain_and_coded(data)
        return quiet_copy(plain)._selector_under(coding, data, seed)

    def _selector_under(self, coding: Coding, data: Training, seed: int) -> Selector:
        return partial(self._selected_on, coding, self._with_noise(coding, self._related(coding, data), seed), seed)

    def _selected_on(self, coding: Coding, data: Training, seed: int, rows: Array) -> list[str]:
        response = part_of("share", data.response, rows)
        kept, steps = self._select(coding, replace(data, response=response), seed, self._null(coding, response))
        return [kept.piece(pattern).term for pattern in dict(steps.entries)]

    def scramble(
        self,
        X: TableLike,
        y: ArrayLike,
        *,
        n_permutations: int = 100,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Run both steps on permuted responses, to see what they find in pure noise (Section 5).

        Beside true patterns far more false ones enter, as their parts and neighbours, so this does not count those.

        A row's weight and offset move with its response. With ``groups``, whole groups change places with others of
        their size. With ``kinship``, responses are drawn from the mixed model without patterns, so that relatives stay
        alike. The estimator itself is not changed.

        Returns
        -------
        DataFrame
            The number of patterns found, with one row a permutation and one column an order.
        """
        data = self._read_training(X, y, sample_weight, offset, groups)
        seed = seed_of(self.random_state)
        runs = range(checks.whole_number("n_permutations", n_permutations, 1))
        with one_blas_thread(), progress("scrambling", self.verbose, len(runs), " fits") as bar:
            plain, coding = self._plain_and_coded(data)
            null = self._null(coding, self._related(coding, data).response)
            counts = spread(partial(quiet_copy(plain)._scrambled, data, null, seed), runs, self.n_jobs, bar)
        return pd.DataFrame(counts, columns=pd.RangeIndex(1, self.max_order + 1, name="order"))

    def _scrambled(self, data: Training, null: NullModel | None, seed: int, runs: Sequence[int]) -> Iterator[Array]:
        for run in runs:
            rng = stream(seed, "scrambling", run)
            if null is None:
                moved = replace(data, table=data.table.rows(permuted_rows(data.response, rng).argsort()))
            else:
                moved = replace(data, response=null.drawn(rng))
            coding = self._plain_and_coded(moved)[1]
            moved = self._with_noise(coding, moved, seed)
            coding, steps = self._select(coding, moved, seed, self._null(coding, moved.response))
            patterns = {coding.split(pattern)[0] for pattern, _ in steps.entries}
            yield np.bincount(list(map(len, patterns)), minlength=self.max_order + 1)[1:]


@documented(LPSProblem)
@options
class LPSClassifier(Classifier, LPSEstimator):
    """LASSO-Patternsearch for two or more classes, or for several yes/no endpoints.

    A pattern is a product of yes/no risk factors. Step 1 is a lasso over all patterns, tuned by BGACV unless told
    otherwise. Step 2 reduces those to a small regression.

    Examples
    --------
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lps_simulation(1, random_state=0)  # simulated
    >>> model = lc.LPSClassifier().fit(data.X, data.y)
    >>> sorted(model.selected_)
    ['x1', 'x2:x3', 'x4:x5:x6']
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # cuts at the medians cannot part three equal classes
        return tags


@documented(LPSProblem)
@options
class LPSRegressor(Regressor, LPSEstimator):
    """LASSO-Patternsearch for a numeric response.

    A pattern is a product of yes/no risk factors. Step 1 is a lasso over all patterns, tuned by BGACV unless told
    otherwise. Step 2 reduces those to a small regression.

    Examples
    --------
    >>> import numpy as np
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lps_simulation(1, random_state=0)  # simulated
    >>> y = np.random.default_rng(1).normal(data.logit)
    >>> model = lc.LPSRegressor().fit(data.X, y)
    >>> sorted(model.selected_)
    ['x1', 'x2:x3', 'x4:x5:x6']
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # a straight line, cut at its median, keeps only 2 / pi of its variance
        return tags


@documented(LPSProblem)
@with_competing_risks
@options
class LPSSurvival(Survival, LPSEstimator):
    """LASSO-Patternsearch for times to an event, by Cox's model.

    A pattern is a product of yes/no risk factors. Step 1 is a lasso over all patterns, tuned by BGACV unless told
    otherwise. Step 2 reduces those to a small regression.

    ``y`` is a frame with ``time`` and ``event``, or scikit-survival's structured array. It may also have ``entry``,
    after which a row is at risk, and ``strata``, each with a baseline of its own. For competing risks, code
    ``event`` as 0 for censored and 1, 2, ... for the causes.

    Examples
    --------
    >>> import numpy as np
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lps_simulation(1, random_state=0)  # simulated
    >>> time = np.random.default_rng(1).exponential(np.exp(-data.logit))
    >>> y = {"time": time.clip(max=5), "event": time < 5}
    >>> model = lc.LPSSurvival().fit(data.X, y)
    >>> sorted(model.selected_)
    ['x1', 'x2:x3', 'x4:x5:x6']
    """
