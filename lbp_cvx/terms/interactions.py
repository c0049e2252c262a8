"""Screens interactions and proposes their blocks to the evidence. None is built until it is proposed."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from math import comb, prod

import numpy as np

from lbp_cvx.terms.base import Proposal, Residual, TermKey, gain_of, single_gains
from lbp_cvx.terms.binned import BinnedTerm
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_N_CELLS = {2: 32, 3: 8}  # of each variable, in a table of so many; 4 beyond
_MOST_CELLS = 1_000_000
_N_PRODUCTS = {"line": 400, "bend": 400, "smooth": 24, "rough": 32}  # the most columns in each part
_FOR_EACH_LEVEL = 5  # products, where a categorical variable has many levels
_N_SKETCHED = 3  # functions of a continuous variable in the screen of all pairs; a categorical one has twice as many
_MOST_STEMS = 3000  # pairs whose lines are tried with a third variable though the pair is not in the model


class _Cells:
    """A variable in a few cells, and the mean of each of its functions in each."""

    def __init__(self, main: BinnedTerm, n_cells: int) -> None:
        self.main = main
        self.cuts = main.cuts(n_cells)
        self.size = self.cuts.size + 2
        cell = np.append(self.cuts.searchsorted(main.knots, side="right"), self.size - 1)
        self.codes = np.where(np.isnan(main.x), self.size - 1, cell[main.grid.bins]).astype(np.int32)
        shares = np.zeros((self.size, cell.size))
        shares[cell, np.arange(cell.size)] = main.mass
        mass = shares.sum(axis=1)
        tables = [shares @ curves.table / np.maximum(mass, 1e-300)[:, None] for curves in main.joint_blocks.values()]
        self.sizes = dict(zip(main.joint_blocks, (np.sqrt(mass @ table**2) for table in tables), strict=True))
        self.table = np.hstack([*tables, main.cell_steps(tables[0], mass)])
        self.starts = dict(zip([*self.sizes, "step"], np.cumsum([0] + [t.shape[1] for t in tables]), strict=True))


class Interactions:
    """Proposes blocks of the ``listed`` interactions, or of any up to ``order``.

    Strata and random effects leave ``shares`` of the main effects' information.
    """

    def __init__(
        self, mains: Mapping[int, BinnedTerm], listed: Sequence[TermKey], order: int, shares: Mapping[int, float]
    ) -> None:
        self._mains = mains
        self._order = order
        self._shares = shares
        self._live = [main.position for main in mains.values() if main.offered]
        self._listed = [variables for variables in listed if set(variables) <= set(self._live)]
        self._cells: dict[tuple[int, int], _Cells] = {}
        self._blocks: dict[TermKey, dict[str, tuple[Array, ...]]] = {}

    def count(self, order: int) -> int:
        """How many interactions of this many variables there are to choose from."""
        return comb(len(self._live), order) if order <= self._order else sum(len(v) == order for v in self._listed)

    def propose(
        self, residuals: Sequence[Residual], together: bool, present: set[TermKey], n_screened: int
    ) -> Iterator[Proposal]:
        """The blocks, with their gains, of the listed and ``present`` interactions and the best of each order."""
        shortlist = [*self._listed, *sorted(variables for variables in present if len(variables) > 1)]
        for order in range(2, self._order + 1):
            few = self.count(order) <= n_screened
            shortlist += combinations(self._live, order) if few else self._screen(residuals, order, present, n_screened)
        for variables in dict.fromkeys(shortlist):
            yield from self._scored(variables, residuals, together)

    def offered(self, variables: TermKey) -> dict[str, Proposal]:
        """An interaction's blocks apart from steps, whatever their evidence."""
        names = self._blocks_of(variables) if set(variables) <= set(self._live) else ()
        return {name: self._proposal(variables, name, 0.0) for name in names}

    def _cells_of(self, variables: TermKey) -> list[_Cells]:
        keys = [(j, _N_CELLS.get(len(variables), 4)) for j in variables]
        self._cells |= {key: _Cells(self._mains[key[0]], key[1]) for key in keys if key not in self._cells}
        return [self._cells[key] for key in keys]

    def _blocks_of(self, variables: TermKey) -> dict[str, tuple[Array, ...]]:
        """For each distinct block of an interaction, the functions of each variable in each of its columns."""
        if variables not in self._blocks:
            cells = self._cells_of(variables)
            seen = set()
            blocks = {}
            levels = prod(c.sizes["line"].size for c in cells if not c.main.n_values)
            for name, most in _N_PRODUCTS.items():
                same = tuple(id(c.main.joint_blocks[name]) for c in cells)
                if same not in seen:
                    most = min(max(most, _FOR_EACH_LEVEL * levels), _N_PRODUCTS["line"])
                    blocks[name] = leading_products([c.sizes[name] for c in cells], most)
                seen.add(same)
            self._blocks[variables] = blocks
        return self._blocks[variables]

    def _proposal(self, variables: TermKey, name: str, gain: float) -> Proposal:
        columns = zip(variables, self._blocks_of(variables)[name], strict=True)
        curves = tuple(self._mains[j].joint_blocks[name].take(index) for j, index in columns)
        return Proposal(variables, name, curves, gain)

    def _scored(self, variables: TermKey, residuals: Sequence[Residual], together: bool) -> Iterator[Proposal]:
        """An interaction's blocks that gain anything, and its best step, from sums over a table of cells."""
        cells = self._cells_of(variables)
        if prod(c.table.shape[1] for c in cells) > _MOST_CELLS:  # too many to score, so they are just weighed
            yield from (self._proposal(variables, name, np.inf) for name in self._blocks_of(variables))
            return
        codes = cells[0].codes
        for c in cells[1:]:
            codes = codes * c.size + c.codes
        scores = np.array([_contract(codes, r.score, [c.table for c in cells]) for r in residuals])
        informations = np.array([_contract(codes, r.information, [c.table**2 for c in cells]) for r in residuals])
        informations *= max(self._shares[j] for j in variables) or 1.0
        for name, columns in self._blocks_of(variables).items():
            where = (slice(None), *(c.starts[name] + index for c, index in zip(cells, columns, strict=True)))
            if gain := gain_of(informations[where].copy(), scores[where].copy(), together):
                yield self._proposal(variables, name, gain)
        where = (slice(None), *(slice(c.starts["step"], None) for c in cells))
        if (gains := single_gains(informations[where], scores[where], together)).size > 1:
            numbers = np.unravel_index(gains.argmax(), gains.shape)
            yield Proposal(
                variables,
                "step",
                tuple(c.main.cell_step(c.cuts, int(k)) for c, k in zip(cells, numbers, strict=True)),
                gains.max(),
            )

    @cached_property
    def _sketches(self) -> list[Array]:
        """A few uncorrelated functions of each variable, as tables."""
        return [self._mains[j].sketch(_N_SKETCHED) for j in self._live]

    def _sketched(self, rows: slice) -> Array:
        pairs = zip(self._live, self._sketches, strict=True)
        return np.vstack([self._mains[j].grid.on(rows).values(table) for j, table in pairs], dtype=np.float32)

    def _screen(self, residuals: Sequence[Residual], order: int, present: set[TermKey], most: int) -> list[TermKey]:
        """The interactions whose sketches have the largest scores: ``M' diag(r) M`` holds those of all pairs."""
        edges = np.cumsum([0] + [table.shape[1] for table in self._sketches])
        owner = np.repeat(self._live, np.diff(edges))
        stems = np.arange(edges[-1])[None] if order == 2 else self._stems(edges, present)
        if not stems.size:
            return []
        excess = self._excess(residuals, order, stems, edges[-1])
        excess[(owner[stems][:, :, None] == owner).any(axis=0)] = 0.0  # no variable interacts with itself

        # Sum over the functions of each variable, for a total of each stem's variables with each further one.
        firsts = np.flatnonzero(np.diff(owner[stems], prepend=-1).any(axis=0))
        totals = np.add.reduceat(np.add.reduceat(excess, edges[:-1], axis=1), firsts, axis=0).round(2)

        # An interaction appears up to ``order`` times, once with each of its variables last.
        flat = totals.ravel()
        best = np.argpartition(-flat, min(order * most, flat.size - 1))[: order * most]
        best = np.sort(best[flat[best] > 0])
        best = best[np.argsort(-flat[best], kind="stable")]
        ranked = zip(*np.unravel_index(best, totals.shape), strict=True)
        found = (tuple(sorted([*owner[stems[:, firsts[a]]].tolist(), self._live[b]])) for a, b in ranked)
        return list(dict.fromkeys(found))[:most]

    def _excess(self, residuals: Sequence[Residual], order: int, stems: Array, n_functions: int) -> Array:
        """For each stem times each sketched function, how far its chi-square exceeds 2, summed over the predictors."""
        excess = np.zeros((stems.shape[1], n_functions), dtype=np.float32)
        for r in residuals:
            scores = np.zeros_like(excess)
            informations = np.zeros_like(excess)
            unit = np.sqrt(r.information.mean())
            for rows in row_chunks(r.score.size, max(excess.shape) // 4):
                sketched = self._sketched(rows)
                left = sketched if order == 2 else sketched[stems].prod(axis=0)
                scores += left * (r.score[rows] / unit).astype(np.float32) @ sketched.T
                root = np.sqrt(r.information[rows] / unit**2).astype(np.float32)
                squares = sketched**2 * root
                informations += (squares if order == 2 else left**2 * root) @ squares.T
            excess += np.maximum(scores**2 / (informations + 1e-6 * informations.max()) - 2, 0)
        return excess

    def _stems(self, edges: Array, present: set[TermKey]) -> Array:
        """Pairs of sketched functions to try a third with: all those of the model's pairs, and the others' trends."""
        span = {j: range(a, b) for j, a, b in zip(self._live, edges, edges[1:], strict=False)}
        pairs = sorted(variables for variables in present if len(variables) == 2)
        used = self._live if self.count(2) <= _MOST_STEMS else sorted({j for v in present for j in v} & set(self._live))
        stems = [(a, b) for j, k in pairs for a in span[j] for b in span[k]]
        stems += [(span[j][0], span[k][0]) for j, k in combinations(used, 2) if (j, k) not in present][:_MOST_STEMS]
        return np.array(stems, dtype=np.int64).reshape(-1, 2).T


def _contract(codes: Array, values: Array, tables: Sequence[Array]) -> Array:
    """The sum over the rows of the values times each product of the tables' columns."""
    sums = np.bincount(codes, values, prod(map(len, tables)))
    for table in tables:
        sums = sums.reshape(len(table), -1).T @ table
    return sums.reshape([table.shape[1] for table in tables])


def leading_products(sizes: Sequence[Array], most: int) -> tuple[Array, ...]:
    """For each factor, its functions in the ``most`` products of the largest size."""
    products = sizes[0]
    for more in sizes[1:]:
        products = np.multiply.outer(products, more)
    return np.unravel_index(np.sort(np.argsort(-products.ravel().round(9), kind="stable")[:most]), products.shape)
