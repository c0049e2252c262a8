"""The simulations of the likelihood basis pursuit papers."""

from typing import Literal

import numpy as np
import pandas as pd

from lbp_cvx.datasets.simulated import Simulated, draw, numbered
from lbp_cvx.types import Seed


def additive_part(a: pd.Series, b: pd.Series, c: pd.Series) -> pd.Series:
    """The sine, power and exponential effects that LBP's Simulation 1 and COSSO's Example 1 share."""
    return np.pi * np.sin(np.pi * a) + 8 * b**5 + 2 / (np.exp(1) - 1) * np.exp(c)


def two_main_effects(a: pd.Series, b: pd.Series) -> pd.Series:
    """The main effects of the examples with an interaction."""
    return 4 * a + np.pi * np.sin(np.pi * a) + 6 * b - 8 * b**3


def lbp_simulation(number: Literal[1, 2, 3, "report"], *, n: int = 1000, random_state: Seed = None) -> Simulated:
    """Simulation 1 (main effects), 2 (an interaction) or 3 (categorical variables) of the 2004 paper.

    ``number="report"`` gives the interaction example of the 2001 report.
    """
    rng = np.random.default_rng(random_state)
    if number in (2, "report"):
        X = numbered(rng.random((n, 4)))
        joint = np.cos(2 * np.pi * (X.x1 - X.x2)) - 4 if number == 2 else 8 * X.x1 * X.x2 - 6
        return draw(rng, X, two_main_effects(X.x1, X.x2) + joint, ["x1", "x2", "x1:x2"])
    if number not in (1, 3):
        raise ValueError(f"number must be 1, 2, 3 or 'report', not {number!r}.")
    X = numbered(rng.random((n, 10)))
    logit = 4 / 3 * X.x1 + additive_part(X.x3, X.x6, X.x8) - 5
    terms = ["x1", "x3", "x6", "x8"]
    if number == 3:
        X["z1"], X["z2"] = rng.random((2, n)) < 0.5
        logit = logit + 4 * X.z1 - 2
        terms = [*terms, "z1"]
    return draw(rng, X, logit, terms)
