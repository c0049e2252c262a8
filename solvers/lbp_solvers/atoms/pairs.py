"""What the barriers of polyhedral atoms share."""

import numpy as np

from lbp_solvers.arrays import Array

SIDES = np.array([[1.0], [-1.0]])


class Pairs:
    """Positive ``parts`` and their ``room``, whose products tend to zero: a row for either side of each entry.

    A side that is not ``open`` keeps a part of zero and a room of one.
    """

    def __init__(self, parts: Array, room: Array, open: Array | float = 1.0) -> None:
        self.parts = parts
        self.room = room
        self.open = open
        self.degree = int(np.count_nonzero(parts))

    def gap(self, length: float = 0.0) -> float:
        gap = np.vdot(self.parts, self.room)
        if length:
            gap += length * (np.vdot(self.d_parts, self.room) + np.vdot(self.parts, self.d_room))
            gap += length**2 * np.vdot(self.d_parts, self.d_room)
        return float(gap)

    def linearise(self) -> tuple[Array, Array]:
        """The sum and the difference of the two sides' ratios of part to room."""
        self.ratios = self.parts / self.room
        return self.ratios[0] + self.ratios[1], self.ratios[0] - self.ratios[1]

    def want(self, target: float | None) -> Array:
        """The parts after a step that leaves the room as it is."""
        if target is None:
            self.wanted = np.zeros(self.parts.shape)
        else:
            self.wanted = (target * self.open - self.d_parts * self.d_room) / self.room
        return self.wanted

    def follow(self, d_room: Array) -> float:
        """Take the step with this change of the room, and return the inverse of its greatest length."""
        self.d_room, self.d_parts = d_room, self.wanted - self.parts - self.ratios * d_room
        return -float(min((d_room / self.room).min(), np.fmin.reduce(self.d_parts / self.parts, None, initial=0.0)))

    def advance(self, length: float) -> None:
        self.parts += length * self.d_parts
        self.room += length * self.d_room

    def stays(self) -> Array:
        """After a predictor, whether each part falls by a smaller share than its room (Tapia's indicator)."""
        return np.asarray((self.parts > 0) & (self.d_parts * self.room > self.d_room * self.parts))

    def staying_part(self) -> Array:
        """The larger part of each entry, with its side's sign, if it stays; otherwise zero."""
        return np.asarray((SIDES * self.parts * (self.stays() & (self.parts > self.parts[::-1]))).sum(axis=0))
