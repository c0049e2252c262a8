"""The barrier for kinks: the primal-dual formulas that all polyhedral atoms share, and the quantile loss can use."""

import numpy as np

from lbp_solvers.arrays import Array

SIDES = np.array([[1.0], [-1.0]])


class Pairs:
    """Complementary pairs of positive ``parts`` and ``slack``, with a row for either side of each entry.

    Their products tend to zero. One step calls `linearise`, `aim`, `set_slack_step` and `advance`, in this order. A
    side where ``is_open`` is zero has no pair: it keeps a part of zero and a slack of one.
    """

    def __init__(self, parts: Array, slack: Array, is_open: Array | float = 1.0) -> None:
        self.parts = parts
        self.slack = slack
        self.is_open = is_open
        self.degree = int(np.count_nonzero(parts))

    def gap(self, length: float = 0.0) -> float:
        """The sum of the products, after a step of this length."""
        gap = np.vdot(self.parts, self.slack)
        if length:
            gap += length * (np.vdot(self.d_parts, self.slack) + np.vdot(self.parts, self.d_slack))
            gap += length**2 * np.vdot(self.d_parts, self.d_slack)
        return float(gap)

    def linearise(self) -> tuple[Array, Array]:
        """Keep the ``ratios`` of part to slack, and return the sum and the difference of the two sides'."""
        self.ratios = self.parts / self.slack
        return self.ratios[0] + self.ratios[1], self.ratios[0] - self.ratios[1]

    def aim(self, target: float | None, *, corrected: bool = True) -> Array:
        """The parts that would give each pair the product ``target`` if the slack did not change.

        None asks for a predictor step, which aims at zero. ``corrected`` adds Mehrotra's second-order term, from the
        predictor step that was set last.
        """
        if target is None:
            self.target_parts = np.zeros(self.parts.shape)
        else:
            second_order = self.d_parts * self.d_slack if corrected else 0.0
            self.target_parts = (target * self.is_open - second_order) / self.slack
        return self.target_parts

    def set_slack_step(self, d_slack: Array) -> float:
        """Record Newton's step with this change of the slack, and return 1 / its longest feasible length."""
        self.d_slack = d_slack
        self.d_parts = self.target_parts - self.parts - self.ratios * d_slack
        slack_rate = (d_slack / self.slack).min()
        part_rate = np.fmin.reduce(self.d_parts / self.parts, None, initial=0.0)  # skips the 0 / 0 of closed sides
        return -float(min(slack_rate, part_rate))

    def advance(self, length: float) -> None:
        self.parts += length * self.d_parts
        self.slack += length * self.d_slack

    def stays(self) -> Array:
        """After a predictor step, whether each part falls by a smaller share than its slack (Tapia's indicator)."""
        return np.asarray((self.parts > 0) & (self.d_parts * self.slack > self.d_slack * self.parts))

    def staying_part(self) -> Array:
        """The larger part of each entry, with its side's sign, if it stays; otherwise zero."""
        return np.asarray((SIDES * self.parts * (self.stays() & (self.parts > self.parts[::-1]))).sum(axis=0))
