"""Functions of a point of several variables: kernels of the plane and of the sphere, and tables of levels."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import spence, xlogy

from lbp_solvers.arrays import Array

_RADIUS = 1.25  # times that of the anchors; beyond it a surface is held at its edge, as a curve is at its ends


def _coordinates(points: Array, anchors: Array) -> Array:
    """The points, clipped to a ball around the anchors. All variables share one unit, so rotation changes nothing."""
    centre = anchors.mean(axis=0)
    scaled = (points - centre) / (np.linalg.norm(anchors - centre, axis=1).max() or 1.0)
    return np.asarray(scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True) / _RADIUS, 1.0))


def _squared_distances(points: Array, anchors: Array) -> Array:
    return np.asarray(cdist(_coordinates(points, anchors), _coordinates(anchors, anchors), "sqeuclidean"))


def _thin_plate(points: Array, anchors: Array) -> Array:
    """``r^2 log r`` for each anchor, and then the coordinates."""
    squares = _squared_distances(points, anchors)
    return np.hstack([xlogy(squares, squares) / 2, _coordinates(points, anchors)])


def off_sphere(degrees: Array) -> Array:
    """A mask of the rows that are not a latitude and a longitude."""
    return np.asarray((np.abs(degrees) > (90, 360)).any(axis=1))


def on_sphere(degrees: Array) -> Array:
    """Unit vectors, from latitudes and longitudes."""
    if (invalid := off_sphere(degrees)).any():
        raise ValueError(
            f"kernel='sphere' takes a latitude from -90 to 90 and then a longitude, both in degrees, but got "
            f"{degrees[invalid][0].tolist()}. Check their order, or use 'thin_plate' for other coordinates."
        )
    latitude, longitude = np.radians(degrees).T
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def _chords(points: Array, anchors: Array) -> Array:
    return np.asarray(cdist(on_sphere(points), on_sphere(anchors)))


POINT_FORMULAS: dict[str, Callable[[Array, Array], Array]] = {
    "plane": _coordinates,
    "thin_plate": _thin_plate,
    "distance": lambda points, anchors: -np.sqrt(_squared_distances(points, anchors)),
    "sphere": lambda points, anchors: spence(_chords(points, anchors) ** 2 / 4) - np.pi**2 / 6,
    "chord": lambda points, anchors: -_chords(points, anchors),
}
"""``sphere`` is the kernel of the squared Laplacian (Wahba 1990), a dilogarithm, less a constant."""


def looked_up(codes: Array, levels: Array, table: Array) -> Array:
    """The table's row for each row of ``codes`` that is among the sorted ``levels``, and zeros for any other."""
    codes = codes.reshape(len(codes), levels[0].size)
    levels = levels.reshape(len(levels), -1)
    # A row of codes is read as one number, whose digits have these place values.
    places = np.append(np.cumprod(levels.max(axis=0)[:0:-1] + 1)[::-1], 1.0)
    found = (levels @ places).searchsorted(codes @ places).clip(max=len(levels) - 1)
    return np.asarray(table[found] * (levels[found] == codes).all(axis=1, keepdims=True))
