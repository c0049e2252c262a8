"""The proximal map of kinks along a chain: total variation and orders, with l1 weights and bounds beside them.

It is a dynamic programme. The least cost of the first ``i`` coefficients is a convex function of the last of them. Its
derivative is piecewise linear, and is held by its knots. A link clips it between the link's two slopes, which takes
knots off both ends and adds one at each, so that the work is in proportion to the length.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.kinks import Kinks
from lbp_solvers.compiled import compiled
from lbp_solvers.structured.composite import Composite

_NO_SLOT = -1


class Chain:
    """Each entry is ``factor * (value - location)``, for the value of its *slot*.

    With the ``n`` coefficients in ``order``, slot ``i`` is the node ``x[i]``, and slot ``n + i`` is the link
    ``x[i + 1] - x[i]``. Only a bound on a node may have its kink away from zero.
    """

    def __init__(self, order: Array, slots: Array, factors: Array, locations: Array, weights: Array) -> None:
        self._size = order.size
        self._order = slice(None) if (order[1:] > order[:-1]).all() else order
        self._entries = slots, factors, locations, weights

    @classmethod
    def of(cls, composite: Composite) -> "Chain | None":
        """None if the composite is of another form."""
        affine = composite.affine
        if [type(atom) for atom in composite.atoms] != [Kinks] or affine.counts.max(initial=0) != 2:
            return None
        matrix = affine.matrix
        weights = composite.atoms[0].weights
        order = _order(matrix)
        place = np.empty(order.size, dtype=np.int64)
        place[order] = np.arange(order.size)
        slots = np.empty(len(weights), dtype=np.int64)
        factors, locations = np.zeros((2, slots.size))
        starts = matrix.indptr.astype(np.int64)
        rows = starts, place[matrix.indices], matrix.data, affine.offset
        is_chain = _assign(*rows, weights, order.size, slots, factors, locations)
        return cls(order, slots, factors, locations, weights) if is_chain else None

    @cached_property
    def _kinks(self) -> Array:
        return np.asarray(_summed_kinks(*self._entries, self._size))

    def step(self, v: Array, metric: Array) -> Array:
        """The coefficients that minimise the kinks plus ``sum(metric * (coef - v)^2) / 2``."""
        coef = np.empty(v.size)
        coef[self._order] = _minimise(v[self._order], metric[self._order], self._kinks)
        return coef

    def pair(self, coef: Array, subgradient: Array) -> Array:
        """Two rows: the atoms' entries, and the dual of them that comes nearest to this subgradient."""
        return np.asarray(_pair(coef[self._order], subgradient[self._order], *self._entries))


def _order(matrix: sparse.csr_array) -> Array:
    """The columns in an order in which those of each row are neighbours, if there is one."""
    size = matrix.shape[1]
    first = matrix.indptr[:-1][np.diff(matrix.indptr) == 2]
    left = matrix.indices[first]
    right = matrix.indices[first + 1]
    if (right - left == 1).all():
        return np.arange(size)
    graph = sparse.csr_array((np.ones(first.size), (left, right)), (size, size))
    return np.asarray(reverse_cuthill_mckee(graph), dtype=np.int64)


@compiled(nogil=True)
def _assign(
    starts: Array, places: Array, values: Array, offset: Array, weights: Array, size: int,
    slots: Array, factors: Array, locations: Array,
) -> bool:  # fmt: skip
    """Fill the last three from the rows of a CSR matrix, and say whether each row is a node or a link."""
    for k in range(slots.size):
        first = starts[k]
        count = starts[k + 1] - first
        if (weights[k, 0] == 0 and weights[k, 1] == 0) or (count == 0 and offset[k] == 0):
            slots[k] = _NO_SLOT
        elif count == 1:
            slots[k] = places[first]
            factors[k] = values[first]
            locations[k] = -offset[k] / values[first]
            if offset[k] != 0 and (0 < weights[k, 0] < np.inf or 0 < weights[k, 1] < np.inf):
                return False
        elif count == 2:
            way = places[first + 1] - places[first]
            slots[k] = size + min(places[first], places[first + 1])
            factors[k] = way * values[first + 1]
            if abs(way) != 1 or offset[k] != 0 or values[first] != -values[first + 1]:
                return False
        else:
            return False
    return True


@compiled(nogil=True)
def _summed_kinks(slots: Array, factors: Array, locations: Array, weights: Array, size: int) -> Array:
    """For each node: its slopes below and above zero, the same of its link to the next, and its two bounds."""
    kinks = np.zeros((size, 6))
    kinks[:, 4] = -np.inf
    kinks[:, 5] = np.inf
    for k in range(slots.size):
        if slots[k] == _NO_SLOT:
            continue
        below = min(-factors[k] * weights[k, 1], factors[k] * weights[k, 0])
        above = max(-factors[k] * weights[k, 1], factors[k] * weights[k, 0])
        if slots[k] >= size:
            kinks[slots[k] - size, 2] += below
            kinks[slots[k] - size, 3] += above
            continue
        if below == -np.inf:
            kinks[slots[k], 4] = max(kinks[slots[k], 4], locations[k])
        else:
            kinks[slots[k], 0] += below
        if above == np.inf:
            kinks[slots[k], 5] = min(kinks[slots[k], 5], locations[k])
        else:
            kinks[slots[k], 1] += above
    return kinks


@compiled(nogil=True)
def _minimise(v: Array, metric: Array, kinks: Array) -> Array:
    """`Chain.step`, in the chain's order.

    ``knots[head:tail]`` have a place, and what the derivative's slope and intercept gain there from left to right. The
    pieces beyond them are held apart. ``lowest`` and ``highest`` are the bounds that the links have passed on.
    """
    size = v.size
    knots = np.empty((4 * size + 2, 3))
    head = tail = 2 * size + 1
    left_slope = left_intercept = right_slope = right_intercept = 0.0
    lowest = -np.inf
    highest = np.inf
    ranges = np.empty((size, 2))
    for i in range(size):
        left_slope += metric[i]
        right_slope += metric[i]
        left_intercept += kinks[i, 0] - metric[i] * v[i]
        right_intercept += kinks[i, 1] - metric[i] * v[i]
        if kinks[i, 1] > kinks[i, 0]:
            head, tail = _jump_at_zero(knots, head, tail, kinks[i, 1] - kinks[i, 0])
        low = lowest = max(lowest, kinks[i, 4])
        high = highest = min(highest, kinks[i, 5])
        last = head - 1
        if kinks[i, 2] == kinks[i, 3] and right_slope < left_slope:
            # An order ends here. A walk from the left would subtract all of its sums again, and lose their digits.
            ranges[i] = _clip(knots, tail - 1, last, -1, right_slope, right_intercept, 0.0, high, low)[1]
            tail = head
            left_slope = left_intercept = right_slope = right_intercept = 0.0
            lowest = -np.inf
            highest = np.inf
            continue
        if kinks[i, 2] > -np.inf:
            head, low = _clip(knots, head, tail, 1, left_slope, left_intercept, kinks[i, 2], low, high)
            last = head  # the other end's walk must leave this knot
            left_slope = 0.0
            left_intercept = kinks[i, 2]
            lowest = -np.inf
        if kinks[i, 3] < np.inf:
            end, high = _clip(knots, tail - 1, last, -1, right_slope, right_intercept, kinks[i, 3], high, low)
            tail = end + 1
            right_slope = 0.0
            right_intercept = kinks[i, 3]
            highest = np.inf
        ranges[i, 0] = low
        ranges[i, 1] = high
    x = np.empty(size)
    value = ranges[size - 1, 0]
    for i in range(size - 1, -1, -1):
        x[i] = value = min(max(value, ranges[i, 0]), ranges[i, 1])
    return x


@compiled(nogil=True)
def _clip(
    knots: Array, at: int, stop: int, way: int, slope: float, intercept: float, level: float, near: float, far: float
) -> tuple[int, float]:
    """Walk inward from one end to where the derivative meets ``level``, and make that the outermost knot.

    The place lies between the bounds ``near`` and ``far``. Returns the knot's number, and its place.
    """
    while at != stop and way * knots[at, 0] <= way * far:
        place = knots[at, 0]
        if way * place > way * near:
            if way * (slope * place + intercept - level) >= 0:
                break
            near = place
        slope += way * knots[at, 1]
        intercept += way * knots[at, 2]
        at += way
    place = way * min(max(way * (level - intercept) / slope, way * near), way * far)
    if at != stop:  # rounding must not disturb the order
        place = way * min(way * place, way * knots[at, 0])
    at -= way
    knots[at, 0] = place
    knots[at, 1] = way * slope
    knots[at, 2] = way * (intercept - level)
    return at, place


@compiled(nogil=True)
def _jump_at_zero(knots: Array, head: int, tail: int, jump: float) -> tuple[int, int]:
    """Add a jump to the knot at zero, which is made if there is none. Returns the knots' new span."""
    at = head + int(np.searchsorted(knots[head:tail, 0], 0.0))
    if at < tail and knots[at, 0] == 0:
        knots[at, 2] += jump
        return head, tail
    if at == head:
        at = head = head - 1
    else:
        for k in range(tail, at, -1):
            for column in range(3):
                knots[k, column] = knots[k - 1, column]
        tail += 1
    knots[at, 0] = knots[at, 1] = 0.0
    knots[at, 2] = jump
    return head, tail


@compiled(nogil=True)
def _pair(x: Array, subgradient: Array, slots: Array, factors: Array, locations: Array, weights: Array) -> Array:
    """`Chain.pair`. Each entry's dual has a range, and a slot's range is the sum of its entries'."""
    size = x.size
    pair = np.zeros((2, slots.size))
    ranges = np.zeros((2 * size, 2))
    least = np.zeros(2 * size)
    for k in range(slots.size):
        slot = slots[k]
        if slot != _NO_SLOT:
            z = factors[k] * (x[slot] - locations[k] if slot < size else x[slot - size + 1] - x[slot - size])
            low, high = _subdifferential(z, weights[k, 0], weights[k, 1])
            pair[0, k] = z
            pair[1, k] = min(max(0.0, low), high)
            least[slot] += factors[k] * pair[1, k]
            ranges[slot, 0] += min(factors[k] * low, factors[k] * high)
            ranges[slot, 1] += max(factors[k] * low, factors[k] * high)
    rest = _slot_duals(subgradient, ranges) - least
    for k in range(slots.size):
        if slots[k] != _NO_SLOT and pair[0, k] == 0:
            pair[1, k] = min(max(rest[slots[k]] / factors[k], -weights[k, 1]), weights[k, 0])
            rest[slots[k]] -= factors[k] * pair[1, k]
    return pair


@compiled(nogil=True)
def _subdifferential(z: float, up: float, down: float) -> tuple[float, float]:
    """Of a kink with these weights. A broken constraint gets zero, and is left for the certificate to refuse."""
    if z == 0:
        return -down, up
    slope = up if z > 0 else -down
    return (slope, slope) if abs(slope) < np.inf else (0.0, 0.0)


@compiled(nogil=True)
def _slot_duals(subgradient: Array, ranges: Array) -> Array:
    """Duals within the ``ranges``, with ``node[i] + link[i - 1] - link[i] = subgradient[i]`` if that can be.

    A forward pass narrows each link's range to what the nodes before it can give.
    """
    size = subgradient.size
    low = high = 0.0
    for i in range(size):
        low = min(max(low + ranges[i, 0] - subgradient[i], ranges[size + i, 0]), ranges[size + i, 1])
        high = min(max(high + ranges[i, 1] - subgradient[i], ranges[size + i, 0]), ranges[size + i, 1])
        ranges[size + i, 0] = low
        ranges[size + i, 1] = high
    duals = np.zeros(2 * size)
    for i in range(size - 1, -1, -1):
        total = subgradient[i] + duals[size + i]
        if i:
            wanted = total - min(max(0.0, ranges[i, 0]), ranges[i, 1])
            duals[size + i - 1] = min(max(wanted, ranges[size + i - 1, 0]), ranges[size + i - 1, 1])
            total -= duals[size + i - 1]
        duals[i] = min(max(total, ranges[i, 0]), ranges[i, 1])
    return duals
