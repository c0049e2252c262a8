"""New coordinates for blocks of columns whose design and atoms are both nearly singular, as a smooth kernel's are.

Newton's equations square the condition number, and so lose such directions in rounding.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.fft import dct

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign, EnumerableDesign
from lbp_solvers.losses.base import Point
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.penalties import LINEAR, RIDGE, Penalty
from lbp_solvers.structured.composite import NEARLY_SINGULAR, SHORT, AffineMap, Composite
from lbp_solvers.structured.restricted import Candidate, Restricted

_NULL = 1e-7  # a relative singular value whose square is the rounding error of a small Gram matrix


class Whitening:
    """The problem in the coordinates ``white``, where ``coef = forward @ white``.

    Directions in which both the design and the atoms are zero but for rounding are held at zero.
    """

    def __init__(self, design: EnumerableDesign, penalty: Penalty, composite: Composite, blocks: list[Any]) -> None:
        self._original = (design, penalty, composite)
        size = design.shape[1]
        self.forward = sparse.eye_array(size, format="lil")
        self.backward = sparse.eye_array(size, format="lil")
        for columns, values, axes in blocks:
            rank = int(np.count_nonzero(values > _NULL * values[0]))
            # The solver takes its units from the columns, so a rotation gives each its share of the design.
            mixing = np.zeros((rank, columns.size))
            mixing[:, :rank] = dct(np.eye(rank), norm="ortho")
            self.forward[np.ix_(columns, columns)] = axes[:rank].T / values[:rank] @ mixing
            self.backward[np.ix_(columns, columns)] = mixing.T * values[:rank] @ axes[:rank]
        self.forward = self.forward.tocsr()
        self.backward = self.backward.tocsr()
        self.design = DenseDesign(design.columns(np.arange(size)).toarray() @ self.forward)
        affine = AffineMap(sparse.csr_array(composite.affine.matrix @ self.forward), composite.affine.offset)
        self.composite = Composite(affine, composite.atoms)
        self.penalty = penalty.take(np.arange(size))
        self.penalty.table[LINEAR] = self.forward.T @ penalty.table[LINEAR]

    @classmethod
    def of(cls, design: EnumerableDesign, penalty: Penalty, composite: Composite) -> "Whitening | None":
        """The whitened problem, or None if no block needs it."""
        if design.lazy or composite.affine.counts.max(initial=0) <= SHORT:
            return None
        blocks = []
        for columns, rows in composite.on(np.arange(design.shape[1]))[1].affine.singular_blocks:
            block = design.columns(columns)
            if block.norms.any() and not penalty.table[RIDGE, columns].any():
                both = np.vstack([block.toarray() / block.norms.max(), rows / np.linalg.norm(rows, axis=0).max()])
                padded = np.vstack([both, np.zeros((max(columns.size - len(both), 0), columns.size))])
                _, values, axes = np.linalg.svd(np.linalg.qr(padded, mode="r"))
                if values[-1] < NEARLY_SINGULAR * values[0]:
                    blocks.append((columns, values, axes))
        return cls(design, penalty, composite, blocks) if blocks else None

    def start(self, start: Start | None) -> Start | None:
        """A warm start, in the whitened coordinates."""
        if start is None:
            return None
        index, coef = (start.index, start.coef) if isinstance(start, Solution) else start
        white = self.backward @ np.bincount(index, coef, self.design.shape[1])
        index = np.flatnonzero(white)
        return replace(start, index=index, coef=white[index]) if isinstance(start, Solution) else (index, white[index])

    def solution(self, white: Solution, tol: float) -> Solution:
        """The solution in the original coordinates. It is optimal only if its KKT residuals are small there too."""
        assert white.face is not None
        index = white.index
        face = white.face
        design, penalty, composite = self._original
        forward: Any = self.forward[index][:, index]
        problem = Restricted(design.columns(index), white.loss, penalty.take(index), composite.on(index)[1])
        trial = problem.at(forward @ white.coef)
        residual = max(white.kkt_residual, problem.certificate(Candidate(trial, face.z, face.dual[face.entries]))[0])

        def probe(support: Array, point: Point) -> Array:
            moving = white.support()
            root = replace(white, point=point).inverse_root(self.design.columns(index[moving]))
            return np.asarray(forward[support][:, moving] @ root)

        return replace(
            white, status=white.status if residual <= tol else "user_limit", coef=trial.coef, block=problem.block,
            penalty=penalty.take(index), kkt_residual=residual, design=design, whole_penalty=penalty, probe=probe,
            face=replace(face, composite=problem.composite, hessian=None),
        )  # fmt: skip
