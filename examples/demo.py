"""Likelihood basis pursuit on scikit-learn's diabetes table: the ranked terms, and a figure."""

import argparse
from pathlib import Path

from sklearn.datasets import load_diabetes

import lbp_cvx as lc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figure", type=Path, default=Path("output/demo.png"))
figure = parser.parse_args().figure

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
model = lc.LBPRegressor().fit(X, y)
print(model.summary())

figure.parent.mkdir(parents=True, exist_ok=True)
lc.plot.effects(model, X)[0].figure.savefig(figure, dpi=90)
print(f"\nThe selected effects are drawn in {figure}")
