"""Tunes a ridge's weight for each feature, by gradient descent on a validation loss. The data are simulated."""

import cvxpy as cp
import numpy as np

import lbp_cvx as lc

rng = np.random.default_rng(0)
X = rng.normal(size=(2400, 40))
y = X[:, :5] @ [2.0, -2.0, 1.0, 1.0, -1.0] + 2 * rng.normal(size=2400)
train, validation, test = slice(100), slice(100, 400), slice(400, None)

beta, weights = cp.Variable(40), cp.Parameter(40, nonneg=True)
problem = cp.Problem(cp.Minimize(cp.sum_squares(X[train] @ beta - y[train]) + weights @ cp.square(beta)))

logs = np.full(40, np.log(10.0))
for step in range(41):
    weights.value = np.exp(logs)
    problem.solve(method="lbp")
    residuals = X @ beta.value - y
    if step % 10 == 0:
        errors = [np.mean(residuals[rows] ** 2) for rows in (validation, test)]
        print(f"step {step:2}: validation error {errors[0]:.2f}, test error {errors[1]:.2f}")
    beta.gradient = 2 * residuals[validation] @ X[validation] / 300
    lc.backward(problem)
    slope = weights.gradient * weights.value
    logs -= 0.5 * slope / np.abs(slope).max()

true, rest = map(np.median, np.split(weights.value, [5]))
print(f"median weight: {true:.1f} on the true features, {rest:.0f} on the rest")
