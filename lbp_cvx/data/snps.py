"""What is known of a table's single-nucleotide polymorphisms (SNPs), and how a second table is aligned with that."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lbp_cvx.checks import listing
from lbp_solvers.arrays import Array

_OTHER_STRAND = str.maketrans("ACGT", "TGCA")
_UNKNOWN = ("0", ".")  # PLINK's allele for one that it never saw


class Snp(NamedTuple):
    """Its column counts the copies of ``allele``."""

    chromosome: str
    position: int
    allele: str
    other: str


class SnpMap(dict[str, Snp]):
    """By name, for a frame's ``attrs``. pandas copies those with every column that it takes, so this is shared."""

    def __deepcopy__(self, memo: Any) -> "SnpMap":
        return self


def snps_of(X: Any) -> Mapping[str, Sequence[Any]]:
    found = X.attrs.get("snps") if isinstance(X, pd.DataFrame) else None
    return found if isinstance(found, Mapping) else {}


def as_snp(fields: Sequence[Any] | None) -> Snp | None:
    if fields is None:
        return None
    chromosome, position, allele, other = fields
    return Snp(str(chromosome), int(position), str(allele), str(other))


def is_genotype(values: Array) -> Array:
    """For each column, whether it varies and holds nothing but 0, 1, 2 and missing values."""
    counts = np.array([(values == k).sum(axis=0) for k in range(3)])
    return np.asarray(
        (counts.sum(axis=0) + np.isnan(values).sum(axis=0) == len(values)) & ((counts > 0).sum(axis=0) > 1)
    )


def centred(genotypes: Array) -> Array:
    """Less each SNP's mean, for which a missing call is taken."""
    if not np.isnan(means := genotypes.mean(axis=0)).any():
        return np.asarray(genotypes - means)
    return np.asarray(np.nan_to_num(genotypes - np.nanmean(genotypes, axis=0)))


def _is_swapped(known: Snp, given: Snp) -> bool | None:
    """Whether the other allele is counted, on the same strand or else on the other; None if the alleles differ."""
    for pair in (given[2:], [allele.upper().translate(_OTHER_STRAND)[::-1] for allele in given[2:]]):
        for swapped, own in enumerate((pair, pair[::-1])):
            if all(
                a.upper() == b.upper() or a in _UNKNOWN or b in _UNKNOWN for a, b in zip(known[2:], own, strict=True)
            ):
                return bool(swapped)
    return None


def aligned(X: Any, known: Mapping[str, Snp | None], used: Collection[str]) -> Any:
    """X with the ``known`` columns in their order, counting their alleles. It needs only the ``used`` SNPs."""
    given, snps = snps_of(X), {name: snp for name, snp in known.items() if snp}
    if not snps or not isinstance(X, pd.DataFrame):
        return X
    if unsaid := [name for name in used if name in snps and name in X and name not in given]:
        warnings.warn(
            f"X does not say which allele it counts at {listing(unsaid)}, so it is taken to count those of fit. "
            "Keep the attrs of the frame that read_plink gave, or pass an array.",
            stacklevel=2,
        )
    if not given:
        return X
    present = {name: as_snp(given[name]) for name in snps if name in given and name in X.columns}
    swaps = {name: own != snps[name] and _is_swapped(snps[name], own) for name, own in present.items() if own}
    if absent := [name for name in known if name not in X.columns and (name in used or name not in snps)]:
        raise ValueError(
            f"X lacks {listing(absent)}, which the model needs. Read a file that has them, or impute them."
        )
    if clashing := [name for name, swapped in swaps.items() if swapped is None and name in used]:
        shown = [f"{name}: {'/'.join(given[name][2:])} for {'/'.join(snps[name][2:])}" for name in clashing]
        raise ValueError(f"X has other alleles than fit had, at {listing(shown)}. Check the two files' builds.")
    X, turned = X.reindex(columns=list(known), fill_value=0), [name for name, swapped in swaps.items() if swapped]
    if turned:
        X = pd.concat([X.drop(columns=turned), 2 - X[turned]], axis=1)[list(known)]
    X.attrs = {"snps": SnpMap(snps)}
    return X
