"""Anderson's acceleration of a fixed-point iteration whose residual never grows."""

import numpy as np

from lbp_solvers.arrays import Array, cholesky, cholesky_solve

_MEMORY = 10  # differences; more gain little while the structure still changes
_RIDGE = 1e-9  # of the squared differences and the squared residual: it bounds the step where they are collinear


class Anderson:
    """Combines the last iterates so that their residuals cancel as far as they can.

    A combination whose own residual turns out larger than the last is given up for a plain step.
    """

    def __init__(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array, float] | None = None
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._images = self._residuals = np.zeros((0, 0))

    def restart(self) -> None:
        """Forget the iterates, as the map has changed."""
        self._count = 0
        self._last = None

    def next(self, image: Array, residual: Array) -> Array:
        """The next point, from the map's ``image`` of the present one and a ``residual`` that is zero if they agree."""
        square = float(residual @ residual)
        if self._last is None:
            self._last = image, residual, square
            return image
        last_image, last_residual, last_square = self._last
        if self._count and not square <= last_square:
            self.restart()
            return last_image
        self._last = image, residual, square
        used = self._remember(image - last_image, residual - last_residual)
        gram = self._gram[:used, :used].copy()
        gram.ravel()[:: used + 1] += _RIDGE * (gram.diagonal() + square) + 1e-300
        weights = cholesky_solve(cholesky(gram), self._residuals[:used] @ residual)
        return np.asarray(image - weights @ self._images[:used])

    def _remember(self, image_change: Array, residual_change: Array) -> int:
        """Put these in the place of the oldest, and return how many are held."""
        if self._images.shape[1] != image_change.size:
            self._images = np.empty((_MEMORY, image_change.size))
            self._residuals = np.empty((_MEMORY, residual_change.size))
        place = self._count % _MEMORY
        self._count += 1
        used = min(self._count, _MEMORY)
        self._images[place] = image_change
        self._residuals[place] = residual_change
        self._gram[place, :used] = self._gram[:used, place] = self._residuals[:used] @ residual_change
        return used
