"""LPS on real genotypes, beside a plain pass, PLINK and GEMMA.

The folder in LBP_CVX_DATA must hold mouse_hs1940.bed, .bim and .fam, from GEMMA's examples.
"""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bed_reader import to_bed
from harness import Race, Result, show

import lbp_cvx as lc

STEM = Path(os.environ.get("LBP_CVX_DATA", "."), "mouse_hs1940").resolve()


def mice() -> tuple[pd.DataFrame, np.ndarray]:
    """The 1,410 mice whose share of CD8 cells is known."""
    y = pd.read_csv(STEM.with_suffix(".fam"), sep=r"\s+", header=None)[5].to_numpy()
    return lc.read_plink(STEM)[~np.isnan(y)], y[~np.isnan(y)]


def linkage(race: Race) -> None:
    X, y = mice()
    X = X.to_numpy()[:, np.linspace(0, X.shape[1] - 1, 1844).astype(int)]
    results: dict[str, Any] = {"one plain pass": race.ours("plain_pass", {"X": np.hstack([X >= 1, X == 2])}, order=2)}
    for name, kinship in {"without kinship": False, "with the kinship that they show": None}.items():
        results[name] = race.ours("genome", {"X": X, "y": y}, coding="ordinal", kinship=kinship, n_jobs=1)
    show(f"Order 2 on {X.shape[1]:,} SNPs of {len(X):,} mice, coded as ordinal", results, "", str)


def plink_pass(X: pd.DataFrame, y: np.ndarray) -> Result:
    """Its test needs a yes/no trait. It skips a SNP whose place is unknown, so each gets one."""
    with tempfile.TemporaryDirectory() as folder:
        places = {"chromosome": ["1"] * X.shape[1], "bp_position": np.arange(1, X.shape[1] + 1)}
        to_bed(Path(folder, "a.bed"), X.to_numpy(copy=True), properties=places | {"pheno": np.where(y > 0, "2", "1")})
        command = ["plink1.9", "--bfile", "a", "--fast-epistasis", "boost", "--threads", "1", "--allow-no-sex"]
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return Result(time.perf_counter() - began, np.nan, "one pass")


def whole(race: Race) -> None:
    if not shutil.which("plink1.9"):
        print("Skipped: plink1.9 is not installed.")
        return
    X, y = mice()
    results: dict[str, Any] = {"plink1.9 --fast-epistasis boost": plink_pass(X, y)}
    arrays = {"y": y, "rows": X.index.to_numpy(str)}
    for label, name in {"a whole fit, with kinship": "whole_genome", "one of its passes": "genome_pass"}.items():
        for n_jobs in (1, 2):
            results[f"{label}, n_jobs={n_jobs}"] = race.ours(name, arrays, path=str(STEM), n_jobs=n_jobs)
    show(f"All pairs of {X.shape[1]:,} SNPs of {len(X):,} mice, coded as genotypes", results, "", str)


def gemma(race: Race) -> None:
    """Both get GEMMA's own kinship matrix."""
    if not shutil.which("gemma"):
        print("Skipped: gemma is not installed.")
        return
    X, y = mice()
    with tempfile.TemporaryDirectory() as folder:
        for options in (["-gk", "1"], ["-k", "output/result.cXX.txt", "-lmm", "1"]):
            subprocess.run(["gemma", "-bfile", STEM, *options], cwd=folder, check=True, capture_output=True)
        output, everyone = Path(folder, "output"), lc.read_plink(STEM, region=19).index
        kinship = pd.DataFrame(np.loadtxt(output / "result.cXX.txt"), everyone, everyone).loc[X.index, X.index]
        theirs = pd.read_csv(output / "result.assoc.txt", sep="\t", index_col="rs")["p_wald"]
        heritability = float((output / "result.log.txt").read_text().split("null model = ")[3].split()[0])
    model = lc.LPSRegressor(max_order=1, coding="genotype", kinship=kinship).fit(X, y)
    ours, theirs = -np.log10(model.markers_["p_value"][theirs.index]), -np.log10(theirs)
    print(f"\nHeritability: {model.heritability_:.4f}; GEMMA {heritability:.4f}")
    print(f"-log10 p of {theirs.size:,} SNPs: correlation {ours.corr(theirs):.5f}; the highest is {ours.max():.1f},")
    print(f"and GEMMA's {theirs.max():.1f}; 99% differ by less than {(ours - theirs).abs().quantile(0.99):.3f}")


if __name__ == "__main__":
    Race(__doc__, [linkage, whole, gemma])
