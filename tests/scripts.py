"""Runs a script in a process of its own, which is forked from one that has only imported the libraries."""

import multiprocessing
import os
import runpy
import sys
from pathlib import Path

IMPORTED = ["lbp_cvx.estimators.loading", "lbp_cvx.datasets", "lbp_cvx.plot", "matplotlib.pyplot", "numba", "scripts"]


def _as_main(script, options, folder):
    os.chdir(folder)
    sys.argv, sys.path[0] = [script, *options], str(Path(script).parent)
    with open("printed.txt", "w", encoding="utf-8") as sys.stdout:
        runpy.run_path(script, run_name="__main__")
    sys.stdout = sys.__stdout__


def printed_by(script, *options, folder):
    """What the script prints, with this working directory. A traceback is in the test's captured stderr."""
    if "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(IMPORTED)
    else:
        context = multiprocessing.get_context("spawn")
    process = context.Process(target=_as_main, args=(str(script), options, folder))
    process.start()
    process.join()
    assert process.exitcode == 0
    return (folder / "printed.txt").read_text(encoding="utf-8")
