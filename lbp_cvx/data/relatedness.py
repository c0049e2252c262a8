"""Whether genotypes show relatives or populations among the rows."""

import numpy as np

from lbp_cvx.data.snps import Snp, as_copies, centred, chromosome_of
from lbp_solvers.arrays import Array

_FEWEST_SNPS = 20
_MOST_SNPS = 400  # that are used of each third of the genome
_ONE_REGION = 10_000_000  # base pairs, within which linkage may join the two ends
_RELATED = 0.02  # the share by which relatives raise a test's variance; pairs of sibs give 0.25
_SURELY = 6.0  # standard errors
_STRONG = 0.05  # a mean squared correlation of distant SNPs, which only linkage or separate populations give
_LASTING = (0.5, 0.85)  # of a weak and a strong likeness, what must be left at twice the distance
_ONE_SIGN = 0.5  # the mean correlation of ratings, over its root mean square; alleles are counted either way
_HETEROZYGOSITY = (0.8, 1.1)  # as a share of Hardy and Weinberg's, in outbred genotypes


def shows_relatives(calls: Array, snps: list[Snp | None]) -> bool:
    """Relatives are alike in the first third of the genome and in the last, which linkage does not join.

    The products of the two kinships, summed over a row's partners, estimate by how much relatives raise the variance
    of a test if the trait is wholly inherited. Along one chromosome of a cross the ends are alike too, but less than
    neighbouring thirds are.
    """
    if len(calls) < _FEWEST_SNPS:
        return False
    places = [(chromosome_of(snp), snp.position if snp else 0) for snp in snps]
    order = sorted(range(len(snps)), key=places.__getitem__)
    third = len(order) // 3
    if _in_one_region(snps[order[third - 1]], snps[order[-third]]):
        return False
    parts = order[:third], order[third:-third], order[-third:]
    first, middle, last = (_scaled(calls[part[:: 1 + third // _MOST_SNPS]]) for part in parts)
    n_rows = calls.shape[1]
    error = np.sqrt(2 * _off_diagonal(first, first) * _off_diagonal(last, last)) / n_rows
    far = _off_diagonal(first, last)
    if far <= max(_RELATED * n_rows, _SURELY * error) + 1:  # centring alone gives 1
        return False
    near = min(_off_diagonal(first, middle), _off_diagonal(middle, last))
    return far > near * _LASTING[bool(far > _STRONG * n_rows**2)]


def _in_one_region(one: Snp | None, other: Snp | None) -> bool:
    if not (one and one.place and other and other.place):
        return False
    return one.place[0] == other.place[0] and other.position - one.position < _ONE_REGION


def _scaled(calls: Array) -> Array:
    """Columns whose products are a kinship with a mean diagonal of one."""
    columns = centred(as_copies(calls))
    return np.asarray(columns / np.sqrt(np.mean(columns**2) * columns.shape[1]))


def _off_diagonal(one: Array, other: Array) -> float:
    """The sum of two kinships' products over all pairs of different rows, without forming either."""
    diagonals = (one**2).sum(axis=1, dtype=float) @ (other**2).sum(axis=1, dtype=float)
    return max(float(np.sum((one.T @ other) ** 2, dtype=float) - diagonals), 0.0)


def look_like_genotypes(calls: Array) -> bool:
    """Whether 1 is as common as random mating makes it, or absent as in inbred lines; and the signs are mixed."""
    calls = calls[:: 1 + len(calls) // _MOST_SNPS]
    none, one, two = ((calls == k).sum(axis=1) for k in range(3))
    share = np.median(2 * one * (none + one + two) / ((2 * none + one) * (2 * two + one)))
    first, last = np.array_split(_scaled(calls), 2, axis=1)
    covariances = first.T @ last
    has_one_sign = covariances.mean() > _ONE_SIGN * np.sqrt(np.mean(covariances**2))
    return bool(_HETEROZYGOSITY[0] < share < _HETEROZYGOSITY[1] or share < 1 - _HETEROZYGOSITY[0]) and not has_one_sign
