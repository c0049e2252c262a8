"""A fitted linear predictor, or several, as a sum of terms: its values, also beyond the training range, and forms."""

from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse

from lbp_cvx.terms.pieces import ADJUSTMENT, INTERCEPT, KERNEL_FORMULAS, RANDOM, Dictionary, Piece
from lbp_solvers.arrays import Array

_MOST_AVERAGED = 200_000  # rows
_GOING_ON = ("straight", "linear", "line", "wave", "curve", *KERNEL_FORMULAS)  # a step or a pattern stays level
_INWARD = np.array([0, 1, 2, 3, 6]) / 6  # places on [0, 1], from an end, at which a curve is read
_SMOOTH = ("wave", "curve", "harmonic", "linear", *KERNEL_FORMULAS, "thin_plate", "sphere", "pairwise")
_ROUGH = ("ramp", "distance", "chord")
_STRAIGHT = ("straight", "raw", "linear", "plane")


@dataclass(frozen=True)
class Function:
    """``intercept + sum of components``, where a component is a term's pieces less its centre.

    Each piece of ``dictionary``, each centre, and ``intercept`` has an entry for each predictor. ``margins`` has,
    for each piece of some terms, the training means of the products of each subset of its factors.

    Columns are clipped at the ends of the training range. A function that ``goes_on`` adds an extrapolation there;
    those from files of format 3 or earlier do not.

    A function that describes uncertainty has a mean and then draws for each of ``n_random`` predictors. Its last
    ``n_random`` draws are zero within the training range, and carry the doubt about curvature beyond it.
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
        pieces = tuple(piece for of_term in terms.values() for piece in of_term)
        return cls(replace(summed, pieces=pieces), intercept, dict.fromkeys(terms, 0 * intercept), goes_on=True)

    def component(self, term: str, values: Array) -> Array:
        """A term at these rows, with a column for each predictor; zeros for a term that the function lacks."""
        part = self.dictionary.only(term)

        def piece_at(position: int, rows: Array) -> Array:
            return replace(part, pieces=(part.pieces[position],)).matrix(rows)

        return self._summed(part, values, piece_at, term)

    def _summed(self, part: Dictionary, values: Array, piece_at: Callable[[int, Array], Array], term: str) -> Array:
        """The sum of a term's pieces less its centre, extrapolated. ``piece_at`` evaluates one piece at some rows."""

        def summed(pieces: Sequence[int], rows: Array) -> Array:
            return sum((piece_at(k, rows) for k in pieces), np.zeros((len(rows), self.intercept.size)))

        total = summed(range(len(part.pieces)), values) - self.centres.get(term, 0.0)
        if self.goes_on:
            for rows, added in _extrapolation(part, values, summed, self.n_random):
                total[rows] += added
        return total

    def predictor(self, values: Array) -> Array:
        total = np.zeros((len(values), self.intercept.size)) + self.intercept
        for term in self.centres:
            total += self.component(term, values)
        return total

    def with_margins(self, values: Array, weights: Array, *, centred: bool = True) -> "Function":
        """The function with the margins that `averaged` needs. A centred main effect averages zero, so has none.

        An adjusted interaction is averaged where its numbers are known, as the other rows may be too few to estimate.
        """
        rows = slice(None, None, 1 + len(values) // _MOST_AVERAGED)
        values = values[rows]
        margins = dict[str, list[Array]]()
        for piece in self.dictionary.pieces:
            is_interaction = len(self.dictionary.variables[piece.term]) > len(piece.factors[0].variables)
            if is_interaction or not centred:
                counted = weights[rows]
                if is_interaction and piece.kind == ADJUSTMENT:
                    counted = _where_known(counted, values[:, piece.variables])
                shares = counted / counted.sum()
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
            inseparable = set(piece.factors[0].variables)
            if piece.kind != RANDOM and named & inseparable and not named >= inseparable:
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

    def mixed(self, matrix: Array | sparse.sparray) -> "Function":
        """The function whose values are these times the matrix, within the ends of the training values.

        The matrix is multiplied into the coefficients, which stay where `Dictionary.combine` puts them.
        """
        dictionary = replace(self.dictionary, pieces=tuple(_mixed(piece, matrix) for piece in self.dictionary.pieces))
        centres = {term: centre @ matrix for term, centre in self.centres.items()}
        margins = {
            term: [
                means if piece.mixing is not None else np.vstack([np.ones(piece.width), means[1] @ matrix])
                for piece, means in zip(dictionary.only(term).pieces, by_piece, strict=True)
            ]
            for term, by_piece in self.margins.items()
        }
        return Function(dictionary, self.intercept @ matrix, centres, margins)

    def shifted(self, means: dict[str, Array]) -> "Function":
        """The same predictor, with these amounts moved from the components to the intercept."""
        centres = {term: centre + means[term] for term, centre in self.centres.items()}
        return replace(self, intercept=self.intercept + sum(means.values()), centres=centres)


def _where_known(weights: Array, values: Array) -> Array:
    """The weights of the complete rows, and zeros elsewhere; all of them if no row is complete."""
    known = weights * ~np.isnan(values).any(axis=1)
    return np.asarray(known if known.any() else weights)


def _mixed(piece: Piece, matrix: Array | sparse.sparray) -> Piece:
    if piece.mixing is not None:
        return replace(piece, mixing=piece.mixing @ matrix)
    if len(piece.factors) == 1 and (factor := piece.factors[0]).mixing is not None:
        return replace(piece, factors=(replace(factor, mixing=factor.mixing @ matrix),))
    return replace(piece, mixing=np.eye(piece.width) @ matrix)


def form_of(term: Dictionary) -> str:
    """The parts of a term's pieces in words, such as "linear + step". Categorical columns have "levels"."""
    factors = [factor for piece in term.pieces for factor in piece.factors]
    if not factors:
        return "zero"
    if term.random:
        return RANDOM
    if all(term.axes[factor.variable].kind != "continuous" for factor in factors):
        return "levels"
    # A line on [0, 1] is one in the user's units too, unless the map is bent.
    formulas = {f.formula for f in factors if f.formula != "linear" or term.axes[f.variable].line is not None}
    words = []
    if formulas.intersection(_ROUGH):
        words.append("rough")
    elif formulas.intersection(_SMOOTH):
        words.append("smooth")
    elif any(factor.formula in _STRAIGHT for factor in factors):
        words.append("linear")
    if "step" in formulas:
        words.append("step")
    return " + ".join(words) or "missing"


def _extrapolation(
    term: Dictionary, values: Array, summed: Callable[[Sequence[int], Array], Array], n_random: int
) -> Iterator[tuple[Array, Array]]:
    """For each end of each variable, the rows beyond it and what to add to the term's clipped values there.

    ``summed`` adds up the pieces at some positions on some rows. ``n_random`` is as in `Function`.
    """
    for j, pieces in _going_on(term).items():
        axis = term.axes[j]
        for side, outside in enumerate((values[:, j] < axis.knots[0], values[:, j] > axis.knots[-1])):
            if (rows := np.flatnonzero(outside)).size:
                places = axis.at(1 - _INWARD if side else _INWARD)
                heights = np.array([summed(pieces, _moved(values[rows], j, place)) for place in places])
                gaps = values[rows, j, None] - places[0]
                if n_random:
                    yield rows, _extrapolated_draws(places, heights, gaps, n_random)
                else:
                    yield rows, _extrapolated_fit(places, heights, gaps)


def _going_on(term: Dictionary) -> dict[int, list[int]]:
    """For each variable that has ends, the pieces that are curves in it."""
    found: dict[int, list[int]] = {}
    for position, piece in enumerate(term.pieces):
        for j in {factor.variable for factor in piece.factors if factor.formula in _GOING_ON}:
            axis = term.axes[j]
            if axis.kind == "continuous" and axis.period is None and not axis.extends:
                found.setdefault(j, []).append(position)
    return found


def _moved(values: Array, variable: int, place: float) -> Array:
    moved = values.copy()
    moved[:, variable] = place
    return moved


def _slope(places: Array, heights: Array, to: int) -> Array:
    return np.asarray((heights[to] - heights[0]) / (places[to] - places[0]))


def _extrapolated_fit(places: Array, heights: Array, gaps: Array) -> Array:
    """Along the slope at the end or that over the whole range, whichever is gentler; level if their signs differ."""
    near = _slope(places, heights, 1)
    whole = _slope(places, heights, -1)
    return np.asarray(gaps * near.clip(np.minimum(whole, 0), np.maximum(whole, 0)))


def _extrapolated_draws(places: Array, heights: Array, gaps: Array, count: int) -> Array:
    """Each draw goes on along its slope at the end. The last ones bend as much as the nearer half of the curve may.

    The mean's slope is drawn toward that over the whole range, as far as noise could explain their difference.
    """
    slopes = np.diff(heights[:-1], axis=0) / np.diff(places[:-1])[:, None, None]
    bends = 2 * np.diff(slopes, axis=0) / (places[2:-1] - places[:-3])[:, None, None]
    bend = np.linalg.norm(bends.reshape(*bends.shape[:2], count, -1), axis=-1).max(axis=0)
    near = slopes[0].reshape(len(gaps), count, -1)
    whole = _slope(places, heights, -1).reshape(near.shape)
    squares = (near - whole) ** 2
    noise = squares[..., 1:].sum(axis=-1)
    shrinkage = noise / (np.maximum(squares[..., 0], noise) + 1e-300)
    added = gaps[..., None] * near
    added[..., 0] += gaps * shrinkage * (whole - near)[..., 0]
    added[..., -count:] += (bend * gaps * (gaps + places[0] - places[1]) / 2)[..., None] * np.eye(count)
    return added.reshape(len(gaps), -1)
