"""Refuses work that would not fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

_SURELY_FITS = 2000  # rows of a square matrix, for which the system is not asked
_COPIES = 4  # of a Hessian, while it is formed and factored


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
    needed = 8 * n_floats
    room = available_bytes()
    if needed > 0.7 * room:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory; there are {room / 1e9:.1f} GB. {remedy}"
        )


def require_room_for_hessian(size: int) -> None:
    if size > _SURELY_FITS:
        require_memory(
            _COPIES * size**2,
            f"A dense Hessian of {size:,} by {size:,} coefficients",
            "Use fewer columns, or add an l1 norm that keeps most of them at zero. A conic solver needs no such "
            "matrix: leave out method='lbp', and tune by a criterion of your own.",
        )
