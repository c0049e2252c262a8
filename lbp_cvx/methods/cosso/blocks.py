"""The COSSO problem whose optimum is an evidence fit.

At the mode, a part's gradient is ``dispersion c / theta``. So the mode also minimises the loss plus
``dispersion |c| / theta`` times each part's norm, which is equation (2.5) with weights (Wipf and Nagarajan 2008).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lbp_cvx.dictionaries.columns import ListedColumns
from lbp_cvx.problems.cosso_columns import KIND
from lbp_cvx.problems.model import Model
from lbp_cvx.problems.parts import Constraints, Parts
from lbp_cvx.terms.proposals import Proposal
from lbp_cvx.tuning.evidence.search import EvidenceFit, Member
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign
from lbp_solvers.designs.joined import joined

_OUT = 2.0  # the weight of a part that is out, over the least that keeps it out
_MOST_CONSTRAINED = 300  # terms that are declared, though they are out, so that a constraint can name them


class Declared(NamedTuple):
    model: Model
    lambdas: dict[str, float]
    start: tuple[Array, Array]


def weighted_norms(p: Parts, groups: Sequence[slice], weights: Sequence[float]) -> cp.Expression:
    return p.lam(KIND) * sum(weight * cp.pnorm(p.coef[group], 2) for group, weight in zip(groups, weights, strict=True))


def declare(fit: EvidenceFit, constraints: Constraints | None) -> Declared:
    """The problem, its lambda, and the mode, which is its optimum unless a constraint cuts that off."""
    candidates, count = fit.candidates, fit.count
    free = fit.members[: len(candidates.free)]
    members = fit.members[len(free) :]
    if constraints is not None:
        members += _spare(fit)
    if not members:  # a problem needs one penalised column
        members = [fit.member(candidates.part(Proposal("line", (candidates.profiles[0].joint_parts["line"],), 0)), 0.0)]
    members.sort(key=lambda member: (len(member.part.variables), member.part.variables))
    groups, weights, start = [], [], 0
    for member in members:
        stop = start + member.coef.size
        for k in [None] if fit.response.family.selects_together else range(count):
            groups.append(slice(start, stop) if k is None else slice(start + k, stop, count))
            weights.append(_weight(fit, member, slice(None) if k is None else slice(k, k + 1)))
        start = stop
    design = joined([member.part.block for member in free + members], candidates.row_sample)
    columns = ListedColumns(
        replace(candidates.empty, pieces=tuple(member.part.piece for member in members)),
        candidates.values,
        [member.part.piece for member in free],
        matrix=design.matrix if isinstance(design, DenseDesign) else design,
    )
    model = Model(columns, fit.response, partial(weighted_norms, groups=groups, weights=weights), constraints)
    coef = fit.coef(free + members)
    return Declared(model, {KIND: fit.mode_dispersion / fit.response.total}, (np.flatnonzero(coef), coef[coef != 0]))


def _weight(fit: EvidenceFit, member: Member, which: slice) -> float:
    if theta := member.thetas[which][0]:
        return float(np.linalg.norm(member.coef[:, which]) / theta)
    block, count = member.part.block, fit.count
    scores = [block.correlate(fit.point.gradient[k::count].copy()) for k in range(count)[which]]
    spread = np.sqrt(fit.point.diagonal.mean() * fit.mode_dispersion * len(scores)) * np.linalg.norm(block.norms)
    return float(_OUT * max(np.linalg.norm(scores), spread) / fit.mode_dispersion) or 1.0


def _spare(fit: EvidenceFit) -> list[Member]:
    """Lines and smooth parts that are out. A constraint may name their terms, or need them to be met."""
    candidates, layout = fit.candidates, fit.candidates.layout
    penalised = {member.part.key for member in fit.members[len(candidates.free) :]}
    terms = [(j,) for j in range(len(layout.axes))] + layout.listed
    terms = list(layout.terms.values()) if layout.n_terms <= _MOST_CONSTRAINED else terms
    wanted = {1: ("line", "smooth")}
    proposals = (p for term in terms for p in candidates.offered(term).values() if p.key not in penalised)
    return [fit.member(candidates.part(p), 0.0) for p in proposals if p.part in wanted.get(len(p.curves), ("line",))]
