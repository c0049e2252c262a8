"""The structure step for a loss with kinks, which become one more atom of the same solve."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, norm
from lbp_solvers.atoms.kinks import Kinks
from lbp_solvers.designs.base import DenseDesign, Design, EnumerableDesign, SparseDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.penalties import Penalty, RunPenalty
from lbp_solvers.steps.structure import StructureStep
from lbp_solvers.structured.composite import AffineMap, Composite
from lbp_solvers.structured.hessians import FEW_COLUMNS, SplitRows, are_few, sparse_rows
from lbp_solvers.structured.restricted import Restricted


def takes_kinks(design: Design, loss: Pinball, composite: Composite) -> bool:
    """Whether the design is sparse or wide, and the atoms need no `Whitening`."""
    if loss.rounding or not isinstance(design, DenseDesign | SparseDesign) or composite.affine.singular_blocks:
        return False
    size = design.shape[1]
    is_large = size > FEW_COLUMNS and (isinstance(design, SparseDesign) or are_few(*design.shape))
    return is_large or sparse_rows(design, loss) is not None


@dataclass(frozen=True)
class _NoLoss:
    """What is left of the loss: the ``magnitude`` of its slopes, by which KKT residuals are judged."""

    magnitude: float

    def at(self, predictor: Array) -> RowPoint:
        return RowPoint(0.0, np.zeros(predictor.size), self.magnitude, np.zeros(predictor.size))


class KinkedStep(StructureStep):
    """Takes a `Pinball` loss. Its solution is in the terms of that loss and the penalty's atoms alone."""

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        assert isinstance(design, EnumerableDesign) and isinstance(loss, Pinball)
        self.loss = loss
        self.penalty_atoms = self.composite
        self.composite = _with_loss(self.composite, design, loss)
        self.dual = np.zeros(self.composite.affine.offset.size)
        if isinstance(start, Solution) and start.face:
            start = replace(start, face=replace(start.face, dual=np.append(start.face.dual, start.point.gradient)))
        super().begin(design, _NoLoss(norm(loss.weights)), penalty, start)

    def _restricted(self) -> Restricted:
        state = self.state
        loss = self.loss
        self.entries, composite = self.composite.on(state.index)
        no_rows = SplitRows(
            sparse.csr_array((loss.target.size, state.index.size)),
            np.zeros(loss.target.size, dtype=bool),
            np.zeros((0, state.index.size)),
        )
        problem = Restricted(state.block, state.loss, state.penalty, composite, no_rows)
        problem.least_scale = state.block.squares(loss.weights / loss.scale)
        problem.largest_size = loss.scale * loss.weights.sum()
        return problem

    def finish(self, solution: Solution) -> Solution:
        solution = super().finish(solution)
        face = solution.face
        assert face is not None
        n_entries = self.penalty_atoms.affine.offset.size
        entries, composite = self.penalty_atoms.on(solution.index)
        point = replace(self.loss.at(solution.predictor), gradient=face.dual[n_entries:])  # type: ignore[type-var]
        face = replace(face, composite=composite, entries=entries, z=face.z[: entries.size], dual=face.dual[:n_entries])
        return replace(solution, loss=self.loss, point=point, face=face)


def _with_loss(composite: Composite, design: EnumerableDesign, loss: Pinball) -> Composite:
    """The composite, followed by the loss as an atom of ``f - target``."""
    if isinstance(design, SparseDesign):
        rows = design.transposed.T
    else:
        rows = sparse.csr_array(design.columns(np.arange(design.shape[1])).toarray())
    matrix = sparse.vstack([composite.affine.matrix, rows], format="csr")
    matrix.eliminate_zeros()
    slopes = np.column_stack([loss.weights * (1 - loss.level), loss.weights * loss.level])
    kinks = Kinks(slopes, np.ones(len(slopes), dtype=np.int64))
    return Composite(AffineMap(matrix, np.append(composite.affine.offset, -loss.target)), [*composite.atoms, kinks])
