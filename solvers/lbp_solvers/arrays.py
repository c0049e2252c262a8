"""The array type, the Euclidean norm, and the limit on BLAS threads for small matrices."""

from functools import cache
from threading import Lock
from typing import Any, ClassVar, TypeAlias
from weakref import WeakSet

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

Array: TypeAlias = np.ndarray[Any, Any]

ARMIJO = 1e-4
"""The share of its predicted gain that a step must achieve."""


def norm(vector: Array) -> float:
    return float(vector.dot(vector)) ** 0.5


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
            for library in () if self._users else _libraries():
                if (count := library.get_num_threads()) != 1:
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
