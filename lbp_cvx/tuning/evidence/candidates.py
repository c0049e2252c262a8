"""The blocks that a table's terms offer to the evidence. They are built only once they look promising."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from lbp_cvx.families import Mixed
from lbp_cvx.families.base import Response
from lbp_cvx.terms.axes import row_identities
from lbp_cvx.terms.base import Proposal, TermKey
from lbp_cvx.terms.interactions import Interactions
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.pieces import Piece, intercept_of
from lbp_cvx.tuning.evidence.hurdles import STEP, Hurdles
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.grids import RowSample, gridded
from lbp_solvers.designs.long import sample_rows

_FEWEST_THINNED = 20_000  # rows
_PROMISING, _JOINT_PROMISING = 0.5, 0.3  # the share of its hurdle that a proposal's rough evidence must reach
N_PROPOSED, _N_JOINT_PROPOSED, _N_SCREENED = 40, 10, 30  # in a round
_RETRIED = 1.5  # an interaction that was refused is weighed again once its rough evidence has grown by this


class Candidates:
    """Stage 0 proposes lines and smooth blocks, stage 1 rough blocks and steps too, and stage 2 interactions."""

    def __init__(self, layout: Layout, response: Response) -> None:
        self.layout = layout
        aliasing = layout.aliasing
        n_rows = len(layout.sample.values)
        self.row_sample = RowSample(n_rows, slice(None), 1.0)
        if n_rows >= _FEWEST_THINNED:
            self.row_sample = sample_rows(n_rows, (main.strata() for main in layout.binned.values()))
        self._shares = {j: aliasing.share_within(main.variables[0]) for j, main in layout.mains.items()}
        self.mains = [main for j, main in layout.mains.items() if main.offered and j not in aliasing.variables]
        self._interactions = Interactions(layout.binned, layout.listed, layout.order, self._shares)
        self.hurdles = Hurdles(response.total, self.count, layout.order, layout.adjusted)
        self.fixed = {(term, name) for term in layout.adjusted for name in ("line", "missing")}
        """The keys of the blocks that adjustment makes unpenalised, or leaves out as aliased."""
        self.last_stage = 2 if layout.listed or layout.order > 1 else 1
        self.free = list(map(self._unpenalised, (*intercept_of(response.family), *layout.adjustment)))

    def count(self, order: int) -> int:
        """How many terms of this many main effects there are to choose from."""
        return len(self.mains) if order == 1 else self._interactions.count(order)

    def distinct_rows(self) -> Array:
        return row_identities(self.layout.sample.values, self.layout.sample.empty.axes)

    def held(self, pieces: tuple[Piece, ...]) -> DenseBlock:
        """The columns of any pieces, in memory."""
        return DenseBlock(replace(self.layout.sample.empty, pieces=pieces).matrix(self.layout.sample.values).T)

    def _unpenalised(self, piece: Piece) -> TermBlock:
        term = self.layout.key(piece.variables)
        name = "missing" if any(factor.formula == "missing" for factor in piece.factors) else "line"
        return TermBlock(term, name, (term, name), self.held((piece,)), (piece,))

    def built(self, proposal: Proposal) -> TermBlock:
        term = proposal.term
        pieces = proposal.pieces
        columns = None
        if proposal.curves:
            factors, grids, tables = zip(*proposal.curves, strict=True)
            pieces = (Piece(self.layout.name(term), proposal.name, factors),)
            columns = gridded(grids, tables, self.row_sample)
        columns = columns or self.held(pieces)
        n_values = max(self.layout.mains[j].n_values for j in term)
        return TermBlock(term, proposal.name, proposal.key, columns, pieces, gain=proposal.gain, n_values=n_values)

    def offered(self, term: TermKey) -> dict[str, Proposal]:
        """A term's blocks apart from steps, whatever their evidence."""
        if len(term) > 1:
            return self._interactions.offered(term)
        return {} if term[0] in self.layout.aliasing.variables else self.layout.mains[term[0]].offered

    def _left_by_effects(self, fit: BlockFit, variable: int) -> float:
        """The share of a variable's information that the random effects leave."""
        probes = self.layout.aliasing.probes(variable)
        columns = np.kron(probes - np.average(probes, axis=0, weights=fit.response.weights), np.eye(fit.count))
        return float(np.sum(columns * fit.point.apply(columns)) / (np.sum(fit.point.diagonal @ columns**2) + 1e-300))

    def propose(self, fit: BlockFit, refused: Mapping[Hashable, float], stage: int) -> list[TermBlock]:
        residuals = fit.residuals()
        together = fit.response.family.selects_together
        if isinstance(fit.response.family, Mixed):
            self._shares.update({main.position: self._left_by_effects(fit, main.variables[0]) for main in self.mains})
        terms = {block.term for block in fit.blocks if block.term}
        barred = {b.key for b in fit.blocks} | self.fixed

        def best(proposals: Iterable[Proposal], share: float, most: int) -> list[Proposal]:
            pairs = ((p, self.hurdles.of(p.term, p.name, terms)) for p in proposals if p.key not in barred)
            promising = [(p, p.gain - hurdle) for p, hurdle in pairs if p.gain > share * hurdle]
            return [p for p, _ in sorted(promising, key=lambda pair: pair[1], reverse=True)[:most]]

        least_step = STEP if stage else np.inf
        mains = (p for m in self.mains for p in m.propose(residuals, together, least_step, self._shares[m.position]))
        chosen = best((p for p in mains if p.gain and (stage or p.name != "rough")), _PROMISING, N_PROPOSED)
        if stage == 2:
            joint = self._interactions.propose(residuals, together, terms, _N_SCREENED)
            fresh = (p for p in joint if p.gain > refused.get(p.key, -np.inf) + _RETRIED)
            chosen += best(fresh, _JOINT_PROMISING, _N_JOINT_PROPOSED)
        return list(map(self.built, chosen))
