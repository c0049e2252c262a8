"""An ordinary generalised linear model on a few patterns, with its BGACV score and its standard errors."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from lbp_cvx.problems.base import Response
from lbp_cvx.problems.families import Gaussian, Known
from lbp_cvx.tuning.scores import generalised
from lbp_solvers.arrays import Array
from lbp_solvers.blocks import DenseBlock
from lbp_solvers.glm import fit_glm
from lbp_solvers.linear import inverse_root
from lbp_solvers.penalties import RIDGE, Penalty

_PRIOR_SD = 2.5  # of the normal prior that makes a separating coefficient finite
_SATURATED = 1e-7  # a row this flat, against the null model, is fitted perfectly


@dataclass(frozen=True)
class Estimates:
    coef: Array
    std_error: Array
    separated: Array
    residual_df: float
    """Infinite unless the family's scale is estimated."""

    def p_values(self) -> Array:
        """Two-sided Wald tests."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * stdtr(self.residual_df, -np.abs(self.coef / self.std_error)))

    def interval(self, level: float) -> tuple[Array, Array]:
        half = stdtrit(min(self.residual_df, 1e15), (1 + level) / 2) * self.std_error
        return self.coef - half, self.coef + half


class Parametric:
    """Maximum likelihood on explicit columns, of which the first is the constant."""

    def __init__(self, response: Response) -> None:
        if not isinstance(response.family, Known):
            raise ValueError("Step 2 and the screen of LPS need a known family. Use LPSProblem with your own loss.")
        self.family, self.response = response.family, response
        self.loss = self.family.loss(response.y, response.weights, response.offset)
        null = fit_glm(np.ones((response.y.size, 1)), self.loss)
        self.null_intercept = float(null.coef[0])
        self._typical = self._curvature(null.predictor)

    def _curvature(self, predictor: Array) -> Array:
        """The expected information of each row."""
        f = predictor + self.response.offset
        return self.family.point(self.family.mean(f), f, self.response.weights).diagonal

    def _saturated(self, predictor: Array) -> Array:
        return self._curvature(predictor) < _SATURATED * self._typical

    def score(self, columns: Array, coef: Array) -> float:
        """BGACV, equation (10) of the LPS paper.

        Rows that are fitted perfectly would make ``tr H`` infinite, and so throw out the strongest patterns.
        They are given the null model's variance.
        """
        y, weights, predictor = self.response.y, self.response.weights, columns @ coef
        f = predictor + self.response.offset
        point, block = self.family.point(y, f, weights), DenseBlock(columns.T)
        root = inverse_root(block.gram(np.where(self._saturated(predictor), self._typical, point.diagonal)))
        trace = float(block.leverages(root) @ weights)
        return generalised(
            self.family, y, f, weights, point.value / weights.sum(), trace, root.shape[1], sparse=True
        ).value

    def expansion(self, columns: Array, coef: Array) -> tuple[Array, Array, Array]:
        """Each row's gradient and information, and a root of the coefficients' inverse information."""
        curvature = self._curvature(columns @ coef)
        return self.loss.at(columns @ coef).gradient, curvature, inverse_root(DenseBlock(columns.T).gram(curvature))

    def dispersion(self, columns: Array, coef: Array) -> float:
        """How much noisier the response is than its family says; a Gaussian family says nothing."""
        weights, predictor = self.response.weights, columns @ coef
        squares = weights @ self.family.optimism(self.response.y, predictor + self.response.offset)
        ratio = squares / self._curvature(predictor).sum() * weights.sum() / max(weights.sum() - coef.size, 1e-9)
        return float(ratio if isinstance(self.family, Gaussian) else max(ratio, 1.0))

    def estimate(self, columns: Array, coef: Array) -> Estimates:
        """Standard errors at the maximum ``coef``. Coefficients that have no maximum get a weak normal prior."""
        weights, block, size = self.response.weights, DenseBlock(columns.T), coef.size
        penalty, separated = Penalty.none(size), np.zeros(size, dtype=bool)
        if (saturated := self._saturated(columns @ coef)).any():
            # Such a coefficient is not determined by the other rows.
            values, vectors = np.linalg.eigh(block.gram(weights * ~saturated) / np.outer(block.norms, block.norms))
            separated = np.abs(vectors[:, values < 1e-10]).sum(axis=1) > 1e-6
            penalty.table[RIDGE, 1:] = separated[1:] * columns[:, 1:].max(axis=0) ** 2 / _PRIOR_SD**2
            if separated.any():
                coef = fit_glm(columns, self.loss, penalty=penalty).coef
        root = inverse_root(block.gram(self._curvature(columns @ coef)) + np.diag(penalty.table[RIDGE]))
        variance, df = (root**2).sum(axis=1), np.inf
        if isinstance(self.family, Gaussian):
            df = max(weights.sum() - root.shape[1], 1e-9)
            variance *= self.dispersion(columns, coef)
        return Estimates(coef, np.sqrt(variance), separated, df)
