"""Kernels without a cache folder, and Ctrl-C while they compile."""

import signal

import numpy as np
import pytest
from numba.core import event

from lbp_solvers.compiled import compiled


def kernel_without_a_folder():
    """A function without a source file has no place for a cache, as on a read-only disk."""
    return compiled()(eval("lambda x: 2 * x.sum()"))


def test_a_kernel_compiles_without_a_cache_folder():
    assert kernel_without_a_folder()(np.ones(3)) == 6


def test_ctrl_c_waits_for_a_compilation_and_leaves_the_kernel_usable():
    class Interrupter(event.Listener):
        def on_start(self, _):
            signal.raise_signal(signal.SIGINT)

        def on_end(self, _):
            pass

    kernel, handler = kernel_without_a_folder(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with event.install_listener("numba:compile", Interrupter()), pytest.raises(KeyboardInterrupt):
            kernel(np.ones(3))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert kernel.signatures and kernel(np.ones(3)) == 6
