"""A fitted linear predictor, or several, as a sum of terms."""

from dataclasses import dataclass, replace

import numpy as np

from lbp_cvx.dictionaries.pieces import INTERCEPT, Dictionary, Piece
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class Function:
    """``intercept + sum of components``, where a component is a term's pieces less its centre.

    Each piece of ``dictionary``, each centre, and ``intercept`` has an entry for each predictor.
    """

    dictionary: Dictionary
    intercept: Array
    centres: dict[str, Array]

    @classmethod
    def of(cls, dictionary: Dictionary, coef: Array) -> "Function":
        """The sum of the columns with these coefficients, one column a predictor. A term's pieces may lie apart."""
        summed, terms = dictionary.combine(coef), dict[str, list[Piece]]()
        intercept = np.zeros(coef.shape[1])
        for piece in summed.pieces:
            if piece.kind == INTERCEPT.kind:
                intercept += np.ravel(np.asarray(piece.mixing))
            else:
                terms.setdefault(piece.term, []).append(piece)
        pieces = tuple(piece for own in terms.values() for piece in own)
        return cls(replace(summed, pieces=pieces), intercept, dict.fromkeys(terms, 0 * intercept))

    def component(self, term: str, values: Array) -> Array:
        """One column for each predictor; zeros for a term that the function lacks."""
        total = np.zeros((len(values), self.intercept.size)) - self.centres.get(term, 0.0)
        for piece in self.dictionary.only(term).pieces:
            total += replace(self.dictionary, pieces=(piece,)).matrix(values)
        return total

    def predictor(self, values: Array) -> Array:
        total = np.zeros((len(values), self.intercept.size)) + self.intercept
        for term in self.centres:
            total += self.component(term, values)
        return total

    def shifted(self, means: dict[str, Array]) -> "Function":
        """The same predictor, with these amounts moved from the components to the intercept."""
        centres = {term: centre + means[term] for term, centre in self.centres.items()}
        return replace(self, intercept=self.intercept + sum(means.values()), centres=centres)
