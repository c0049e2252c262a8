"""A table's terms as a source of blocks for the evidence, and the problem that is declared from them.

A table has far more steps and products than could be declared. So a block is built only once it looks promising, and
the problem has the blocks that the search took in, as a working set. It is COSSO's equation (2.5) with a weight for
each block. With the other blocks at zero, its optimum is that of the problem over all of them.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from lbp_cvx.families import Mixed
from lbp_cvx.families.base import Response
from lbp_cvx.problems.model import Model
from lbp_cvx.problems.parts import Constraints
from lbp_cvx.problems.penalties import block_norms
from lbp_cvx.slices.slices import Slices
from lbp_cvx.terms.axes import row_identities
from lbp_cvx.terms.base import Proposal, Sample, TermKey
from lbp_cvx.terms.columns import ListedColumns
from lbp_cvx.terms.interactions import Interactions
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.pieces import Piece, intercept_of
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock, coef_of
from lbp_cvx.tuning.evidence.search import N_PROPOSED, SHARE_TO_COMPETE, STEP_HURDLE, Hurdles
from lbp_cvx.tuning.evidence.tuner import BlockNorm, lambdas_at
from lbp_cvx.tuning.tune import SearchOptions, Tuning, solved_at
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.combined import joined
from lbp_solvers.designs.grids import RowSample, gridded
from lbp_solvers.designs.long import sample_rows

_FEWEST_THINNED = 20_000  # rows, from which on the curvature comes from a sample of them
_N_SCREENED = 30  # interactions that get an approximate evidence in a round
_N_INTERACTIONS_PROPOSED = 10  # blocks in a round
_INTERACTION_SHARE = 0.3  # of its hurdle, which an interaction's approximate evidence must reach
_GAIN_TO_RETRY = 1.5  # a refused interaction is weighed again once its approximate evidence has grown by this
_MOST_SPARE = 300  # terms that are declared though they are out


class Candidates:
    """A `BlockSource` of a table's terms.

    Stage 0 proposes lines and smooth blocks, stage 1 rough blocks and steps too, and stage 2 interactions.
    """

    def __init__(self, layout: Layout, response: Response) -> None:
        self.layout = layout
        aliasing = layout.aliasing
        n_rows = len(layout.sample.values)
        self.row_sample = RowSample(n_rows, slice(None), 1.0)
        if n_rows >= _FEWEST_THINNED:
            self.row_sample = sample_rows(n_rows, (main.strata() for main in layout.binned.values()))
        self.mains = [main for j, main in layout.mains.items() if main.offered and j not in aliasing.variables]
        self._information_shares = {j: aliasing.share_within(main.variables[0]) for j, main in layout.mains.items()}
        self._interactions = Interactions(layout.binned, layout.listed, layout.order, self._information_shares)
        self.hurdles = Hurdles(response.total, self.count, layout.order, layout.adjusted)
        self.fixed = {(term, name) for term in layout.adjusted for name in ("line", "missing")}
        """The keys of the blocks that adjustment makes unpenalised, or leaves out as aliased."""
        self.last_stage = 2 if layout.listed or layout.order > 1 else 1
        self.free = [self._unpenalised(piece) for piece in (*intercept_of(response.family), *layout.adjustment)]

    def count(self, order: int) -> int:
        """How many terms of this order there are to choose from."""
        return len(self.mains) if order == 1 else self._interactions.count(order)

    def distinct_rows(self) -> Array:
        return row_identities(self.layout.sample.values, self.layout.sample.empty.axes)

    def offered(self, term: TermKey) -> dict[str, Proposal]:
        """A term's blocks apart from steps, by name, whatever their evidence."""
        if len(term) > 1:
            return self._interactions.offered(term)
        return {} if term[0] in self.layout.aliasing.variables else self.layout.mains[term[0]].offered

    def built(self, proposal: Proposal) -> TermBlock:
        """The proposed block with its columns, which are tables on grids where that is possible."""
        term = proposal.term
        pieces = proposal.pieces
        columns = None
        if proposal.curves:
            factors, grids, tables = zip(*proposal.curves, strict=True)
            pieces = (Piece(self.layout.name(term), proposal.name, factors),)
            columns = gridded(grids, tables, self.row_sample)
        columns = columns or self._dense_columns(pieces)
        n_values = max(self.layout.mains[j].n_values for j in term)
        return TermBlock(term, proposal.name, proposal.key, columns, pieces, gain=proposal.gain, n_values=n_values)

    def _dense_columns(self, pieces: tuple[Piece, ...]) -> DenseBlock:
        sample = self.layout.sample
        return DenseBlock(replace(sample.empty, pieces=pieces).matrix(sample.values).T)

    def _unpenalised(self, piece: Piece) -> TermBlock:
        term = self.layout.key(piece.variables)
        name = "missing" if any(factor.formula == "missing" for factor in piece.factors) else "line"
        return TermBlock(term, name, (term, name), self._dense_columns((piece,)), (piece,))

    def propose(self, fit: BlockFit, refused: Mapping[Hashable, float], stage: int) -> list[TermBlock]:
        residuals = fit.residuals()
        together = fit.response.family.selects_together
        shares = self._information_shares
        if isinstance(fit.response.family, Mixed):
            shares.update({main.position: self._share_left_by_effects(fit, main.variables[0]) for main in self.mains})
        terms = {block.term for block in fit.blocks if block.term}
        barred = {block.key for block in fit.blocks} | self.fixed

        def most_promising(proposals: Iterable[Proposal], share: float) -> list[Proposal]:
            """Those with this share of their hurdle, in the order of their margin over it."""
            pairs = ((p, self.hurdles.of(p.term, p.name, terms)) for p in proposals if p.key not in barred)
            margins = [(p, p.gain - hurdle) for p, hurdle in pairs if p.gain > share * hurdle]
            return [p for p, _ in sorted(margins, key=lambda pair: pair[1], reverse=True)]

        least_step = STEP_HURDLE if stage else np.inf
        offers = (
            p for main in self.mains for p in main.propose(residuals, together, least_step, shares[main.position])
        )
        in_stage = (p for p in offers if p.gain and (stage or p.name != "rough"))
        chosen = most_promising(in_stage, SHARE_TO_COMPETE)[:N_PROPOSED]
        if stage == 2:
            interactions = self._interactions.propose(residuals, together, terms, _N_SCREENED)
            fresh = (p for p in interactions if p.gain > refused.get(p.key, -np.inf) + _GAIN_TO_RETRY)
            chosen += most_promising(fresh, _INTERACTION_SHARE)[:_N_INTERACTIONS_PROPOSED]
        return [self.built(proposal) for proposal in chosen]

    def _share_left_by_effects(self, fit: BlockFit, variable: int) -> float:
        """The share of a variable's information that the random effects leave."""
        probes = self.layout.aliasing.probes(variable)
        columns = np.kron(probes - np.average(probes, axis=0, weights=fit.response.weights), np.eye(fit.n_predictors))
        return float(np.sum(columns * fit.point.apply(columns)) / (np.sum(fit.point.diagonal @ columns**2) + 1e-300))


class BlockDeclaration:
    """The ``model`` of a fit's blocks under `block_norms`.

    With ``spare`` it also has blocks that are out: a penalty or a constraint may name their terms, or need them.
    """

    def __init__(self, fit: BlockFit, candidates: Candidates, constraints: Constraints | None, *, spare: bool) -> None:
        proposals = _spare_proposals(fit, candidates) if spare else []
        if not fit.penalised and not proposals:
            proposals = [_placeholder(candidates.layout)]
        blocks = fit.penalised + [fit.with_theta(candidates.built(proposal), 0.0) for proposal in proposals]
        self._fit = fit
        self._blocks = sorted(blocks, key=lambda block: (len(block.term), block.term))
        columns = BlockColumns(fit, candidates.layout.sample, self._blocks)
        self.model = Model(columns, fit.response, block_norms, constraints)

    def solve_at_evidence(self, slices: Slices, options: SearchOptions) -> Tuning:
        """The model's slice at the evidence's lambdas. Its optimum is the fit, unless a constraint cuts that off."""
        fit = self._fit
        shared, *names = slices.lambdas  # one for each norm comes next, and those of any constraints last
        norms = [
            BlockNorm(block, predictors, {shared: 1.0, name: 1.0})
            for (block, predictors), name in zip(product(self._blocks, fit.predictor_sets), names, strict=False)
        ]
        lambdas = lambdas_at(fit, norms, 1 / fit.response.total)
        coef = coef_of([*fit.blocks[: fit.n_free], *self._blocks])
        return solved_at(slices, lambdas, (np.flatnonzero(coef), coef[coef != 0]), options)


class BlockColumns(ListedColumns):
    """The columns of a fit's unpenalised blocks and of some others, one piece each."""

    def __init__(self, fit: BlockFit, sample: Sample, blocks: Sequence[TermBlock]) -> None:
        free = fit.blocks[: fit.n_free]
        design = joined([block.columns for block in (*free, *blocks)], fit.row_sample)
        super().__init__(
            replace(sample.empty, pieces=tuple(block.pieces[0] for block in blocks)),
            sample.values,
            [block.pieces[0] for block in free],
            matrix=design.matrix if isinstance(design, DenseDesign) else design,
        )

    @cached_property
    def blocks(self) -> dict[tuple[str, str], slice]:
        """Each block's columns, by its term and its name. A term's further steps are "step 2" and so on."""
        spans = {}
        seen = Counter[tuple[str, str]]()
        for piece, (start, stop) in zip(self.dictionary.pieces, pairwise(self.dictionary.edges.tolist()), strict=True):
            seen[piece.term, piece.kind] += 1
            number = seen[piece.term, piece.kind]
            name = piece.kind if number == 1 else f"{piece.kind} {number}"
            spans[piece.term, name] = slice(start, stop)
        return spans


def _spare_proposals(fit: BlockFit, candidates: Candidates) -> list[Proposal]:
    """The simple blocks that the fit lacks. Of an interaction, that is just its line."""
    present = {block.key for block in fit.penalised}
    spare = []
    for term in candidates.layout.foremost(_MOST_SPARE):
        names = ("line", "bend", "smooth", "missing") if len(term) == 1 else ("line",)
        spare += [p for p in candidates.offered(term).values() if p.name in names and p.key not in present]
    return spare


def _placeholder(layout: Layout) -> Proposal:
    """A problem needs one penalised column: the first main effect's first block, or else a column of zeros."""
    main = next(iter(layout.mains.values()))
    zero = Proposal((main.position,), "line", (), pieces=(Piece(main.name, "line", (main.zero,)),))
    return next(iter(main.offered.values()), zero)
