"""The structure step for a loss with kinks or Huber's bends, which become one more atom of the same solve."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, norm
from lbp_solvers.atoms.base import Atom
from lbp_solvers.atoms.bends import Bends
from lbp_solvers.atoms.kinks import Kinks
from lbp_solvers.designs.base import DenseDesign, Design, SparseDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.composite import Narrowing
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.losses.rowwise import RowLoss, RowPoint
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.penalties import Penalty, RunPenalty
from lbp_solvers.steps.structure import StructureStep
from lbp_solvers.structured.composite import AffineMap, Composite
from lbp_solvers.structured.hessians import FEW_COLUMNS, SplitRows, are_few, sparse_rows
from lbp_solvers.structured.restricted import Restricted


@dataclass(frozen=True)
class LossAtom:
    """A loss as an ``atom`` of ``f + offset``.

    ``scale`` is the size of a typical residual, and ``jumps`` each row's change of slope from minus that to plus that.
    """

    atom: Atom
    offset: Array
    scale: float
    jumps: Array

    @classmethod
    def of(cls, design: Design, loss: Loss) -> "LossAtom | None":
        """None unless the loss is straight in places, and the design sparse or wide."""
        if not isinstance(loss, Pinball | Narrowing) or not isinstance(design, DenseDesign | SparseDesign):
            return None
        is_large = design.shape[1] > FEW_COLUMNS and (isinstance(design, SparseDesign) or are_few(*design.shape))
        if not (is_large or sparse_rows(design, loss)):
            return None
        ones = np.ones(design.shape[0], dtype=np.int64)
        if isinstance(loss, Pinball):
            slopes = np.column_stack([loss.weights * (1 - loss.level), loss.weights * loss.level])
            return None if loss.rounding else cls(Kinks(slopes, ones), -loss.target, loss.scale, loss.weights)
        if not isinstance(huber := loss.loss, RowLoss):
            return None
        slope = 2 * huber.weight * huber.scale
        compliance = np.divide(1.0, slope * huber.scale, out=np.zeros(slope.size), where=slope > 0)
        bends = Bends(np.column_stack([slope, slope, compliance]), ones)
        jumps = 2 * slope * np.minimum(loss.scale * huber.scale, 1.0)
        return cls(bends, huber.shift / huber.scale, loss.scale, jumps) if slope.any() else None

    def at(self, predictor: Array) -> RowPoint:
        """What is left as a smooth loss: nothing but the magnitude of the slopes, by which KKT residuals are judged."""
        return RowPoint(0.0, np.zeros(predictor.size), norm(self.jumps), np.zeros(predictor.size))

    def after(self, composite: Composite, design: Design) -> Composite:
        """The composite, followed by this atom."""
        assert isinstance(design, DenseDesign | SparseDesign)
        rows = sparse.csr_array(design.transposed.T if isinstance(design, SparseDesign) else design.matrix)
        matrix = sparse.vstack([composite.affine.matrix, rows], format="csr")
        matrix.eliminate_zeros()
        affine = AffineMap(matrix, np.append(composite.affine.offset, self.offset))
        return Composite(affine, [*composite.atoms, self.atom])


class KinkedStep(StructureStep):
    """Its solution is in the terms of the loss and the ``composite`` of the penalty, as any structure step's is."""

    def __init__(self, composite: Composite, loss_atom: LossAtom, design: Design, *, is_hurried: bool) -> None:
        super().__init__(loss_atom.after(composite, design), is_hurried=is_hurried)
        self._penalty_atoms = composite
        self._loss_atom = loss_atom

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        self._loss = loss
        if isinstance(start, Solution) and start.face:
            start = replace(start, face=replace(start.face, dual=np.append(start.face.dual, start.point.gradient)))
        super().begin(design, self._loss_atom, penalty, start)

    def _restricted(self) -> Restricted:
        state = self.state
        loss = self._loss_atom
        self.entries, composite = self.composite.on(state.index)
        no_curvature = SplitRows.of_short(sparse.csr_array((loss.offset.size, state.index.size)))
        problem = Restricted(state.block, loss, state.penalty, composite, no_curvature)
        problem.least_scale = state.block.squares(loss.jumps / loss.scale)
        problem.largest_size = loss.scale * loss.jumps.sum()
        return problem

    def finish(self, solution: Solution) -> Solution:
        solution = super().finish(solution)
        face = solution.face
        assert face is not None
        dual, slopes = np.split(face.dual, [self._penalty_atoms.affine.offset.size])
        entries, composite = self._penalty_atoms.on(solution.index)
        point = replace(self._loss.at(solution.predictor), gradient=slopes)  # type: ignore[type-var]
        face = replace(face, composite=composite, entries=entries, z=face.z[: entries.size], dual=dual)
        return replace(solution, loss=self._loss, point=point, face=face)
