"""A function of several variables under the user's own kernel, which takes two arrays of points in their own units."""

from typing import Any

import numpy as np

from lbp_cvx.terms.base import Curves
from lbp_cvx.terms.surface import SurfaceTerm


class PairwiseTerm(SurfaceTerm):
    @classmethod
    def takes(cls, kernel: Any) -> bool:
        return callable(kernel)

    def blocks(self) -> dict[str, Curves]:
        mixing = self.whitened("pairwise", np.zeros((len(self.anchors), 1)))
        table = self.table("pairwise", mixing)
        if not np.ptp(table, axis=0).any():
            raise ValueError(
                f"The kernel of {self.name!r} is the same at all of its places. Check its width and units."
            )
        return {"smooth": self.centred("pairwise", mixing, table, self.bound)}
