"""Likelihood basis pursuit on scikit-learn's breast cancer table: the ranked terms, and a figure."""

import argparse
from pathlib import Path

from sklearn.datasets import load_breast_cancer

import lbp_cvx as lc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figure", type=Path, default=Path("output/demo.png"))
figure = parser.parse_args().figure

table = load_breast_cancer(as_frame=True)
X, malignant = table.data, table.target == 0
model = lc.LBPClassifier().fit(X, malignant)
print(model.summary())

figure.parent.mkdir(parents=True, exist_ok=True)
lc.plot.effects(model, X)[0].figure.savefig(figure, dpi=110)
print(f"\nThe selected effects are drawn in {figure}")
