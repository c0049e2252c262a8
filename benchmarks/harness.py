"""Runs each contender in a process of its own, on one thread, and prints the tables."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


@dataclass
class Result:
    seconds: float
    megabytes: float
    answer: Any


def best_time(prepare: Callable[[], Any], run: Callable[[Any], Any], budget: float = 2.0) -> tuple[float, Any]:
    """The least time of ``run(prepare())`` over up to 15 repeats within ``budget`` seconds, and its result."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 15:
        prepared = prepare()
        began = time.perf_counter()
        result = run(prepared)
        times.append(time.perf_counter() - began)
    return min(times), result


def serve(contenders: dict[str, Callable[..., tuple[float, Any]]]) -> None:
    """The child's side: run the contender that the command line names, and write its result."""
    name, folder, options = sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])
    arrays = {path.stem: np.load(path) for path in folder.glob("*.npy")}
    if kernels := sys.modules.get("lbp_solvers.compiled"):
        kernels.Kernel.patience = 0.0  # so that the small problem before a timing compiles what the timing runs
    seconds, answer = contenders[name](**arrays, **options)
    status = Path("/proc/self/status")
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024 if status.exists() else float("nan")
    (folder / "result.json").write_text(json.dumps([seconds, peak, answer], default=np.ndarray.tolist))


class Race:
    """Reads the command line, and runs the chosen cases."""

    def __init__(self, description: str | None, cases: list[Callable[["Race"], None]]) -> None:
        parser = argparse.ArgumentParser(description=description)
        names = [case.__name__ for case in cases]
        parser.add_argument("--only", nargs="+", choices=names, default=names)
        parser.add_argument("--peer-python", default=sys.executable, help="an interpreter with the Python peers")
        self.options = parser.parse_args()
        print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
        for case in cases:
            if case.__name__ in self.options.only:
                case(self)

    def ours(self, name: str, arrays: dict[str, Any] | None = None, script: str = "ours.py", **options: Any) -> Result:
        return run_child([sys.executable, HERE / script, name], arrays or {}, options)

    def peer(self, name: str, arrays: dict[str, Any], script: str | None = None, **options: Any) -> Result | None:
        """The peer's result, or None, with a note, if it is not installed."""
        package = name.split("_")[0]
        in_r = package in ("glmnet", "mgcv", "lme4", "softImpute")
        probe = (
            ["Rscript", "-e", f"library({package})"] if in_r else [self.options.peer_python, "-c", f"import {package}"]
        )
        if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
            print(f"Skipped: {package} is not installed.")
            return None
        return run_child(
            [probe[0], HERE / (script or ("peers.R" if in_r else "peers.py")), name], arrays, options, raw=in_r
        )


def run_child(command: list[Any], arrays: dict[str, Any], options: dict[str, Any], raw: bool = False) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            if raw:
                np.asarray(array).ravel(order="F").astype("<f8").tofile(Path(folder, f"{name}.bin"))
            else:
                np.save(Path(folder, name), array)
        subprocess.run([*command, folder, json.dumps(options)], check=True, env=os.environ | ONE_THREAD)
        return Result(*json.loads(Path(folder, "result.json").read_text()))


def show(title: str, results: dict[str, Result | None], accuracy: str, measure: Callable[[Any], Any]) -> None:
    """A Markdown table in which each time is also a multiple of the first."""
    first = next(iter(results.values()))
    print(f"\n{title}\n\n| | Seconds | Ratio | Peak MB | {accuracy} |\n|---|---|---|---|---|")
    for name, result in results.items():
        if result and first:
            ratio = result.seconds / first.seconds
            shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
            print(
                f"| {name} | {result.seconds:.3g} | {shown} | {result.megabytes:,.0f} | {measure(result.answer)} |",
                flush=True,
            )
