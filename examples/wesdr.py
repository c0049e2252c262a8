"""Progression of diabetic retinopathy in the WESDR table: the paper's procedure, the defaults, and a constraint."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import lbp_cvx as lc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("csv", type=Path, help="the table, with columns dur, gly, bmi and ret")
parser.add_argument("--figure", type=Path, default=Path("output/wesdr.png"))
arguments = parser.parse_args()

table = pd.read_csv(arguments.csv)
X, y = table[["dur", "gly", "bmi"]], table["ret"]
models = {
    "The paper's procedure": lc.LBPClassifier(criterion="ran_gacv", statistic="same", scaling="range"),
    "The defaults": lc.LBPClassifier(),
}
figure, panels = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
for (title, model), axes in zip(models.items(), panels, strict=True):
    print(f"{title}\n{model.fit(X, y).summary()}")
    effect = model.effects(terms="dur")["dur"]["effect"]
    print(f"From {X.dur.min()} to {X.dur.max()} years, the effect of dur is highest at {effect.idxmax():.1f}.\n")
    lc.plot.effects(model, X, y, terms=list(X), axes=axes)
    axes[1].set_title(title)
arguments.figure.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.figure, dpi=110)

began = time.perf_counter()
rising = lc.LBPClassifier(constraints=lc.penalties.monotone("gly")).fit(X, y)
print(f"With a rising effect of gly, tuned and tested in {time.perf_counter() - began:.1f} s: {rising.selected_}")
