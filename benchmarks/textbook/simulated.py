"""The simulated data of the regression problems."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Regression(NamedTuple):
    """A design, a response with few true coefficients, and a variable for those."""

    X: np.ndarray
    y: np.ndarray
    b: cp.Variable


def regression(rng: np.random.Generator, size: float, rows: int, columns: int, true: int, noise: float) -> Regression:
    X = rng.standard_normal((round(rows * size), round(columns * size)))
    support = rng.permutation(X.shape[1])[: max(round(true * size), 2)]
    effects = (1 + rng.random(support.size)) * np.sign(rng.standard_normal(support.size))
    return Regression(X, rng.normal(X[:, support] @ effects, noise), cp.Variable(X.shape[1]))


def least(cost: cp.Expression, *constraints: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Minimize(cost), [*constraints])
