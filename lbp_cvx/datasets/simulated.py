"""What a simulation returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class Simulated:
    """A simulated table ``X``, its 0/1 response ``y``, the true ``logit``, and the names of the true ``terms``."""

    X: pd.DataFrame
    y: Array
    logit: Array
    terms: list[str]

    @property
    def probability(self) -> Array:
        """The true mean of ``y``."""
        return np.asarray(expit(self.logit))


def draw(rng: np.random.Generator, X: pd.DataFrame, logit: ArrayLike, terms: list[str]) -> Simulated:
    logit = np.asarray(logit, dtype=float)
    return Simulated(X, (rng.random(len(X)) < expit(logit)).astype(int), logit, terms)


def numbered(values: Array) -> pd.DataFrame:
    """Columns ``x1``, ``x2``, ..., counted as in the papers."""
    return pd.DataFrame(values, columns=[f"x{j + 1}" for j in range(values.shape[1])])
