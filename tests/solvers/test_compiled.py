"""When kernels are compiled, kernels without a cache folder, and Ctrl-C while they compile."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from numba.core import event
from sklearn.datasets import load_diabetes

import lbp_cvx as lc
from lbp_solvers.compiled import FEW_CELLS, Kernel, compiled


def kernel_without_a_folder():
    """A function without a source file has no place for a cache, as on a read-only disk."""
    return compiled(eager=True)(eval("lambda x: 2 * x.sum()"))


def test_a_kernel_compiles_without_a_cache_folder():
    assert kernel_without_a_folder()(np.ones(3)) == 6


def test_ctrl_c_waits_for_a_compilation_and_leaves_the_kernel_usable():
    class Interrupter(event.Listener):
        def on_start(self, _):
            signal.raise_signal(signal.SIGINT)

        def on_end(self, _):
            pass

    kernel = kernel_without_a_folder()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with event.install_listener("numba:compile", Interrupter()), pytest.raises(KeyboardInterrupt):
            kernel(np.ones(3))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert kernel.dispatcher.signatures and kernel(np.ones(3)) == 6


@pytest.mark.parametrize(
    ("patience", "size", "compiles"), [(100.0, 3, False), (0.0, 3, True), (100.0, FEW_CELLS + 1, True)]
)
def test_a_kernel_compiles_for_a_large_call_or_when_patience_is_spent(monkeypatch, patience, size, compiles):
    monkeypatch.setattr(Kernel, "patience", patience)
    kernel = compiled()(eval("lambda x: 2 * x[0]"))
    assert kernel(np.ones(size)) == 2
    assert bool(kernel.dispatcher.signatures) == compiles
    assert Kernel.patience < 100


@pytest.mark.parametrize("estimator", [lc.LBPRegressor, lc.COSSORegressor, lc.LBPClassifier, lc.COSSOSurvival])
def test_interpreted_and_compiled_kernels_give_the_same_fit_to_the_last_bit(monkeypatch, estimator):
    X, y = load_diabetes(return_X_y=True)
    X = X[:120, :4]
    y = y[:120]
    y = {lc.LBPClassifier: y > 140, lc.COSSOSurvival: {"time": y, "event": y < 250}}.get(estimator, y)
    monkeypatch.setattr(Kernel, "_is_cached", property(lambda _: False))
    fits = []
    for patience in (np.inf, 0.0):
        monkeypatch.setattr(Kernel, "patience", patience)
        model = estimator(random_state=0).fit(X, y)
        assert Kernel.patience == patience
        fits.append(model.predict(X) if estimator is not lc.LBPClassifier else model.predict_proba(X))
    np.testing.assert_array_equal(*fits)


def test_a_first_small_lasso_loads_no_slow_import(tmp_path):
    script = """
import sys, cvxpy as cp, numpy as np
before = set(sys.modules)
import lbp_cvx
A, b = np.random.default_rng(0).normal(size=(200, 50)), cp.Variable(50)
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ b - A[:, 0]) + 20 * cp.norm1(b)))
problem.solve(method="lbp")
assert problem.status == "optimal" and not {"numba", "pandas", "scipy.optimize"} & (set(sys.modules) - before)
"""
    subprocess.run([sys.executable, "-c", script], check=True, env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)})


def test_a_cached_kernel_follows_what_it_takes_from_other_files(tmp_path):
    header = "from lbp_solvers.compiled import compiled\n"
    kernel = "from other import FACTOR, shift\n@compiled(eager=True)\ndef scaled(x): return FACTOR * shift(x)"
    (tmp_path / "kernel.py").write_text(header + kernel)
    command = [sys.executable, "-B", "-c", "import kernel; print(kernel.scaled(1))"]
    for factor, step in ((2, 1), (3, 1), (3, 2)):
        other = f"FACTOR = {factor}\n@compiled(eager=True)\ndef shift(x): return x + {step}"
        (tmp_path / "other.py").write_text(header + other)
        assert int(subprocess.check_output(command, cwd=tmp_path)) == factor * (1 + step)
