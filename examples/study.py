"""What the reproduction scripts share: options, parallel runs, and tables with Monte Carlo errors."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed


class Study:
    """Reads the command line. ``parts`` names the pieces that ``--only`` can choose among."""

    def __init__(self, description: str | None, parts: list[str]) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--full", action="store_true", help="the papers' numbers of runs, instead of a few")
        parser.add_argument("--runs", type=int, help="this many runs of everything")
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
        parser.add_argument("--data", type=Path, help="the folder with the real tables")
        parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for figures")
        parser.add_argument("--jobs", type=int, default=-1)
        self.options = parser.parse_args()
        self.full: bool = self.options.full

    def runs(self, full: int, quick: int) -> int:
        return self.options.runs or (full if self.full else quick)

    def repeat(self, run: Callable[..., Any], full: int, quick: int, *args: Any) -> pd.DataFrame:
        """One row for each ``run(seed, *args)``."""
        seeds = range(self.runs(full, quick))
        return pd.DataFrame(Parallel(self.options.jobs)(delayed(run)(seed, *args) for seed in seeds))

    def table(self, name: str) -> pd.DataFrame | None:
        path = self.options.data and self.options.data / name
        if path and path.exists():
            return pd.read_csv(path).dropna()
        print(f"Skipped: {name} is not in the folder given by --data.")
        return None

    def save(self, figure: Any, name: str) -> None:
        self.options.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.options.out / f"{name}.png", dpi=90)
        plt.close(figure)


def main(description: str | None, parts: dict[str, Callable[[Study], None]]) -> None:
    study = Study(description, list(parts))
    for name in study.options.only:
        parts[name](study)


def mean(values: Any, digits: int = 3) -> str:
    """A mean, with its Monte Carlo standard error in brackets."""
    values = np.asarray(values, dtype=float)
    error = values.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else np.nan
    return f"{values.mean():.{digits}f} ({error:.{digits}f})"


def per_100(values: Any) -> str:
    return mean(100 * np.asarray(values, dtype=float), 0)


def show(title: str, rows: list[dict[str, Any]]) -> None:
    """Print rows as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)


def ckl(data: Any, logit: np.ndarray) -> float:
    """Comparative Kullback-Leibler distance from a simulation's truth."""
    return float(np.mean(np.logaddexp(0, logit) - data.probability * logit))
