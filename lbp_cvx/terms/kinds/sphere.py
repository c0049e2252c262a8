"""A spline on the sphere, of a latitude and a longitude in degrees. It has no line."""

from typing import Any

import numpy as np

from lbp_cvx.terms.base import Curves, Sample
from lbp_cvx.terms.point_formulas import off_sphere, on_sphere
from lbp_cvx.terms.surface import SurfaceTerm
from lbp_solvers.arrays import Array


class SphereTerm(SurfaceTerm):
    def __init__(self, sample: Sample, variables: tuple[int, ...]) -> None:
        super().__init__(sample, variables)
        if len(variables) != 2 or off_sphere(self.places).any():
            raise ValueError(
                f"kernel: 'sphere' takes a latitude from -90 to 90 and then a longitude, both in degrees, which "
                f"{self.name!r} is not. Check their order, or use 'thin_plate' for other coordinates."
            )

    @classmethod
    def takes(cls, kernel: Any) -> bool:
        return bool(kernel == "sphere")

    def embedded(self, points: Array) -> Array:
        return on_sphere(points)

    def located(self, points: Array) -> Array:
        x, y, z = points.T
        return np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))

    def blocks(self) -> dict[str, Curves]:
        ones = np.ones((len(self.anchors), 1))
        blocks = {"smooth": self.centred("sphere", self.whitened("sphere", ones), most=self.bound)}
        if self.may_be_rough:
            blocks["rough"] = self.centred("chord", self.whitened("chord", ones), most=self.bound)
        return blocks
