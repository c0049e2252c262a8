"""A declared problem as a source of blocks: one whose penalty is a sum of block norms, each with a lambda."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.slices.slices import Slices
from lbp_cvx.terms.base import TermKey, gain_of_columns
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_cvx.tuning.evidence.search import N_PROPOSED, Hurdles
from lbp_cvx.tuning.evidence.tuner import BlockNorm, evidence_fit, lambdas_at
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.penalties import DOWN, METRIC, RIDGE, UP, Penalty

_NOT_BLOCK_NORMS = (
    "criterion='evidence' needs a known loss, and a penalty that is a sum of Euclidean norms of separate blocks of "
    "coefficients, each times a lambda of its own, such as penalty=lc.penalties.block_norms. Here {}. "
    "Write it so, or use another criterion."
)


class _SolverNorm(NamedTuple):
    """A norm as the solver has it, ``|metric * coef[positions]|``. ``factors`` are as in `BlockNorm`."""

    positions: Array
    metric: Array
    factors: dict[str, float]


def evidence_lambdas(slices: Slices, verbose: bool) -> dict[str, float]:
    """The lambdas at which the optimum is the posterior mode for the best thetas. Constraints play no part in them."""
    if not slices.origin.written_by_hand and slices.origin.model.constraints is not None:
        slices = slices.of(replace(slices.model, constraints=None))
    fast = fast_solver(slices.origin.problem)
    anatomy = fast.anatomy
    if anatomy.route != "native" or not slices.response.family.has_curvature:
        raise ValueError(_NOT_BLOCK_NORMS.format(anatomy.reason or "the loss has kinks"))
    if fast.concave:
        raise ValueError(_NOT_BLOCK_NORMS.format("the penalty is reweighted"))
    if anatomy.atoms is not None or fast.budget:
        raise ValueError(_NOT_BLOCK_NORMS.format("norms overlap, mix coefficients, or stand beside constraints"))
    source = _DeclaredBlocks(slices, _read_norms(slices))
    fit = evidence_fit(source, source.response, verbose)
    return lambdas_at(fit, source.norms, source.unit)


def _read_norms(slices: Slices) -> list[_SolverNorm]:
    """The penalty's norms, in the order of their coefficients. They are read off it at each lambda alone."""
    without = slices.penalty(None)
    by_positions = dict[bytes, _SolverNorm]()
    if not isinstance(without, Penalty) or without.table[[UP, DOWN, RIDGE]].any() or without.radius.any():
        raise ValueError(_NOT_BLOCK_NORMS.format("some of the penalty has no lambda, or the design is not built"))
    for name in slices.tunable:
        penalty = slices.penalty(name)
        if penalty.table[RIDGE].any() or (penalty.table[UP] != penalty.table[DOWN]).any():
            raise ValueError(_NOT_BLOCK_NORMS.format(f"{name!r} weights something else"))
        for positions, metric, factor in _norms_in(penalty):
            norm = by_positions.setdefault(positions.tobytes(), _SolverNorm(positions, metric, {}))
            norm.factors[name] = factor
    norms = list(by_positions.values())
    if not norms or np.bincount(np.concatenate([norm.positions for norm in norms])).max() > 1:
        raise ValueError(_NOT_BLOCK_NORMS.format("there is no norm, or two of them overlap"))
    uses = Counter(name for norm in norms for name in norm.factors)
    for norm in norms:
        unshared = [name for name in norm.factors if uses[name] == 1]
        if not unshared:
            raise ValueError(_NOT_BLOCK_NORMS.format(f"several norms have only {next(iter(norm.factors))!r}"))
        norm.factors[unshared[-1]] = norm.factors.pop(unshared[-1])  # it must come last
    return sorted(norms, key=lambda norm: norm.positions[0])


def _norms_in(penalty: Penalty) -> Iterator[tuple[Array, Array, float]]:
    """Each norm's positions, metric and weight. The solver has the norm of a single coefficient as an l1 term."""
    for group in np.flatnonzero(penalty.radius):
        index = np.flatnonzero(penalty.group == group)
        yield index, penalty.table[METRIC, index], float(penalty.radius[group])
    for j in np.flatnonzero(penalty.table[UP]):
        yield np.array([j]), np.ones(1), float(penalty.table[UP, j])


class _DeclaredBlocks:
    """A `BlockSource` of a problem's own columns. ``norms`` are those of its penalty.

    The problem's loss is ``unit`` times the summed loss of ``response``.
    """

    last_stage = 1

    def __init__(self, slices: Slices, norms: Sequence[_SolverNorm]) -> None:
        self._origin = slices.origin
        self._design = fast_solver(slices.origin.problem).design()
        response = slices.response
        count = response.n_predictors
        origin = slices.origin
        if origin.written_by_hand and (count > 1 or origin.by_length):
            raise ValueError(_NOT_BLOCK_NORMS.format("the loss is multinomial or a square root, written by hand"))
        self.response = replace(response, offset=origin.offset)
        self.unit = origin.unit
        self.row_sample = RowSample(len(response.y), slice(None), 1.0)
        self._blocks = dict[Hashable, TermBlock]()
        self.norms = [self._block_norm(norm) for norm in norms]
        free = np.setdiff1d(np.arange(self._design.shape[1]), np.concatenate([norm.positions for norm in norms]))
        self.free = []
        if free.size:
            self.free = [TermBlock((), "line", (), self._dense_columns(np.unique(free // count), 1.0))]
        orders = Counter(map(len, {block.term for block in self._blocks.values()}))
        self.hurdles = Hurdles(response.total, orders.__getitem__)

    def _dense_columns(self, columns: Array, metric: Array | float) -> DenseBlock:
        """These columns of one predictor, scaled so that their norm in the penalty is the plain Euclidean one."""
        count = self.response.n_predictors
        block = self._design.columns(columns * count)
        block = self._origin.observed(block)
        return DenseBlock(np.ascontiguousarray((block.toarray()[::count] / metric).T))

    def _block_norm(self, norm: _SolverNorm) -> BlockNorm:
        """The norm in terms of a block. Norms of the same columns in different predictors share their block."""
        count = self.response.n_predictors
        width = self.response.width
        columns = norm.positions[::width] // count
        first = int(norm.positions[0] % count)
        if not np.array_equal(norm.positions, np.add.outer(columns * count + first, np.arange(width)).ravel()):
            raise ValueError(_NOT_BLOCK_NORMS.format("a norm does not take the predictors as the family selects them"))
        key = columns.tobytes()
        if key not in self._blocks:
            term, name = self._label(columns)
            self._blocks[key] = TermBlock(
                term, name, key, self._dense_columns(columns, norm.metric[::width]), n_values=1
            )
        predictors = slice(None) if width == count else slice(first, first + 1)
        return BlockNorm(self._blocks[key], predictors, norm.factors)

    def _label(self, columns: Array) -> tuple[TermKey, str]:
        """The term and the name of a block that the model knows; any other is a main effect of its own."""
        if not self._origin.written_by_hand:
            piece, *others = self._origin.model.columns.whole(columns).pieces
            if piece.factors and not others:
                return tuple(sorted({factor.variable for factor in piece.factors})), piece.kind
        return (-1 - int(columns[0]),), "line"

    def distinct_rows(self) -> Array:
        """Rows are told apart by a random mixture of the columns."""
        rng = np.random.default_rng(0)
        mixture = np.zeros(len(self.response.y))
        for block in (*self.free, *self._blocks.values()):
            norms = block.columns.norms
            mixture += block.columns.times(rng.random(norms.size) / (norms + 1e-300))
        return np.asarray(np.unique(np.round(mixture, 12), return_inverse=True)[1])

    def propose(self, fit: BlockFit, refused: Mapping[Hashable, float], stage: int) -> list[TermBlock]:
        residuals = fit.residuals()
        present = {block.key for block in fit.blocks}
        together = self.response.family.selects_together
        out = (block for block in self._blocks.values() if block.key not in present)
        scored = [replace(b, gain=gain_of_columns(b.columns.on(slice(None)), residuals, together)) for b in out]
        return sorted((block for block in scored if block.gain > 0), key=lambda block: -block.gain)[:N_PROPOSED]
