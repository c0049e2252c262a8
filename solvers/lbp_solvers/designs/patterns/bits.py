"""Binary factors as bitsets over the rows, and which patterns coincide on them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

Pattern = tuple[int, ...]

_N_PROBED = 48  # rows of a pattern, which few factors hold in unless they hold in all


def pack(flags: Array) -> Array:
    """Each row of a boolean matrix as 64-bit words, the first entry in the lowest bit."""
    packed = np.packbits(flags, axis=1, bitorder="little")
    return np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8)))).view("<u8")


def transposed(bits: Array, n_rows: int) -> Array:
    """``tiles[t, r]``, whose bit ``b`` says whether bitset ``64 t + b`` has row ``r``.

    Each square of 64 by 64 bits swaps its off-diagonal halves, then their halves, and so on.
    """
    n_words = bits.shape[1]
    squares = np.pad(bits, ((0, -len(bits) % 64), (0, 0)))
    for half in (32, 16, 8, 4, 2, 1):
        low_bits = np.uint64(sum(1 << b for b in range(64) if not b & half))
        upper, lower = squares.reshape(-1, 2, half * n_words).swapaxes(0, 1)
        differing = ((upper >> np.uint64(half)) ^ lower) & low_bits
        lower ^= differing
        upper ^= differing << np.uint64(half)
    return np.ascontiguousarray(squares.reshape(-1, 64, n_words).swapaxes(1, 2).reshape(-1, 64 * n_words)[:, :n_rows])


def first_copies(bits: Array) -> Array:
    """For each bitset, the position of the first that equals it."""
    firsts: dict[bytes, int] = {}
    return np.array([firsts.setdefault(row.tobytes(), k) for k, row in enumerate(bits)], dtype=np.int64)


def _disjoint_sets(bits: Array, size: int) -> Iterator[list[int]]:
    """In order, the sets of so many bitsets that have no row in common. Some with a member to spare are left out."""
    is_empty = ~bits.any(axis=1)
    if size == 1:
        yield from np.flatnonzero(is_empty)[:, None].tolist()
        return
    if size == 2:
        rest = np.flatnonzero(~is_empty)
        bits = bits[rest]
        pair = np.zeros(2, dtype=np.int64)
        while _next_disjoint_pair(bits, pair):
            yield rest[pair].tolist()
        return
    for k in np.flatnonzero(~is_empty).tolist():
        for later in _disjoint_sets(bits[k + 1 :] & bits[k], size - 1):
            yield [k, *(k + 1 + j for j in later)]


@compiled()
def _next_disjoint_pair(bits: Array, pair: Array) -> bool:
    """Move ``pair`` on to the next two bitsets with no row in common, if there are any."""
    for i in range(pair[0], len(bits)):
        for j in range(pair[1] + 1 if i == pair[0] else i + 1, len(bits)):
            w = 0
            while w < bits.shape[1] and not bits[i, w] & bits[j, w]:
                w += 1
            if w == bits.shape[1]:
                pair[0] = i
                pair[1] = j
                return True
    return False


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
        return transposed(self.bits[:-1], self.n_rows)

    @cached_property
    def _first_copies(self) -> Array:
        return first_copies(self.bits[:-1])

    @cached_property
    def _n_copies(self) -> Array:
        """How many factors hold in just the rows of each; zero for all of those but the first."""
        return np.bincount(self._first_copies, minlength=self.n_factors)

    @property
    def originals(self) -> Array:
        """The factors that repeat no earlier one. A pass needs no others."""
        return np.flatnonzero(self._n_copies)

    def with_stand_ins(self, patterns: Array) -> Array:
        """Padded patterns of `originals`, of which any with two factors of one source gives way to its `first`.

        That is a pattern with a later copy of one of them, as from a neighbouring SNP in full linkage.
        """
        sources = np.append(self.source, -1)[patterns]
        ordered = np.sort(sources, axis=1)
        clashes = ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(axis=1)
        has_copy = (np.append(self._n_copies, 0)[patterns] > 1).any(axis=1)
        patterns = patterns.copy()
        for k in np.flatnonzero(clashes & has_copy):
            if first := self.first(tuple(patterns[k, sources[k] >= 0].tolist())):
                patterns[k] = (*first, *[self.n_factors] * (patterns.shape[1] - len(first)))
        return patterns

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
        if max_order == len(pattern) == 1:
            yield from zip(np.flatnonzero(self._first_copies == self._first_copies[pattern[0]]).tolist())
            return
        some = np.flatnonzero(self.unpack(rows))
        shared = np.bitwise_and.reduce(self.tiles[:, some[:: 1 + some.size // _N_PROBED]], axis=1)
        maybe = np.flatnonzero(np.unpackbits(shared.view(np.uint8), bitorder="little").view(bool))
        containing = maybe[(self.bits[maybe] & rows == rows).all(axis=1)]
        surplus = self.bits[containing] & ~rows
        found = list[set[int]]()
        for order in range(1, max_order + 1):
            for positions in _disjoint_sets(surplus, order):
                other = containing[positions].tolist()
                if len(set(self.source[other])) == order and not any(smaller <= set(other) for smaller in found):
                    found.append(set(other))
                    yield tuple(other)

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
        seen = {0, sets[-1]}
        kept = []
        source = self.source.tolist()
        level: list[tuple[Pattern, int]] = [((), sets[-1])]
        for _ in range(max_order):
            prefixes = level
            level = []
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
