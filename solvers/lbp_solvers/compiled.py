"""The one decorator of compiled kernels. Small work is interpreted, until compiling would have been quicker."""

import os
import pickle
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, update_wrapper
from hashlib import sha256
from numbers import Number
from pathlib import Path
from threading import current_thread, main_thread
from time import perf_counter
from types import CodeType
from typing import Any

import numpy as np

FEW_CELLS = 50_000
"""Work on no more entries than this does not by itself repay compiling."""


class Kernel:
    """A function that Numba compiles once the work repays it, with the same result to the last bit either way.

    So a kernel whose options change its arithmetic is never interpreted, and the others take their functions from
    `math` and write their sums as loops. Compiled code is cached on disk if a folder can be written.

    A kernel must not return a tuple with an array in it. Numba runs Python code to hand an array back, which is where
    a waiting Ctrl-C is raised, and inside a tuple it overlooks that error, so that Python raises SystemError.
    """

    patience = 2.0
    """The seconds for which this process may still interpret kernels."""

    def __init__(self, function: Callable[..., Any], eager: bool, options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._options = options
        self._eager = eager or bool(options.keys() - {"nogil"})

    def __call__(self, *arguments: Any) -> Any:
        if self.is_due:
            return self.dispatcher(*arguments)
        if sum(getattr(argument, "size", 0) for argument in arguments) > FEW_CELLS:
            Kernel.patience = 0.0
            return self.dispatcher(*arguments)
        remaining = Kernel.patience
        start = perf_counter()
        with np.errstate(all="ignore"):
            result = self._function(*arguments)
        # Counted from before the call, so that the time of a nested kernel is not taken off twice.
        Kernel.patience = min(Kernel.patience, remaining - (perf_counter() - start))
        return result

    @property
    def is_due(self) -> bool:
        """Whether every call now runs compiled, however small."""
        return Kernel.patience <= 0 or self._eager or self._is_cached

    @cached_property
    def dispatcher(self) -> Any:
        """Numba's version of the function, which compiles at its first call."""
        from numba import njit

        # Without these it takes the arithmetic of the first kernel to call it, and raises where NumPy gives infinity.
        options = {"fastmath": False, "error_model": "numpy", **self._options}
        self._function.__qualname__ = self._cached_name
        try:
            kernel = njit(cache=True, **options)(self._function)
        except RuntimeError:  # Numba has found no folder
            kernel = njit(**options)(self._function)
        if kernel is not self._function:  # under NUMBA_DISABLE_JIT, njit returns the function itself
            kernel.compile = _uninterrupted()(kernel.compile)
        return kernel

    @property
    def _numba_type_(self) -> Any:
        """What Numba sees when another kernel calls this one."""
        return self.dispatcher._numba_type_

    @cached_property
    def _cached_name(self) -> str:
        """The name under which Numba caches the kernel, with a digest of all that it compiles in.

        Numba itself watches only the kernel's own file, and not the constants and kernels that it takes from others.
        """
        function = self._function
        source = Path(self._function.__code__.co_filename)
        digest = sha256(source.read_bytes() if source.is_file() else b"")
        for value in map(function.__globals__.get, _names_in(function.__code__)):
            if isinstance(value, Kernel) and value is not self:
                digest.update(value._cached_name.encode())
            elif isinstance(value, Number | tuple | str | np.ndarray):
                digest.update(pickle.dumps(value))
        return f"{function.__name__}_{digest.hexdigest()[:8]}"

    @cached_property
    def _is_cached(self) -> bool:
        """Whether an earlier process left compiled code in one of Numba's usual places."""
        source = Path(self._function.__code__.co_filename)
        folder = os.environ.get("NUMBA_CACHE_DIR")
        index = f"{source.stem}.{self._cached_name}-*.nbi"
        return any(Path(folder).glob(f"*/{index}") if folder else (source.parent / "__pycache__").glob(index))


def _names_in(code: CodeType) -> list[str]:
    """The global names that a function may read, also in its comprehensions."""
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for inner in nested for name in _names_in(inner))]


def compiled(eager: bool = False, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A `Kernel` with these options of Numba's ``njit``. An ``eager`` one is never interpreted."""
    return lambda function: Kernel(function, eager, options)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the end. In the midst of LLVM's bindings it can be lost, or free memory twice."""
    handler = signal.getsignal(signal.SIGINT)
    held = []
    if not callable(handler) or current_thread() is not main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
