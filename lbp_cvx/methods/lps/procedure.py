"""LASSO-Patternsearch: the screen (Section 6), a lasso over all patterns (step 1), and elimination (step 2)."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.data.kinship import kinship_matrix, kinship_root
from lbp_cvx.data.relatedness import look_like_genotypes, shows_relatives
from lbp_cvx.data.sex import require_sex, sex_linked_columns
from lbp_cvx.data.splits import drawn_rows, part_of
from lbp_cvx.data.table import Table
from lbp_cvx.data.training import Training
from lbp_cvx.families import Family, Mixed
from lbp_cvx.families.base import Response
from lbp_cvx.inference.regression import Regression
from lbp_cvx.inference.selection import Hurdle
from lbp_cvx.methods.base import Method, options
from lbp_cvx.methods.lps.ebic import PatternSearch
from lbp_cvx.methods.lps.elimination import Elimination, Refit, confirmed, eliminate, refitter
from lbp_cvx.methods.lps.found import Found, n_candidates, search_cost
from lbp_cvx.methods.lps.hidden_loci import with_hidden_loci
from lbp_cvx.methods.lps.markers import marker_table
from lbp_cvx.methods.lps.relatives import NullModel, mixed_fit, related
from lbp_cvx.methods.lps.results import LPSResults, Steps, final_columns, final_matrix, refitted, results_of
from lbp_cvx.methods.lps.screen import screened
from lbp_cvx.methods.responses import coef_in_units, with_fitted_noise
from lbp_cvx.problems.lps import LPSProblem, lps_model
from lbp_cvx.problems.model import Model
from lbp_cvx.problems.penalties import l1
from lbp_cvx.problems.spellings import ignores_coding, is_own
from lbp_cvx.seeds import stream
from lbp_cvx.slices.fit import Fit
from lbp_cvx.terms.aliasing import Aliasing
from lbp_cvx.terms.pattern import MAX_PATTERNS
from lbp_cvx.terms.pieces import intercept_of
from lbp_cvx.terms.risk_factors import Coding, CodingOptions, Entry, code_table
from lbp_cvx.tuning.scores import HeldOut
from lbp_cvx.types import ColumnKeys, Criterion, PatternCoding
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm

Step2: TypeAlias = Literal["auto", "ebic", "bgacv", "gacv"]


@options
class LPS(Method):
    """Further parameters and results of the LPS estimators. Step 1 is tuned by BGACV unless told otherwise.

    Parameters
    ----------
    screen : float, optional
        Search only the variables that have, alone, a p-value below this; the paper uses 0.05.
    step2 : "auto", "ebic", "bgacv" or "gacv"
        ``"bgacv"`` and ``"gacv"`` are the paper's backward elimination. ``"ebic"`` goes on from BGACV's model: it
        drops, adds and swaps patterns, and charges each for the number that were searched. ``"auto"`` is ``"ebic"``,
        or ``"bgacv"`` with ``extend=False`` or a tuning set. Under a penalty or constraint of your own it only drops
        patterns, at the same charges.
    extend : bool
        False gives the paper's procedure.
    tuning_set : float, optional
        The share of the rows, drawn at random, whose loss tunes both steps. The final estimates use them too.
    holdout : float, optional
        The share of the rows, drawn at random, that the search does not see. They alone give the coefficients.
    kinship : bool, or array or DataFrame of shape (n, n), optional
        Allows for relatives, by a random effect with this covariance. True estimates it from the genotypes in X, and
        False leaves it out. By default it is estimated if the genotypes show relatives and there are no ``groups``.

    Attributes
    ----------
    patterns_ : DataFrame
        The final model: coefficients, standard errors, 95% intervals and p-values, which allow for the
        search; each pattern's rows and mean response; and whether it separates. ``linked`` marks a pattern of SNPs that
        one untyped variant could explain, and ``smooth`` one of cut measurements that smooth main effects would.
    p_values_ : Series
        Each pattern's p-value, and the joint test of each adjusted column and adjusted interaction.
    step1_ : Series
        The lasso's nonzero coefficients.
    elimination_ : DataFrame
        The pattern dropped at each step, and BGACV after it.
    aliases_ : dict
        For a selected pattern, up to 20 others that hold in just the same rows.
    equivalents_ : dict
        For a selected pattern, up to 10 others, with one factor changed or gone, that fit nearly as well: the deviance
        rises by less than 6. Only ``"ebic"`` looks for them.
    markers_ : DataFrame
        With ``kinship``, ``coding="genotype"`` or a table from `read_plink`: each SNP's place and alleles, and the
        ``p_value`` of its number of copies, given only the adjusted columns and any kinship.
    heritability_ : float
        With a kinship, its share of the variance that the adjusted columns leave; for yes/no, on the logit's scale.
        It is NaN for survival and for several classes.
    """

    max_order: int = 3
    coding: PatternCoding = "paper"
    cuts: Mapping[Any, ArrayLike] | None = None
    risky: Mapping[Any, object] | None = None
    by: ColumnKeys | None = None
    screen: float | None = None
    step2: Step2 = "auto"
    extend: bool = True
    tuning_set: float | None = None
    holdout: float | None = None
    max_patterns: float = MAX_PATTERNS
    kinship: bool | ArrayLike | None = None

    _problem = LPSProblem

    def _default_criterion(self, family: Family) -> Criterion:
        return "bgacv"

    @property
    def _fixing(self) -> list[str]:
        """The options that bind step 2 to the patterns of step 1."""
        named = [name for name in ("constraints", "tuning_set") if getattr(self, name) is not None]
        return ["penalty"] * is_own(self.penalty) + named

    @property
    def _is_papers(self) -> bool:
        """Whether the user asked for one of the paper's own procedures."""
        return self._chosen_step2() != "ebic" and (
            self.step2 != "auto" or not self.extend or self.tuning_set is not None
        )

    def _chosen_step2(self) -> str:
        step2 = checks.one_of("step2", self.step2, get_args(Step2))
        fixed = self._fixing
        if step2 == "ebic" and fixed:
            raise ValueError(f"step2='ebic' leaves the patterns of step 1, so it takes no {fixed[0]}. Use 'bgacv'.")
        if self.constraints is not None and (self.holdout, self.tuning_set) != (None, None):
            raise ValueError("The refit after a holdout or a tuning set would ignore constraints. Drop one.")
        return step2 if step2 != "auto" else "bgacv" if fixed or not self.extend else "ebic"

    def _coded(self, data: Training, by_share: bool) -> Coding:
        checks.whole_number("max_order", self.max_order, 1)
        options = CodingOptions(coding=self.coding, cuts=self.cuts, risky=self.risky, adjust=self.adjust, by=self.by)
        coding = code_table(data.table, data.response.table_weights, (), replace(options, by_share=by_share))
        aliasing = Aliasing(coding.dictionary(coding.free), coding.values, data.response.absorb)
        return replace(coding, free=(*intercept_of(data.response.family), *aliasing.adjustment), aliasing=aliasing)

    def _says_genotypes(self, table: Table) -> bool:
        return self.coding == "genotype" or any(column.snp for column in table.columns)

    def _related(self, coding: Coding, data: Training) -> Training:
        """With any kinship in its family."""
        snps = _autosomal(coding, data.table)
        if self.kinship is None:
            has_kinship = data.response.groups is None and self._shows_relatives(coding, data.table, snps)
        else:
            has_kinship = not isinstance(self.kinship, bool | np.bool_) or bool(self.kinship)
        if not has_kinship:
            return data
        matrix = kinship_matrix(
            self.kinship, coding.calls[np.isin(coding.snps, snps)], data.rows, data.labels, self.n_jobs
        )
        return replace(data, response=related(data.response, kinship_root(matrix)))

    def _shows_relatives(self, coding: Coding, table: Table, snps: Array) -> bool:
        is_stated = self._says_genotypes(table)
        used = np.isin(coding.snps, snps) & (is_stated or (coding.calls == 2).any(axis=1))
        if not shows_relatives(calls := coding.calls[used], [table.columns[j].snp for j in coding.snps[used]]):
            return False
        if is_stated or look_like_genotypes(calls):
            return True
        warnings.warn(
            "If the columns of 0, 1 and 2 are genotypes, they show relatives or populations among the rows, which give "
            "false patterns. Then set kinship=True, and otherwise kinship=False.",
            stacklevel=2,
        )
        return False

    def _fit(self, data: Training, seed: int) -> LPSResults:
        plain, coding = self._plain_and_coded(data)
        return plain._fit_coded(coding, plain._with_noise(coding, data, seed), seed)

    def _with_noise(self, coding: Coding, data: Training, seed: int) -> Training:
        """Several responses with the covariance that the patterns leave; any other data as they are."""

        def fit(response: Response) -> tuple[Array, float]:
            kept, steps = self._search(
                coding, self._related(coding, replace(data, response=response, lambdas=None)), seed
            )
            return final_columns(kept, Regression(response), steps) @ steps.coef, steps.coef.size

        return replace(data, response=with_fitted_noise(data.response, fit))

    def _plain_and_coded(self, data: Training) -> tuple[Self, Coding]:
        """The commonest level is the reference, unless a penalty or a constraint counts on the order of the names."""
        coding = self._coded(data, by_share=True)
        declare = cache(partial(self._lasso, coding, data))
        plain = self._plain(declare, l1)
        if (is_own(plain.penalty) or plain.constraints is not None) and not ignores_coding(declare()):
            coding = self._coded(data, by_share=False)
        return plain, coding

    def _lasso(self, coding: Coding, data: Training) -> Model:
        limits = (self.max_patterns, self.n_jobs, self.verbose)
        return lps_model(coding, data.response, self.max_order, self.penalty, self.constraints, None, *limits)

    def _fit_coded(self, coding: Coding, data: Training, seed: int) -> LPSResults:
        searched = estimated = response = self._related(coding, data).response
        if self.holdout is not None:
            held = drawn_rows("holdout", self.holdout, response, stream(seed, "holdout"))
            searched, estimated = (part_of("holdout", response, rows) for rows in (~held, held))
        null = self._null(coding, searched)
        kept, steps = self._select(coding, replace(data, response=searched), seed, null)
        steps = steps if self.holdout is None else replace(steps, hurdles=())
        model = Regression(estimated)
        whole = null if searched is response else self._null(coding, response)
        if whole is not None:
            start = replace(estimated, family=whole.response.family)
            model = Regression(mixed_fit(start, final_matrix(kept, model, steps)).response)
        if self.constraints is None and (self.holdout, self.tuning_set, whole) != (None, None, None):
            steps = refitted(kept, model, steps, None)
        elif self.constraints is None and model.exact_loss is not model.loss:
            steps = refitted(kept, model, steps, steps.coef)
        selected = [j for pattern, _ in steps.entries for j in kept.piece(pattern).variables]
        require_sex(data.table, selected, [j for piece in coding.free for j in piece.variables])
        return self._with_markers(results_of(kept, model, steps, data, self.max_order), coding, data, whole)

    def _null(self, coding: Coding, response: Response) -> NullModel | None:
        return NullModel(response, coding.free_columns) if isinstance(response.family, Mixed) else None

    def _with_markers(self, results: LPSResults, coding: Coding, data: Training, null: NullModel | None) -> LPSResults:
        if coding.snps.size and (null or self._says_genotypes(data.table)):
            response = data.response if null is None else null.working if null.has_working else null.response
            results = replace(results, markers_=marker_table(data.table, coding, Regression(response), self.n_jobs))
        return replace(results, heritability_=null.heritability if null else None)

    def _select(self, coding: Coding, data: Training, seed: int, null: NullModel | None) -> tuple[Coding, Steps]:
        """With a kinship, a cheaper response is searched, and the ``null`` fit's likelihood then prunes."""
        if null is None:
            return self._search(coding, data, seed)
        is_default = self._chosen_step2() == "ebic"
        kept, steps = self._search(coding, replace(data, response=null.to_search(self.max_order, is_default)), seed)
        if not is_default:
            return kept, steps
        found = Found(steps.entries, steps.coef, steps.hurdles)
        if found.entries and null.response.family.name != "gaussian":
            search = PatternSearch(kept, Regression(null.response), self.max_order, len(coding.factors))
            found = search.prune(found.entries)
        if null.has_working and isinstance(self.kinship, bool | np.bool_ | None):
            found = with_hidden_loci(found, kept, null, _autosomal(coding, data.table), len(coding.factors))
        return kept, replace(steps, **found._asdict())

    def _search(self, coding: Coding, data: Training, seed: int) -> tuple[Coding, Steps]:
        """The factors that passed any screen, and the patterns of them."""
        step2 = self._chosen_step2()
        n_searched = len(coding.factors)
        response = data.response
        held_out = None
        if self.tuning_set is not None:
            rows = drawn_rows("tuning_set", self.tuning_set, response, stream(seed, "tuning set"))
            held_out = partial(response.family.held_out, response, rows=rows)
            data = replace(data, response=part_of("tuning_set", response, ~rows))
        model = Regression(data.response, "gacv" if step2 == "gacv" else "bgacv", held_out)
        if self.screen is not None:
            coding = screened(coding, model, checks.positive("screen", self.screen, below=1.0))
        if not coding.factors:
            free = model.stacked(coding.free_columns)
            return coding, Steps(coef=fit_glm(free, model.loss).coef)
        steps, survivors = self._two_steps(coding, model, data, seed, held_out, n_searched)
        if step2 == "ebic":
            search = PatternSearch(coding, model, self.max_order, n_searched, self.n_jobs)
            found = search.run(steps.entries, survivors)
            steps = replace(steps, **found._asdict(), equivalents=search.equivalents())
        return coding, steps

    def _two_steps(
        self, coding: Coding, model: Regression, data: Training, seed: int, held_out: HeldOut | None, n_searched: int
    ) -> tuple[Steps, list[Entry]]:
        """The paper's procedure: its result, and the patterns of step 1."""
        lasso = self._lasso(coding, data)
        scores, fit, slices = tuning = self._tune(lasso, data, seed, held_out=held_out)
        fit = _with_free_columns(fit)
        n_free = lasso.n_free
        count = data.response.n_predictors
        used, rows = np.unique((fit.index[n_free:] - n_free) // count, return_inverse=True)
        patterns = coding.patterns_of(lasso.columns.take(used).pieces)
        survivors = [(patterns[row], int(k)) for row, k in zip(rows, fit.index[n_free:] % count, strict=True)]
        columns = fit.block.toarray()
        refit = refitter(slices, fit, columns, model)
        is_last = self._chosen_step2() != "ebic"
        best = eliminate(columns, fit.coef, n_free, model, refit, in_full=is_last, verbose=self.verbose)
        hurdles = list[Hurdle]()
        if is_last:
            orders = [0] * n_free + [len(coding.split(pattern)[0]) for pattern, _ in survivors]
            best, hurdles = self._confirmed(best, n_free, model, refit, orders, n_searched)
        names = [coding.piece(pattern).term for pattern, _ in survivors]
        labels: list[Any] = (
            list(zip(names, (data.predictors[k] for _, k in survivors), strict=True)) if count > 1 else names
        )
        if data.response.width < count:
            names = [f"{term} in {predictor}" for term, predictor in labels]
        index = pd.MultiIndex.from_tuples(labels, names=["term", "predictor"]) if count > 1 else labels
        dropped = [("" if k is None else names[k - n_free], score) for k, score in best.steps]
        steps = Steps(
            coef=best.coef,
            entries=[survivors[k - n_free] for k in best.kept[n_free:]],
            hurdles=hurdles,
            as_fitted=self._is_papers or self.constraints is not None,
            lambdas=fit.lambdas,
            scores=scores,
            problem=tuning.problem,
            constrained=self.constraints is not None,
            lasso=pd.Series(
                coef_in_units(data.response.identified(fit.coef[n_free:]), data.response), index, name="coef"
            ),
            elimination=pd.DataFrame(dropped, columns=["dropped", "score"]),
        )
        return steps, survivors

    def _confirmed(
        self, best: Elimination, n_free: int, model: Regression, refit: Refit, orders: list[int], n_searched: int
    ) -> tuple[Elimination, list[Hurdle]]:
        """An elimination that no further search follows, once its patterns have been tested; and their hurdles.

        The paper's score takes the rows as independent repeats with the family's variance. Where they are, it has the
        last word.
        """
        response = model.response
        costs = np.array(
            [model.least_gain if self._is_papers else search_cost(n_searched, k, response) for k in orders]
        )
        is_final = self._is_papers and response.has_known_variance
        best, squares = confirmed(best, n_free, model, refit, costs * (not is_final))
        spans = np.arange(n_free, best.kept.size).reshape(-1, response.width)
        return best, [
            Hurdle(span, square, costs[k], n_candidates(n_searched, orders[k], response))
            for span, square, k in zip(spans, squares, best.kept[spans[:, 0]], strict=True)
        ]


def _autosomal(coding: Coding, table: Table) -> Array:
    """The positions of the SNPs that measure kinship."""
    return np.asarray(coding.snps[~sex_linked_columns(table)[coding.snps]])


def _with_free_columns(fit: Fit) -> Fit:
    """The fit on its nonzero patterns and on all unpenalised columns, even one that a constraint holds at zero.

    A pattern that is selected for all predictors at once has a column in each.
    """
    index = fit.index[fit.coef != 0]
    coef = fit.coef[fit.coef != 0]
    width = fit.response.width
    kept = np.union1d(np.arange(fit.model.n_free), np.add.outer(index - index % width, np.arange(width)))
    return replace(fit, index=kept, coef=np.bincount(kept.searchsorted(index), coef, kept.size) + 0.0)
