"""The sparse factorisation and its border, against dense solves."""

import numpy as np
import pytest

from lbp_solvers.structured.border import Border
from lbp_solvers.structured.ldl import Pattern


def quasi_definite(size, n_entries, negative_share):
    """Random entries with repeats, a node that is linked to all, and a dominant diagonal of either sign."""
    rng = np.random.default_rng(0)
    rows = np.append(rng.integers(size, size=n_entries), np.zeros(size - 1, dtype=int))
    columns = np.append((rows[:n_entries] + rng.integers(1, size, n_entries)) % size, np.arange(1, size))
    entries = rng.normal(size=rows.size)
    matrix = np.zeros((size, size))
    np.add.at(matrix, (rows, columns), entries)
    matrix += matrix.T
    diagonal = (1 + np.abs(matrix).sum(axis=1)) * np.where(rng.random(size) < negative_share, -1, 1)
    pattern = Pattern(rows, columns, size)
    return pattern, pattern.factor(entries, diagonal), matrix + np.diag(diagonal)


@pytest.mark.parametrize("negative_share", [0.0, 0.4, 1.0])
@pytest.mark.parametrize(("n_entries", "has_full_block"), [(0, False), (900, False), (9000, True)])
def test_a_factor_and_its_border_solve_as_a_dense_matrix_does(n_entries, has_full_block, negative_share):
    pattern, factor, matrix = quasi_definite(450, n_entries, negative_share)
    assert (pattern.n_sparse < 450) == has_full_block
    right, *others = np.random.default_rng(1).normal(size=(6, 450))
    np.testing.assert_allclose(matrix @ factor.solve(right), right, atol=1e-10)
    root, rows = np.split(np.array(others), [2])
    weights = np.array([2.0, -0.5, 0.0])
    lower = np.arange(3.0)
    x, y = Border(factor, root, rows, weights).solve(right, lower)
    np.testing.assert_allclose(matrix @ x + root.T @ (root @ x) + y @ rows, right, atol=1e-9)
    np.testing.assert_allclose(y, weights * (rows @ x - lower), atol=1e-9)


def test_a_star_has_no_fill():
    assert quasi_definite(450, 0, 0.0)[0].n_filled == 449
