"""Columns that are products of the columns of a smaller table, and are built only when asked for."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

ABSENT = -1
"""Stands first in a product that has fewer factors than the longest."""

_CACHED_CELLS = 200_000  # what is gathered for one matrix product should stay in the processor's cache
_FEWEST_ROWS = 256  # BLAS is slow on shorter sums


class Run(NamedTuple):
    """Consecutive columns: ``n_products`` products as they are, or times ``mixing``."""

    n_products: int
    mixing: Array | None = None

    @property
    def width(self) -> int:
        return self.n_products if self.mixing is None else int(self.mixing.shape[1])


class _Panel(NamedTuple):
    """Products whose sums are the entries ``cells`` of one matrix, ``heads' diag(r) tails``."""

    products: Array
    heads: Array
    tails: Array
    cells: Array


class Monomials:
    """Product ``p`` is ``multipliers[p]`` times the table's columns ``factors[p]``; ``runs`` make columns of them.

    Products with the same entry in ``panels`` should draw on few columns of the table; that affects only speed.
    Every ``table`` below is contiguous, and holds one column in each of its rows.
    """

    def __init__(self, factors: Array, multipliers: Array, panels: Array, runs: Sequence[Run]) -> None:
        self.factors = factors
        self.multipliers = multipliers
        self._labels = panels
        self._runs = runs
        self._column_edges = np.cumsum([0, *(run.width for run in runs)])
        self._product_edges = np.cumsum([0, *(run.n_products for run in runs)])
        self.size = int(self._column_edges[-1])
        self._mixed = [k for k, run in enumerate(runs) if run.mixing is not None]

    @property
    def is_mixed(self) -> bool:
        return bool(self._mixed)

    def take(self, index: Array) -> "Monomials":
        """The columns at the sorted ``index``."""
        cuts = index.searchsorted(self._column_edges)
        runs = []
        kept = [index[:0]]
        for k in np.flatnonzero(np.diff(cuts)).tolist():
            in_run = index[cuts[k] : cuts[k + 1]] - self._column_edges[k]
            count, mixing = self._runs[k]
            runs.append(Run(in_run.size) if mixing is None else Run(count, mixing[:, in_run]))
            kept.append(self._product_edges[k] + (in_run if mixing is None else np.arange(count)))
        products = np.concatenate(kept)
        return Monomials(self.factors[products], self.multipliers[products], self._labels[products], runs)

    def compacted(self) -> tuple[Array, "Monomials"]:
        """The table's columns that are in use, and these monomials on a table of those alone."""
        used = np.unique(self.factors[self.factors != ABSENT])
        factors = np.where(self.factors == ABSENT, ABSENT, used.searchsorted(self.factors))
        return used, Monomials(factors, self.multipliers, self._labels, self._runs)

    def _spans(self) -> Iterator[tuple[slice, slice, Array | None]]:
        """Each run's columns, products and mixing."""
        columns = self._column_edges.tolist()
        products = self._product_edges.tolist()
        for k, run in enumerate(self._runs):
            yield slice(*columns[k : k + 2]), slice(*products[k : k + 2]), run.mixing

    def build(self, table: Array, out: Array) -> None:
        """Fill the rows of ``out`` with the columns."""
        ones = np.ones(table.shape[1])
        for columns, products, mixing in self._spans():
            factors = self.factors[products]
            multipliers = self.multipliers[products]
            if mixing is None:
                _fill(table, factors, multipliers, out[columns])
            else:
                np.matmul(mixing.T * multipliers, _products(table, 0, factors, ones), out=out[columns])

    def sums(self, table: Array, residual: Array) -> Array:
        """Each product's sum over the rows, weighted by ``residual``. Sums over parts of the rows add up."""
        return np.asarray(_each_sum(table, self.factors, residual))

    def grouped_sums(self, table: Array, residual: Array) -> Array:
        """`sums` by one matrix product for each panel, which is far quicker when the panels are nearly full."""
        out = np.empty(len(self.factors))
        for products, heads, tails, cells in self._panels:
            step = max(_CACHED_CELLS // (len(heads) + tails.size), _FEWEST_ROWS)
            total = np.zeros(cells.size)
            for top in range(0, residual.size, step):
                left = _products(table, top, heads, residual[top : top + step])
                total += (left @ table[tails, top : top + step].T).take(cells)
            out[products] = total
        return out

    def gradient(self, sums: Array) -> Array:
        """Each column's sum over the rows, from the products' `sums`."""
        sums = sums * self.multipliers
        out = np.empty(self.size)
        for columns, products, mixing in self._spans():
            out[columns] = sums[products] if mixing is None else sums[products] @ mixing
        return out

    def weights(self, coef: Array) -> Array:
        """The transpose of `gradient`: the products' weights in the columns' sum with these coefficients."""
        parts = (coef[columns] if mixing is None else mixing @ coef[columns] for columns, _, mixing in self._spans())
        return np.asarray(np.concatenate(list(parts)) * self.multipliers)

    @cached_property
    def _panels(self) -> list[_Panel]:
        order = np.argsort(self._labels, kind="stable")
        return [self._panel(products) for products in np.split(order, np.flatnonzero(np.diff(self._labels[order])) + 1)]

    def _panel(self, products: Array) -> _Panel:
        factors = self.factors[products].astype(np.int64)
        head = np.zeros(products.size, dtype=np.int64)
        for column in factors[:, :-1].T:
            _, first, head = np.unique(head * (factors.max() + 2) + column, return_index=True, return_inverse=True)
        tails, tail = np.unique(factors[:, -1], return_inverse=True)
        return _Panel(products, factors[first, :-1], tails, head * tails.size + tail)


@compiled(nogil=True)
def _multiply(table: Array, top: int, factors: Array, weights: Array, out: Array) -> None:
    """``weights`` times the table's columns ``factors``, from row ``top`` on."""
    for t in range(out.size):
        out[t] = weights[t]
    for factor in factors:
        if factor != ABSENT:
            column = table[factor, top:]
            for t in range(out.size):
                out[t] *= column[t]


@compiled(nogil=True)
def _products(table: Array, top: int, factors: Array, weights: Array) -> Array:
    out = np.empty((len(factors), weights.size))
    for p in range(len(factors)):
        _multiply(table, top, factors[p], weights, out[p])
    return out


@compiled(nogil=True)
def _fill(table: Array, factors: Array, multipliers: Array, out: Array) -> None:
    for p in range(len(factors)):
        _multiply(table, 0, factors[p], np.full(table.shape[1], multipliers[p]), out[p])


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _each_sum(table: Array, factors: Array, residual: Array) -> Array:
    """Each product's sum over the rows, weighted by ``residual``."""
    out = np.empty(len(factors))
    head = np.empty(residual.size)
    for p in range(len(factors)):
        _multiply(table, 0, factors[p, :-1], residual, head)
        tail = table[factors[p, -1]]
        total = 0.0
        for t in range(head.size):
            total += head[t] * tail[t]
        out[p] = total
    return out
