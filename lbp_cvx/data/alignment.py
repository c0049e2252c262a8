"""How a second table of genotypes is aligned with the variants that a model was fitted to."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from lbp_cvx.checks import listing
from lbp_cvx.data.sex import SEX
from lbp_cvx.data.snps import PERSON, Snp, SnpMap, as_snp, snps_of

_OTHER_STRAND = str.maketrans("ACGT", "TGCA")
_UNKNOWN = ("0", ".")  # PLINK's allele for one that it never saw
_KEEP_ATTRS = "A join loses the attrs of the frame that read_plink gave: use assign, or set X.attrs = genotypes.attrs."


class Match(NamedTuple):
    """A column that has a variant's alleles. The closest match is the least."""

    other_strand: bool
    n_unknown: int
    renamed: bool
    swapped: bool
    column: str


def warn_if_attrs_are_lost(X: Any) -> None:
    """The name of the index that `read_plink` gives outlives a join."""
    if isinstance(X, pd.DataFrame) and X.index.name == PERSON and not snps_of(X) and (X.dtypes == "int8").any():
        warnings.warn(
            "X seems to come from read_plink, but has lost its SNPs' places and alleles. Without them a second file "
            f"cannot be aligned, and the X chromosome may stand for sex. {_KEEP_ATTRS}",
            stacklevel=2,
        )


def aligned(X: Any, known: Mapping[str, Snp | None], used: Collection[str]) -> Any:
    """X with the ``known`` columns in their order, counting their alleles. It needs only the ``used`` SNPs."""
    given = snps_of(X)
    snps = {name: snp for name, snp in known.items() if snp}
    if unknown := [name for name in used if name in given and name not in snps]:
        warnings.warn(
            f"The table of fit did not say which allele it counted at {listing(unknown)}, so X cannot be aligned with "
            f"it. {_KEEP_ATTRS} Then fit again.",
            stacklevel=2,
        )
    if not snps or not isinstance(X, pd.DataFrame):
        return X
    if unsaid := [name for name in used if name in snps and name in X and name not in given]:
        warnings.warn(
            f"X does not say which allele it counts at {listing(unsaid)}, so it is taken to count those of fit. "
            f"{_KEEP_ATTRS}",
            stacklevel=2,
        )
    if not given:
        return X
    pairing = _Pairing(snps, {name: snp for name, fields in given.items() if (snp := as_snp(fields))}, set(X.columns))
    matches = {name: pairing.match(name, needed=name in used) for name in snps if name in given or name not in X}
    sources = {name: match and match.column for name, match in matches.items()}
    columns = [sources.get(name, name) for name in known]
    pairs = zip(known, columns, strict=True)
    if absent := [name for name, column in pairs if column not in X and (name in used or name not in snps)]:
        remedy = "Read a file that has them, or impute them." + " Sex comes from the .fam file." * (SEX in absent)
        raise ValueError(f"X lacks {listing(absent)}, which the model needs. {remedy}")
    X = X.reindex(columns=columns, fill_value=0).set_axis(list(known), axis=1)
    if swapped := [name for name, match in matches.items() if match and match.swapped]:
        X = pd.concat([X.drop(columns=swapped), 2 - X[swapped]], axis=1)[list(known)]
    X.attrs = {"snps": SnpMap(snps)}
    return X


class _Pairing:
    """Finds each ``known`` variant among the ``given`` ones that are ``columns``: by its place, or else by its name."""

    def __init__(self, known: Mapping[str, Snp], given: Mapping[str, Snp], columns: Collection[Any]) -> None:
        self._known = known
        self._given = given
        self._columns = columns

    @cached_property
    def _known_at(self) -> Mapping[Any, list[str]]:
        return _by_place(self._known)

    @cached_property
    def _given_at(self) -> Mapping[Any, list[str]]:
        return _by_place(self._given)

    @cached_property
    def _has_same_lines(self) -> bool:
        return all(self._given.get(name) == snp for name, snp in self._known.items())

    def match(self, name: str, *, needed: bool) -> Match | None:
        """None if the variant is absent or in doubt. A doubt about one that is ``needed`` is an error."""
        snp = self._known[name]
        if name in self._columns and self._has_same_lines:
            return Match(False, 0, False, False, name)
        near = [other for other in {name, *self._given_at.get(snp.place, ())} if other in self._given]
        matches = sorted(filter(None, (_matched(name, snp, other, self._given[other]) for other in near)))
        present = [match for match in matches if match.column in self._columns]
        doubt = self._doubt(name, present[0], matches) if present else self._clash(name, near, matches)
        if doubt and needed:
            raise ValueError(doubt)
        return present[0] if present and not doubt else None

    def _clash(self, name: str, near: list[str], matches: list[Match]) -> str | None:
        if matches or not near:
            return None
        found = ", ".join(sorted(self._given[other].alleles for other in near))
        return (
            f"X has other alleles than fit had, at {name}: {found} for {self._known[name].alleles}. "
            "Check the two files' builds, or read a file that has this variant."
        )

    def _doubt(self, name: str, best: Match, matches: list[Match]) -> str | None:
        """An insertion and a deletion at one place have the same alleles in the other order, as a swapped one has."""
        snp = self._known[name]
        if snp.place is None and re.search(rf"_{re.escape(snp.allele)}_{re.escape(snp.other)}_\d+$", name):
            return f"Variant {name} has neither a place nor a name of its own. Give it one in both .bim files."
        if len(snp.allele) == len(snp.other) or not (best.renamed or name.startswith(".")):
            return None
        rivals = [self._known[other] for other in self._known_at.get(snp.place, [name])]
        orders = sorted(rival.alleles for rival in rivals if {*rival[2:]} == {*snp[2:]})
        if orders == sorted({self._given[match.column].alleles for match in matches}):
            return None
        return (
            f"At {snp.chromosome}:{snp.position}, the alleles {snp.alleles} of fit could be an insertion or a deletion "
            "in X. Give the variant one name in both .bim files, or write both with plink --keep-allele-order."
        )


def _by_place(snps: Mapping[str, Snp]) -> dict[Any, list[str]]:
    names = defaultdict(list)
    for name, snp in snps.items():
        names[snp.place].append(name)
    names.pop(None, None)
    return names


def _matched(name: str, known: Snp, column: str, given: Snp) -> Match | None:
    """How the given variant has the known one's alleles, if it does."""
    wanted, alleles = ([allele.upper() for allele in snp[2:]] for snp in (known, given))
    n_unknown = sum(allele in _UNKNOWN for allele in alleles)
    for other_strand, pair in enumerate((alleles, [allele.translate(_OTHER_STRAND)[::-1] for allele in alleles])):
        for swapped, ordered in enumerate((pair, pair[::-1])):
            if all(a == b or a in _UNKNOWN or b in _UNKNOWN for a, b in zip(wanted, ordered, strict=True)):
                return Match(bool(other_strand), n_unknown, column != name, bool(swapped), column)
    return None
