"""Simulated outcomes of each kind, in which only the first two columns matter."""

import numpy as np
import pandas as pd
from scipy.special import softmax

OUTCOMES = ["cox", "multinomial", "multivariate_bernoulli", "quantile", "huber"]


def draw_cells(rng, logits):
    return (softmax(logits, axis=1).cumsum(axis=1) < rng.random((len(logits), 1))).sum(axis=1)


def survival(rng, f, *, ties=False, entry=False, strata=0):
    """Times with hazard ``e^f``, about a third of them censored. A row that enters late has survived until then."""
    y = pd.DataFrame({"strata": rng.choice(list("abcdefgh")[:strata], f.size)} if strata else {}, range(f.size))
    start = rng.exponential(0.3, f.size) * (rng.random(f.size) < 0.6) * entry
    death, loss = rng.exponential(np.exp(-f)), rng.exponential(2.0, f.size)
    y["time"], y["event"] = start + np.minimum(death, loss), death < loss
    if ties:
        y["time"], start = np.ceil(8 * y["time"]) / 8, np.floor(8 * start) / 8
    return y.assign(entry=start) if entry else y


def outcome(family, rng, first, second, **options):
    """A response that depends on two effects. With two endpoints, the second effect is on their association alone."""
    if family == "cox":
        return survival(rng, first + second, **options)
    if family == "multinomial":
        return np.array(["b", "c", "a"])[draw_cells(rng, np.column_stack([first, second, 0 * first]))]
    if family == "multivariate_bernoulli":
        cells = draw_cells(rng, np.column_stack([0 * first, 0 * first, first, first + second]))
        return pd.DataFrame({"left": cells // 2, "right": cells % 2})
    return first + second + 0.7 * rng.standard_t(3, first.size)


def simulate_outcome(family, n=120, d=3, seed=0, signal=1.0, **options):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, d)), columns=[f"x{j}" for j in range(d)])
    first, second = 1.2 * np.sin(2 * np.pi * X["x0"].to_numpy()), 3 * X["x1"].to_numpy() - 1.5
    return X, outcome(family, rng, signal * first, signal * second, **options)
