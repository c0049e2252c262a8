"""Refuses work that would not fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

FLOATS_A_COLUMN = 50
"""What a column takes even if it is never built: its factors, its penalty in a few slices, its gradient, its score."""


def available_bytes() -> int:
    """Physical memory, or a container's limit if that is lower."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16 * 2**30)


def require_memory(n_floats: float, what: str, remedy: str) -> None:
    needed, room = 8 * n_floats, available_bytes()
    if needed > 0.7 * room:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory; there are {room / 1e9:.1f} GB. {remedy}"
        )
