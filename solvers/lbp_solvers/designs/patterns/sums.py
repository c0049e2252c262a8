"""Sums over the rows of bitsets: the inner loops of the pattern search."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

FLOAT32_EPS = 2.0**-23


def _add_where(builder: Any, total: Any, word: Any, addends: Any) -> None:
    """Add each of 64 lanes to the running ``total`` where that bit of the word is set."""
    mask = builder.bitcast(word, ir.VectorType(ir.IntType(1), 64))
    before = builder.load(total)
    builder.store(builder.select(mask, builder.fadd(before, addends), before), total)


@intrinsic
def masked_sums(context: Any, words: Any, sizes: Any, rows: Any, start: Any, stop: Any, out: Any, at: Any) -> Any:
    """``out[at + b] = sum(sizes[r] for r in rows[start:stop] if bit b of words[r])`` for 64 bits, in float32.

    Written as vector instructions, because the compiler does not keep 64 sums in registers by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, sizes, rows, out = (
            context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 1, 2, 5)
        )
        floats = ir.VectorType(ir.FloatType(), 64)
        lane = ir.IntType(32)
        total = cgutils.alloca_once_value(builder, ir.Constant(floats, None))
        with cgutils.for_range(builder, args[4], start=args[3]) as loop:
            row = builder.load(builder.gep(rows, [loop.index]))
            size = builder.insert_element(ir.Constant(floats, None), builder.load(builder.gep(sizes, [row])), lane(0))
            size = builder.shuffle_vector(size, size, ir.Constant(ir.VectorType(lane, 64), None))
            _add_where(builder, total, builder.load(builder.gep(words, [row])), size)
        builder.store(builder.load(total), builder.bitcast(builder.gep(out, [args[6]]), floats.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(words, sizes, rows, types.int64, types.int64, out, types.int64), generate


@intrinsic
def _lane_sums(context: Any, words: Any, count: Any, values: Any, out: Any) -> Any:
    """``out[b] = sum(values[64 * w + b] for w in range(count) if bit b of words[w])`` for 64 bits, in float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, values, out = (context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 2, 3))
        doubles = ir.VectorType(ir.DoubleType(), 64)
        total = cgutils.alloca_once_value(builder, ir.Constant(doubles, None))
        blocks = builder.bitcast(values, doubles.as_pointer())
        with cgutils.for_range(builder, args[1]) as loop:
            addends = builder.load(builder.gep(blocks, [loop.index]), align=8)
            _add_where(builder, total, builder.load(builder.gep(words, [loop.index])), addends)
        builder.store(builder.load(total), builder.bitcast(out, doubles.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(words, types.int64, values, out), generate


@intrinsic
def count_bits(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@compiled(eager=True)
def list_rows(bits: Array, side: Array, rows: Array, count: int) -> int:
    """Write the rows that are in both bitsets into ``rows``, from position ``count`` on; return the new count."""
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


def bit_sums(bits: Array, values: Array) -> Array:
    """In float64, the sum of the values over the rows of each bitset."""
    padded = np.zeros(64 * bits.shape[1])
    padded[: values.size] = values
    return np.asarray(_bit_sums(np.ascontiguousarray(bits), padded))


@compiled(eager=True, nogil=True)
def _bit_sums(bits: Array, values: Array) -> Array:
    sums = np.empty(len(bits))
    lanes = np.empty(64)
    for k in range(len(bits)):
        _lane_sums(bits[k], bits.shape[1], values, lanes)
        total = 0.0
        for b in range(16):
            total += (lanes[b] + lanes[b + 16]) + (lanes[b + 32] + lanes[b + 48])
        sums[k] = total
    return sums


@compiled(eager=True, nogil=True)
def factor_sums(tiles: Array, rows: Array, values: Array) -> Array:
    """In float32, for each row of ``values`` and each factor: the sum over those ``rows`` in which it holds."""
    sums = np.empty((len(values), 64 * len(tiles)), dtype=np.float32)
    for t in range(len(tiles)):
        for k in range(len(values)):
            masked_sums(tiles[t], values[k], rows, 0, rows.size, sums[k], 64 * t)
    return sums
