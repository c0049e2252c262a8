"""The statistic of a score test over all columns of a design."""

from collections.abc import Iterable

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign


def largest_standardised(design: EnumerableDesign, residuals: Iterable[Array]) -> Array:
    """For each residual, the largest gradient of a column over that column's root mean square for all of them.

    An unbuilt design with more columns than rows keeps the residuals, and computes each gradient twice.
    """
    is_wide = design.lazy and design.shape[1] > design.shape[0]
    kept = list(residuals if is_wide else map(design.correlate_roughly, residuals))

    def gradients() -> Iterable[Array]:
        return map(design.correlate_roughly, kept) if is_wide else kept

    sizes = np.sqrt(sum(gradient**2 for gradient in gradients()) / len(kept))
    sizes += 1e-9 * sizes.max() + 1e-300
    return np.array([np.abs(gradient / sizes).max() for gradient in gradients()])
