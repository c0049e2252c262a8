"""An evidence fit with further parts, which are out of it: the directions in which it may be wrong."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbp_cvx.slices.curvature import Expansion
from lbp_cvx.terms.products import Variables
from lbp_cvx.tuning.evidence.search import EvidenceFit, Member
from lbp_solvers.arrays import Array
from lbp_solvers.linear import inverse_root

_N_WAVES, _N_PRODUCTS = 3, 4  # of the smooth part of a term that is out; more would have been seen by the fit
_N_ROUGH = 12  # of the rough part of a main effect that is in: the room for a sharp bend that the fit smoothed over
_FREED = 1e-4  # a prior's precision over the column's information: it only keeps columns apart


def probes_of(fit: EvidenceFit, variables: Variables) -> list[Member]:
    """The parts of a term that the fit lacks, or their leading columns."""
    present, probes = {member.part.key for member in fit.members} | fit.candidates.fixed, []
    is_in = any(member.part.variables == variables for member in fit.members)
    for name, proposal in fit.candidates.offered(variables).items():
        if proposal.key in present or (name == "rough" and (not is_in or len(variables) > 1)):
            continue
        if name == "rough":
            (curves,) = proposal.curves
            proposal = replace(proposal, curves=(curves.take(np.arange(curves.factor.width)[:_N_ROUGH]),))
        if name == "smooth" and not is_in:
            sizes = np.prod([curves.table.std(axis=0) for curves in proposal.curves], axis=0)
            kept = np.argsort(-sizes.round(9), kind="stable")[: _N_WAVES if len(variables) == 1 else _N_PRODUCTS]
            proposal = replace(proposal, curves=tuple(curves.take(np.sort(kept)) for curves in proposal.curves))
        probes.append(fit.member(fit.candidates.part(proposal), 0.0))
    return probes


class Given(NamedTuple):
    """Some columns' scores and information, with others integrated out under their prior.

    ``regression`` is what those others take over of each column.
    """

    score: Array
    information: Array
    regression: Array


class Probed:
    """``members`` are the fit's and then the probes; ``spans`` holds the positions of each one's coefficients."""

    def __init__(self, fit: EvidenceFit, probes: Sequence[Member]) -> None:
        self.fit, self.members = fit, [*fit.members, *probes]
        coef, edges = fit.coef(self.members), np.cumsum([0] + [member.coef.size for member in self.members])
        self.spans = list(map(np.arange, edges, edges[1:]))
        block = fit.design(self.members).columns(np.arange(coef.size))
        self.expansion = Expansion(fit.response, fit.point, block, coef, fit.mode_dispersion, fit.df)
        self.precision = fit.precision(self.members)
        self.fitted = np.flatnonzero(self.precision < np.inf)
        self.root = self.root_of(self.fitted)

    def of_term(self, variables: Variables) -> list[tuple[Member, Array]]:
        return [pair for pair in zip(self.members, self.spans, strict=True) if pair[0].part.variables == variables]

    def root_of(self, columns: Array) -> Array:
        return inverse_root(self.expansion.gram[columns][:, columns] + np.diag(self.precision[columns]))

    def freeing(self, columns: Array) -> "Probed":
        """With hardly any prior on these columns, and the same `noise`."""
        _, freed = self.noise, copy(self)
        freed.precision = self.precision.copy()
        freed.precision[columns] = _FREED * self.expansion.gram.diagonal()[columns] + 1e-300
        freed.fitted = np.union1d(self.fitted, columns)
        return freed

    def given(self, own: Array, others: Array, root: Array) -> Given:
        """``root`` is `root_of` the others."""
        rows, pull = self.expansion.gram[own], self.expansion.pull
        known = rows[:, others] @ root
        regression = root @ known.T
        return Given(pull[own] - pull[others] @ regression, rows[:, own] - known @ known.T, regression)

    @cached_property
    def noise(self) -> Array:
        return self.expansion.left_out_noise(self.fitted, self.root)

    @cached_property
    def means(self) -> Array:
        """Of the table's columns over the training rows."""
        shares = self.fit.response.weights / self.fit.response.total
        return np.concatenate([np.zeros(0), *(member.part.block.correlate(shares) for member in self.members)])
