"""The examples of the COSSO paper."""

from typing import Literal

import numpy as np
import pandas as pd

from lbp_cvx.datasets.lbp import additive_part, two_main_effects
from lbp_cvx.datasets.simulated import Simulated, draw, numbered
from lbp_cvx.types import Seed
from lbp_solvers.arrays import Array


def cosso_example(
    number: Literal[1, 2, 3, 4], *, n: int = 250, rho: float = 0.0, t: float | None = None, random_state: Seed = None
) -> Simulated:
    """Example 1 (additive), 2 (correlated), 3 (categorical variables) or 4 (an interaction).

    Example 2 has trimmed AR(1) covariates with correlation ``rho``, or compound symmetry if ``t`` is given.
    Example 3 has compound symmetry with ``t``, by default 0. For ``t > 0`` the paper does not say how its
    categorical variables are drawn; here they are cut from the correlated ones.
    """
    if number not in (1, 2, 3, 4):
        raise ValueError(f"number must be 1, 2, 3 or 4, not {number!r}.")
    if (rho and (number != 2 or t is not None)) or (t is not None and number not in (2, 3)):
        raise ValueError("rho applies to Example 2 alone, and t to Examples 2 and 3; give only one of them.")
    rng = np.random.default_rng(random_state)
    terms = ["x1", "x2", "x3", "x4"]
    if number == 1:
        X = numbered(rng.random((n, 10)))
        return draw(rng, X, 3 * X.x1 + additive_part(X.x2, X.x3, X.x4) - 6, terms)
    if number == 4:
        X = numbered(rng.random((n, 4)))
        logit = two_main_effects(X.x1, X.x2) + 3 * np.cos(2 * np.pi * (X.x1 - X.x2)) - 5
        return draw(rng, X, logit, ["x1", "x2", "x1:x2"])
    if number == 2:
        X = numbered(_autoregressive(rng, n, rho) if t is None else _symmetric(rng, n, 10, t))
        return draw(rng, X, _four_effects(X), terms)
    values = _symmetric(rng, n, 11, t or 0.0)
    X = numbered(values[:, :7])
    z = 1 + np.floor(values[:, 7:] * [2, 3, 4, 3]).astype(int)
    logit = _four_effects(X) - 4.5 * z[:, 0] + 2.5 * np.sqrt(z[:, 2]) - 2.4
    for j in range(4):
        X[f"z{j + 1}"] = pd.Categorical(z[:, j])
    return draw(rng, X, logit, [*terms, "z1", "z3"])


def _four_effects(X: pd.DataFrame) -> pd.Series:
    """``5 g1 + 3 g2 + 4 g3 + 6 g4``."""
    wave = np.sin(2 * np.pi * X.x3)
    sin = np.sin(2 * np.pi * X.x4)
    cos = np.cos(2 * np.pi * X.x4)
    g4 = 0.1 * sin + 0.2 * cos + 0.3 * sin**2 + 0.4 * cos**3 + 0.5 * sin**3
    return 5 * X.x1 + 3 * (2 * X.x2 - 1) ** 2 + 4 * wave / (2 - wave) + 6 * g4


def _autoregressive(rng: np.random.Generator, n: int, rho: float) -> Array:
    values = rng.standard_normal((n, 10))
    for j in range(1, 10):
        values[:, j] = rho * values[:, j - 1] + np.sqrt(1 - rho**2) * values[:, j]
    return (values.clip(-2.5, 2.5) + 2.5) / 5


def _symmetric(rng: np.random.Generator, n: int, d: int, t: float) -> Array:
    return (rng.random((n, d)) + t * rng.random((n, 1))) / (1 + t)
