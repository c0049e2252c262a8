"""Random streams."""

from typing import Any
from zlib import crc32

import numpy as np

from lbp_cvx.checks import whole_number


def seed_of(random_state: Any) -> int:
    """An integer seed from None, an integer, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return whole_number("random_state", random_state, 0)


def stream(random_state: Any, purpose: str, *counters: int) -> np.random.Generator:
    """A generator for one purpose.

    It shares nothing with ``default_rng(seed)``, from which a user may well have simulated the data.
    """
    key = (crc32(purpose.encode()), *counters)
    return np.random.default_rng(np.random.SeedSequence(seed_of(random_state), spawn_key=key))
