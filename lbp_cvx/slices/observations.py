"""Finds the observations in a problem that was written by hand: its family, its response and its weights."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.families import FAMILIES, family_of
from lbp_cvx.families.base import Family, Response
from lbp_cvx.plugin import affine
from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.direct import DirectLoss, Rows, has_response, is_data_set, lambdas_on
from lbp_cvx.plugin.parts import Pick, as_array
from lbp_cvx.plugin.summands import Path, Summand, children
from lbp_cvx.plugin.values import Formula, Value, now
from lbp_cvx.slices.kinked import Term, as_pieces, kinked_rows
from lbp_solvers.arrays import Array, norm

_MATCH = 1e-9  # relative error within which a response gives the problem's linear term
_UNTOLD = (
    "The response cannot be told from this problem. Pass it as response=, or write the loss's linear part as "
    "cp.multiply(y, X @ beta), with no other linear term."
)


@dataclass(frozen=True)
class Observations:
    """The problem's loss is ``unit`` times the summed loss of ``response``, but for a constant.

    The response's predictor is ``(predictor[entries] + offset) / factor``. ``linear`` is the loss's linear part on
    those entries, which the solver holds in its penalty.
    """

    response: Response
    entries: Array
    factor: Array
    offset: Array
    linear: Array
    unit: float
    copies: Array | None = None
    """Where a row's loss is several terms, the ``entries`` of each further one."""

    @cached_property
    def bend(self) -> float | None:
        """The width over which the loss is curved, if it is straight elsewhere as Huber's is."""
        return self.response.family.bend_in(self.response)


def parameters_of(*values: Value) -> set[int]:
    """The ids of the Parameters that these values depend on."""
    return {source.parameter.id for value in values if isinstance(value, Formula) for source in value.sources}


class Reader:
    """Reads the `Observations` off a problem's loss, by one method for each kind of loss.

    A square has its response in its argument. A logistic, Poisson or multinomial loss has it in a linear term, which
    the solver knows only as ``X' y``. So ``y`` is looked for among the constants of the objective, and then checked.
    ``terms`` are those that are scored, ``lambdas`` are the ids of the Parameters that weight the penalty, and
    ``given`` is the user's ``response``.
    """

    def __init__(
        self, anatomy: Anatomy, direct: DirectLoss, terms: list[Summand], lambdas: set[int], given: Any
    ) -> None:
        self._root = anatomy.objective
        self._anatomy = anatomy
        self._direct = direct
        self._terms = terms
        taken = {term.path for term in direct.terms}
        alike = [term for term in anatomy.summands if term.kind == direct.kind and term.path not in taken]
        if any(term.argument.has_data() and has_response(term) and not lambdas_on(term) for term in alike):
            raise ValueError(
                "The terms of this loss do not add up to one loss of all their rows, so it has no scores. "
                "Write it as one term, or give lc.tune a criterion of your own."
            )
        others = [term for term in anatomy.summands if term.path not in taken and not lambdas_on(term)]
        if all(map(lambdas_on, self._terms)) and any(is_data_set(term) for term in others):
            raise ValueError(
                "A lambda weights one data set's loss, and another data set has a loss of another kind, so it is not "
                "clear which to score. Move the lambda to the other loss, or give lc.tune a criterion of your own."
            )
        starts = direct.predictor.starts
        data_paths = {term.path for term in self._terms}
        self._linear_terms = [
            term
            for term in anatomy.summands
            if term.kind == "linear"
            and not parameters_of(term.weight) & lambdas
            and all(part.variable.id in starts for part in term.argument.parts)
        ]
        self._beside_kinks = [term for term in direct.linear_terms() if term.path in data_paths]
        mask = np.repeat(
            [term.path in data_paths for term in direct.terms], [term.argument.size for term in direct.terms]
        )
        self._rows: Rows = now(direct.rows)
        self._entries = np.flatnonzero(mask)
        self._weight = self._rows.weight[mask]
        self._shift = self._rows.shift[mask]
        self._ones = np.ones(self._entries.size)
        self._zeros = np.zeros(self._entries.size)
        self._given = given

    def read(self) -> Observations:
        kind = self._direct.kind
        if self._given is not None and kind not in ("logistic", "exp", "softmax"):
            raise ValueError("response= is for logistic, Poisson and multinomial losses. Leave it out.")
        if not self._weight.any():
            raise ValueError(
                "The loss has a weight of zero in every row, or is itself reweighted. Give it fixed, positive weights, "
                "or give lc.tune a criterion of your own."
            )
        readers = {
            "square": self._gaussian,
            "norm": self._gaussian,
            "huber": self._huber,
            "logistic": self._binomial,
            "exp": self._poisson,
            "softmax": self._multinomial,
            "known": self._known,
        }
        return readers.get(kind, self._kinked)()

    def _observed(
        self, family: Family, y: Array, weights: Array, factor: Array, linear: Array | None = None
    ) -> Observations:
        """A loss with a linear part has its offset in the predictor; in the others it is the response."""
        used = weights[weights > 0]
        unit = float(used.mean())
        response = Response(family, y, weights / unit, np.zeros(y.size), repeated=bool(np.allclose(used / unit, 1.0)))
        if linear is None:
            return Observations(response, self._entries, factor, self._zeros, self._zeros, unit)
        return Observations(response, self._entries, factor, self._shift, linear, unit)

    def _factors(self) -> Array:
        """The constants that multiply the whole argument of each term."""
        factors = []
        for term in self._terms:
            node = term.node
            factor = np.ones(term.argument.size)
            while not node.is_affine() or (type(node) in affine.REORDERINGS and affine.is_vector(node)):
                node = node.args[0]
            while type(node) in (affine.NEGATE, affine.MULTIPLY, affine.DIVIDE) and node.size == factor.size:
                if type(node) is affine.NEGATE:
                    node = node.args[0]
                    factor = -factor
                else:
                    position, scale = affine.split_scaling(node, self._anatomy.inputs)
                    node = node.args[position]
                    factor = factor * now(scale)
            if term.kind == "square" and type(node) is affine.ADD:  # y - f has the response y, as f - y has
                predictor = next(argument for argument in node.args if not argument.is_constant())
                if type(predictor) is affine.NEGATE:
                    factor = -factor
            factors.append(factor)
        return np.concatenate(factors)

    def _gaussian(self) -> Observations:
        factor = self._factors()
        weights = 2 * self._weight * factor**2
        factor = np.where(factor == 0, 1.0, factor)
        return self._observed(family_of("gaussian"), -self._shift / factor, weights, factor)

    def _huber(self) -> Observations:
        bends = self._rows.bend[self._entries]
        if np.ptp(bends) or not bends[0] > 0:
            raise ValueError("Scores need one positive threshold for all of Huber's loss. Give every term the same.")
        threshold = float(bends[0])
        return self._observed(FAMILIES["huber"](threshold, threshold), -self._shift, 2 * self._weight, self._ones)

    def shows_one_class(self) -> bool:
        """Whether a logistic loss has the same response in every row, as far as that can be told."""
        try:
            return not np.ptp(self._events()[0])
        except ValueError:
            return False

    def _binomial(self) -> Observations:
        y, signs, shares = self._events()
        if not np.ptp(y):
            raise ValueError(_UNTOLD)
        family = family_of("bernoulli" if np.isin(y, (0, 1)).all() else "binomial")
        family.check(y)
        return self._observed(family, y, self._weight, signs, -self._weight * shares)

    def _events(self) -> tuple[Array, Array, Array]:
        """A logistic loss's response, the sign of each row's argument, and the response of that argument.

        With a negative factor, as in ``logistic(-s f)``, the argument is the log odds of no event.
        """
        signs = np.where(self._factors() < 0, -1.0, 1.0)
        if self._given is None:
            shares = self._match_linear_part(self._linear_candidates())
        elif self._linear_gradient().any():
            shares = self._match_linear_part(
                [-self._weight * np.where(signs > 0, self._given_y(), 1 - self._given_y())]
            )
        elif np.isin(self._given_y(), (0, 1)).all():
            shares = self._zeros
            signs = 1 - 2 * self._given_y()
        else:
            raise ValueError("response must hold 0 and 1 for this loss. Pass y > 0 for labels of -1 and 1.")
        return np.where(signs > 0, shares, 1 - shares).round(12), signs, shares

    def _poisson(self) -> Observations:
        if (self._factors() < 0).any():
            raise ValueError("Of the exponential losses, scores know only Poisson's. Use LBPProblem with its family=.")
        y = self._linear_response()
        family = family_of("poisson")
        family.check(y)
        return self._observed(family, y, self._weight, self._ones, -self._weight * y)

    def _multinomial(self) -> Observations:
        width = self._rows.width
        weights = self._weight[::width]
        y = self._linear_response().reshape(-1, width)
        if (y < 0).any() or not np.allclose(y.sum(axis=1)[weights > 0], 1.0):
            raise ValueError(_UNTOLD)
        return self._observed(family_of("multinomial"), y, weights, self._ones, -self._weight * y.ravel())

    def _linear_response(self) -> Array:
        """The ``y`` of a loss whose linear part is ``-y f``."""
        if self._given is None:
            return self._match_linear_part(self._linear_candidates())
        return self._match_linear_part([-self._weight * self._given_y()])

    def _known(self) -> Observations:
        """A loss of `lbp_cvx.losses`, which carries its family."""
        rule = self._direct.rule
        if rule.rows:
            y = np.asarray(now(self._direct.y), dtype=float)[self._entries]
            family = rule.response(y, self._weight, None).family
            return self._observed(family, y, self._weight, self._ones, self._zeros)
        if rule.response is None:
            raise ValueError("This loss is a copy from a problem of lbp_cvx. Tune that problem itself.")
        return Observations(rule.response, self._entries, self._ones, self._shift, self._zeros, self._weight[0])

    def _kinked(self) -> Observations:
        """Absolute values and hinges. They have no useful curvature, so their family only scores held-out rows."""
        arrays = (np.arange(self._entries.size), self._mixed_rows, self._weight, self._shift)
        spans = zip(self._terms, self._spans, strict=True)
        pieces, y, weights, places = as_pieces([Term(t.kind, *(array[span] for array in arrays)) for t, span in spans])
        weight = np.bincount(places[0], weights, self._entries.size)
        gradient = self._linear_gradient()
        along = self._correlate(weight)
        tilt = float(gradient @ along / (along @ along)) if gradient.any() and along.any() else 0.0
        self._match_linear_part([tilt * weight])  # raises unless the linear terms only tilt the loss
        seen = self._observed(family_of(partial(kinked_rows, pieces, tilt)), y, weights, np.ones(y.size))
        entries = self._entries[places]
        return replace(seen, entries=entries[0], offset=0 * y, linear=tilt * weights, copies=entries[1:])

    def _given_y(self) -> Array:
        y = np.asarray(self._given, dtype=float).ravel()
        if y.size != self._ones.size or not np.isfinite(y).all():
            raise ValueError(
                f"response must hold {self._ones.size} finite numbers, one for each entry of the predictor."
            )
        return y

    @cached_property
    def _spans(self) -> list[slice]:
        """The entries of each term."""
        edges = np.cumsum([0, *(term.argument.size for term in self._terms)]).tolist()
        return list(map(slice, edges, edges[1:]))

    @cached_property
    def _mixture(self) -> Array:
        """Random coefficients. Two linear functions that agree at these are the same."""
        norms = now(self._direct.predictor.design).norms
        return np.asarray(np.random.default_rng(0).normal(size=norms.size) / np.where(norms > 0, norms, 1.0))

    @cached_property
    def _mixed_rows(self) -> Array:
        """The predictor at `_mixture`."""
        design = now(self._direct.predictor.design)
        return np.asarray(design.columns(np.arange(self._mixture.size)).times(self._mixture)[self._entries])

    def _linear_gradient(self) -> Array:
        """The gradient, in the coefficients, of the linear terms that no lambda weights."""
        gradient = np.zeros(self._direct.predictor.size)
        for term in [*self._linear_terms, *self._beside_kinks]:
            for columns, amounts in self._slopes(term):
                np.add.at(gradient, columns, amounts)
        return gradient

    def _slopes(self, term: Summand) -> Iterator[tuple[Array, Array]]:
        """A linear term's columns, and its slopes in them."""
        for part in term.argument.parts:
            if not isinstance(part, Pick):
                raise ValueError(_UNTOLD)
            amounts = np.broadcast_to(now(term.weight) * now(part.scale), term.argument.size)
            yield as_array(self._direct.predictor.columns(part)), amounts

    def _correlate(self, values: Array) -> Array:
        design = now(self._direct.predictor.design)
        return np.asarray(design.correlate(np.bincount(self._entries, values, design.shape[0])))

    def _linear_candidates(self) -> Iterator[Array]:
        """What may be the loss's linear part: weights with an entry for each row, from above its linear terms."""
        yield self._zeros
        weights = self._weights_above()
        for weight in weights.values():
            if weight.size == self._ones.size:
                yield weight
                yield -weight
        yield self._by_strata(weights)

    def _weights_above(self) -> dict[Path, Array]:
        """The weight of each node on the way from the objective down to its linear terms."""
        nodes: dict[Path, tuple[cp.Expression, Value]] = {(): (self._root, self._anatomy.sign)}
        passed = cache(lambda path: dict(children(*nodes[path], self._anatomy.inputs)))
        for term in self._linear_terms:
            for depth, step in enumerate(term.path):
                above = term.path[:depth]
                nodes[(*above, step)] = nodes[above][0].args[step], passed(above)[step]
        return {path: np.ones(node.size) * now(weight) for path, (node, weight) in nodes.items() if path}

    def _by_strata(self, weights: dict[Path, Array]) -> Array:
        """The linear part of a loss in several terms. A node belongs to the term whose predictor it equals."""
        values = dict.fromkeys(weights, 0.0)
        for term in self._linear_terms:
            value = sum(float(amounts @ self._mixture[columns]) for columns, amounts in self._slopes(term))
            for depth in range(1, len(term.path) + 1):
                values[term.path[:depth]] += value
        linear = self._zeros.copy()
        matched = set[Path]()
        for path, weight in weights.items():
            if not values[path] or any(path[:depth] in matched for depth in range(len(path))):
                continue
            spans = [span for span in self._spans if span.stop - span.start == weight.size]
            for span in sorted(spans, key=lambda span: linear[span].any()):  # equal rows each take their turn
                ratio = weight @ self._mixed_rows[span] / values[path]
                if abs(abs(ratio) - 1) <= _MATCH:
                    linear[span] += np.sign(ratio) * weight
                    matched.add(path)
                    break
        return linear

    def _match_linear_part(self, candidates: Iterable[Array]) -> Array:
        """``-linear / weight``, for the first candidate ``linear`` that gives the problem's linear terms."""
        gradient = self._linear_gradient()
        norms = now(self._direct.predictor.design).norms
        for linear in candidates:
            matches = (np.abs(self._correlate(linear) - gradient) <= _MATCH * norms * norm(linear)).all()
            if matches and not linear[self._weight == 0].any():
                return np.asarray(-linear / np.where(self._weight > 0, self._weight, 1.0))
        if self._given is not None:
            raise ValueError(
                "response does not give the problem's linear term. Pass the y that the loss was written with."
            )
        if self._direct.has_kinks or self._direct.kind == "squared_hinge":
            raise ValueError("The problem has a linear term that is no part of its loss. Weight it by a Parameter.")
        raise ValueError(_UNTOLD)
