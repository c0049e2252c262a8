"""The factors of a SNP under ``coding="genotype"``. They are in the same order whichever allele is counted."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from lbp_cvx.data.table import Column
from lbp_cvx.terms.pieces import Factor
from lbp_solvers.arrays import Array

GENOTYPES = np.array([0.0, 1.0, 2.0, np.nan])
"""What a SNP's column can hold."""


def genotype_anchors(calls: Array, weights: Array) -> list[tuple[float, ...]]:
    """For each SNP: carriers of the rarer allele, those with two copies of it, and then the opposite of each.

    ``calls`` are as `as_calls` gives them. If both alleles are as common, the first row that can decides.
    """
    seen = np.array([(calls == k).any(axis=1) for k in range(3)]).T
    middle = (seen.argmax(axis=1) + 2 - seen[:, ::-1].argmax(axis=1)) / 2
    lean = np.round(sum(np.einsum("ji,i->j", calls == k, weights) * (k - middle) for k in range(3)), 9)
    for j in np.flatnonzero(lean == 0):
        lean[j] = next(call - middle[j] for call in calls[j] if call not in (middle[j], 3))
    return list(map(_anchors, map(tuple, seen.tolist()), (lean > 0).tolist()))


@cache
def _anchors(seen: tuple[bool, ...], counts_commoner: bool) -> tuple[float, ...]:
    sign = -1.0 if counts_commoner else 1.0
    copies = np.flatnonzero(seen[::-1] if counts_commoner else seen)
    anchors = [sign * (below + 1) for below in copies[:-1].tolist()]
    return (*anchors, *map(opposite_of, anchors))


def opposite_of(anchor: float) -> float:
    return float(anchor - 3 * np.sign(anchor))


def genotype_name(column: Column, factor: Factor) -> str:
    """Such as ``rs1[A]>=1``, ``rs1[G]=2`` and, for the number of copies, ``rs1[A]``; or by the column's own counts."""
    anchor = int(factor.anchors[0])
    is_dose = factor.formula == "copies"
    if column.snp:
        return f"{column.name}[{column.snp[2 + (anchor < 0)]}]" + ("" if is_dose else (">=1", "=2")[abs(anchor) - 1])
    if is_dose:
        return column.name if anchor > 0 else f"(2-{column.name})"
    return column.name + {1: ">=1", 2: "=2", -1: "<=1", -2: "=0"}[anchor]


class Genotypes(NamedTuple):
    """``doses`` are additive factors, each the sum of the two binary ones in its row of ``halves``.

    ``opposites`` maps a factor to the earlier one that holds where it does not, and ``later`` leads back.
    ``later_numbers`` lists those later factors.
    """

    doses: tuple[Factor, ...]
    halves: Array
    opposites: dict[int, int]
    later: dict[int, int]
    later_numbers: Array


def genotypes_among(factors: Sequence[Factor], columns: Sequence[Column]) -> Genotypes:
    members = defaultdict[int, list[int]](list)
    for k, factor in enumerate(factors):
        members[factor.variable] += [k] * (factor.formula == "carries")
    whole = [numbers for numbers in members.values() if len(numbers) == 4]
    doses = tuple(Factor(factors[numbers[0]].variable, "copies", factors[numbers[0]].anchors) for numbers in whole)
    complete = (numbers for j, numbers in members.items() if not columns[j].missing)
    opposites = {
        late: early for numbers in complete for early, late in zip(numbers, numbers[len(numbers) // 2 :], strict=False)
    }
    halves = np.array([numbers[:2] for numbers in whole], dtype=np.int64).reshape(-1, 2)
    return Genotypes(
        doses, halves, opposites, {early: late for late, early in opposites.items()}, np.fromiter(opposites, int)
    )
