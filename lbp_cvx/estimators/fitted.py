"""A fitted linear predictor, with nothing of the problem that produced it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lbp_cvx.dictionaries.pieces import Dictionary
from lbp_cvx.dictionaries.table import Column, read_like
from lbp_cvx.selection.importance import centred_norms
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class Fitted:
    """``f = intercept + sum of components``, where a component is a term of ``function`` less its centre.

    ``terms`` gives the variables of every term that is reported, whether it is zero or not.
    """

    function: Dictionary
    centres: Array
    intercept: float
    terms: dict[str, list[int]]
    named: bool

    @property
    def columns(self) -> tuple[Column, ...]:
        return tuple(axis.column for axis in self.function.axes)

    def read(self, X: Any, *, allow_unseen: bool, owner: str) -> Array:
        return read_like(X, self.columns, named=self.named, allow_unseen=allow_unseen, owner=owner)

    def nonzero_components(self, values: Array) -> Array:
        """One column for each term of ``function``."""
        return self.function.term_sums(values) - self.centres

    def component(self, term: str, values: Array) -> Array:
        if term not in self.function.terms:
            return np.zeros(len(values))
        return self.function.only(term).term_sums(values)[:, 0] - self.centres[list(self.function.terms).index(term)]


def measure(
    function: Dictionary,
    intercept: float,
    terms: dict[str, list[int]],
    values: Array,
    weights: Array,
    *,
    named: bool,
    norm: str = "l1",
    centre: bool = True,
) -> tuple[Fitted, dict[str, float]]:
    """The fitted model, centred on the training rows if asked, and the norm of each of its terms."""
    norms, means = dict.fromkeys(terms, 0.0), np.zeros(len(function.terms))
    for k, term in enumerate(function.terms):
        mean, size = centred_norms(function.only(term).term_sums(values).T, weights, norm)
        means[k], norms[term] = mean[0] * centre, float(size[0])
    return Fitted(function, means, float(intercept + means.sum()), terms, named), norms
