"""The evidence on any problem whose penalty is a sum of block norms, each with a lambda of its own."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.slices.slices import Slices
from lbp_cvx.terms.base import TermKey, gain_of_columns
from lbp_cvx.tuning.evidence.candidates import N_PROPOSED
from lbp_cvx.tuning.evidence.hurdles import Hurdles
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_cvx.tuning.evidence.search import evidence_fit
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.penalties import DOWN, METRIC, RIDGE, UP, Penalty

_NOT_BLOCK_NORMS = (
    "criterion='evidence' needs a known loss, and a penalty that is a sum of Euclidean norms of separate blocks of "
    "coefficients, each times a lambda of its own, such as penalty=lc.penalties.block_norms. Here {}. "
    "Write it so, or use another criterion."
)


class _Norm(NamedTuple):
    """The coefficients in one norm and their factors there, and the norm's weight for each lambda of one."""

    positions: Array
    metric: Array
    weights: dict[str, float]


def evidence_lambdas(slices: Slices, verbose: bool) -> dict[str, float]:
    """The lambdas at which the optimum is the posterior mode for the best thetas. Constraints play no part in them."""
    if not slices.origin.written_by_hand and slices.origin.model.constraints is not None:
        slices = slices.of(replace(slices.model, constraints=None))
    anatomy = fast_solver(slices.problem).anatomy
    if anatomy.route != "native" or not slices.response.family.has_curvature:
        raise ValueError(_NOT_BLOCK_NORMS.format(anatomy.reason or "the loss has kinks"))
    if anatomy.atoms is not None:
        raise ValueError(_NOT_BLOCK_NORMS.format("norms overlap, mix coefficients, or stand beside constraints"))
    source = _DeclaredBlocks(slices, norms := _norms(slices))
    fit = evidence_fit(source, source.response, verbose)
    fitted = {block.key: block for block in fit.penalised}
    weights = [
        source.unit * fit.weight(fitted.get(block.key) or fit.with_theta(block, 0.0), which)
        for block, which in source.owners
    ]
    return lambdas_for([norm.weights for norm in norms], weights)


def lambdas_for(makeup: Sequence[Mapping[str, float]], weights: Sequence[float]) -> dict[str, float]:
    """Lambdas that give each norm its weight. Each norm's last lambda is its own; a shared one takes all it can."""
    left = np.array(weights)
    own = [list(row)[-1] for row in makeup]
    lambdas = {}
    for name in dict.fromkeys(name for row in makeup for name in list(row)[:-1]):
        factors = np.array([row.get(name, 0.0) for row in makeup])
        lambdas[name] = float((left[factors > 0] / factors[factors > 0]).min())
        left = np.maximum(left - lambdas[name] * factors, 0.0)
    return lambdas | {name: float(rest / row[name]) for name, rest, row in zip(own, left, makeup, strict=True)}


def _norms(slices: Slices) -> list[_Norm]:
    """Read off the solver's penalty at each lambda alone. The norm of a single coefficient is an l1 term there."""
    without = slices.penalty(None)
    norms = dict[bytes, _Norm]()
    if not isinstance(without, Penalty) or without.table[[UP, DOWN, RIDGE]].any() or without.radius.any():
        raise ValueError(_NOT_BLOCK_NORMS.format("some of the penalty has no lambda, or the design is not built"))
    for name in slices.tunable:
        penalty = slices.penalty(name)
        if penalty.table[RIDGE].any() or (penalty.table[UP] != penalty.table[DOWN]).any():
            raise ValueError(_NOT_BLOCK_NORMS.format(f"{name!r} weights something else"))
        for index, metric, weight in _weighted(penalty):
            norms.setdefault(index.tobytes(), _Norm(index, metric, {})).weights[name] = weight
    uses = Counter(name for norm in norms.values() for name in norm.weights)
    found = list(norms.values())
    if not found or np.bincount(np.concatenate([norm.positions for norm in found])).max() > 1:
        raise ValueError(_NOT_BLOCK_NORMS.format("there is no norm, or two of them overlap"))
    for norm in found:
        if not (alone := [name for name in norm.weights if uses[name] == 1]):
            raise ValueError(_NOT_BLOCK_NORMS.format(f"several norms have only {next(iter(norm.weights))!r}"))
        norm.weights[alone[-1]] = norm.weights.pop(alone[-1])
    return sorted(found, key=lambda norm: norm.positions[0])


def _weighted(penalty: Penalty) -> Iterator[tuple[Array, Array, float]]:
    for group in np.flatnonzero(penalty.radius):
        index = np.flatnonzero(penalty.group == group)
        yield index, penalty.table[METRIC, index], float(penalty.radius[group])
    for j in np.flatnonzero(penalty.table[UP]):
        yield np.array([j]), np.ones(1), float(penalty.table[UP, j])


class _DeclaredBlocks:
    """A `BlockSource` of a problem's own columns. ``owners`` has each norm's block and predictors.

    The problem's loss is ``unit`` times the summed loss of ``response``.
    """

    last_stage = 1

    def __init__(self, slices: Slices, norms: Sequence[_Norm]) -> None:
        self._origin = slices.origin
        self._design = fast_solver(slices.problem).design()
        response = slices.response
        self.response = response
        self.unit = 1 / response.total
        count = response.n_predictors
        if (seen := slices.origin).written_by_hand:
            if count > 1 or seen.by_length:
                raise ValueError(_NOT_BLOCK_NORMS.format("the loss is multinomial or a square root, written by hand"))
            self.response = replace(response, offset=seen.offset)
            self.unit = seen.unit
        self.row_sample = RowSample(len(response.y), slice(None), 1.0)
        self._blocks = dict[Hashable, TermBlock]()
        self.owners = list(map(self._owner, norms))
        free = np.setdiff1d(np.arange(self._design.shape[1]), np.concatenate([norm.positions for norm in norms]))
        self.free = [TermBlock((), "line", (), self._held(np.unique(free // count), 1.0))] if free.size else []
        orders = Counter(map(len, {block.term for block in self._blocks.values()}))
        self.hurdles = Hurdles(response.total, orders.__getitem__)

    def _held(self, columns: Array, metric: Array | float) -> DenseBlock:
        block = self._design.columns(columns * (count := self.response.n_predictors))
        block = self._origin.observed(block) if self._origin.written_by_hand else block
        return DenseBlock(np.ascontiguousarray((block.toarray()[::count] / metric).T))

    def _owner(self, norm: _Norm) -> tuple[TermBlock, slice]:
        count = self.response.n_predictors
        width = self.response.width
        columns = norm.positions[::width] // count
        first = int(norm.positions[0] % count)
        if not np.array_equal(norm.positions, np.add.outer(columns * count + first, np.arange(width)).ravel()):
            raise ValueError(_NOT_BLOCK_NORMS.format("a norm does not take the predictors as the family selects them"))
        if (key := columns.tobytes()) not in self._blocks:
            held = self._held(columns, norm.metric[::width])
            self._blocks[key] = TermBlock(*self._label(columns), key, held, n_values=1)
        return self._blocks[key], slice(None) if width == count else slice(first, first + 1)

    def _label(self, columns: Array) -> tuple[TermKey, str]:
        """The term and the name of a block that the model knows; any other is a main effect of its own."""
        if not self._origin.written_by_hand:
            dictionary = self._origin.model.columns.whole(columns)
            if len(dictionary.pieces) == 1 and (piece := dictionary.pieces[0]).factors:
                return tuple(sorted({factor.variable for factor in piece.factors})), piece.kind
        return (-1 - int(columns[0]),), "line"

    def distinct_rows(self) -> Array:
        """Rows are told apart by a random mixture of the columns."""
        rng = np.random.default_rng(0)
        columns = (block.columns for block in (*self.free, *self._blocks.values()))
        mixture = sum(own.times(rng.random(own.norms.size) / (own.norms + 1e-300)) for own in columns)
        return np.asarray(np.unique(np.round(mixture, 12), return_inverse=True)[1])

    def propose(self, fit: BlockFit, refused: Mapping[Hashable, float], stage: int) -> list[TermBlock]:
        residuals = fit.residuals()
        present = {block.key for block in fit.blocks}
        together = self.response.family.selects_together
        out = (block for block in self._blocks.values() if block.key not in present)
        scored = [replace(b, gain=gain_of_columns(b.columns.on(slice(None)), residuals, together)) for b in out]
        return sorted((block for block in scored if block.gain > 0), key=lambda block: -block.gain)[:N_PROPOSED]
