"""COSSO on the terms' blocks: equation (2.5) with a weight for each block, as a problem that the evidence tunes.

A table has far more steps and products than could be declared. So the problem has the blocks that the search for the
evidence took in, as a working set. With the others at zero, its optimum is that of the problem over all of them.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lbp_cvx.problems.model import Model
from lbp_cvx.problems.parts import Constraints
from lbp_cvx.problems.penalties import block_norms
from lbp_cvx.slices.slices import Slices
from lbp_cvx.terms.base import Proposal, Sample
from lbp_cvx.terms.columns import ListedColumns
from lbp_cvx.terms.cosso_columns import KIND
from lbp_cvx.terms.pieces import Piece
from lbp_cvx.tuning.evidence.candidates import Candidates
from lbp_cvx.tuning.evidence.declared import lambdas_for
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock, coef_of
from lbp_cvx.tuning.tune import SearchOptions, Tuning, solved_at
from lbp_solvers.designs.base import DenseDesign
from lbp_solvers.designs.combined import joined

_MOST_SPARE = 300  # terms that are declared though they are out
_SPARE = {1: ("line", "bend", "smooth", "missing")}  # by the term's order; an interaction has just its line


class BlockColumns(ListedColumns):
    """The columns of an evidence fit's unpenalised blocks and of some others, one piece each."""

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
        """A term's further steps are numbered."""
        spans = {}
        edges = self.dictionary.edges.tolist()
        seen = Counter[tuple[str, str]]()
        for piece, start, stop in zip(self.dictionary.pieces, edges, edges[1:], strict=False):
            seen[key := (piece.term, piece.kind)] += 1
            spans[key if seen[key] == 1 else (piece.term, f"{piece.kind} {seen[key]}")] = slice(start, stop)
        return spans


def block_model(
    fit: BlockFit, candidates: Candidates, constraints: Constraints | None, *, spare: bool
) -> tuple[Model, list[TermBlock]]:
    """The model under `block_norms`, and its blocks. With ``spare`` it also has those that a user may come to need."""
    blocks = fit.penalised + (_spare(fit, candidates) if spare else [])
    layout = candidates.layout
    if not blocks:  # a problem needs one penalised column
        main = next(iter(layout.mains.values()))
        zero = Proposal((main.position,), "line", (), pieces=(Piece(main.name, "line", (main.zero,)),))
        line = next(iter(main.offered.values()), zero)
        blocks = [fit.with_theta(candidates.built(line), 0.0)]
    blocks.sort(key=lambda block: (len(block.term), block.term))
    return Model(BlockColumns(fit, layout.sample, blocks), fit.response, block_norms, constraints), blocks


def tuned_blocks(slices: Slices, fit: BlockFit, blocks: Sequence[TermBlock], options: SearchOptions) -> Tuning:
    """The slice at the evidence's weights. The posterior mode is its optimum, unless a constraint cuts that off."""
    weights = [fit.weight(block, which) / fit.response.total for block in blocks for which in fit.places]
    own = list(slices.lambdas)[1 : 1 + len(weights)]
    lambdas = lambdas_for([{KIND: 1.0, name: 1.0} for name in own], weights)
    coef = coef_of([*fit.blocks[: fit.n_free], *blocks])
    return solved_at(slices, lambdas, (np.flatnonzero(coef), coef[coef != 0]), options)


def _spare(fit: BlockFit, candidates: Candidates) -> list[TermBlock]:
    """Blocks that are out. A penalty or a constraint may name their terms, or need them to be met."""
    present = {block.key for block in fit.penalised}
    offered = (p for term in candidates.layout.foremost(_MOST_SPARE) for p in candidates.offered(term).values())
    wanted = (p for p in offered if p.key not in present and p.name in _SPARE.get(len(p.term), ("line",)))
    return [fit.with_theta(candidates.built(proposal), 0.0) for proposal in wanted]
