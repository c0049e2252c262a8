"""The parts that a table offers to an evidence fit, and the evidence that each must show to enter."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import comb, log

import numpy as np

from lbp_cvx.dictionaries.pieces import Dictionary, Piece, intercept_of
from lbp_cvx.dictionaries.waves import MOST_WAVES
from lbp_cvx.families.base import Response
from lbp_cvx.problems.cosso_columns import KIND
from lbp_cvx.terms.binned import Profile
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.products import Interactions, Variables
from lbp_cvx.terms.proposals import MainEffect, Proposal, Residual
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import Block, DenseBlock
from lbp_solvers.designs.grids import RowSample, gridded
from lbp_solvers.designs.long import sample_rows

_FEWEST_THINNED = 20_000  # rows
_N_STRATA = 16  # of a variable's [0, 1], each of which the sampled rows must cover

_WAVE_FACTOR, _MOST_WAVES = 2.6, 24  # a cubic spline needs about n^(2/9) basis functions

# Hurdles, in units of log evidence. docs/mathematics.md says which data chose them.
_TERM = 0.5  # for a main effect; the log odds against a term's being in are added
_GROWTH, _FEW_ROWS = 0.5, 250  # with the log of the rows, as in BIC, so that false terms become rare
_LEAST_TERM = 0.15  # where most terms are in already
_FIRST = {"bend": 0.3, "smooth": 1.5, "rough": 2.5}  # more, where such a part would bring its term in
_FURTHER = {"line": 0.2, "missing": 0.5, "bend": 1.0, "smooth": 0.7, "rough": 1.5}  # for a main effect that is in
_JOINT_FURTHER = 1.0
_STEP = 7.5  # the best of about a hundred places passes this by chance once in some hundred tries
_EASING = 0.5  # each part of the same name in the model makes another more plausible

_PROMISING, _JOINT_PROMISING = 0.5, 0.3  # the share of its hurdle that a proposal's rough evidence must reach
_N_PROPOSED, _N_JOINT_PROPOSED, _N_SCREENED = 40, 10, 30  # in a round
_RETRIED = 1.5  # an interaction that was refused is weighed again once its rough evidence has grown by this


@dataclass(frozen=True)
class Part:
    """Columns with one prior variance. ``name`` says which part of their term they are."""

    piece: Piece
    block: Block
    variables: Variables
    name: str
    key: Hashable
    gain: float = 0.0


class Candidates:
    """Stage 0 proposes lines and smooth parts, stage 1 rough parts and steps too, and stage 2 interactions."""

    def __init__(self, layout: Layout, values: Array, response: Response, n_basis: int | None = None) -> None:
        n_waves = min(round(_WAVE_FACTOR * response.total ** (2 / 9)), _MOST_WAVES)
        n_waves = max(n_waves, 1) if n_basis is None else min(n_basis, MOST_WAVES)
        self._term = _TERM + _GROWTH * log(max(response.total / _FEW_ROWS, 1.0))
        self.layout, self.values, n_rows = layout, values, len(values)
        self.empty = Dictionary(layout.axes, (), layout.kernels)
        self.profiles = [Profile(self.empty, j, x, response.table_weights, n_waves) for j, x in enumerate(values.T)]
        self.row_sample = RowSample(n_rows, slice(None), 1.0)
        if n_rows >= _FEWEST_THINNED:
            self.row_sample = sample_rows(n_rows, map(_strata, self.profiles))
        self.ones = np.ones((1, n_rows))[:, self.row_sample.rows]
        shares, aliased = list(map(layout.aliasing.share_within, range(len(self.profiles)))), layout.aliasing.variables
        live = [profile for profile in self.profiles if profile.parts and profile.variable not in aliased]
        self._mains = [MainEffect(profile, self.row_sample, shares[profile.variable]) for profile in live]
        self.interactions = Interactions(self.profiles, layout.listed, layout.order, shares)
        self.fixed = {((j,), name) for j in layout.adjusted for name in ("line", "missing")}
        """The keys of the parts that adjustment makes unpenalised, or leaves out as aliased."""
        self.last_stage = 2 if layout.listed or layout.order > 1 else 1
        self.free = [self.held(piece) for piece in (*intercept_of(response.family), *layout.adjustment)]

    def held(self, piece: Piece) -> Part:
        """Any piece, with its columns in memory."""
        block = DenseBlock(np.ascontiguousarray(self.empty.piece_matrix(piece, self.values).T))
        variables = tuple(factor.variable for factor in piece.factors)
        name = "missing" if any(factor.formula == "missing" for factor in piece.factors) else "line"
        return Part(piece, block, variables, name, (variables, name))

    def part(self, proposal: Proposal) -> Part:
        factors, grids, tables = zip(*proposal.curves, strict=True)
        piece, block = (
            Piece(self.layout.name(proposal.variables), KIND, factors),
            gridded(grids, tables, self.row_sample),
        )
        return Part(piece, block, proposal.variables, proposal.part, proposal.key, proposal.gain)

    def offered(self, variables: Variables) -> dict[str, Proposal]:
        """A term's parts apart from steps, whatever their evidence."""
        if len(variables) > 1:
            return self.interactions.offered(variables)
        if variables[0] in self.layout.aliasing.variables:
            return {}
        return {name: Proposal(name, (curves,), 0.0) for name, curves in self.profiles[variables[0]].parts.items()}

    def steered(self, part: Part) -> Array:
        """A part's columns on the sampled rows, transposed."""
        held = isinstance(part.block, DenseBlock)
        return part.block.on(self.row_sample.rows) if held else part.block.sample()[2].on(slice(None))

    def _hurdle(
        self, variables: Variables, name: str, terms: Collection[Variables], further: bool, alike: int = 0
    ) -> float:
        """``terms`` are those in the model, and ``further`` says whether this one has another part there.

        ``alike`` counts the model's other parts of this name in main effects.
        """
        main, own = len(variables) == 1, _STEP if name == "step" else 0.0
        if further or (main and variables[0] in self.layout.adjusted):
            return (own or _FURTHER[name]) / (1 + _EASING * alike) if main else own or _JOINT_FURTHER
        return own + max(_FIRST.get(name, 0.0) + self._term * main + self._log_odds(variables, terms), _LEAST_TERM)

    def _log_odds(self, variables: Variables, terms: Collection[Variables]) -> float:
        """Against a new term: those of its order that are out, over those that are in and one more.

        An interaction of variables that are in the model competes only with its like.
        """
        order = len(variables)
        others = sum(len(term) == order and term != variables for term in terms)
        count = len(self._mains) if order == 1 else self.interactions.count(order)
        if 1 < order <= self.layout.order:
            known = {j for term in terms if term != variables for j in term}
            count = comb(len(known), order) if known.issuperset(variables) else count
        return log(max(count - others, 1) / (others + 1))

    def hurdles(self, groups: Sequence[tuple[Part, Hashable]]) -> Callable[[int, Array], float]:
        """For parts, each in some predictors: from a position and a mask of those that are in, to its hurdle."""

        def hurdle(position: int, inside: Array) -> float:
            part, where = groups[position]
            others = [groups[k] for k in inside.nonzero()[0].tolist() if k != position]
            terms = {other.variables for other, place in others if place == where}
            alike = sum(other.name == part.name and len(other.variables) == 1 for other, _ in others)
            return self._hurdle(part.variables, part.name, terms, part.variables in terms, alike)

        return hurdle

    def propose(
        self,
        residuals: Sequence[Residual],
        together: bool,
        present: Sequence[Part],
        barred: Collection[Hashable],
        refused: Mapping[Hashable, float],
        stage: int,
    ) -> list[Part]:
        """The parts to weigh next, the most promising first."""
        terms = {part.variables for part in present if part.variables}

        def margin(proposal: Proposal, share: float = 1.0) -> float:
            variables = proposal.variables
            return proposal.gain - share * self._hurdle(variables, proposal.part, terms, variables in terms)

        least_step = _STEP if stage else np.inf
        mains = [
            proposal
            for main in self._mains
            for proposal in main.propose(residuals, together, least_step)
            if proposal.gain and (stage or proposal.part != "rough") and proposal.key not in barred
        ]
        chosen = sorted((p for p in mains if margin(p, _PROMISING) > 0), key=margin, reverse=True)[:_N_PROPOSED]
        if stage == 2:
            joint = [
                proposal
                for proposal in self.interactions.propose(residuals, together, terms, _N_SCREENED)
                if proposal.gain > 0
                and proposal.key not in barred
                and proposal.gain > refused.get(proposal.key, -np.inf) + _RETRIED
            ]
            joint = [p for p in joint if margin(p, _JOINT_PROMISING) > 0]
            chosen += sorted(joint, key=margin, reverse=True)[:_N_JOINT_PROPOSED]
        return list(map(self.part, chosen))


def _strata(profile: Profile) -> Array:
    if not profile.bends:
        return np.asarray(profile.grid.bins + (profile.grid.fraction == 1))
    of_knot = (profile.axis.unit(profile.knots) * (_N_STRATA - 1e-9)).astype(np.int32)
    return np.where(np.isnan(profile.x), _N_STRATA, of_knot[profile.grid.bins])
