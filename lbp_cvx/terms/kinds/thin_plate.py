"""A thin plate spline: a plane, a smooth part with the norm of its bending energy, and a rough part."""

from typing import Any

import numpy as np

from lbp_cvx.terms.base import Curves
from lbp_cvx.terms.surface import SurfaceTerm


class ThinPlateTerm(SurfaceTerm):
    @classmethod
    def takes(cls, kernel: Any) -> bool:
        return bool(kernel == "thin_plate")

    def blocks(self) -> dict[str, Curves]:
        size = len(self.variables)
        ones = np.ones((len(self.anchors), 1))
        line = self.centred("plane", np.eye(size), most=self.bound)
        blocks = {"line": line, "smooth": self._bending(self.bound and self.bound - line.factor.width)}
        if self.may_be_rough:
            blocks["rough"] = self.centred("distance", self.whitened("distance", ones))
        return blocks

    def _bending(self, most: int | None) -> Curves:
        """The smooth block. A plane has no bending energy, so each function has its best-fitting plane taken off."""
        at_anchors = self.at_anchors("plane")
        weights = self.whitened("thin_plate", np.column_stack([np.ones(len(at_anchors)), at_anchors]))
        plane = self.table("plane", np.eye(len(self.variables)))
        table = self.table("thin_plate", np.pad(weights, ((0, plane.shape[1]), (0, 0))))
        weighted = (plane - np.average(plane, axis=0, weights=self.mass[:-1])).T * self.mass[:-1]
        slopes = np.linalg.lstsq(weighted @ plane, weighted @ table, rcond=1e-12)[0]
        return self.centred("thin_plate", np.vstack([weights, -slopes]), table - plane @ slopes, most)
