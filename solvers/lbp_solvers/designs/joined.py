"""Blocks side by side, as one design."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign, EnumerableDesign
from lbp_solvers.designs.blocks import Block, DenseBlock, row_chunks
from lbp_solvers.designs.grids import RowSample


def joined(blocks: Sequence[Block], row_sample: RowSample) -> EnumerableDesign:
    if row_sample.thins and blocks:
        return _JoinedDesign(blocks, row_sample)
    columns = np.concatenate([np.zeros((0, row_sample.n_rows)), *(block.on(slice(None)) for block in blocks)])
    return DenseDesign(columns.T, np.concatenate([np.zeros(0), *(block.norms for block in blocks)]))


class _JoinedDesign(EnumerableDesign):
    lazy = True
    patience = 0.1

    def __init__(self, blocks: Sequence[Block], row_sample: RowSample) -> None:
        self.blocks = blocks
        self.row_sample = row_sample
        self.norms = np.concatenate([block.norms for block in blocks])
        self.shape = (row_sample.n_rows, self.norms.size)

    def columns(self, index: Array) -> Block:
        return _JoinedBlock(self, index)

    def correlate(self, residual: Array) -> Array:
        return np.concatenate([block.correlate(residual) for block in self.blocks])


class _JoinedBlock(Block):
    def __init__(self, design: _JoinedDesign, index: Array) -> None:
        self._row_sample = design.row_sample
        self.norms = design.norms[index]
        self._parts = []
        start = 0
        for block in design.blocks:
            span = slice(*index.searchsorted([start, start + block.norms.size]))
            if span.stop > span.start:
                self._parts.append((block, span, index[span] - start))
            start += block.norms.size

    def times(self, coef: Array) -> Array:
        out = np.zeros(self._row_sample.n_rows)
        for block, span, own in self._parts:
            if coef[span].any():
                out += block.times(np.bincount(own, coef[span], block.norms.size))
        return out

    def correlate(self, residual: Array) -> Array:
        return np.concatenate([np.zeros(0), *(block.correlate(residual)[own] for block, _, own in self._parts)])

    def on(self, rows: slice | Array) -> Array:
        nothing = np.zeros((0, self._row_sample.n_rows))[:, rows]
        return np.vstack([nothing, *(block.on(rows)[own] for block, _, own in self._parts)])

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self.on(rows)) for rows in row_chunks(self._row_sample.n_rows, self.norms.size))

    @cached_property
    def _sampled(self) -> DenseBlock:
        rows = self._row_sample.rows
        held = (b.on(rows) if isinstance(b, DenseBlock) else b.sample()[2].on(slice(None)) for b, _, _ in self._parts)
        pieces = [piece[own] for piece, (_, _, own) in zip(held, self._parts, strict=True)]
        return DenseBlock(np.vstack(pieces) if pieces else self.on(rows), self.norms)

    def sample(self) -> tuple[slice | Array, Array | float, Block]:
        return self._row_sample.rows, self._row_sample.shares, self._sampled
