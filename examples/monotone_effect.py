"""An effect that must rise, on simulated data where the free fit wiggles."""

import cvxpy as cp
import numpy as np
import pandas as pd

import lbp_cvx as lc

rng = np.random.default_rng(0)
X = pd.DataFrame({"dose": rng.uniform(0, 50, 150), "age": rng.uniform(20, 80, 150)})
y = np.tanh((X["dose"] - 25) / 3) + rng.normal(0, 0.5, 150)
doses = np.linspace(0, 50, 40)


def rising(p: lc.Parts) -> list[cp.Constraint]:
    return [cp.diff(p.effect("dose", doses)) >= 0]


for label, constraints in (("free", None), ("rising", rising)):
    model = lc.LBPRegressor(constraints=constraints, n_basis=25).fit(X, y)
    curve = model.components(pd.DataFrame({"dose": doses, "age": 50.0}))["dose"]
    print(f"{label:>6}: selected {model.selected_}, steepest fall {max(-curve.diff().min(), 0):.4f}")
