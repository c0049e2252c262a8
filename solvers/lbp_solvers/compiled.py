"""The one decorator of compiled kernels."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's ``njit`` with these options, cached on disk if a folder can be written and otherwise in memory alone.

    A kernel must not return a tuple with an array in it. Numba runs Python code to hand an array back, which is where
    a waiting Ctrl-C is raised, and inside a tuple it overlooks that error, so that Python raises SystemError.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            kernel = njit(cache=True, **options)(function)
        except RuntimeError:  # Numba has found no folder; nothing is compiled until the first call
            kernel = njit(**options)(function)
        if kernel is not function:  # as it is under NUMBA_DISABLE_JIT
            kernel.compile = _uninterrupted()(kernel.compile)
        return kernel

    return decorate


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the end. In the midst of LLVM's bindings it can be lost, or free memory twice."""
    handler, held = signal.getsignal(signal.SIGINT), []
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
