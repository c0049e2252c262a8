"""Kernels and a dictionary of your own, on a simulated response with a jump."""

import numpy as np

import lbp_cvx as lc

rng = np.random.default_rng(0)
X = rng.random((400, 1))
truth = np.where(X[:, 0] > 0.375, 1.0, -1.0)
y = truth + rng.normal(0, 0.5, 400)


def step(s: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.sign(s - t)


for name, kernel in (("spline", "spline"), ("gaussian", lc.kernels.Gaussian(0.05)), ("step", step)):
    model = lc.LBPRegressor(kernel=kernel, n_basis=200, n_bootstrap=0).fit(X, y)
    print(f"{name:>8}: error {np.std(model.predict(X) - truth):.3f}")

# Any matrix can be the dictionary. Here each scale of the Haar wavelets is one term.
wavelets = [(scale, shift) for scale in range(6) for shift in range(2**scale)]
places = np.hstack([X * 2**scale - shift for scale, shift in wavelets])
haar = np.sign(0.5 - places) * ((places >= 0) & (places < 1))
model = lc.LBPRegressor(terms=[f"scale {scale}" for scale, _ in wavelets]).fit(haar, y)
print(f"    haar: error {np.std(model.predict(haar) - truth):.3f}, selected {model.selected_}")
