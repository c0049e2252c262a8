"""What is known of a table's single-nucleotide polymorphisms (SNPs)."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

PERSON = "iid"
"""The name of the index of a table from PLINK's files."""

_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
_UNPLACED = ("", "0", ".")


class Snp(NamedTuple):
    """Its column counts the copies of ``allele``."""

    chromosome: str
    position: int
    allele: str
    other: str

    @property
    def place(self) -> tuple[str, int] | None:
        """The same in any spelling of the chromosome; None if the file does not say."""
        chromosome = chromosome_of(self)
        return (chromosome, self.position) if chromosome and self.position > 0 else None

    @property
    def alleles(self) -> str:
        return f"{self.allele}/{self.other}".upper()


@cache
def _bare(chromosome: str) -> str:
    name = chromosome.upper().removeprefix("CHR")
    return str(int(name)) if name.isdecimal() else name


def chromosome_of(snp: Snp | None) -> str:
    """One name for ``chr1`` and ``1``, and for ``X`` and ``23``; empty if it is not known."""
    name = _bare(snp.chromosome) if snp else ""
    return "" if name in _UNPLACED else _HUMAN_CODES.get(name, name)


def standard_names(chromosomes: Sequence[str], genome: Sequence[str]) -> list[str]:
    """As `chromosome_of`; but where the whole ``genome`` shows more autosomes than people have, 23 is one of them."""
    known = set(map(_bare, set(genome)))
    is_human = not {"23", "X"} <= known and all(int(name) <= 26 for name in known if name.isdecimal())
    return [_HUMAN_CODES.get(name, name) if is_human else name for name in map(_bare, chromosomes)]


def sex_linked(chromosomes: Sequence[str]) -> Array:
    """A mask of those that are X or Y."""
    return np.array([name in ("X", "Y") for name in standard_names(chromosomes, chromosomes)], dtype=bool)


class SnpMap(dict[str, Snp]):
    """By name, for a frame's ``attrs``. pandas copies those with every column that it takes, so this is shared."""

    def __deepcopy__(self, memo: Any) -> "SnpMap":
        return self


def snps_of(X: Any) -> Mapping[str, Sequence[Any]]:
    found = X.attrs.get("snps") if isinstance(X, pd.DataFrame) else None
    return found if isinstance(found, Mapping) else {}


def as_snp(fields: Sequence[Any] | None) -> Snp | None:
    if fields is None or isinstance(fields, Snp):
        return fields
    chromosome, position, allele, other = fields
    return Snp(str(chromosome), int(position), str(allele), str(other))


def as_calls(values: Array) -> tuple[Array, Array]:
    """The columns that vary and hold nothing but 0, 1, 2 and NaN; and a row of bytes for each, with 3 for NaN."""
    positions = []
    parts = []
    for some in row_chunks(values.shape[1], len(values)):
        columns = values[:, some].T
        counts = [columns == k for k in range(3)]
        missing = np.isnan(columns)
        is_genotype = (counts[0] | counts[1] | counts[2] | missing).all(axis=1)
        is_genotype &= np.sum([has_count.any(axis=1) for has_count in counts], axis=0) > 1
        positions.append(some.start + np.flatnonzero(is_genotype))
        calls = (counts[1] | missing).view(np.uint8) + 2 * (counts[2] | missing).view(np.uint8)
        parts.append(calls[is_genotype])
    return np.concatenate(positions), np.vstack(parts)


def centred(genotypes: Array) -> Array:
    """Less each SNP's mean, for which a missing call is taken."""
    if not np.isnan(means := genotypes.mean(axis=0)).any():
        return np.asarray(genotypes - means)
    return np.asarray(np.nan_to_num(genotypes - np.nanmean(genotypes, axis=0)))


def as_copies(calls: Array) -> Array:
    """The inverse of `as_calls`, in float32: a column for each SNP, with NaN for a missing call."""
    copies = calls.astype(np.float32)
    copies[calls == 3] = np.nan
    return copies.T
