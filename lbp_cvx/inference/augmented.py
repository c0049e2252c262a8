"""Adds the blocks that a fit left out to its curvature, so that they can be tested and get intervals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from lbp_cvx.inference.uncertainty import with_room
from lbp_cvx.slices.curvature import Curvature
from lbp_cvx.terms.base import TermKey
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import Dictionary
from lbp_cvx.tuning.evidence.candidates import Candidates
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock, spans_of
from lbp_solvers.arrays import Array
from lbp_solvers.losses.mixed import MixedPoint

_N_PRODUCTS = 4  # of the smooth block of an interaction that is out; more would have been seen by the fit
_N_ROUGH = 12  # of the rough block of a main effect that is in: the room for a sharp bend that the fit smoothed over
_N_DRAWS = 128  # more random effects than this keep their exact variances, but only about their correlations
FREED = 1e-4  # a prior's precision over the column's information: it only keeps columns apart


def left_out_blocks(fit: BlockFit, candidates: Candidates, term: TermKey) -> list[TermBlock]:
    """The blocks of a term that the fit lacks, or their leading columns."""
    present = {block.key for block in fit.blocks} | candidates.fixed
    blocks = []
    is_in = any(block.term == term for block in fit.blocks)
    for name, proposal in candidates.offered(term).items():
        if proposal.key in present or (name == "rough" and (not is_in or len(term) > 1)):
            continue
        if name == "rough":
            (curves,) = proposal.curves
            proposal = replace(proposal, curves=(curves.take(np.arange(curves.factor.width)[:_N_ROUGH]),))
        if name == "smooth" and not is_in:
            sizes = np.prod([curves.table.std(axis=0) for curves in proposal.curves], axis=0)
            most = candidates.layout.mains[term[0]].n_leading if len(term) == 1 else _N_PRODUCTS
            kept = np.argsort(-sizes.round(9), kind="stable")[:most]
            proposal = replace(proposal, curves=tuple(curves.take(np.sort(kept)) for curves in proposal.curves))
        blocks.append(fit.with_theta(candidates.built(proposal), 0.0))
    return blocks


class Augmented:
    """``blocks`` are the fit's and then the ``further`` ones; ``spans`` holds the positions of their coefficients.

    ``fitted`` are the positions that are not held at zero, and ``root`` is that of their covariance.
    """

    def __init__(self, fit: BlockFit, further: Sequence[TermBlock]) -> None:
        self.fit = fit
        self.blocks = [*fit.blocks, *further]
        self.spans = spans_of(self.blocks)
        self.curvature = fit.curvature(self.blocks, fit.mode_dispersion)
        self.fitted = np.flatnonzero(self.curvature.prior < np.inf)
        self.root = self.curvature.root[self.fitted]

    def of_term(self, term: TermKey) -> list[tuple[TermBlock, Array]]:
        return [pair for pair in zip(self.blocks, self.spans, strict=True) if pair[0].term == term]

    def freeing(self, columns: Array) -> Curvature:
        """The curvature with hardly any prior on these columns."""
        precision = self.curvature.prior.copy()
        precision[columns] = FREED * self.curvature.gram.diagonal()[columns] + 1e-300
        return self.curvature.with_prior(precision)

    def random_function(self, empty: Dictionary, blocks: Sequence[TermBlock], mean: Array, root: Array) -> Function:
        """The function of some blocks whose coefficients have this mean and root, with its terms centred."""
        shares = self.fit.response.weights / self.fit.response.total
        draws = np.column_stack([mean, with_room(root, self.fit.count)])
        coef = [np.zeros((0, self.fit.count * draws.shape[1]))]
        centres = dict[str, Array]()
        for block, span in zip(blocks, spans_of(blocks), strict=True):
            own = draws[span].reshape(len(block.coef), -1)
            term = block.pieces[0].term
            centres[term] = centres.get(term, 0.0) + block.columns.correlate(shares) @ own
            coef.append(own if block.mixing is None else block.mixing @ own)
        function = Function.of(
            replace(empty, pieces=tuple(p for block in blocks for p in block.pieces)), np.vstack(coef)
        )
        return replace(function, n_random=self.fit.count).shifted({term: centres[term] for term in function.centres})

    def random_effects(self, mean: Array, root: Array) -> Array:
        """Draws of the effects that go with those of the coefficients, and then draws of their own."""
        point = cast(MixedPoint, self.curvature.point)
        curvature = self.curvature
        draws = -point.regression(curvature.block) @ np.column_stack([mean - curvature.coef, root])
        draws[:, 0] += point.effects
        size = point.effects.size
        noise = np.eye(size) if size <= _N_DRAWS else np.random.default_rng(0).standard_normal((size, _N_DRAWS))
        own = point.hessian.colour(noise)
        own *= np.sqrt(curvature.dispersion * point.variances / np.sum(own**2, axis=1))[:, None]
        return np.hstack([draws, self.fit.response.identified(own)])
