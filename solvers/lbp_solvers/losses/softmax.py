"""The loss of a choice among several cells, whose log odds are a fixed linear map of a row's predictors."""

from itertools import combinations, product
from math import comb

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.blocks import Block, row_chunks
from lbp_solvers.designs.combined import StackedBlock

_LEAST_CHANCE = 1e-12  # in the curvature; it keeps Newton steps finite where a probability rounds to 0


def chances(cells: Array, f: Array) -> tuple[Array, Array]:
    """The probabilities, as cells by rows, and each row's log-sum-exp. ``f`` has a column for each predictor."""
    scores = cells @ f.T
    top = scores.max(axis=0)
    scores -= top
    total = np.exp(scores, out=scores).sum(axis=0)
    scores /= total
    return scores, top + np.log(total)


class SoftmaxLoss:
    """``sum_i weight_i (log sum_c exp(cells_c . z_i) - y_i . z_i)``, with ``z = f + offset``.

    ``cells`` has a row for each cell and ``y`` one for each row of the table; both have a column for each predictor.
    """

    def __init__(self, cells: Array, y: Array, weights: Array, offset: Array | float = 0.0) -> None:
        self.cells = cells
        self.weights = weights
        self._offset = offset
        self._yes, self._no = (np.ascontiguousarray(side.T) * weights for side in (y, 1 - y))
        self.n_tied = cells.shape[1] if np.ptp(cells.sum(axis=1)) == 0 else 1
        self._observed = self._yes.T.ravel()
        self._magnitude = norm(self._observed) + norm(weights)

    def at(self, predictor: Array) -> "SoftmaxPoint":
        z = predictor + self._offset
        probabilities, log_totals = chances(self.cells, z.reshape(self.weights.size, -1))
        means = self.cells.T @ probabilities
        complements = (1 - self.cells).T @ probabilities
        gradient = (means * self._no - complements * self._yes).T.ravel()  # it does not cancel as a chance nears 1
        value = float(self.weights @ log_totals - self._observed @ z)
        return SoftmaxPoint(value, gradient, self._magnitude, self, probabilities)


class SoftmaxPoint:
    """A row's Hessian is the covariance of ``cells`` under its probabilities."""

    def __init__(self, value: float, gradient: Array, magnitude: float, loss: SoftmaxLoss, chances: Array) -> None:
        self.value = value
        self.gradient = gradient
        self.magnitude = magnitude
        self.loss = loss
        self._chances = chances + _LEAST_CHANCE
        self._means = loss.cells.T @ self._chances
        self._complements = (1 - loss.cells).T @ self._chances
        self.diagonal = (self._means * self._complements * loss.weights).T.ravel()

    def _covariances(self, k: int, rows: slice | Array) -> Array:
        """Row ``k`` of the Hessian of each of these rows, in a form that does not cancel as a chance nears 1."""
        cells = self.loss.cells.T
        in_k = self.loss.cells[:, k]
        probabilities = self._chances[:, rows]
        both = (cells * in_k) @ probabilities
        without = (cells * (1 - in_k)) @ probabilities
        return np.asarray(
            (both * self._complements[k, rows] - without * self._means[k, rows]) * self.loss.weights[rows]
        )

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        if not isinstance(block, StackedBlock) or block.n_predictors != len(self._means):
            columns = block.toarray()
            hessian = columns.T @ self.apply(columns)
            return np.asarray(hessian + hessian.T) / 2
        rows, shares, base = (slice(None), 1.0, block.base) if exact else block.base.sample()
        if comb(len(self.loss.cells), 2) * base.norms.size**2 <= block.norms.size**2:
            return self._by_pairs(block, rows, shares, base)
        return self._by_predictors(block, rows, shares, base)

    def _by_pairs(self, block: StackedBlock, rows: slice | Array, shares: Array | float, base: Block) -> Array:
        """The Hessian from one Gram matrix for each pair of cells: faster if the predictors share most columns.

        A covariance is the sum, over pairs of cells, of ``p q`` times their squared difference.
        """
        cells = self.loss.cells
        probabilities = self._chances[:, rows]
        count = block.n_predictors
        whole = np.zeros((count, count, *(base.norms.size,) * 2))
        weights = self.loss.weights[rows] * shares
        for one, other in combinations(range(len(cells)), 2):
            gram = base.gram(weights * probabilities[one] * probabilities[other])
            gap = cells[one] - cells[other]
            for first, second in product(np.flatnonzero(gap), repeat=2):
                whole[first, second] += gap[first] * gap[second] * gram
        places = block.predictor * base.norms.size + block.source
        return np.asarray(
            whole.swapaxes(1, 2)
            .reshape(count * base.norms.size, count * base.norms.size)
            .take(places, axis=0)
            .take(places, axis=1)
        )

    def _by_predictors(self, block: StackedBlock, rows: slice | Array, shares: Array | float, base: Block) -> Array:
        """The Hessian from one product for each pair of predictors, of their columns alone."""
        members = [np.flatnonzero(block.predictor == k) for k in range(block.n_predictors)]
        order = np.concatenate(members)
        edges = np.cumsum([0] + [member.size for member in members])
        numbers = np.arange(self.loss.weights.size)[rows]
        upper = np.zeros((order.size, order.size))
        top = 0
        for _, whole in base.chunks():
            for some in row_chunks(whole.shape[1], order.size):
                piece = whole[block.source[order], some]
                here = slice(top, top + piece.shape[1])
                top = here.stop
                share = shares[here] if isinstance(shares, np.ndarray) else shares
                for k in np.flatnonzero(np.diff(edges)).tolist():
                    weights = self._covariances(k, numbers[here]) * share
                    _add_products(upper, piece, edges, k, weights)
        hessian = np.triu(upper) + np.triu(upper, 1).T
        back = order.argsort()
        return np.asarray(hessian.take(back, axis=0).take(back, axis=1))

    def apply(self, columns: Array) -> Array:
        each = columns.reshape(self.loss.weights.size, len(self._means), columns.shape[1])
        products = [np.einsum("li,ilc->ic", self._covariances(k, slice(None)), each) for k in range(len(self._means))]
        return np.stack(products, axis=1).reshape(columns.shape)

    def influence(self, block: Block) -> Array:
        return block.by_row(self.gradient, len(self._means))


def _add_products(upper: Array, piece: Array, edges: Array, k: int, weights: Array) -> None:
    """Add the blocks of predictor ``k`` with itself and with each later one."""
    span_k = slice(edges[k], edges[k + 1])
    scaled = piece[span_k] * np.sqrt(weights[k].clip(0))
    upper[span_k, span_k] += scaled @ scaled.T
    for other in range(k + 1, len(weights)):
        span = slice(edges[other], edges[other + 1])
        upper[span_k, span] += piece[span_k] @ (piece[span] * weights[other]).T
