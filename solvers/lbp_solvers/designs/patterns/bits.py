"""Binary factors as bitsets over the rows, and which patterns coincide on them."""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import combinations
from operator import and_

import numpy as np

from lbp_solvers.arrays import Array

Pattern = tuple[int, ...]

_N_PROBED = 48  # rows of a pattern, which few factors hold in unless they hold in all


def pack(flags: Array) -> Array:
    """Each row of a boolean matrix as 64-bit words, the first entry in the lowest bit."""
    packed = np.packbits(flags, axis=1, bitorder="little")
    return np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8)))).view("<u8")


class Factors:
    """``flags[j, i]`` says whether factor ``j`` holds in row ``i``. Factors of one ``source`` never combine."""

    def __init__(self, flags: Array, source: Array) -> None:
        self.n_factors, self.n_rows = flags.shape
        self.source = source
        self.bits = np.vstack([pack(flags), pack(np.ones((1, self.n_rows), dtype=bool))])
        """The last row holds everywhere, so that a pattern's padding changes nothing."""
        self._firsts: dict[Pattern, Pattern] = {}

    @cached_property
    def tiles(self) -> Array:
        """Each row's factors as a column of words."""
        return np.ascontiguousarray(pack(self.unpack(self.bits[:-1]).T).T)

    def rows(self, patterns: Array) -> Array:
        """The bitset of each padded pattern."""
        return np.asarray(np.bitwise_and.reduce(self.bits[patterns], axis=1))

    def unpack(self, bits: Array) -> Array:
        return np.unpackbits(bits.view(np.uint8), axis=-1, count=self.n_rows, bitorder="little")

    def identical(self, pattern: Pattern, max_order: int) -> Iterator[Pattern]:
        """The patterns that hold in just the same rows, lowest order first, none with a factor to spare.

        There are none for a pattern that is empty or holds everywhere.
        """
        rows = self.rows(np.array([pattern]))[0]
        if not rows.any() or (rows == self.bits[-1]).all():
            return
        some = np.flatnonzero(self.unpack(rows))
        shared = np.bitwise_and.reduce(self.tiles[:, some[:: 1 + some.size // _N_PROBED]], axis=1)
        maybe = np.flatnonzero(np.unpackbits(shared.view(np.uint8), bitorder="little"))
        containing = maybe[(self.bits[maybe] & rows == rows).all(axis=1)].tolist()
        sets = {j: int.from_bytes(self.bits[j].tobytes(), "little") for j in containing}
        target, found = int.from_bytes(rows.tobytes(), "little"), list[set[int]]()
        for order in range(1, max_order + 1):
            for other in combinations(containing, order):
                if reduce(and_, map(sets.__getitem__, other)) != target:
                    continue
                if len(set(self.source[list(other)])) == order and not any(smaller <= set(other) for smaller in found):
                    found.append(set(other))
                    yield other

    def first(self, pattern: Pattern) -> Pattern:
        """The pattern that stands for those identical to this one; empty if it holds nowhere or everywhere."""
        if pattern not in self._firsts:
            self._firsts[pattern] = next(self.identical(pattern, len(pattern)), ())
        return self._firsts[pattern]

    def is_first(self, pattern: Pattern) -> bool:
        """Whether the pattern stands for its set of identical ones."""
        return self.first(pattern) == pattern

    def distinct(self, max_order: int) -> list[Pattern]:
        """Every pattern for which `is_first` holds, in the order of their numbers."""
        sets = [int.from_bytes(row.tobytes(), "little") for row in self.bits]
        seen, kept, source = {0, sets[-1]}, [], self.source.tolist()
        level: list[tuple[Pattern, int]] = [((), sets[-1])]
        for _ in range(max_order):
            prefixes, level = level, []
            for prefix, rows in prefixes:
                for j in range(prefix[-1] + 1 if prefix else 0, self.n_factors):
                    narrowed = rows & sets[j]
                    if narrowed in (0, rows) or (prefix and source[prefix[-1]] == source[j]):
                        continue
                    level.append(((*prefix, j), narrowed))
                    if narrowed not in seen:
                        seen.add(narrowed)
                        kept.append((*prefix, j))
        return kept
