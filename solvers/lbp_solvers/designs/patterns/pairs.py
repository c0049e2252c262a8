"""A pass over all pairs of factors, which is quick where they repeat, oppose or resemble each other, as SNPs do.

A factor and its opposite share one bitset, that of the rarer side. The residual's sum over the rows of two bitsets,
with the sums over each alone, gives the gradients of all four pairs of their sides. A bitset that is close to an
earlier one, its parent, takes that one's sums and corrects them by the few rows in which they differ.
"""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.patterns.bits import Factors, first_copies, transposed
from lbp_solvers.designs.patterns.passes import POOL_CUT, Hits, Request, thin, unit_of
from lbp_solvers.designs.patterns.sums import FLOAT32_EPS, bit_sums, count_bits, list_rows, masked_sums

_WINDOW = 64  # earlier bitsets among which a parent is sought
_LARGEST_FAMILY = 256  # bitsets that descend from one; their sums stay in the cache, and their rounding small
_BATCH_ROWS = 20_000  # listed rows that are added for one tile before the next is fetched


class Pairs:
    """A `Layout` whose roots are batches of whole families of bitsets."""

    def __init__(self, factors: Factors) -> None:
        bits, sides = _rarer_sides(factors)
        parents, founders, n_differing = np.empty((3, len(bits)), dtype=np.int64)
        _find_parents(bits, parents, founders, n_differing)
        # A bitset is paired with the later ones, so the families that list the fewest rows go first.
        mean_cost = np.bincount(founders, n_differing) / np.maximum(np.bincount(founders), 1)
        order = np.lexsort((founders, mean_cost[founders]))
        self._bits = bits[order]
        self._sides = sides[order]
        self._parents = np.append(np.argsort(order), -1)[parents[order]]
        self._tiles = transposed(self._bits, factors.n_rows)
        self._n_listed = n_differing[order]
        self._edges = _batch_edges(self._parents, self._n_listed)
        self.n_roots = self._edges.size - 1
        self.work = float((self._n_listed + 64) @ np.arange(len(bits))[::-1])

    def scan(self, roots: Array, request: Request) -> Hits:
        unit = unit_of(request.residual)
        residual = request.residual / unit
        threshold = max(request.thresholds[2] / unit, 1e-30)
        margins = np.zeros((3, 64 * len(self._tiles)), dtype=np.float32)
        margins[:, : len(self._bits)] = bit_sums(self._bits, residual), *(self._sides.T >= 0)
        found = np.empty((request.capacity, 2), dtype=np.int64)
        scores = np.empty(request.capacity)
        layout = self._bits, self._tiles, self._parents, self._n_listed, self._sides
        batches = np.column_stack([self._edges[roots], self._edges[roots + 1]])
        count, cut = _scan_batches(*layout, batches, residual, margins, threshold, POOL_CUT, found, scores)
        return Hits(np.sort(found[:count], axis=1), scores[:count].copy(), cut, np.zeros((roots.size, 0), np.float32))


def _rarer_sides(factors: Factors) -> tuple[Array, Array]:
    """The distinct bitsets; and for each, the first factor that holds in its rows and in the others, or -1."""
    numbers = factors.originals
    bits = factors.bits[numbers]
    doubled = 2 * bit_sums(bits, np.ones(factors.n_rows))
    is_commoner = doubled + (bits[:, 0] & np.uint64(1)) / 2 > factors.n_rows  # the first row breaks a tie
    bits[is_commoner] ^= factors.bits[-1]
    firsts, position = np.unique(first_copies(bits), return_inverse=True)
    sides = np.full((firsts.size, 2), -1)
    sides[position, is_commoner.astype(int)] = numbers
    return bits[firsts], sides


@compiled(eager=True)
def _find_parents(bits: Array, parents: Array, founders: Array, n_differing: Array) -> None:
    """Fill in each bitset's parent or -1, its oldest ancestor, and the number of rows that it adds or takes away."""
    for k in range(len(bits)):
        size = 0
        for w in range(bits.shape[1]):
            size += count_bits(bits[k, w])
        parents[k] = -1
        founders[k] = k
        n_differing[k] = size
        for j in range(k - 1, max(k - _WINDOW, k - k % _LARGEST_FAMILY) - 1, -1):
            distance = 0
            for w in range(bits.shape[1]):
                distance += count_bits(bits[k, w] ^ bits[j, w])
            if distance < n_differing[k] and 4 * distance < 3 * size:  # a slight gain is not worth the place in line
                parents[k] = j
                founders[k] = founders[j]
                n_differing[k] = distance


def _batch_edges(parents: Array, n_listed: Array) -> Array:
    """Where each batch begins, always with a family's founder; and last the number of bitsets."""
    starts = np.flatnonzero(parents < 0)
    loads = np.cumsum(n_listed + 64)[starts] // _BATCH_ROWS
    return np.append(starts[np.diff(loads, prepend=-1) > 0], parents.size)


@compiled(eager=True)
def _list_changes(bits: Array, parents: Array, first: int, stop: int, rows: Array) -> Array:
    """List the rows that each of these bitsets gains on its parent, then those that it loses; return the edges."""
    edges = np.zeros(2 * (stop - first) + 1, dtype=np.int64)
    changed, inherited = np.empty((2, bits.shape[1]), dtype=np.uint64)
    for k in range(first, stop):
        for w in range(bits.shape[1]):
            inherited[w] = bits[parents[k], w] if parents[k] >= 0 else np.uint64(0)
            changed[w] = bits[k, w] ^ inherited[w]
        at = 2 * (k - first)
        edges[at + 1] = list_rows(changed, bits[k], rows, edges[at])
        edges[at + 2] = list_rows(changed, inherited, rows, edges[at + 1])
    return edges


@compiled(eager=True)
def _rounding(parents: Array, first: int, edges: Array, rows: Array, residual: Array, mass: float) -> Array:
    """A bound on the error of each bitset's sums: its parent's, that of its own rows, and that of joining them."""
    errors = np.empty(edges.size // 2)
    for k in range(errors.size):
        listed = 0.0
        for position in range(edges[2 * k], edges[2 * k + 2]):
            listed += abs(residual[rows[position]])
        parent = parents[first + k]
        errors[k] = errors[parent - first] if parent >= 0 else 8 * FLOAT32_EPS * mass
        errors[k] += FLOAT32_EPS * ((edges[2 * k + 2] - edges[2 * k] + 2) * listed + 2 * mass)
    return errors


@compiled(eager=True)
def _gradients(both: float, first: float, second: float, total: float) -> tuple[float, float, float, float]:
    """The sizes of the sums over both of two bitsets, the first alone, the second alone, and neither."""
    return abs(both), abs(first - both), abs(second - both), abs((total - first) - (second - both))


@compiled(eager=True, nogil=True)
def _scan_batches(  # noqa: C901  (one compiled loop)
    bits: Array,
    tiles: Array,
    parents: Array,
    n_listed: Array,
    sides: Array,
    batches: Array,
    residual: Array,
    margins: Array,
    threshold: float,
    cut: float,
    found: Array,
    scores: Array,
) -> tuple[int, float]:
    """Put into ``found`` every pair with a score above the cut, which rises if they are too many; return both.

    The rows of ``margins`` are the residual's sum over each bitset, and whether each of its two sides is a factor.
    """
    singles = residual.astype(np.float32)
    total = np.float32(residual.sum())
    mass = np.abs(residual).sum()
    changes = np.empty(128, dtype=np.float32)
    n_found = 0
    for first, stop in batches:
        rows = np.empty(n_listed[first:stop].sum() + 1, dtype=np.int64)
        edges = _list_changes(bits, parents, first, stop, rows)
        errors = _rounding(parents, first, edges, rows, residual, mass)
        sums = np.zeros((stop - first + 1, 64), dtype=np.float32)  # the last stays zero, for those without a parent
        for t in range(first // 64, len(tiles)):
            words = tiles[t]
            tile = margins[:, 64 * t : 64 * t + 64].copy()
            for k in range(min(stop, 64 * t + 63) - first):
                root = first + k
                masked_sums(words, singles, rows, edges[2 * k], edges[2 * k + 1], changes, 0)
                masked_sums(words, singles, rows, edges[2 * k + 1], edges[2 * k + 2], changes, 64)
                parent = parents[root] - first if parents[root] >= 0 else stop - first
                for b in range(64):
                    changes[b] += sums[parent, b] - changes[64 + b]
                margin = margins[0, root]
                has_inside = margins[1, root]
                has_outside = margins[2, root]
                bar = np.float32(cut * threshold * (1 - 1e-6) - errors[k])
                n_above = np.int32(0)
                for b in range(64):
                    sums[k, b] = changes[b]
                    both, only, other, neither = _gradients(changes[b], margin, tile[0, b], total)
                    inside = has_inside * max(both * tile[1, b], only * tile[2, b])
                    outside = has_outside * max(other * tile[1, b], neither * tile[2, b])
                    n_above = np.int32(n_above + np.int32(max(inside, outside) >= bar))
                if not n_above:
                    continue
                for j in range(max(64 * t, root + 1), min(64 * t + 64, len(bits))):
                    for cell, gradient in enumerate(_gradients(sums[k, j % 64], margin, margins[0, j], total)):
                        score = (gradient + errors[k]) / threshold
                        if score > cut and min(sides[root, cell // 2], sides[j, cell % 2]) >= 0:
                            found[n_found, 0] = sides[root, cell // 2]
                            found[n_found, 1] = sides[j, cell % 2]
                            scores[n_found] = score
                            n_found += 1
                            if n_found == scores.size:
                                n_found, cut = thin(found, scores, cut)
    return n_found, cut
