"""Genotypes from PLINK's binary files."""

import re
import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from lbp_cvx.checks import listing, one_of
from lbp_solvers.arrays import Array


def read_plink(path: str | PathLike[str], *, missing: str = "mode") -> pd.DataFrame:
    """Read a ``.bed`` file with its ``.bim`` and ``.fam``. Needs the ``plink`` extra.

    Parameters
    ----------
    path : path of the ``.bed`` file, with or without that suffix
    missing : "mode", "keep" or "error"
        A missing call becomes that SNP's most common genotype, with a warning that counts them; or stays NaN;
        or is refused.

    Returns
    -------
    DataFrame
        Copies of the ``.bim`` file's first allele, 0, 1 or 2, with one column a SNP, indexed by individual ID.
        A SNP whose name is repeated, as ``.`` often is, gets its chromosome and position added.
    """
    try:
        from bed_reader import open_bed
    except ImportError:
        raise ImportError('read_plink needs bed-reader. Install the extra: pip install ".[plink]".') from None
    one_of("missing", missing, ("mode", "keep", "error"))
    stem = str(path).removesuffix(".bed")
    bed, bim, fam = (Path(stem + suffix) for suffix in (".bed", ".bim", ".fam"))
    for file in (bed, bim, fam):
        if not file.is_file():
            raise FileNotFoundError(f"{file} does not exist. A PLINK data set needs its .bed, .bim and .fam files.")
    try:
        snps, people = _records(bim), _records(fam)[1]
        n_rows, n_snps = len(people), len(snps)
        with bed.open("rb") as stream:
            by_person = stream.read(3)[2:] == b"\0"
        n_records, n_calls = (n_rows, n_snps) if by_person else (n_snps, n_rows)
        expected, size = 3 + n_records * -(-n_calls // 4), bed.stat().st_size
        if size != expected:
            raise ValueError(f"it has {size:,} bytes, but {n_rows:,} people and {n_snps:,} SNPs need {expected:,}")
        with open_bed(bed, iid_count=n_rows, sid_count=n_snps) as reader:
            calls = reader.read(dtype="int8")
        what = "SNPs in the .bim" if by_person else "people in the .fam"
        _require_clear_padding(bed, n_calls, n_records, what)
        _require_real_last_row(calls.T if by_person else calls, what)
    except (ValueError, OSError) as error:
        raise ValueError(
            f"{bed} is damaged or does not match its .bim and .fam files: {error}. Export them again."
        ) from None
    names = snps[1].where(~snps[1].duplicated(keep=False), snps[1] + "_" + snps[0] + "_" + snps[3])
    names = names.where(~names.duplicated(), names + "_" + names.index.astype(str))

    absent = calls < 0
    gaps = np.flatnonzero(absent.any(axis=0))
    found = f"{absent.sum():,} missing calls in {gaps.size:,} SNPs"
    if gaps.size and missing == "error":
        raise ValueError(f"{bed} has {found}: {listing(names[gaps])}. Impute them, or use missing='mode'.")
    if gaps.size and missing == "keep":
        calls = np.where(absent, np.float32("nan"), calls)
    elif gaps.size:
        for j in gaps:
            calls[absent[:, j], j] = np.bincount(calls[~absent[:, j], j], minlength=1).argmax()
        empty = absent.all(axis=0)
        more = f" SNPs with no call at all are 0 throughout: {listing(names[empty])}." if empty.any() else ""
        warnings.warn(f"{found} were set to each SNP's most common genotype.{more}", stacklevel=2)
    return pd.DataFrame(calls, pd.Index(people, name="iid"), names.tolist())


def _text(file: Path) -> str:
    try:
        return file.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        return file.read_bytes().decode("latin-1")


def _records(file: Path) -> pd.DataFrame:
    """The first six fields of each line. bed-reader's own parser refuses spaces, blank lines and a ``#``."""
    records = []
    for number, line in enumerate(re.split(r"\r\n?|\n", _text(file)), start=1):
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
