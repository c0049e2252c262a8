"""The log evidence that a block must add to be in a model. docs/mathematics.md says which data chose these."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from math import comb, log

from lbp_cvx.terms.base import TermKey
from lbp_cvx.tuning.evidence.mode import TermBlock

_TERM = 0.5  # for a main effect; the log odds against a term's being in are added
_GROWTH, _FEW_ROWS = 0.5, 250  # with the log of the rows, as in BIC, so that false terms become rare
_LEAST_TERM = 0.15  # where most terms are in already
_FIRST = {"bend": 0.3, "smooth": 1.5, "rough": 2.5}  # more, where such a block would bring its term in
_FURTHER = {"line": 0.2, "missing": 0.5, "bend": 1.0, "smooth": 0.7, "rough": 1.5}  # for a main effect that is in
_OTHER_FURTHER = 1.0  # for an interaction that is in, and for a block of any other name
STEP = 7.5  # the best of about a hundred places passes this by chance once in some hundred tries
_EASING = 0.5  # each block of the same name in the model makes another more plausible


@dataclass(frozen=True)
class Hurdles:
    """``counts`` says how many terms of each order there are to choose from; up to ``order`` those are all products."""

    n_rows: float
    counts: Callable[[int], int]
    order: int = 1
    adjusted: Collection[TermKey] = ()

    def of(self, term: TermKey, name: str, terms: Collection[TermKey], alike: int = 0) -> float:
        """``terms`` have other blocks in the model, and ``alike`` of those have this name in a main effect."""
        main = len(term) == 1
        own = STEP if name == "step" else 0.0
        if term in terms or term in self.adjusted:
            return (
                (own or _FURTHER.get(name, _OTHER_FURTHER)) / (1 + _EASING * alike) if main else own or _OTHER_FURTHER
            )
        first = _FIRST.get(name, 0.0) + main * (_TERM + _GROWTH * log(max(self.n_rows / _FEW_ROWS, 1.0)))
        return own + max(first + self._log_odds(term, terms), _LEAST_TERM)

    def _log_odds(self, term: TermKey, terms: Collection[TermKey]) -> float:
        """Against a new term: those of its order that are out, over those that are in and one more.

        An interaction of variables that are in the model competes only with its like.
        """
        order = len(term)
        others = sum(len(other) == order for other in terms)
        count = self.counts(order)
        if 1 < order <= self.order:
            known = {j for other in terms for j in other}
            count = comb(len(known), order) if known.issuperset(term) else count
        return log(max(count - others, 1) / (others + 1))

    def beside(self, block: TermBlock, place: Hashable, others: Sequence[tuple[TermBlock, Hashable]]) -> float:
        """For a block in some predictors, its ``place``, when the model has these others in theirs."""
        alike = sum(other.name == block.name and len(other.term) == 1 for other, _ in others)
        return self.of(block.term, block.name, {other.term for other, own in others if own == place}, alike)
