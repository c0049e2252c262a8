"""Refuses work that would not fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

FLOATS_A_COLUMN = 50
"""What a column takes even if it is never built: its factors, its penalty in a few slices, its gradient, its score."""
_SQUARES, _DESIGNS = 12, 5  # copies of the levels' curvature, and of their columns, at the peak of a measured fit


def _mapped_bytes() -> int:
    """The address space in use, where the system tells it."""
    with suppress(ValueError, OSError):
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def available_bytes() -> int:
    """The least of physical memory, a container's limit, and what is left under the process's own limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - _mapped_bytes(), 0))
    return min(limits, default=16 * 2**30)


def require_memory(n_floats: float, what: str, remedy: str) -> None:
    needed, room = 8 * n_floats, available_bytes()
    if needed > 0.7 * room:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory; there are {room / 1e9:.1f} GB. {remedy}"
        )


def require_room_for_levels(name: str, n_levels: int, n_held_rows: int) -> None:
    """For a categorical column whose levels are fitted together, and are held as columns on so many rows."""
    _require_for_each_level(name, n_levels, _SQUARES * n_levels + _DESIGNS * n_held_rows)


def require_room_for_flags(name: str, n_levels: int, n_rows: int) -> None:
    """For a categorical column whose levels form patterns. A flag is a byte, of which a search has four copies."""
    _require_for_each_level(name, n_levels, n_rows / 2)


def _require_for_each_level(name: str, n_levels: int, n_floats: float) -> None:
    require_memory(
        n_levels * n_floats,
        f"Column {name!r}, with {n_levels:,} levels,",
        "Merge its rare levels, or drop it. If it says which rows belong together, pass it as groups=, "
        "or give it random effects with forms=.",
    )
