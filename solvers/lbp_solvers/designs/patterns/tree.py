"""A pass over the patterns of three factors and more, as a depth-first search that prunes.

For a prefix with rows R, the gradients of 64 of its extensions are one sum over R of the residual,
masked by that row's 64 factor bits. Positive and negative residuals are summed apart: the larger sum
bounds the gradient of every longer pattern, which prunes whole subtrees safely. So does a bound from the last
pass, once the same sums of the residual's change are added to it.
"""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.patterns.bits import Factors, pack, transposed
from lbp_solvers.designs.patterns.numbering import count_patterns
from lbp_solvers.designs.patterns.passes import POOL_CUT, Hits, Request, thin, unit_of
from lbp_solvers.designs.patterns.sums import FLOAT32_EPS, bit_sums, list_rows, masked_sums


class Tree:
    """A `Layout` of the distinct factors, rarest first, so that prefixes have few rows and prune early."""

    def __init__(self, factors: Factors, max_order: int) -> None:
        distinct = factors.originals
        order = distinct[np.argsort(bit_sums(factors.bits[distinct], np.ones(factors.n_rows)), kind="stable")]
        self._numbers = np.append(order, factors.n_factors)
        self._bits = factors.bits[order]
        self._tiles = transposed(np.pad(self._bits, ((-order.size % 64, 0), (0, 0))), factors.n_rows)
        self._max_order = max_order
        self.n_roots = order.size
        self.work = factors.n_rows * float(count_patterns(order.size, max_order))

    def scan(self, roots: Array, request: Request) -> Hits:
        residual = request.residual
        unit = unit_of(request.residual)
        thresholds = np.maximum(request.thresholds / unit, 1e-30)
        deeper = np.append(np.minimum.accumulate(thresholds[::-1])[::-1][1:], np.inf)
        if memory := request.memory:
            known = memory.bounds * np.float32(unit_of(memory.residual) / unit)
            _add_drift(self._bits, self._tiles, *_by_sign(residual - memory.residual, unit), roots, known)
        else:
            known = np.full((roots.size, self.n_roots), np.inf, dtype=np.float32)
        found = np.empty((request.capacity, self._max_order), dtype=np.int64)
        scores = np.empty(request.capacity)
        layout = self._bits, self._tiles, *_by_sign(residual, unit)
        count, cut = _scan_roots(*layout, roots, thresholds, deeper, known, POOL_CUT, found, scores)
        return Hits(np.sort(self._numbers[found[:count]], axis=1), scores[:count].copy(), cut, known)


def _by_sign(residual: Array, unit: float) -> tuple[Array, Array]:
    return pack(np.array([residual >= 0, residual < 0])), (np.abs(residual) / unit).astype(np.float32)


@compiled(eager=True)
def _largest_gradient(ups: Array, downs: Array, error: float, spare: Array) -> float:
    """With its rounding error. Floats that are not negative compare as their bits do, and that is vectorised."""
    for j in range(ups.size):
        spare[j] = abs(ups[j] - downs[j]) + error * (ups[j] + downs[j])
    bits = spare.view(np.int32)
    top = np.int32(0)
    for j in range(ups.size):
        top = max(top, bits[j])
    bits[0] = top
    return float(spare[0]) * (1 + 4 * FLOAT32_EPS)


@compiled(eager=True, nogil=True)
def _add_drift(bits: Array, tiles: Array, sides: Array, sizes: Array, roots: Array, known: Array) -> None:
    """Raise each bound in ``known`` by as much as a change of the residual can move a pattern within that pair."""
    p = bits.shape[0]
    width = 64 * tiles.shape[0]
    up = np.empty(width, dtype=np.float32)
    down = np.empty(width, dtype=np.float32)
    rows = np.empty(sizes.size + 1, dtype=np.int64)
    zero = len(bits) - p
    for k, root in enumerate(roots):
        split = list_rows(bits[root], sides[0], rows, zero)
        count = list_rows(bits[root], sides[1], rows, split)
        for t in range((width - p + root + 1) // 64, tiles.shape[0]):
            masked_sums(tiles[t], sizes, rows, 0, split, up, 64 * t)
            masked_sums(tiles[t], sizes, rows, split, count, down, 64 * t)
        for j in range(root + 1, known.shape[1]):
            drift = max(up[width - p + j], down[width - p + j]) * (1 + FLOAT32_EPS * (count + 2))
            known[k, j] = (known[k, j] + drift) * (1 + 4 * FLOAT32_EPS)


@compiled(eager=True, nogil=True)
def _scan_roots(  # noqa: C901  (one compiled loop)
    bits: Array,
    tiles: Array,
    sides: Array,
    sizes: Array,
    roots: Array,
    thresholds: Array,
    deeper: Array,
    known: Array,
    cut: float,
    found: Array,
    scores: Array,
) -> tuple[int, float]:
    """Search the patterns of order 2 and more that begin with one of ``roots``; return a count and a cut.

    A pattern's score is an upper bound on its gradient over ``thresholds[order]``. Every pattern with a
    score above both 1 and the returned cut is in ``found``, unless a lower-order one has the same rows.

    ``bits[j]`` are factor ``j``'s rows, and ``tiles[:, r]`` are row ``r``'s factors, padded at the front, since
    a prefix needs only the later ones. ``sizes`` is the residual's magnitude, ``sides`` the bitsets of its
    positive and negative rows, and ``deeper[order]`` the least threshold above that order.
    ``known[k, j]`` bounds the gradients of the longer patterns that begin with root ``k`` and ``j``; it is updated.
    """
    p = bits.shape[0]
    max_order = found.shape[1]
    width = 64 * tiles.shape[0]
    pad = width - p
    prefix = np.empty(max_order, dtype=np.int64)
    counts = np.empty(max_order, dtype=np.int64)
    held = np.empty((max_order, bits.shape[1]), dtype=np.uint64)
    plus = np.empty((max_order, width), dtype=np.float32)
    minus = np.empty((max_order, width), dtype=np.float32)
    rows = np.empty(sizes.size + 1, dtype=np.int64)
    spare = np.empty(width, dtype=np.float32)
    n_found = zero = len(bits) - p  # not a literal zero, which would compile the helpers twice
    rounding = FLOAT32_EPS * (sizes.size + 2)
    for k, root in enumerate(roots):
        depth = 0
        prefix[0] = root
        while depth >= 0:
            last = prefix[depth]
            here = held[depth]
            up = plus[depth]
            down = minus[depth]
            for w in range(here.size):
                here[w] = bits[last, w] & held[depth - 1, w] if depth else bits[last, w]
            split = list_rows(here, sides[0], rows, zero)
            counts[depth] = count = list_rows(here, sides[1], rows, split)
            # A factor that changes no row gives only copies of lower-order patterns.
            redundant = depth > 0 and count == counts[depth - 1]
            if not redundant:
                for t in range((pad + last + 1) // 64, tiles.shape[0]):
                    masked_sums(tiles[t], sizes, rows, 0, split, up, 64 * t)
                    masked_sums(tiles[t], sizes, rows, split, count, down, 64 * t)
                error = np.float32(FLOAT32_EPS * (count + 2))
                bar = np.float32(cut * thresholds[depth + 2] * (1 - 1e-6))
                ups = up[pad + last + 1 :]
                downs = down[pad + last + 1 :]
                top = _largest_gradient(ups, downs, error, spare)
                if depth:
                    known[k, prefix[1]] = max(known[k, prefix[1]], top)
                for j in range(ups.size if top > bar else 0):
                    score = (abs(ups[j] - downs[j]) + error * (ups[j] + downs[j])) / thresholds[depth + 2]
                    if score > cut:
                        for d in range(max_order):
                            found[n_found, d] = prefix[d] if d <= depth else p
                        found[n_found, depth + 1] = last + 1 + j
                        scores[n_found] = score
                        n_found += 1
                        if n_found == scores.size:
                            n_found, cut = thin(found, scores, cut)

            # Go down to the first child that could hide a violator, or else on to the next such sibling.
            j = last + 1
            if redundant or depth + 2 == max_order:
                depth -= 1
            while depth >= 0:
                limit = max(cut, 1.0) * deeper[depth + 2]
                while j < p - 1:
                    bound = max(plus[depth, pad + j], minus[depth, pad + j]) * (1 + rounding)
                    if depth == 0:
                        bound = min(bound, known[k, j])
                        known[k, j] = 0.0 if bound > limit else bound
                    if bound > limit:
                        break
                    if depth:
                        known[k, prefix[1]] = max(known[k, prefix[1]], bound)
                    j += 1
                if j < p - 1:
                    depth += 1
                    prefix[depth] = j
                    break
                j = prefix[depth] + 1
                depth -= 1
    return n_found, cut
