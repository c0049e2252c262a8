"""The inner loops of the pattern search.

For a prefix with rows R, the gradients of 64 of its extensions are one sum over R of the residual,
masked by that row's 64 factor bits. Positive and negative residuals are summed apart: the larger sum
bounds the gradient of every longer pattern, which prunes whole subtrees safely. So does a bound from the last
pass, once the same sums of the residual's change are added to it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

_FLOAT32_EPS = 2.0**-23


@intrinsic
def _masked_sums(context: Any, words: Any, sizes: Any, rows: Any, start: Any, stop: Any, out: Any, at: Any) -> Any:
    """``out[at + b] = sum(sizes[r] for r in rows[start:stop] if bit b of words[r])`` for 64 bits, in float32.

    Written as vector instructions, because the compiler does not keep 64 sums in registers by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, sizes, rows, out = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 1, 2, 5)
        )
        floats, lane = ir.VectorType(ir.FloatType(), 64), ir.IntType(32)
        total = cgutils.alloca_once_value(builder, ir.Constant(floats, None))
        with cgutils.for_range(builder, args[4], start=args[3]) as loop:
            row = builder.load(builder.gep(rows, [loop.index]))
            mask = builder.bitcast(builder.load(builder.gep(words, [row])), ir.VectorType(ir.IntType(1), 64))
            size = builder.insert_element(ir.Constant(floats, None), builder.load(builder.gep(sizes, [row])), lane(0))
            size = builder.shuffle_vector(size, size, ir.Constant(ir.VectorType(lane, 64), None))
            before = builder.load(total)
            builder.store(builder.select(mask, builder.fadd(before, size), before), total)
        builder.store(builder.load(total), builder.bitcast(builder.gep(out, [args[6]]), floats.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(words, sizes, rows, types.int64, types.int64, out, types.int64), generate


@compiled(eager=True)
def _list_rows(bits: Array, side: Array, rows: Array, count: int) -> int:
    for w in range(bits.size):
        word = bits[w] & side[w]
        while True:
            for _ in range(4):  # past the last bit this writes a spare entry, which is cheaper than a wrong guess
                rows[np.uint64(count)] = 64 * w + np.int64(trailing_zeros(word))
                count += word != 0
                word &= word - np.uint64(1)
            if not word:
                break
    return count


@compiled(eager=True, nogil=True)
def bit_sums(bits: Array, residual: Array) -> Array:
    """The exact sum of the residual over the rows of each bitset."""
    sums = np.zeros(bits.shape[0])
    for k in range(bits.shape[0]):
        total = 0.0
        for w in range(bits.shape[1]):
            word = bits[k, w]
            while word:
                total += residual[64 * w + np.int64(trailing_zeros(word))]
                word &= word - np.uint64(1)
        sums[k] = total
    return sums


@compiled(eager=True, nogil=True)
def factor_sums(tiles: Array, rows: Array, values: Array) -> Array:
    """In float32, for each row of ``values`` and each factor: the sum over those ``rows`` in which it holds."""
    sums = np.empty((len(values), 64 * len(tiles)), dtype=np.float32)
    for t in range(len(tiles)):
        for k in range(len(values)):
            _masked_sums(tiles[t], values[k], rows, 0, rows.size, sums[k], 64 * t)
    return sums


@compiled(eager=True)
def _largest_gradient(ups: Array, downs: Array, error: float, spare: Array) -> float:
    """With its rounding error. Floats that are not negative compare as their bits do, and that is vectorised."""
    for j in range(ups.size):
        spare[j] = abs(ups[j] - downs[j]) + error * (ups[j] + downs[j])
    bits, top = spare.view(np.int32), np.int32(0)
    for j in range(ups.size):
        top = max(top, bits[j])
    bits[0] = top
    return float(spare[0]) * (1 + 4 * _FLOAT32_EPS)


@compiled(eager=True)
def _thin(found: Array, scores: Array, cut: float) -> tuple[int, float]:
    """Raise the cut until a full buffer is half empty."""
    count = scores.size
    while 2 * count > scores.size:
        cut *= 1.05
        kept = 0
        for k in range(count):
            if scores[k] > cut:
                scores[kept] = scores[k]
                for d in range(found.shape[1]):
                    found[kept, d] = found[k, d]
                kept += 1
        count = kept
    return count, cut


@compiled(eager=True, nogil=True)
def add_drift(bits: Array, tiles: Array, sides: Array, sizes: Array, roots: Array, known: Array) -> None:
    """Raise each bound in ``known`` by as much as a change of the residual can move a pattern within that pair."""
    p, width = bits.shape[0], 64 * tiles.shape[0]
    up, down = np.empty(width, dtype=np.float32), np.empty(width, dtype=np.float32)
    rows, zero = np.empty(sizes.size + 1, dtype=np.int64), len(bits) - p
    for k, root in enumerate(roots):
        split = _list_rows(bits[root], sides[0], rows, zero)
        count = _list_rows(bits[root], sides[1], rows, split)
        for t in range((width - p + root + 1) // 64, tiles.shape[0]):
            _masked_sums(tiles[t], sizes, rows, 0, split, up, 64 * t)
            _masked_sums(tiles[t], sizes, rows, split, count, down, 64 * t)
        for j in range(root + 1, known.shape[1]):
            drift = max(up[width - p + j], down[width - p + j]) * (1 + _FLOAT32_EPS * (count + 2))
            known[k, j] = (known[k, j] + drift) * (1 + 4 * _FLOAT32_EPS)


@compiled(eager=True, nogil=True)
def scan_roots(  # noqa: C901  (one compiled loop)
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
    p, max_order = bits.shape[0], found.shape[1]
    width = 64 * tiles.shape[0]
    pad = width - p
    prefix = np.empty(max_order, dtype=np.int64)
    counts = np.empty(max_order, dtype=np.int64)
    held = np.empty((max_order, bits.shape[1]), dtype=np.uint64)
    plus, minus = np.empty((max_order, width), dtype=np.float32), np.empty((max_order, width), dtype=np.float32)
    rows, spare = np.empty(sizes.size + 1, dtype=np.int64), np.empty(width, dtype=np.float32)
    n_found = zero = len(bits) - p  # not a literal zero, which would compile the helpers twice
    rounding = _FLOAT32_EPS * (sizes.size + 2)
    for k, root in enumerate(roots):
        depth, prefix[0] = 0, root
        while depth >= 0:
            last, here, up, down = prefix[depth], held[depth], plus[depth], minus[depth]
            for w in range(here.size):
                here[w] = bits[last, w] & held[depth - 1, w] if depth else bits[last, w]
            split = _list_rows(here, sides[0], rows, zero)
            counts[depth] = count = _list_rows(here, sides[1], rows, split)
            # A factor that changes no row gives only copies of lower-order patterns.
            redundant = depth > 0 and count == counts[depth - 1]
            if not redundant:
                for t in range((pad + last + 1) // 64, tiles.shape[0]):
                    _masked_sums(tiles[t], sizes, rows, 0, split, up, 64 * t)
                    _masked_sums(tiles[t], sizes, rows, split, count, down, 64 * t)
                error = np.float32(_FLOAT32_EPS * (count + 2))
                bar = np.float32(cut * thresholds[depth + 2] * (1 - 1e-6))
                ups, downs = up[pad + last + 1 :], down[pad + last + 1 :]
                top = _largest_gradient(ups, downs, error, spare)
                if depth:
                    known[k, prefix[1]] = max(known[k, prefix[1]], top)
                for j in range(ups.size if top > bar else 0):
                    score = (abs(ups[j] - downs[j]) + error * (ups[j] + downs[j])) / thresholds[depth + 2]
                    if score > cut:
                        for d in range(max_order):
                            found[n_found, d] = prefix[d] if d <= depth else p
                        found[n_found, depth + 1], scores[n_found] = last + 1 + j, score
                        n_found += 1
                        if n_found == scores.size:
                            n_found, cut = _thin(found, scores, cut)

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
