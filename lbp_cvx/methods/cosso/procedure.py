"""COSSO: which columns, which weights on their norms, and which tuner."""

from collections.abc import Mapping, Sized
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias, cast, get_args

import pandas as pd

from lbp_cvx import checks
from lbp_cvx.data.training import Training
from lbp_cvx.families import Family
from lbp_cvx.inference.resampling import Sampler
from lbp_cvx.methods.base import options
from lbp_cvx.methods.cosso.adaptive import adapted
from lbp_cvx.methods.cosso.garrote import Garrote, tune_garrote
from lbp_cvx.methods.smooth import Estimate, Evidence, SmoothMethod, SmoothResults
from lbp_cvx.problems.cosso import COSSOProblem, cosso_model
from lbp_cvx.problems.model import Model, ModelProblem
from lbp_cvx.problems.penalties import block_norms
from lbp_cvx.problems.spellings import is_own
from lbp_cvx.seeds import stream
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import require_solved
from lbp_cvx.terms.axes import row_identities
from lbp_cvx.terms.choices import N_BASIS, sizes_of
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.layout import Layout
from lbp_cvx.tuning.evidence.candidates import BlockDeclaration, Candidates
from lbp_cvx.tuning.evidence.mode import BlockFit
from lbp_cvx.tuning.evidence.tuner import evidence_fit
from lbp_cvx.tuning.ranges import grid_values
from lbp_cvx.tuning.search import COLUMNS
from lbp_cvx.tuning.tune import Tuning, solved_at
from lbp_cvx.types import Criterion, Sizes
from lbp_solvers.arrays import Array

Algorithm: TypeAlias = Literal["auto", "evidence", "adaptive", "convex", "garrote"]
_N_BASIS_WITH_INTERACTIONS = 100
_RANK_FACTOR = 3.5  # a cubic spline needs about this times n^(2/9) basis functions
_MOST_RANK = 24
_ROUNDING = 1e-7  # of the predictor's spread: what a solver leaves of a term that a constraint removed


@options
class COSSO(SmoothMethod):
    """Further parameters and results of the COSSO estimators. The nonzero terms are the selected ones.

    Parameters
    ----------
    algorithm : "auto", "evidence", "adaptive", "convex" or "garrote"
        ``"evidence"`` is equation (2.5) with a weight for each term's line, smooth part, rough part and steps,
        found from the marginal likelihood. ``"adaptive"`` has one weight a term, from a smoothing-spline pilot,
        and ``"convex"`` has none; both are tuned by ``criterion``. All three take a ``penalty`` of your own, and keep
        their columns under it.
        ``"garrote"`` is the paper's Algorithms 1 and 2, with ``lambda0`` and ``M`` from cross-validation.
        ``"auto"`` is ``"evidence"``, or ``"adaptive"`` with a grid, tie, criterion or penalty, or a loss with kinks.
    n_basis : int, or mapping from column to int, optional
        Under ``"evidence"``, the functions in a smooth part: at most 32, and by default more as the rows grow.
        Otherwise the number of basis points: by default 50, or 100 with interactions, of whose kernel only the
        leading directions are kept. A number keeps all directions. A mapping bounds those terms' degrees of freedom,
        and leaves them no steps or rough part.

    Attributes
    ----------
    theta_ : Series
        With ``algorithm="garrote"``, each term's theta.
    """

    algorithm: Algorithm = "auto"
    n_basis: Sizes | None = None

    _problem = COSSOProblem

    def _default_criterion(self, family: Family) -> Criterion:
        return family.group_criterion

    def _fit(self, data: Training, seed: int) -> SmoothResults:
        estimate = self._estimate(data, seed)
        return self._with_random_effects(self._with_inference(estimate, data), estimate)

    def _estimate(self, data: Training, seed: int) -> Estimate:
        """Every algorithm starts from the evidence's fit, on which the tests are based."""
        algorithm = self._chosen_algorithm(data.response.family)
        evidence, fitted_data = self._evidence_for(algorithm, data, seed)
        if algorithm == "garrote":
            return Estimate(self._by_garrote(fitted_data, seed, evidence.layout), evidence)
        if algorithm == "evidence" and evidence.candidates and evidence.fit:
            declare = partial(self._block_model, evidence.candidates, evidence.fit)
            plain = self._plain(declare, block_norms)
            if not is_own(plain.penalty) and not self._search_arguments:  # the default
                return plain._by_evidence(fitted_data, seed, evidence.candidates, evidence.fit)
            if self.algorithm == "evidence":  # the user's penalty, on the evidence's columns
                return self._by_search(declare(), fitted_data, seed, evidence)
            algorithm = "adaptive"  # what "auto" means under the user's penalty
            if self.n_basis is not None:  # which then counts basis points, so the terms are listed again
                evidence, fitted_data = self._evidence_for(algorithm, data, seed)
        model = self._kernel_model(algorithm, fitted_data, seed, evidence)
        return self._by_search(model, fitted_data, seed, evidence)

    def _evidence_for(self, algorithm: str, data: Training, seed: int) -> tuple[Evidence, Training]:
        """`_find_evidence`, with ``n_basis`` read as this algorithm reads it."""
        sizes = sizes_of(self.n_basis, N_BASIS if self.interactions is False else _N_BASIS_WITH_INTERACTIONS)
        n_waves = self._common_n_basis if algorithm == "evidence" else None
        return self._find_evidence(data, seed, n_waves=n_waves, shares_coefficients=algorithm == "garrote", **sizes)

    @property
    def _common_n_basis(self) -> int | None:
        """``n_basis``, if it is one number for all terms."""
        sizes = sizes_of(self.n_basis, N_BASIS)
        return None if self.n_basis is None or "bounds" in sizes else cast(int, sizes["n_basis"])

    def _block_model(self, candidates: Candidates, fit: BlockFit) -> Model:
        """The evidence's blocks and the spare ones, under the user's penalty and constraints."""
        model = BlockDeclaration(fit, candidates, self.constraints, spare=True).model
        return model if self.penalty is None else replace(model, penalty=self.penalty)

    def _kernel_model(self, algorithm: str, data: Training, seed: int, evidence: Evidence) -> Model:
        """Equation (2.5) on the kernels' columns; for ``"adaptive"``, with the weights from a pilot fit."""
        rank = None if self._common_n_basis else min(round(_RANK_FACTOR * data.response.total ** (2 / 9)), _MOST_RANK)
        model = cosso_model(evidence.layout, data.response, rank, self.penalty, self.constraints)
        if algorithm != "adaptive" or self.penalty is not None:
            return model
        weights = self._scoring_weights(evidence.fit)

        def tune_pilot(pilot: Model) -> Fit:
            return self._tune(pilot, data, seed, pilot=True, weights=weights).fit

        return adapted(model, evidence.layout, tune_pilot)

    @property
    def _search_arguments(self) -> list[str]:
        """The names of the arguments that ask for a search over lambdas."""
        names = [name for name in ("grid", "tie") if getattr(self, name) is not None]
        if self.criterion not in (None, "evidence"):
            names.append("criterion")
        return names

    def _chosen_algorithm(self, family: Family) -> str:
        """``algorithm``, with "auto" decided as far as it can be before the penalty is declared."""
        algorithm = checks.one_of("algorithm", self.algorithm, get_args(Algorithm))
        searching = self._search_arguments
        if algorithm == "auto":
            return "adaptive" if searching or not family.has_curvature else "evidence"
        if algorithm == "evidence" and not family.has_curvature:
            raise ValueError("algorithm='evidence' takes no loss without a known curvature. Use 'adaptive'.")
        if algorithm == "evidence" and searching and self.penalty is None:
            raise ValueError(
                f"algorithm='evidence' finds its own weights and takes no {searching[0]}, unless you give a penalty. "
                "Use 'adaptive' or 'convex'."
            )
        return algorithm

    def _by_evidence(self, data: Training, seed: int, candidates: Candidates, fit: BlockFit) -> Estimate:
        """The default. Where a constraint removes a term, the weights are found again without it."""
        layout = candidates.layout
        evidence = Evidence(layout, candidates, fit)
        tuning = self._solve_blocks(data, seed, candidates, fit, spare=self.constraints is not None)
        results = self._results_of(tuning, data, layout)
        held_back = self._held_back(tuning, results)
        removed = {term for term in held_back if results.importances_[term] <= _ROUNDING * results.f.std()}
        if removed:
            fit = evidence_fit(
                candidates, data.response, self.verbose, admits=lambda term: layout.name(term) not in removed
            )
            tuning = self._solve_blocks(data, seed, candidates, fit, spare=True)
            results = self._results_of(tuning, data, layout)

        def problem() -> ModelProblem:
            return self._solve_blocks(data, seed, candidates, fit, spare=True).problem()

        # The blocks' own lambdas are too many to report; the problem has them.
        lambdas = {name: value for name, value in results.lambdas_.items() if name not in tuning.slices.problem.blocks}
        results = replace(results, lambdas_=lambdas, scores_=results.scores_[[*lambdas, *COLUMNS]], problem=problem)
        return Estimate(results, evidence, tuning, held_back)

    def _solve_blocks(self, data: Training, seed: int, candidates: Candidates, fit: BlockFit, *, spare: bool) -> Tuning:
        """Declare the fit's `BlockDeclaration`, and solve it with the user's constraints and solver."""
        problem = BlockDeclaration(fit, candidates, self.constraints, spare=spare)
        slices = self._slices(problem.model, data)
        tuning = problem.solve_at_evidence(slices, self._search_options(slices, data, seed))
        require_solved(tuning.fit)
        return tuning

    def _garrote_grid(self, layout: Layout) -> dict[str, Array]:
        """The values to try for lambda0 and M. Raises ValueError for any argument that the garrote cannot take."""
        for name in ("penalty", "constraints", "solver", "solver_options", "tie", "criterion", "adjust"):
            value = getattr(self, name)
            is_given = value is not None and (not isinstance(value, Sized) or len(value) > 0)
            if is_given and (name, value) not in (("solver", "lbp"), ("criterion", "cv")):
                raise ValueError(
                    f"algorithm='garrote' is a fixed procedure and takes no {name}. Use 'adaptive' or 'convex'."
                )
        if layout.groupings or layout.sample.bounds or len(layout.binned) < len(layout.mains):
            raise ValueError(
                "algorithm='garrote' takes no random effects, surfaces or n_basis by column. Use 'adaptive'."
            )
        if not isinstance(self.grid, Mapping | None):
            raise ValueError("With algorithm='garrote', grid must map 'lambda0' or 'M' to values.")
        grid = grid_values(self.grid or {}, ("lambda0", "M"))
        if "lambda0" in grid:
            checks.positive("lambda0", grid["lambda0"].min())
        return grid

    def _by_garrote(self, data: Training, seed: int, layout: Layout) -> SmoothResults:
        grid = self._garrote_grid(layout)
        table = data.table
        response = data.response
        garrote = Garrote(layout, table.values, response)
        lambdas, fit, scores = tune_garrote(garrote, grid, self._folds(data), seed, self.n_jobs, self.verbose)
        dictionary = garrote.dictionary

        def resample(n_samples: int, seed: int) -> list[Function]:
            f = fit.predictor + response.offset
            weights = response.weights
            sampler = Sampler(response, row_identities(table.values, dictionary.axes), f, df=1.0)
            responses = (sampler.draw(stream(seed, "bands", k), f) for k in range(n_samples))
            fits = (garrote.fit(y, weights, lambdas, fit.predictor, tol=1e-3) for y in responses)
            return list(map(garrote.function, fits))

        def problem() -> ModelProblem:
            slices = self._slices(garrote.last_step(fit), data)
            return solved_at(slices, {"lambda0": lambdas["lambda0"]}).problem()

        theta = pd.Series(fit.theta, list(dictionary.terms), name="theta")
        return self._results(
            data,
            layout,
            garrote.function(fit),
            dictionary.variables,
            f=fit.predictor + response.offset,
            edf=theta.where(theta == 0).rename("edf"),  # known only for a term that is out
            lambdas_=lambdas,
            scores_=scores,
            resample=resample,
            problem=problem,
            theta_=theta,
        )
