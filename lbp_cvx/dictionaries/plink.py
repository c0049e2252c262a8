"""Genotypes from PLINK's binary files."""

import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from lbp_cvx.checks import listing, one_of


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
        with open_bed(bed) as reader:
            n_rows, n_snps = reader.shape
            expected, size = 3 + n_snps * -(-n_rows // 4), bed.stat().st_size
            if size != expected:
                raise ValueError(f"it has {size:,} bytes, but {n_rows:,} people and {n_snps:,} SNPs need {expected:,}")
            _require_clear_padding(bed, n_rows, n_snps)
            calls, people, names = reader.read(dtype="int8"), reader.iid, pd.Series(reader.sid)
            places = pd.Series(reader.chromosome) + "_" + pd.Series(reader.bp_position).astype(str)
    except (ValueError, OSError, IndexError) as error:
        raise ValueError(
            f"{bed} is damaged or does not match its .bim and .fam files: {error}. Export them again."
        ) from None
    names = names.where(~names.duplicated(keep=False), names + "_" + places)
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
        warnings.warn(f"{found} were set to each SNP's most common genotype.", stacklevel=2)
    return pd.DataFrame(calls, pd.Index(people, name="iid"), names.tolist())


def _require_clear_padding(bed: Path, n_rows: int, n_snps: int) -> None:
    """Four calls share a byte, so a .fam that lacks up to three people shows only in the bits after the last."""
    if n_rows % 4 and n_snps:
        last_bytes = np.memmap(bed, np.uint8, "r", offset=3, shape=(n_snps, -(-n_rows // 4)))[:, -1]
        padding = last_bytes >> 2 * (n_rows % 4)
        if (padding != padding[0]).any():
            raise ValueError(f"it holds calls for more than the {n_rows:,} people in the .fam file")
