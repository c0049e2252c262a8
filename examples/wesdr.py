"""Progression of diabetic retinopathy in the WESDR table, with and without a monotone effect of gly."""

import argparse
import time
from pathlib import Path

import pandas as pd

import lbp_cvx as lc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("csv", type=Path, help="the table, with columns dur, gly, bmi and ret")
parser.add_argument("--figure", type=Path, default=Path("output/wesdr.png"))
arguments = parser.parse_args()

table = pd.read_csv(arguments.csv)
X, y = table[["dur", "gly", "bmi"]], table["ret"]
model = lc.LBPClassifier().fit(X, y)
print(model.summary())
print(f"\nThe effect of dur peaks at {model.effects(terms='dur')['dur']['effect'].loc[:35].idxmax():.1f} years.")
arguments.figure.parent.mkdir(parents=True, exist_ok=True)
lc.plot.effects(model, X, y)[0].figure.savefig(arguments.figure, dpi=110)

began = time.perf_counter()
rising = lc.LBPClassifier(constraints=lc.penalties.monotone("gly")).fit(X, y)
print(f"With a rising effect of gly, tuned and tested in {time.perf_counter() - began:.1f} s: {rising.selected_}")
