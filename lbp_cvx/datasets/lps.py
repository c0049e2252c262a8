"""The simulations of the LASSO-Patternsearch paper, and a simulated SNP study shaped like its Section 6."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lbp_cvx.checks import whole_number
from lbp_cvx.datasets.simulated import Simulated, draw, numbered
from lbp_cvx.types import Seed
from lbp_solvers.arrays import Array


def lps_simulation(
    number: Literal[1, 2, 3], *, n: int | None = None, rho1: float = 0.7, rho2: float = 0.5, random_state: Seed = None
) -> Simulated:
    """Simulation 1 (800 rows), 2 or 3 (2,000 rows).

    ``rho1`` is the latent correlation between related variables. In Simulations 2 and 3, ``rho2`` is the
    probability that ``x5`` to ``x8`` copy ``x1`` to ``x4``.
    """
    rng = np.random.default_rng(random_state)
    if number not in (1, 2, 3):
        raise ValueError(f"number must be 1, 2 or 3, not {number!r}.")
    n = n or (800 if number == 1 else 2000)
    if number == 1:
        shared = np.tile(rng.standard_normal((n, 3)), 2)
        latent = np.sqrt(rho1) * shared + np.sqrt(1 - rho1) * rng.standard_normal((n, 6))
        X = numbered(np.column_stack([latent > 0, rng.random(n) < 0.5]).astype(int))
        return draw(rng, X, -2 + 1.5 * X.x1 + 1.5 * X.x2 * X.x3 + 2 * X.x4 * X.x5 * X.x6, ["x1", "x2:x3", "x4:x5:x6"])
    first = 1 + np.sqrt(rho1) * rng.standard_normal((n, 1)) + np.sqrt(1 - rho1) * rng.standard_normal((n, 4)) > 0
    second = np.where(rng.random((n, 4)) < rho2, first, rng.random((n, 4)) < 0.84)
    X = numbered(np.column_stack([first, second, rng.random((n, 0 if number == 2 else 12)) < 0.5]).astype(int))
    logit = -2 + 2 * first.all(axis=1)
    if number == 2:
        return draw(rng, X, logit, ["x1:x2:x3:x4"])
    return draw(rng, X, logit + 2 * X.x9 + 2 * X.x6 * X.x7, ["x9", "x6:x7", "x1:x2:x3:x4"])


def snp_study(
    *, n: int = 3500, n_snps: int = 674, effect: float = 3.0, marginal: bool = True, random_state: Seed = None
) -> Simulated:
    """Linked SNPs coded 0, 1 and 2, with ``sex``, ``smoking`` and ``age55``, and a planted pattern.

    The pattern is ``sex`` with two copies of the variant at each of two SNPs, and has the coefficient
    ``effect``. With ``marginal=False`` the two SNPs interact in a way that leaves neither any effect alone:
    the logit gains ``effect`` times the product of their centred indicators.
    """
    rng = np.random.default_rng(random_state)
    whole_number("n_snps", n_snps, 8)
    first, second, third = (int(n_snps * share) for share in (108 / 674, 334 / 674, 0.8))
    frequency = rng.uniform(0.1, 0.5, n_snps)
    frequency[[first, second]] = 0.5
    genotypes = _genotypes(rng, n, frequency, np.full(n_snps, 0.7))
    covariates = pd.DataFrame(
        (rng.random((n, 3)) < [0.5, 0.4, 0.35]).astype(np.int8), columns=["sex", "smoking", "age55"]
    )
    X = pd.concat([covariates, pd.DataFrame(genotypes, columns=[f"snp{j}" for j in range(n_snps)])], axis=1)
    a = genotypes[:, first] == 2
    b = genotypes[:, second] == 2
    logit = -2 + 0.8 * X.sex + 0.7 * X.smoking + 0.6 * X.age55 + 0.9 * (genotypes[:, third] == 1)
    terms = ["sex", "smoking", "age55", f"snp{third}=1"]
    pair = f"snp{first}=2:snp{second}=2"
    if marginal:
        return draw(rng, X, logit + effect * X.sex * a * b, [*terms, f"sex:{pair}"])
    return draw(rng, X, logit + effect * (a - 0.25) * (b - 0.25), [*terms, pair])


def carrier_study(*, n: int = 5000, n_snps: int = 100, effect: float = 1.2, random_state: Seed = None) -> Simulated:
    """SNPs in linkage blocks of ten, with allele frequencies from 0.05 to 0.5, and one pattern of carriers.

    The log odds rise by ``effect`` with at least one copy of the variant at each of three SNPs in different blocks.
    Those are drawn from the SNPs whose frequency is above 0.15.
    """
    rng = np.random.default_rng(random_state)
    frequency = rng.uniform(0.05, 0.5, whole_number("n_snps", n_snps, 30))
    genotypes = _genotypes(rng, n, frequency, np.where(np.arange(n_snps) % 10, 0.9, 0.0))
    blocks = np.sort(rng.choice(n_snps // 10, 3, replace=False))
    causal = [10 * block + np.argmax((frequency[10 * block :][:10] > 0.15) + rng.random(10)) for block in blocks]
    X = pd.DataFrame(genotypes).add_prefix("snp")
    return draw(rng, X, -1.5 + effect * genotypes[:, causal].all(axis=1), [":".join(f"snp{j}>=1" for j in causal)])


def _genotypes(rng: np.random.Generator, n: int, frequency: Array, links: Array) -> Array:
    """Two haplotypes, each a Gaussian chain with these correlations, cut at the allele frequencies."""
    genotypes = np.empty((n, frequency.size), dtype=np.int8)
    latent = rng.standard_normal((2, n))
    for j, link in enumerate(links):
        latent = link * latent + np.sqrt(1 - link**2) * rng.standard_normal((2, n))
        genotypes[:, j] = (latent < ndtri(frequency[j])).sum(axis=0)
    return genotypes
