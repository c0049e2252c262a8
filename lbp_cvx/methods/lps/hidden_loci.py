"""Loci that the kinship hides, since it is made of their own SNPs and so takes up a part of their effects.

Each chromosome without a pattern gets a second look, under the kinship of the others (Yang and others 2014). That
raises every SNP's statistic, as the small effects on its chromosome are no longer allowed for. So a locus must stand
out against that inflation (Devlin and Roeder 1999). Pairs get no such look, since they would sum those small effects.
"""

from collections import Counter
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import chdtri

from lbp_cvx.data.kinship import genotype_products, spread_of
from lbp_cvx.data.snps import as_copies, centred, chromosome_of
from lbp_cvx.families import Working
from lbp_cvx.inference.calibration import NestedFits
from lbp_cvx.inference.regression import Regression
from lbp_cvx.inference.selection import Hurdle
from lbp_cvx.methods.lps.found import Found, n_candidates, search_cost
from lbp_cvx.methods.lps.markers import additive_tests
from lbp_cvx.methods.lps.neighbours import Neighbours
from lbp_cvx.methods.lps.relatives import NullModel
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Pattern
from lbp_solvers.methods.glm import fit_glm

_WORTH_A_LOOK = 0.5  # of a main effect's cost, by a rough test
_N_SAMPLED = 1000  # SNPs, which measure the inflation
_LARGEST_SHARE = 0.25  # of the SNPs: without more than these, the rest no longer show the relatives


def with_hidden_loci(found: Found, coding: Coding, null: NullModel, snps: Array, n_searched: int) -> Found:
    """With the best main effect of any such chromosome, if it pays its cost. ``snps`` are those of the kinship."""
    looks = _Looks(found, coding, null, snps)
    if not looks.shares or not null.variance:
        return found
    taken = {looks.chromosomes[j] for pattern, _ in found.entries for j in coding.piece(pattern).variables}
    cost, count = (each(n_searched, 1, null.working) for each in (search_cost, n_candidates))
    for name in sorted(
        name for name, peak in looks.peaks().items() if peak > _WORTH_A_LOOK * cost and name not in taken
    ):
        pattern, chi_square = looks.best(name)
        if chi_square > cost and chi_square > cost * looks.inflation:
            hurdle = Hurdle(np.array([found.coef.size]), chi_square / looks.inflation, cost, count)
            found = Found([*found.entries, (pattern, 0)], np.append(found.coef, 0.0), [*found.hurdles, hurdle])
    return found


class _Looks:
    """At the main effects, given the patterns that were found."""

    def __init__(self, found: Found, coding: Coding, null: NullModel, snps: Array) -> None:
        pieces = [*coding.free, *(coding.piece(pattern) for pattern, _ in found.entries)]
        self._coding = coding
        self._null = null
        self._columns = coding.dictionary(pieces).matrix(coding.values)
        self.chromosomes = np.array([chromosome_of(axis.column.snp) for axis in coding.axes])
        self._of_singles = self.chromosomes[[factor.variable for factor in coding.factors + coding.genotypes.doses]]
        self._of_calls = np.where(np.isin(coding.snps, snps), self.chromosomes[coding.snps], "")
        counts = Counter(self.chromosomes[snps].tolist())
        self.shares = {name: n / snps.size for name, n in counts.items() if name and n <= _LARGEST_SHARE * snps.size}
        """Of the kinship's SNPs, for each chromosome that it can do without."""

    def _without(self, name: str) -> Regression:
        products = genotype_products(self._coding.calls[self._of_calls == name])
        others = self._null.kinship - self.shares[name] * products / spread_of(products)
        return Regression(self._null.working_under(others / spread_of(others)))

    def peaks(self) -> dict[str, float]:
        """Each chromosome's highest rough statistic, over the inflation of all.

        The trait is taken less the other chromosomes' predicted effects (Mbatchou and others 2021), which needs no
        further inverse.
        """
        working = self._null.working
        weights = working.weights * cast(Working, working.family).curvature
        residual = -fit_glm(self._columns, working.loss).point.gradient
        statistics = {}
        for name, share in self.shares.items():
            copies = centred(as_copies(self._coding.calls[self._of_calls == name]))
            spread = np.vdot(copies.T, copies.T) / len(copies)
            predicted = self._null.variance * share / spread * (copies @ (residual @ copies))
            statistics[name] = ((residual + weights * predicted) @ copies) ** 2 / (weights @ copies**2)
        unit = _over_chance(list(statistics.values())) + 1e-300
        return {name: float(each.max() / unit) for name, each in statistics.items()}

    def best(self, name: str) -> tuple[Pattern, float]:
        """The best main effect on a chromosome that is left out of the kinship, and its calibrated chi-square."""
        model = self._without(name)
        null_coef = fit_glm(self._columns, model.loss).coef
        neighbours = Neighbours(self._coding, model, self._columns, null_coef)
        pattern = neighbours.pattern((), int(neighbours.among(self._of_singles == name).argmax()))
        columns = np.column_stack([self._columns, self._coding.holds(pattern)])
        tested = np.arange(columns.shape[1]) == null_coef.size
        return pattern, NestedFits(model, columns, tested, fit_glm(columns, model.loss).coef, null_coef).chi_square

    @cached_property
    def inflation(self) -> float:
        """Of the statistics of SNPs along the genome, each without its chromosome."""
        step = 1 + self._of_calls.size // _N_SAMPLED
        statistics = []
        for name in self.shares:
            calls = self._coding.calls[self._of_calls == name][::step]
            statistics.append(additive_tests(calls, self._without(name), self._columns, 1))
        return max(_over_chance(statistics), 1.0)


def _over_chance(statistics: list[Array]) -> float:
    """Their median, over that of a chi-square."""
    return float(np.median(np.concatenate(statistics)) / chdtri(1, 0.5))
