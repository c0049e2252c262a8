"""Genotypes from PLINK's binary files."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.checks import listing, one_of, unknown
from lbp_cvx.data.sex import SEX
from lbp_cvx.data.snps import PERSON, Snp, SnpMap, sex_linked, standard_names
from lbp_cvx.data.table import as_list
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_N_CHECKED = 2000  # SNPs, on which people too many in the .fam file show


def read_plink(
    path: str | PathLike[str],
    *,
    missing: str = "mode",
    region: str | int | Sequence[str | int] | None = None,
    maf: float = 0.0,
    max_missing: float = 1.0,
    encoding: str = "utf-8",
) -> pd.DataFrame:
    """Read a ``.bed`` file with its ``.bim`` and ``.fam``. Needs the ``plink`` extra.

    Parameters
    ----------
    path : path of the ``.bed`` file, with or without that suffix
    missing : "mode", "keep" or "error"
        A missing call becomes that SNP's most common genotype, with a warning that counts them; or stays NaN;
        or is refused.
    region : chromosome, "chromosome:start-end", or a list of such, optional
        Only these SNPs are read. Positions are in base pairs, and both ends count.
    maf, max_missing : float
        Keeps the SNPs whose rarer allele has at least this frequency, and of whose calls at most this share is missing.
    encoding : str
        Of the ``.bim`` and ``.fam`` files.

    Returns
    -------
    DataFrame
        Copies of the ``.bim`` file's first allele, 0, 1 or 2, with one column a SNP. The index is the individual ID,
        or ``family_individual`` if those repeat. A SNP whose name is repeated, or is ``.``, gets its chromosome and
        position added, and then its alleles if those are needed too. With SNPs on X or Y, the last column is ``sex``,
        if the ``.fam`` file has it: 1 for male, 2 for female.
        ``attrs["snps"]`` maps each name to its ``chromosome``, ``position``, the counted
        ``allele`` and the ``other``. A model keeps those, and aligns the tables that it predicts by them.
    """
    one_of("missing", missing, ("mode", "keep", "error"))
    for name, share, most in (("maf", maf, 0.5), ("max_missing", max_missing, 1.0)):
        if not isinstance(share, Real) or not 0 <= share <= most:
            raise ValueError(f"{name} must be a share from 0 to {most:g}, not {share!r}.")
    stem = str(path).removesuffix(".bed")
    bed, bim, fam = (Path(stem + suffix) for suffix in (".bed", ".bim", ".fam"))
    for file in (bed, bim, fam):
        if not file.is_file():
            raise FileNotFoundError(f"{file} does not exist. A PLINK data set needs its .bed, .bim and .fam files.")
    texts = [_text(file, encoding) for file in (bim, fam)]
    with _blaming(bed):
        snps, people = map(_records, (bim, fam), texts)
        places = pd.to_numeric(snps[3]).astype(np.int64)
    wanted = _in_regions(region, snps[0], places)
    with _blaming(bed):
        calls, kept = _calls(bed, len(people), len(snps), wanted, maf, max_missing)
    if not kept.size:
        raise ValueError(f"No SNP of {bed} passes region, maf and max_missing. Loosen them.")
    names = _variant_names(snps).iloc[kept]
    index = pd.Index(people[1] if people[1].is_unique else _unique(people[0] + "_" + people[1]), name=PERSON)
    frame = pd.DataFrame(_completed(calls, missing, bed, names.to_numpy()), index, names.tolist(), copy=False)
    fields = (column.iloc[kept].tolist() for column in (snps[0], places, snps[4], snps[5]))
    frame.attrs["snps"] = SnpMap(zip(frame.columns.tolist(), map(Snp, *fields), strict=True))
    sexes = people[4].map({"1": 1, "2": 2})
    if sex_linked(snps[0].tolist())[kept].any() and sexes.notna().any():
        frame[SEX] = pd.to_numeric(sexes, downcast="integer").to_numpy()
    return frame


def _variant_names(snps: pd.DataFrame) -> pd.Series:
    """Only variants that nothing else tells apart are named by their lines."""
    names = snps[1]
    names = names.mask(names.duplicated(keep=False) | (names == "."), names + "_" + snps[0] + "_" + snps[3])
    names = names.mask(names.duplicated(keep=False), names + "_" + snps[4] + "_" + snps[5])
    return names.mask(names.duplicated(keep=False), names + "_" + names.index.astype(str))


@contextmanager
def _blaming(bed: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(
            f"{bed} is damaged or does not match its .bim and .fam files: {error}. Export them again."
        ) from None


def _unique(names: pd.Series) -> pd.Series:
    return names.where(~names.duplicated(), names + "_" + names.index.astype(str))


def _in_regions(regions: Any, chromosomes: pd.Series, places: pd.Series) -> Array:
    """The numbers of the SNPs."""
    wanted = np.full(places.size, regions is None)
    genome = chromosomes.tolist()
    known = pd.Series(standard_names(genome, genome))
    for region in as_list(regions):
        if not (found := re.fullmatch(r"([^:]+)(?::(\d+)-(\d+))?", str(region).replace(",", ""))):
            raise ValueError(f"region must be a chromosome, or be like '7:80000000-90000000', not {region!r}.")
        if not (on_chromosome := known == standard_names([found[1]], genome)[0]).any():
            raise ValueError("region: " + unknown("chromosome", found[1], known.unique()))
        wanted |= (
            on_chromosome & places.between(int(found[2]), int(found[3])) if found[2] else on_chromosome
        ).to_numpy()
    return np.flatnonzero(wanted)


def _calls(bed: Path, n_rows: int, n_snps: int, wanted: Array, maf: float, max_missing: float) -> tuple[Array, Array]:
    """Those of the wanted SNPs that pass, read a few at a time, and their numbers. A missing call is negative."""
    try:
        from bed_reader import open_bed
    except ImportError:
        raise ImportError('read_plink needs bed-reader. Install the extra: pip install ".[plink]".') from None
    with bed.open("rb") as stream:
        by_person = stream.read(3)[2:] == b"\0"
    n_records, n_calls = (n_rows, n_snps) if by_person else (n_snps, n_rows)
    expected = 3 + n_records * -(-n_calls // 4)
    size = bed.stat().st_size
    if size != expected:
        raise ValueError(f"it has {size:,} bytes, but {n_rows:,} people and {n_snps:,} SNPs need {expected:,}")
    what = "SNPs in the .bim" if by_person else "people in the .fam"
    parts = [np.zeros((n_rows, 0), np.int8)]
    kept = [wanted[:0]]
    _require_clear_padding(bed, n_calls, n_records, what)
    with open_bed(bed, iid_count=n_rows, sid_count=n_snps) as reader:
        sample = reader.read(np.s_[:_N_CHECKED, :] if by_person else np.s_[:, :_N_CHECKED], dtype="int8")
        _require_real_last_row(sample.T if by_person else sample, what)
        for some in row_chunks(wanted.size, n_rows):
            calls = reader.read(np.s_[:, wanted[some]], dtype="int8")
            n_known = (calls >= 0).sum(axis=0)
            copies = calls.clip(0).sum(axis=0)
            rarer = np.minimum(copies, 2 * n_known - copies) / np.maximum(2 * n_known, 1)
            passes = (rarer >= maf) & ((n_rows - n_known) / n_rows <= max_missing)
            parts = [*parts, calls[:, passes]]
            kept = [*kept, wanted[some][passes]]
    return np.hstack(parts), np.concatenate(kept)


def _completed(calls: Array, missing: str, bed: Path, names: Array) -> Array:
    absent = calls < 0
    gaps = np.flatnonzero(absent.any(axis=0))
    found = f"{absent.sum():,} missing calls in {gaps.size:,} SNPs"
    if gaps.size and missing == "error":
        raise ValueError(f"{bed} has {found}: {listing(names[gaps])}. Impute them, or use missing='mode'.")
    if gaps.size and missing == "keep":
        return np.where(absent, np.float32("nan"), calls)
    if gaps.size:
        np.copyto(calls, np.argmax([(calls == k).sum(axis=0) for k in range(3)], axis=0).astype(np.int8), where=absent)
        empty = absent.all(axis=0)
        more = f" SNPs with no call at all are 0 throughout: {listing(names[empty])}." if empty.any() else ""
        warnings.warn(f"{found} were set to each SNP's most common genotype.{more}", stacklevel=3)
    return calls


def _text(file: Path, encoding: str) -> str:
    try:
        return file.read_text(encoding=encoding).removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{file} cannot be read with encoding={encoding!r} ({error}). Pass the encoding that it was saved in, such "
            "as 'latin-1'."
        ) from None


def _records(file: Path, text: str) -> pd.DataFrame:
    """The first six fields of each line. bed-reader's own parser refuses spaces, blank lines and a ``#``."""
    records = []
    for number, line in enumerate(text.split("\n"), start=1):
        if line.isascii() and len(fields := line.split()) == 6:
            records.append(fields)
            continue
        fields = re.findall(r"[^ \t\v\f]+", line)
        between_tabs = [field.strip(" ") for field in line.split("\t") if field.strip(" ")]
        if len(fields) > 6 and len(between_tabs) == 6:  # a name with a space in it
            fields = between_tabs
        if line.strip() and len(fields) < 6:
            raise ValueError(f"line {number} of {file.name} has {len(fields)} fields, not 6")
        if line.strip():
            records.append(fields[:6])
    if not records:
        raise ValueError(f"{file.name} is empty")
    return pd.DataFrame(records)


def _require_clear_padding(bed: Path, n_calls: int, n_records: int, what: str) -> None:
    """Four calls share a byte, so a .fam that lacks up to three people shows only in the bits after the last."""
    if n_calls % 4:
        last_bytes = np.memmap(bed, np.uint8, "r", offset=3, shape=(n_records, -(-n_calls // 4)))[:, -1]
        padding = last_bytes >> 2 * (n_calls % 4)
        if (padding != padding[0]).any():
            raise ValueError(f"it holds calls for more than the {n_calls:,} {what} file")


def _require_real_last_row(calls: Array, what: str) -> None:
    """Up to three people too many in a .fam get the bits of padding, which read as 2 at every SNP."""
    in_last_byte = (len(calls) - 1) % 4
    if in_last_byte and (calls[-1] == 2).all():
        twos = calls[:-in_last_byte] == 2
        log_chance = np.log10((twos.sum(axis=0) + 1) / (len(twos) + 2)).sum()
        if log_chance < -12 and not twos.all(axis=1).any():
            raise ValueError(f"it holds calls for fewer than the {len(calls):,} {what} file")
