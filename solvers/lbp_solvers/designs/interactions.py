"""A design whose interactions are never built until they enter.

An interaction's column is a product of one-variable columns. With ``M`` holding those of all variables at one basis
point, ``M' diag(r) M`` has that point's gradient for every pair, so an optimum is still checked against all of them.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.base import NEAR_MISS, DenseDesign, EnumerableDesign, Violators, worst_of
from lbp_solvers.designs.blocks import Block, DenseBlock, row_chunks
from lbp_solvers.designs.long import LongDesign
from lbp_solvers.designs.monomials import Monomials
from lbp_solvers.designs.sketch import sketch_of
from lbp_solvers.designs.surfaces import Surfaces
from lbp_solvers.losses.base import Point
from lbp_solvers.penalties import Penalty, RunPenalty

_NORM_ROWS = 128  # norms only set the scale of rounding errors, and where tuning starts
_FEW_SUSPECTS = 0.2  # of the columns; one at a time, more would cost as much as the grouped products of all
_SHORTLISTED = 0.02  # of the columns, so that the shortlist costs a fraction of a full search
_MOST_SHORTLISTED = 2000
_ROUNDS = 4  # a shortlist that would not last this many rounds saves nothing
_STALE = 0.3  # of the residual's norm: after a larger move, as to a new response, other columns lead
_MOST_HELD = 25_000_000  # cells of a long table's working set; a larger one is computed again in chunks


class InteractionDesign(EnumerableDesign):
    """The first ``n_plain`` columns of ``base``, and then ``monomials`` in any of its columns.

    ``variables`` labels the columns of ``base``.
    """

    lazy = True
    patience = 0.1

    def __init__(self, base: DenseDesign | LongDesign, variables: Array, n_plain: int, monomials: Monomials) -> None:
        self.base = base
        self.variables = variables
        self.n_plain = n_plain
        self.monomials = monomials
        self.shape = (base.shape[0], n_plain + monomials.size)
        self._whole = base.whole
        self._long = base if isinstance(base, LongDesign) and np.size(base.sample_shares) < base.shape[0] else None
        """The base, if Hessians are taken from a sample of its rows."""
        self.norms = np.concatenate([base.norms[:n_plain], *self._estimated_norms()])
        self._sketch = sketch_of(self._whole, variables, monomials, self.shape[0])
        self._errors = np.append(np.zeros(n_plain), self._sketch.errors if self._sketch else np.zeros(monomials.size))
        self._shortlist = np.zeros(0), np.zeros(0, dtype=np.int64)
        """A residual, and the columns that were closest to entering there."""

    def _estimated_norms(self) -> Iterator[Array]:
        n_rows = self.shape[0]
        rows = np.linspace(0, n_rows - 1, min(n_rows, _NORM_ROWS)).astype(np.int64)
        table = np.ascontiguousarray(self._whole.on(rows))
        index = np.arange(self.monomials.size)
        for span in row_chunks(index.size, _NORM_ROWS):
            columns = np.empty((index[span].size, table.shape[1]))
            self.monomials.take(index[span]).build(table, columns)
            yield np.sqrt(np.einsum("ki,ki->k", columns, columns) * n_rows / table.shape[1])

    def columns(self, index: Array) -> Block:
        split = index.searchsorted(self.n_plain)
        plain = self.base.columns(index[:split])
        monomials = self.monomials.take(index[split:] - self.n_plain)
        if not monomials.size:
            return plain
        if self._long:
            return _LongBlock(self._long, plain, monomials)
        out = np.empty((index.size, self.shape[0]))
        out[:split] = plain.on(slice(None))
        _build(*self._factors_of(monomials), np.arange(self.shape[0]), out[split:])
        return DenseBlock(out)

    def _factors_of(self, monomials: Monomials) -> tuple[Block, Monomials]:
        """Columns of the base that include the factors, and the monomials in those. Held ones are not copied."""
        if isinstance(self.base, DenseDesign):
            return self._whole, monomials
        used, monomials = monomials.compacted()
        return self.base.columns(used), monomials

    def correlate(self, residual: Array) -> Array:
        sums = sum(self.monomials.grouped_sums(table, residual[rows]) for rows, table in self._whole.chunks())
        return np.append(self._correlate_plain(residual), self.monomials.gradient(np.asarray(sums)))

    def correlate_roughly(self, residual: Array) -> Array:
        if self._sketch is None:
            return self.correlate(residual)
        return np.append(self._correlate_plain(residual), self._sketch.correlate(residual))

    def _correlate_plain(self, residual: Array) -> Array:
        if isinstance(self._whole, DenseBlock):
            return self._whole.transposed[: self.n_plain] @ residual
        return self._whole.correlate(residual)[: self.n_plain]

    def _correlate_some(self, index: Array, residual: Array) -> Array:
        if index.size > _FEW_SUSPECTS * self.shape[1]:
            return np.asarray(self.correlate(residual)[index])
        split = index.searchsorted(self.n_plain)
        monomials = self.monomials.take(index[split:] - self.n_plain)
        if surfaces := self._long and Surfaces.of(self._long, monomials.factors):
            sums: Array | int = surfaces.sums(residual)
        else:
            factors, monomials = self._factors_of(monomials)
            sums = sum(monomials.sums(table, residual[rows]) for rows, table in factors.chunks())
        return np.append(self.base.columns(index[:split]).correlate(residual), monomials.gradient(np.asarray(sums)))

    def violators(
        self, point: Point, penalty: Penalty | RunPenalty, index: Array, coef: Array, limit: int, tol: float
    ) -> Violators:
        """The best columns of the last full search are tried first; only a full search can certify an optimum."""
        if isinstance(penalty, RunPenalty) or penalty.radius.size:
            return super().violators(point, penalty, index, coef, limit, tol)
        residual = point.gradient
        last_residual, shortlist = self._shortlist
        if shortlist.size > _ROUNDS * limit and norm(residual - last_residual) < _STALE * norm(last_residual):
            shortlist = np.setdiff1d(shortlist, index, assume_unique=True)
            scores = _scores(
                penalty.take(shortlist), self._correlate_some(shortlist, residual), self.norms[shortlist], point
            )
            columns, worst = worst_of(scores, limit)
            if worst > tol:
                return Violators(shortlist[columns], worst)
        return self._search(point, penalty, index, limit, tol)

    def _search(self, point: Point, penalty: Penalty, index: Array, limit: int, tol: float) -> Violators:
        """A search of all columns. The sketch bounds each score; those that may be positive get an exact one."""
        residual = point.gradient
        gradient = self.correlate_roughly(residual)
        zeros = np.zeros(self.shape[1])
        bounds = penalty.optimality(gradient, zeros, self._errors, norm(residual)).scores
        if count := min(int(_SHORTLISTED * bounds.size), _MOST_SHORTLISTED):
            self._shortlist = residual, np.sort(np.argpartition(bounds, -count)[-count:])
        bounds[index] = -np.inf
        near = np.flatnonzero(bounds >= NEAR_MISS)
        near_penalty = penalty.take(near)
        gradient = gradient[near]
        scores = _scores(near_penalty, gradient, self.norms[near], point)
        # Rough scores will do to rank candidates, so long as no optimum is claimed.
        surely_violates = (
            near_penalty.optimality(gradient, zeros[: near.size], self._errors[near], -norm(residual)).scores > 0
        )
        suspects = np.flatnonzero(bounds[near] >= 0)
        if suspects.size and scores[surely_violates].max(initial=0.0) <= tol:
            gradient[suspects] = self._correlate_some(near[suspects], residual)
            scores = _scores(near_penalty, gradient, self.norms[near], point)
        columns, worst = worst_of(scores, limit)
        return Violators(near[columns], worst)


def _scores(penalty: Penalty, gradient: Array, norms: Array, point: Point) -> Array:
    """The KKT residuals of columns whose coefficients are zero."""
    return penalty.optimality(gradient, np.zeros(gradient.size), norms * point.magnitude).scores


def _build(factors: Block, monomials: Monomials, rows: Array, out: Array) -> None:
    """Fill ``out`` with the monomials on these rows, which are all of them if the factors are held."""
    if isinstance(factors, DenseBlock):
        monomials.build(factors.transposed, out)
        return
    for span in row_chunks(rows.size, factors.norms.size + len(monomials.factors)):
        piece = np.empty(out[:, span].shape)
        monomials.build(factors.on(rows[span]), piece)
        out[:, span] = piece


class _LongBlock(Block):
    """Columns of a long `InteractionDesign`.

    Main effects and pairs of splines work by sums over bins. Other products are held if they are few, and otherwise
    computed again in chunks.
    """

    def __init__(self, base: LongDesign, plain: Block, monomials: Monomials) -> None:
        used, self._monomials = monomials.compacted()
        self._plain = plain
        self._factors = base.columns(used)
        self._n_rows = base.shape[0]
        self._surfaces = Surfaces.of(base, monomials.factors)
        is_held = self._surfaces is None and monomials.size * self._n_rows <= _MOST_HELD
        self._held = self._products(np.arange(self._n_rows)) if is_held else None
        self._rows = base.sample_rows
        self._shares = base.sample_shares
        self._split = plain.norms.size

    @cached_property
    def norms(self) -> Array:  # type: ignore[override]
        sampled = self._sampled.transposed
        return np.asarray(np.sqrt(np.einsum("ki,ki,i->k", sampled, sampled, self._shares)))

    def _products(self, rows: Array) -> Array:
        out = np.empty((self._monomials.size, rows.size))
        _build(self._factors, self._monomials, rows, out)
        return out

    def _products_on(self, rows: slice | Array) -> Array:
        if self._held is not None:
            return self._held[:, rows]
        return self._products(np.arange(*rows.indices(self._n_rows)) if isinstance(rows, slice) else rows)

    def _product_chunks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self._products_on(rows)) for rows in row_chunks(self._n_rows, self._monomials.size))

    def on(self, rows: slice | Array) -> Array:
        return np.vstack([self._plain.on(rows), self._products_on(rows)])

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self.on(rows)) for rows in row_chunks(self._n_rows, self._split + self._monomials.size))

    def times(self, coef: Array) -> Array:
        out = self._plain.times(coef[: self._split])
        product_coef = coef[self._split :]
        if self._surfaces:
            self._surfaces.add_to(out, self._monomials.weights(product_coef))
        elif product_coef.any():
            for rows, piece in self._product_chunks():
                out[rows] += product_coef @ piece
        return out

    def correlate(self, residual: Array) -> Array:
        if self._surfaces:
            products = self._monomials.gradient(self._surfaces.sums(residual))
        else:
            products = np.asarray(sum(piece @ residual[rows] for rows, piece in self._product_chunks()))
        return np.append(self._plain.correlate(residual), products)

    @cached_property
    def _sampled(self) -> DenseBlock:
        return DenseBlock(self.on(self._rows))

    def sample(self) -> tuple[slice | Array, Array | float, Block]:
        return self._rows, self._shares, self._sampled
