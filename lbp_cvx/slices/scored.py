"""Which terms of a hand-written loss hold the rows that are scored.

That follows from where the Parameters stand, and not from their values or from which of them are being tuned.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from lbp_cvx.plugin import affine
from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.direct import DirectLoss, has_response, is_data_set, lambdas_on
from lbp_cvx.plugin.summands import Summand
from lbp_cvx.plugin.trees import nodes
from lbp_cvx.plugin.values import now
from lbp_cvx.slices.observations import Reader

_HINGES = ("hinge", "squared_hinge")
_DISTANCES = ("square", "huber", "abs")  # these may measure how far the coefficients are from a prior guess


class Scored(NamedTuple):
    """The scored ``terms``, and the ids of the scalar Parameters that weight terms with a response, by their role."""

    terms: list[Summand]
    on_all: set[int]
    """On every scored term, as the C of a support vector machine."""
    on_parts: set[int]
    """On some of them, as a C for each class."""
    on_others: set[int]
    """Only on terms that are not scored, as the weight of a second data set."""


def observed_terms(direct: DirectLoss) -> list[Summand]:
    """The loss's terms that have a response."""
    return [term for term in direct.terms if term.kind != "quadratic" and has_response(term)]


def scored_in(anatomy: Anatomy, direct: DirectLoss) -> Scored:
    """A term with a Parameter of its own is a penalty, unless it is a class of the others, or each term has one."""
    observed = observed_terms(direct)
    if not observed:
        raise ValueError("The loss of this problem has no response. Write it as in sum_squares(X @ beta - y).")
    fixed = _in_row_loss(observed)
    shared = set.intersection(*map(lambdas_on, observed)) | fixed
    terms = [term for term in observed if lambdas_on(term) <= shared]
    if not terms:
        terms = [term for term in observed if term.kind not in _DISTANCES or is_data_set(term)]
    elif len(terms) < len(observed) and _is_one_class(anatomy, direct, terms, _weights_on(observed) - shared):
        terms = [term for term in observed if term.kind == "logistic" or _is_margin(term) or lambdas_on(term) <= shared]
    if not terms:  # data cannot be told from a prior guess, so no weight between them is tuned
        terms = observed
        fixed = _weights_on(observed)
    on_all = set.intersection(*map(lambdas_on, terms))
    return Scored(terms, on_all, _weights_on(terms) - on_all - fixed, _weights_on(observed) - _weights_on(terms))


def _weights_on(terms: list[Summand]) -> set[int]:
    return set().union(*map(lambdas_on, terms))


def _in_row_loss(terms: list[Summand]) -> set[int]:
    """The Parameters that set the pieces of one row's loss against each other, as the level of a quantile does."""
    kinked = [term for term in terms if term.kind in ("abs", *_HINGES) and term.argument.size > 2]
    pairs = combinations([term for term in kinked if not _is_margin(term)], 2)
    differences = ((lambdas_on(one) ^ lambdas_on(other), one, other) for one, other in pairs)
    return set().union(*(ids for ids, one, other in differences if ids and _have_one_response(one, other)))


def _have_one_response(one: Summand, other: Summand) -> bool:
    """But for a factor and a constant."""
    first, second = (np.ravel(now(term.argument.offset)) for term in (one, other))
    if first.size != second.size or not (np.ptp(first) and np.ptp(second)):
        return False
    return bool(np.isclose(abs(np.corrcoef(first, second)[0, 1]), 1.0, rtol=1e-12, atol=0.0))


def _is_margin(term: Summand) -> bool:
    """Whether it is a classifier's hinge, which has the same constant in every row."""
    return term.kind in _HINGES and not np.ptp(now(term.argument.offset))


def _is_one_class(anatomy: Anatomy, direct: DirectLoss, terms: list[Summand], on_others: set[int]) -> bool:
    """Whether these terms are a classifier's loss that shows no second class, and so cannot be scored alone."""
    if direct.kind == "logistic":
        return Reader(anatomy, direct, terms, on_others, None).shows_one_class()
    return len(terms) == 1 and _is_margin(terms[0]) and not _has_both_labels(terms[0])


def _has_both_labels(term: Summand) -> bool:
    products = [node for node in nodes(term.node) if type(node) is affine.MULTIPLY and node.size == term.argument.size]
    factors = [factor.value for node in products for factor in node.args if factor.is_constant()]
    return any(np.min(factor) < 0 < np.max(factor) for factor in factors)
