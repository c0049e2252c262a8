"""What adjusting for a column, and modelling its missing values, change in the spline and the RKHS dictionary."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from lbp_cvx.dictionaries.pieces import Dictionary, Factor, Piece
from lbp_cvx.terms.layout import Layout


def missing_indicator(layout: Layout, j: int) -> Factor | None:
    """A categorical column needs none, as its missing values are a level."""
    column = layout.axes[j].column
    return Factor(j, "missing", np.ones(1)) if column.missing and column.levels is None else None


def without_adjustment(dictionary: Dictionary, layout: Layout) -> Dictionary:
    """Drop the pieces that unpenalised ones span. A term that has no other keeps one column of zeros."""
    if not layout.adjusted:
        return dictionary
    pieces: list[Piece] = []
    for _, (first, *others) in groupby(dictionary.pieces, lambda piece: piece.term):
        zeros = Piece(first.term, first.kind, (Factor(first.factors[0].variable, "missing", np.zeros(1)),))
        pieces += [piece for piece in (first, *others) if not _is_spanned(piece, layout)] or [zeros]
    return replace(dictionary, pieces=tuple(pieces))


def _is_spanned(piece: Piece, layout: Layout) -> bool:
    j, formula = piece.factors[0].variable, piece.factors[0].formula
    if len(piece.factors) > 1 or j not in layout.adjusted:
        return False
    if layout.axes[j].kind != "continuous":
        return True
    return formula in ("straight", "missing") or (formula == "linear" and not layout.needs_line(j))
