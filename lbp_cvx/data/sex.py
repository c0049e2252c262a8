"""Variants on the sex chromosomes, which tell males from females and so stand for any effect of sex."""

from collections.abc import Collection

import numpy as np

from lbp_cvx.checks import listing
from lbp_cvx.data.snps import sex_linked
from lbp_cvx.data.table import Table
from lbp_solvers.arrays import Array

SEX = "sex"
"""The name of its column."""


def sex_linked_columns(table: Table) -> Array:
    """A mask of the table's columns."""
    return sex_linked([column.snp.chromosome if column.snp else "" for column in table.columns])


def _sex_columns(table: Table) -> list[int]:
    return [j for j, name in enumerate(table.names) if name.casefold() == SEX]


def sex_to_adjust(table: Table) -> list[int]:
    """The position of the column of sex, if it varies and the table has variants that could stand for it."""
    varying = [j for j in _sex_columns(table) if np.unique(table.values[:, j]).size > 1]
    return varying if varying and sex_linked_columns(table).any() else []


def require_sex(table: Table, selected: Collection[int], adjusted: Collection[int]) -> None:
    """Refuse ``selected`` variants on X or Y, unless sex is known. An ``adjusted`` yes/no column may be that."""
    suspects = sorted(set(selected) & set(np.flatnonzero(sex_linked_columns(table)).tolist()))
    if suspects and not _sex_columns(table) and all(np.unique(table.values[:, j]).size != 2 for j in adjusted):
        raise ValueError(
            f"The search chose {listing([table.names[j] for j in suspects])} on a sex chromosome, which may only stand "
            f"for sex, and X has no column {SEX!r}. Add one, even if all rows have one sex; fill it in the .fam file; "
            "or read only the other chromosomes."
        )
