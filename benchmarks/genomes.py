"""LPS on real genotypes, beside a plain pass and GEMMA.

The folder in LBP_CVX_DATA must hold mouse_hs1940.bed, .bim and .fam, from GEMMA's examples.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import Race, show

import lbp_cvx as lc

STEM = Path(os.environ.get("LBP_CVX_DATA", "."), "mouse_hs1940").resolve()


def mice() -> tuple[pd.DataFrame, np.ndarray]:
    """The 1,410 mice whose share of CD8 cells is known."""
    y = pd.read_csv(STEM.with_suffix(".fam"), sep=r"\s+", header=None)[5].to_numpy()
    return lc.read_plink(STEM)[~np.isnan(y)], y[~np.isnan(y)]


def against_a_plain_pass(race: Race, X: np.ndarray, y: np.ndarray, choices: list[dict[str, Any]]) -> None:
    """The pass is over two factors a SNP, as "ordinal" has; "genotype" has twice as many."""
    results: dict[str, Any] = {"one plain pass": race.ours("plain_pass", {"X": np.hstack([X >= 1, X == 2])}, order=2)}
    results |= {str(options): race.ours("genome", {"X": X, "y": y}, **options) for options in choices}
    show(f"Order 2 on {X.shape[1]:,} SNPs of {len(X):,} mice", results, "", str)


def linkage(race: Race) -> None:
    X, y = mice()
    spread = X.to_numpy()[:, np.linspace(0, X.shape[1] - 1, 1844).astype(int)]
    against_a_plain_pass(race, spread, y, [{"coding": "ordinal", "kinship": own} for own in (False, True)])


def whole(race: Race) -> None:
    X, y = mice()
    against_a_plain_pass(race, X.to_numpy(), y, [{"coding": own, "kinship": True} for own in ("ordinal", "genotype")])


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
