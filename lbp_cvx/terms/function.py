"""A fitted linear predictor, or several, as a sum of terms."""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lbp_cvx.terms.beyond import continuation
from lbp_cvx.terms.pieces import INTERCEPT, RANDOM, Dictionary, Piece
from lbp_solvers.arrays import Array

_MOST_AVERAGED = 200_000  # rows


@dataclass(frozen=True)
class Function:
    """``intercept + sum of components``, where a component is a term's pieces less its centre.

    Each piece of ``dictionary``, each centre, and ``intercept`` has an entry for each predictor. ``margins`` has,
    for each piece of some terms, the training means of the products of each subset of its factors.
    A function that ``goes_on`` is not held at the ends of the training values. A random one has a mean and draws for
    each of ``n_random`` predictors, and as many last draws that are zero within those ends.
    """

    dictionary: Dictionary
    intercept: Array
    centres: dict[str, Array]
    margins: dict[str, list[Array]] = field(default_factory=dict)
    goes_on: bool = False
    n_random: int = 0

    @classmethod
    def of(cls, dictionary: Dictionary, coef: Array) -> "Function":
        """The sum of the columns with these coefficients, one column a predictor. A term's pieces may lie apart."""
        summed = dictionary.combine(coef)
        terms = dict[str, list[Piece]]()
        intercept = np.zeros(coef.shape[1])
        for piece in summed.pieces:
            if piece.kind == INTERCEPT.kind:
                intercept += np.ravel(np.asarray(piece.mixing))
            else:
                terms.setdefault(piece.term, []).append(piece)
        pieces = tuple(piece for own in terms.values() for piece in own)
        return cls(replace(summed, pieces=pieces), intercept, dict.fromkeys(terms, 0 * intercept), goes_on=True)

    def component(self, term: str, values: Array) -> Array:
        """One column for each predictor; zeros for a term that the function lacks."""
        own = self.dictionary.only(term)
        return self._summed(own, values, lambda k, rows: replace(own, pieces=(own.pieces[k],)).matrix(rows), term)

    def _summed(self, own: Dictionary, values: Array, piece_at: Callable[[int, Array], Array], term: str) -> Array:
        """A term from each of its pieces on some rows, less its centre."""

        def summed(pieces: Sequence[int], rows: Array) -> Array:
            return sum((piece_at(k, rows) for k in pieces), np.zeros((len(rows), self.intercept.size)))

        total = summed(range(len(own.pieces)), values) - self.centres.get(term, 0.0)
        for rows, added in continuation(own, values, summed, self.n_random) if self.goes_on else ():
            total[rows] += added
        return total

    def predictor(self, values: Array) -> Array:
        total = np.zeros((len(values), self.intercept.size)) + self.intercept
        for term in self.centres:
            total += self.component(term, values)
        return total

    def with_margins(self, values: Array, weights: Array, *, centred: bool = True) -> "Function":
        """Ready for `averaged`. A centred main effect averages zero, so it needs none."""
        rows = slice(None, None, 1 + len(values) // _MOST_AVERAGED)
        values = values[rows]
        shares = weights[rows] / weights[rows].sum()
        margins = dict[str, list[Array]]()
        for piece in self.dictionary.pieces:
            if len(self.dictionary.variables[piece.term]) > centred * len(piece.factors[0].variables):
                products = [np.ones((len(values), piece.n_products))]  # bit k of a position stands for factor k
                for factor in piece.factors:
                    matrix = self.dictionary.factor_at(factor, values)
                    products += [product * matrix for product in products]
                margins.setdefault(piece.term, []).append(np.array([shares @ product for product in products]))
        return replace(self, margins=margins)

    def averaged(self, values: Array, named: Set[int]) -> Array:
        """The predictor, with the variables that are not ``named`` averaged over the training rows."""
        total = np.zeros((len(values), self.intercept.size)) + self.intercept
        for piece in self.dictionary.pieces:
            if piece.kind != RANDOM and set() < named & (own := set(piece.factors[0].variables)) < own:
                raise ValueError(f"{piece.term!r} is one term, so give values for all of its columns or for none.")
        for term, variables in self.dictionary.variables.items():
            if named >= set(variables):
                total += self.component(term, values)
            elif term in self.margins:
                whole = self.dictionary.only(term)
                total += self._summed(whole, values, partial(self._averaged, whole, named), term)
        return total

    def _averaged(self, term: Dictionary, named: Set[int], position: int, values: Array) -> Array:
        piece = term.pieces[position]
        means = self.margins[piece.term][position]
        products = means[[sum(1 << k for k, factor in enumerate(piece.factors) if factor.variable not in named)]]
        for factor in piece.factors:
            if factor.variable in named:
                products = products * self.dictionary.factor_at(factor, values)
        return products if piece.mixing is None else np.asarray(products @ piece.mixing)

    def mixed(self, matrix: Array) -> "Function":
        """The function whose values are these times the matrix, within the ends of the training values."""
        pieces = (replace(p, mixing=matrix if p.mixing is None else p.mixing @ matrix) for p in self.dictionary.pieces)
        centres = {term: centre @ matrix for term, centre in self.centres.items()}
        return Function(replace(self.dictionary, pieces=tuple(pieces)), self.intercept @ matrix, centres, self.margins)

    def shifted(self, means: dict[str, Array]) -> "Function":
        """The same predictor, with these amounts moved from the components to the intercept."""
        centres = {term: centre + means[term] for term, centre in self.centres.items()}
        return replace(self, intercept=self.intercept + sum(means.values()), centres=centres)
