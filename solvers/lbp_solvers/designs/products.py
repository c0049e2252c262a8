"""Compiled matrix products, for the cases in which a call to BLAS would mostly move memory.

Every matrix holds one column of a design in each of its rows.
"""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

_FAST = {"reassoc", "contract"}
_STEPS = 32767  # the largest 16-bit integer
_RUN = 256  # terms that are summed in single precision


@compiled(nogil=True, fastmath=_FAST)
def weighted_gram(columns: Array, weights: Array) -> Array:
    """``B' diag(weights) B``, four columns by three at a time, so that the sums stay in registers."""
    k, n = columns.shape
    gram = np.empty((k, k))
    scaled = np.empty((4, n))
    for i in range(0, k, 4):
        for offset in range(4):
            column = columns[min(i + offset, k - 1)]
            for t in range(n):
                scaled[offset, t] = column[t] * weights[t]
        a = scaled[0]
        b = scaled[1]
        c = scaled[2]
        d = scaled[3]
        for j in range(0, min(i + 4, k), 3):
            x = columns[j]
            y = columns[min(j + 1, k - 1)]
            z = columns[min(j + 2, k - 1)]
            ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = 0.0
            for t in range(n):
                ax = ax + a[t] * x[t]
                ay = ay + a[t] * y[t]
                az = az + a[t] * z[t]
                bx = bx + b[t] * x[t]
                by = by + b[t] * y[t]
                bz = bz + b[t] * z[t]
                cx = cx + c[t] * x[t]
                cy = cy + c[t] * y[t]
                cz = cz + c[t] * z[t]
                dx = dx + d[t] * x[t]
                dy = dy + d[t] * y[t]
                dz = dz + d[t] * z[t]
            for place, total in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz, dx, dy, dz)):
                row = min(i + place // 3, k - 1)
                other = min(j + place % 3, k - 1)
                gram[row, other] = gram[other, row] = total
    return gram


@compiled(nogil=True, fastmath=_FAST)
def correlate_some(columns: Array, index: Array, residual: Array) -> Array:
    """``B[:, index]' @ residual``, without a copy of those columns."""
    out = np.empty(index.size)
    for k in range(index.size):
        column = columns[index[k]]
        total = 0.0
        for t in range(residual.size):
            total += column[t] * residual[t]
        out[k] = total
    return out


class Rounded:
    """A matrix in 16-bit integers. A product with it reads a quarter of the memory, and has a proven error."""

    def __init__(self, columns: Array, norms: Array) -> None:
        largest = np.maximum(columns.max(axis=1), -columns.min(axis=1))
        self._units = np.maximum(largest / _STEPS, 1e-300)
        self._integers = np.empty(columns.shape, dtype=np.int16)
        lost = np.sqrt(_round(columns, self._units, self._integers)) * self._units
        self.error = float((lost / np.maximum(norms, 1e-300)).max()) + (_RUN + 4) * 2.0**-23
        """No entry of `correlate` is off by more than this times the norms of its column and of the residual."""

    def correlate(self, residual: Array) -> Array:
        size = np.abs(residual).max() or 1.0
        return np.asarray(_correlate_rounded(self._integers, (residual / size).astype(np.float32)) * self._units * size)


@compiled(nogil=True, fastmath=_FAST)
def _round(columns: Array, units: Array, integers: Array) -> Array:
    """Fill ``integers``, and return each column's sum of squared rounding errors."""
    lost = np.empty(units.size)
    for j in range(units.size):
        column = columns[j]
        out = integers[j]
        inverse = 1 / units[j]
        total = 0.0
        for t in range(column.size):
            nearest = np.rint(column[t] * inverse)
            out[t] = np.int32(nearest)
            total += (column[t] * inverse - nearest) ** 2
        lost[j] = total
    return lost


@compiled(nogil=True, fastmath=_FAST)
def _correlate_rounded(integers: Array, residual: Array) -> Array:
    out = np.zeros(len(integers))
    for j in range(len(integers)):
        for top in range(0, residual.size, _RUN):
            column = integers[j, top : top + _RUN]
            part = residual[top : top + _RUN]
            total = np.float32(0.0)
            for t in range(part.size):
                total += np.float32(column[t]) * part[t]
            out[j] += total
    return out
