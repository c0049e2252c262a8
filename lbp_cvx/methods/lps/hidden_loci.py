"""Loci that the kinship hides, since it is made of their own SNPs and so takes up a part of their effects.

Each chromosome without a pattern gets a second look, under the kinship of the others (Yang and others 2014). Only main
effects do: a pair would there stand in for the many small effects on its two chromosomes.
"""

import numpy as np

from lbp_cvx.data.kinship import genotype_products, spread_of
from lbp_cvx.data.snps import chromosome_of
from lbp_cvx.inference.calibration import NestedFits
from lbp_cvx.inference.regression import Regression
from lbp_cvx.inference.selection import Hurdle
from lbp_cvx.methods.lps.found import Found, n_candidates, search_cost
from lbp_cvx.methods.lps.neighbours import Neighbours
from lbp_cvx.methods.lps.relatives import NullModel
from lbp_cvx.terms.risk_factors import Coding
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm

_WORTH_A_LOOK = 0.5  # of a main effect's cost, under the whole kinship
_LARGEST_SHARE = 0.25  # of the SNPs: without more than these, the rest no longer show the relatives


def with_hidden_loci(found: Found, coding: Coding, null: NullModel, snps: Array, n_searched: int) -> Found:
    """With the best main effect of any such chromosome, if it pays its cost. ``snps`` are those of the kinship."""
    chromosomes = np.array([chromosome_of(axis.column.snp) for axis in coding.axes])
    of_singles = chromosomes[[factor.variable for factor in coding.factors + coding.genotypes.doses]]
    taken = {chromosomes[j] for pattern, _ in found.entries for j in coding.piece(pattern).variables}
    shares = {name: np.mean(chromosomes[snps] == name) for name in set(of_singles) - taken - {""}}
    names = sorted(name for name, share in shares.items() if 0 < share <= _LARGEST_SHARE)
    if not names or not null.heritability:
        return found
    cost, count = (each(n_searched, 1, null.working) for each in (search_cost, n_candidates))
    whole = _Look(found, coding, Regression(null.working))
    for name in names:
        if whole.statistics(of_singles == name).max() > _WORTH_A_LOOK * cost:
            own = genotype_products(coding.calls[np.isin(coding.snps, snps) & (chromosomes[coding.snps] == name)])
            others = null.kinship - shares[name] * own / spread_of(own)
            look = _Look(found, coding, Regression(null.working_under(others / spread_of(others))))
            found = look.with_best(of_singles == name, cost, count)
    return found


class _Look:
    """At the main effects, given the patterns that were found."""

    def __init__(self, found: Found, coding: Coding, model: Regression) -> None:
        pieces = [*coding.free, *(coding.piece(pattern) for pattern, _ in found.entries)]
        self._found, self._coding, self._model = found, coding, model
        self._columns = coding.dictionary(pieces).matrix(coding.values)
        self._coef = fit_glm(self._columns, model.loss).coef
        self._dispersion = model.dispersion(self._columns, self._coef)
        self._neighbours = Neighbours(coding, model, self._columns, self._coef)

    def statistics(self, among: Array) -> Array:
        return np.asarray(self._neighbours.among(among)[:, 0, 0] / self._dispersion)

    def with_best(self, among: Array, cost: float, count: float) -> Found:
        found, model = self._found, self._model
        if not (pattern := self._neighbours.pattern((), int(self.statistics(among).argmax()))):
            return found
        columns = np.column_stack([self._columns, self._coding.holds(pattern)])
        tested = np.arange(columns.shape[1]) == self._coef.size
        chi_square = NestedFits(model, columns, tested, fit_glm(columns, model.loss).coef, self._coef).chi_square
        if chi_square <= cost:
            return found
        hurdle = Hurdle(np.flatnonzero(tested), chi_square, cost, count)
        return Found([*found.entries, (pattern, 0)], np.append(found.coef, 0.0), [*found.hurdles, hurdle])
