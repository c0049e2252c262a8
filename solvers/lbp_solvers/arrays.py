"""Dense arrays: their type, their factorisations, and the limits on the threads and the memory that they take.

The factorisations call LAPACK directly, since SciPy's wrappers would cost more than a small matrix does.
"""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any, ClassVar, NamedTuple, TypeAlias
from weakref import WeakSet

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dpstrf, dtrtri
from threadpoolctl import ThreadpoolController

Array: TypeAlias = np.ndarray[Any, Any]

ARMIJO = 1e-4
"""Armijo's constant: the share of its predicted decrease that a step must achieve."""

_ROOT_ERROR = 1e-12  # of a matrix with a unit diagonal; a larger one shows that it is not semidefinite
_SURELY_FITS = 2000  # rows of a square matrix, for which the system is not asked
_COPIES = 4  # of a Hessian, while it is formed and factored


def norm(vector: Array) -> float:
    """The Euclidean norm, without the overhead of ``np.linalg.norm`` on short vectors."""
    return float(vector.dot(vector)) ** 0.5


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor of a positive semidefinite matrix. Its upper triangle is not cleared.

    If the matrix is singular, its diagonal is raised by a growing share until the factorisation succeeds.
    """
    factor, failed = dpotrf(matrix.T, lower=True, clean=False)
    jitter = 1e-12
    while failed and jitter < 1e3:
        factor, failed = dpotrf(matrix + np.diag(jitter * matrix.diagonal()), lower=True, clean=False)
        jitter *= 100
    return np.asarray(factor)


def cholesky_solve(factor: Array, right: Array) -> Array:
    """The solution of ``matrix @ x = right``, from the matrix's `cholesky` factor."""
    if factor.size and right.ndim == 1:  # twice as fast as LAPACK's routine for many vectors
        return np.asarray(dtrsv(factor, dtrsv(factor, right, lower=True), lower=True, trans=True, overwrite_x=True))
    return np.asarray(dpotrs(factor, right, lower=True)[0]) if factor.size else right


def inverse_root(matrix: Array) -> Array:
    """``R`` with ``R R'`` a generalised inverse of a positive semidefinite matrix, and as many columns as rank."""
    diagonal = matrix.diagonal()
    if not diagonal.any():
        return np.zeros((diagonal.size, 0))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    factor, pivots, rank, _ = dpstrf((matrix * scale * scale[:, None]).T, tol=1e-13, lower=True, overwrite_a=True)
    root = np.zeros((diagonal.size, rank))
    kept = pivots[:rank] - 1
    inverse = dtrtri(factor[:rank, :rank], lower=True, overwrite_c=True)[0].T
    root[kept] = np.triu(inverse) * scale[kept, None]
    return root


class PivotedRoot(NamedTuple):
    """``root' root`` is the matrix. It has a row for each of the ``pivots``, and is triangular in those columns."""

    root: Array
    pivots: Array


def pivoted_root(matrix: Array) -> PivotedRoot | None:
    """Cholesky's factor of a matrix that may be singular; None if it is zero, or not positive semidefinite."""
    diagonal = matrix.diagonal()
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = matrix + matrix.T
    unit = unit * (0.5 / sizes) / sizes[:, None]
    triangle, order, rank, _ = dpstrf(unit.T)
    pivots, others = np.split(order - 1, [rank])
    root = np.empty((rank, sizes.size), order="F")
    root[:, order - 1] = np.triu(triangle[:rank])
    left_out = unit[np.ix_(others, others)] - root[:, others].T @ root[:, others]
    if not rank or not np.abs(left_out).max(initial=0.0) <= _ROOT_ERROR:
        return None
    root *= sizes
    return PivotedRoot(root, pivots)


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class one_blas_thread:
    """A context in which BLAS runs on one thread.

    Working sets are small, so a second thread costs more than it gains, and results stay the same
    inside and outside joblib workers. The limit is process-wide: the last user to leave lifts it.
    """

    _lock = Lock()
    _users: ClassVar["WeakSet[one_blas_thread]"] = WeakSet()
    """Weak, so that a user whose exit Ctrl-C has cut short does not count for ever."""
    _lowered: ClassVar[dict[Any, int]] = {}

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                for library in _libraries():
                    count = library.get_num_threads()
                    if count != 1:
                        self._lowered[library] = count
                        library.set_num_threads(1)
            self._users.add(self)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users.discard(self)
            if not self._users:
                for library, count in self._lowered.items():
                    library.set_num_threads(count)
                self._lowered.clear()


def _mapped_bytes() -> int:
    """The address space in use, where the system tells it."""
    with suppress(ValueError, OSError):
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def available_bytes() -> int:
    """The least of physical memory, a container's limit, and what is left under the process's own limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - _mapped_bytes(), 0))
    return min(limits, default=16 * 2**30)


def require_memory(n_floats: float, what: str, remedy: str) -> None:
    """Raise ValueError, before anything is allocated, if so many floats would not fit in memory."""
    needed = 8 * n_floats
    available = available_bytes()
    if needed > 0.7 * available:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory; there are {available / 1e9:.1f} GB. {remedy}"
        )


def require_room_for_hessian(size: int) -> None:
    """Raise ValueError if a dense Hessian of so many coefficients would not fit in memory."""
    if size > _SURELY_FITS:
        require_memory(
            _COPIES * size**2,
            f"A dense Hessian of {size:,} by {size:,} coefficients",
            "Use fewer columns, or add an l1 norm that keeps most of them at zero. A conic solver needs no such "
            "matrix: leave out method='lbp', and tune by a criterion of your own.",
        )
