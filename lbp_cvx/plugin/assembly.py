"""Puts the numbers of an affine expression's parts into one matrix."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design


def assemble(shape: tuple[int, int], places: list[tuple[Array, Array, bool]], numbers: tuple[Any, ...]) -> Any:
    """One matrix from the parts' numbers, dense if they nearly fill it.

    Each place has a part's rows and columns, and whether it is a `Pick`, which has one entry in each row.
    """
    if any(isinstance(number, Design) for number in numbers):
        raise cp.error.SolverError("A lazy design cannot be combined with further columns.")
    cells = sum(rows.size * (1 if picked else columns.size) for rows, columns, picked in places)
    if not any(map(sparse.issparse, numbers)) and shape[0] * shape[1] <= 4 * cells:
        matrix = np.zeros(shape, order="F")
        for (rows, columns, picked), number in zip(places, numbers, strict=True):
            if not picked and (np.diff(columns) == 1).all() and (np.diff(rows) == 1).all():
                matrix[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += number
            else:
                np.add.at(matrix, (rows if picked else rows[:, None], columns), number)
        return matrix
    if _side_by_side(shape, places):
        pieces = [
            number if not picked else (np.zeros(shape[0]) + number)[:, None]
            for (*_, picked), number in zip(places, numbers, strict=True)
        ]
        return sparse.hstack(list(map(sparse.csc_array, pieces)), format="csc")
    triplets = []
    for (rows, columns, picked), number in zip(places, numbers, strict=True):
        if picked:
            triplets.append((np.broadcast_to(number, rows.size), rows, columns))
        else:
            piece = sparse.coo_array(number)
            triplets.append((piece.data, rows[piece.row], columns[piece.col]))
    value, row, column = map(np.concatenate, zip(*triplets, strict=True))
    return sparse.csc_array((value, (row, column)), shape=shape)


def _side_by_side(shape: tuple[int, int], places: list[tuple[Array, Array, bool]]) -> bool:
    """Whether the parts are whole matrices and single columns, such as an intercept, that follow each other."""
    if any(rows.size < shape[0] or (picked and np.ptp(columns)) for rows, columns, picked in places):
        return False
    order = np.concatenate([columns[:1] if picked else columns for _, columns, picked in places])
    return bool(np.array_equal(order, np.arange(shape[1])))
