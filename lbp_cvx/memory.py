"""What a table's columns and levels take in memory."""

from lbp_solvers.arrays import require_memory

FLOATS_A_COLUMN = 50
"""What a column takes even if it is never built: its factors, its penalty in a few slices, its gradient, its score."""
_SQUARES = 12  # copies of the levels' curvature, at the peak of a measured fit
_DESIGNS = 5  # copies of their columns, likewise


def require_room_for_levels(name: str, n_levels: int, n_held_rows: int) -> None:
    """Refuse a categorical column whose levels, fitted together and held on so many rows, would not fit in memory."""
    _require_for_each_level(name, n_levels, _SQUARES * n_levels + _DESIGNS * n_held_rows)


def require_room_for_flags(name: str, n_levels: int, n_rows: int) -> None:
    """The same for one whose levels form patterns. A flag is a byte, of which a search has four copies."""
    _require_for_each_level(name, n_levels, n_rows / 2)


def _require_for_each_level(name: str, n_levels: int, n_floats: float) -> None:
    require_memory(
        n_levels * n_floats,
        f"Column {name!r}, with {n_levels:,} levels,",
        "Merge its rare levels, or drop it. If it says which rows belong together, pass it as groups=, "
        "or give it random effects with forms=.",
    )
