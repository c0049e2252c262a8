"""Means over rows and over random effects, with their uncertainty by the delta method.

An *expansion* of a quantity has, along its last axis, the value at the fit that the reference model starts from, the
change by that model's Newton step, and then the effects of independent standard draws. A mean is expanded at that fit
and not at the end of the step, where the noise of the many loose terms would bias it through the curve of the link.
"""

from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple, cast

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtri, roots_hermitenorm
from scipy.stats.qmc import Sobol

from lbp_cvx.families import Family, Ordinal
from lbp_cvx.families.base import Response
from lbp_cvx.inference.uncertainty import Uncertainty
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_STEP = 1e-5  # of a central difference: the cube root of the rounding error
_HERMITE_NODES = {1: 40, 2: 11, 3: 5}  # along each of so many independent effects; more take Sobol's points
_N_SOBOL = 256
_MOST_SHIFT = 2.0  # of a logit, by `marginal_shift`


class Scale(NamedTuple):
    """A scale on which a mean is nearly normal, and has no bounds. ``slope`` is the inverse's, at a mean."""

    link: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    bounds: tuple[float, float]

    def linked(self, means: Array) -> Array:
        return self.link(means.clip(*self.bounds))

    def unlinked(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.where(values <= self.link(np.array(self.bounds[0])), 0.0, self.inverse(values))

    def stepped(self, expansion: Array) -> Array:
        """From the expansion of a mean, its debiased estimate and its draws on this scale."""
        means = expansion[..., :1].clip(*self.bounds)
        draws = expansion[..., 1:] / self.slope(means)
        draws[..., :1] += self.link(means)
        return np.asarray(draws)


_CHANCES = (np.finfo(float).tiny, 1 - np.finfo(float).eps)
IDENTITY = Scale(np.positive, np.positive, np.ones_like, (-np.inf, np.inf))
LOG = Scale(np.log, np.exp, np.positive, (np.finfo(float).tiny, np.inf))
LOGIT = Scale(logit, expit, lambda p: p * (1 - p), _CHANCES)
LOG_HAZARD = Scale(
    lambda p: np.log(-np.log1p(-p)), lambda z: -np.expm1(-np.exp(z)), lambda p: (p - 1) * np.log1p(-p), _CHANCES
)


class Slopes(NamedTuple):
    """Weighted sums over rows, and their slopes in each row's predictors and in what the rows share.

    The shapes are (sums), (sums, rows, predictors) and (sums, shared parameters).
    """

    value: Array
    by_row: Array
    shared: Array


def expanded(uncertainty: Uncertainty, draws: Array) -> Array:
    """The expansion of values that have a mean and the draws of ``joint`` along their last axis."""
    step = uncertainty.step(draws)[..., None]
    return np.concatenate([draws[..., :1] - step, step, draws[..., 1:]], axis=-1)


def predictor_expansion(uncertainty: Uncertainty, values: Array, shift: Array, count: int) -> Array:
    """The expansion of ``count`` predictors with the offset ``shift``, by row and predictor."""
    draws = uncertainty.joint.predictor(values).reshape(len(values), count, -1)
    draws[..., 0] += shift
    return expanded(uncertainty, draws)


class Population(NamedTuple):
    """Rows of a model's table with their offsets, whose random effects are new draws.

    A main effect that the reference model lacks counts if its variable is among the ``named``, as in a contrast.
    """

    uncertainty: Uncertainty
    values: Array
    shift: Array
    named: Set[int]
    n_predictors: int = 1

    def take(self, rows: Array | slice) -> "Population":
        return self._replace(values=self.values[rows], shift=self.shift[rows])

    def expansion(self) -> Array:
        """Of the predictors, where the random effects are zero."""
        joint = self.uncertainty.joint
        fixed = {term: centre for term, centre in joint.centres.items() if term not in joint.dictionary.random}
        uncertainty = replace(self.uncertainty, joint=replace(joint, centres=fixed))
        parts = [predictor_expansion(uncertainty, self.values, self.shift, self.n_predictors)]
        for function in uncertainty.mains_apart:
            if any(self.named & set(variables) for variables in function.dictionary.variables.values()):
                centred = function.predictor(self.values) - function.averaged(self.values[:1], set())
                draws = centred.reshape(len(centred), self.n_predictors, -1)
                parts[0][..., 1] += draws[..., 0]
                parts.append(draws[..., 1:])
        return np.concatenate(parts, axis=-1)

    def spreads(self) -> Array:
        """The standard deviation of the random effects, by row and predictor."""
        spread = self.uncertainty.spread
        loadings = spread.predictor(self.values) if spread else np.zeros((len(self.values), 1))
        return np.repeat(np.linalg.norm(loadings, axis=1, keepdims=True), self.n_predictors, axis=1)

    @property
    def spread_error(self) -> float:
        """The relative standard error of those, as for a normal sample of as many levels as the fewest."""
        levels = [len(piece.factors[0].anchors) for piece in self.uncertainty.joint.dictionary.random.values()]
        return float(1 / np.sqrt(2 * min(levels, default=np.inf)))


def _nodes(size: int) -> tuple[Array, Array]:
    """Points and weights for a mean over ``size`` independent standard normals."""
    if size in _HERMITE_NODES:
        points, weights = roots_hermitenorm(_HERMITE_NODES[size])
        index = np.array(list(product(range(points.size), repeat=size)))
        return points[index], np.prod(weights[index] / weights.sum(), axis=1)
    points = ndtri(Sobol(size, seed=0).random(_N_SOBOL))
    return np.vstack([points, -points]), np.full(2 * _N_SOBOL, 0.5 / _N_SOBOL)


def population_sums(
    slopes_at: Callable[[Array, Array], Slopes], populations: Sequence[Population], shares: Array, width: int
) -> tuple[Array, list[Array], Array]:
    """Sums over the rows with these ``shares``, averaged over the random effects of independent models.

    ``slopes_at(f, shares)`` gets the models' predictors side by side, and holds ``width`` numbers for each row.
    Returns the sums; for each model their step and draws, of which the last is for the size of its random effects;
    and their slopes in the shared parameters.
    """
    edges = np.cumsum([population.n_predictors for population in populations])
    is_random = any(population.uncertainty.spread for population in populations)
    nodes = _nodes(edges[-1]) if is_random else (np.zeros((1, 1)), np.ones(1))
    width += sum(population.uncertainty.joint.intercept.size for population in populations)
    totals: list[Array] = []
    for rows in row_chunks(shares.size, width):
        chunks = [population.take(rows) for population in populations]
        expansions = [chunk.expansion() for chunk in chunks]
        f = np.hstack([expansion[..., 0] for expansion in expansions])
        spreads = np.hstack([chunk.spreads() for chunk in chunks])
        parts: list[Array] = []
        for point, weight in zip(*nodes, strict=True):
            slopes = slopes_at(f + spreads * point, weight * shares[rows])
            parts = _added(parts, [*slopes, np.sum(slopes.by_row * spreads * point, axis=1)])
        value, by_row, shared, by_spread = parts
        changes = []
        for chunk, expansion, stop in zip(chunks, expansions, edges, strict=True):
            span = slice(stop - chunk.n_predictors, stop)
            draws = np.tensordot(by_row[..., span], expansion[..., 1:], 2)
            changes.append(np.column_stack([draws, by_spread[:, span].sum(axis=1) * chunk.spread_error]))
        totals = _added(totals, [value, shared, *changes])
    return totals[0], totals[2:], totals[1]


def _added(totals: list[Array], parts: list[Array]) -> list[Array]:
    return [total + part for total, part in zip(totals, parts, strict=True)] if totals else parts


def mean_expansion(family: Family, population: Population, shares: Array) -> Array:
    """The expansion of the mean response, with a row for each class or endpoint."""
    slopes_at = partial(_mean_slopes, family)
    value, (changes,), _ = population_sums(slopes_at, [population], shares, population.n_predictors**2)
    return np.column_stack([value, changes])


def _mean_slopes(family: Family, f: Array, shares: Array) -> Slopes:
    def means(at: Array) -> Array:
        return np.reshape(family.mean(at if at.shape[1] > 1 else at[:, 0]), (len(at), -1)).T * shares

    steps = _STEP * np.maximum(np.abs(f), 1.0)
    changes = [means(f + steps * unit) - means(f - steps * unit) for unit in np.eye(f.shape[1])]
    value = means(f).sum(axis=1)
    return Slopes(value, np.stack(changes, axis=-1) / (2 * steps), np.zeros((value.size, 0)))


def marginal_shift(uncertainty: Uncertainty, response: Response, values: Array) -> float:
    """The shift of a yes/no predictor at which its mean over the random effects and the training rows is the observed.

    Laplace's variance is too small where a level has few rows, so that the mean lies too far from a half. As in an
    estimating equation with exchangeable rows, those of a large level count less, since they share its effect.
    """
    family = response.family
    if not (uncertainty.joint.dictionary.random and family.is_binary and response.n_predictors == 1):
        return 0.0
    population = Population(uncertainty, values, np.reshape(response.offset, (-1, 1)), set())
    chunks = row_chunks(len(values), uncertainty.joint.intercept.size)
    f, step = np.vstack([population.take(rows).expansion()[:, 0, :2].copy() for rows in chunks]).T
    spreads = population.spreads()
    rate = np.average(response.y, weights=response.weights)
    shares = response.weights / (1 + rate * (1 - rate) * _shared_variance(population, response.weights))

    def excess(shift: float) -> float:
        total = -shares @ response.y
        for point, weight in zip(*_nodes(1), strict=True):
            slopes = _mean_slopes(family, f[:, None] + shift + spreads * point, weight * shares)
            total += slopes.value[0] + slopes.by_row[0, :, 0] @ step
        return float(total)

    if excess(-_MOST_SHIFT) * excess(_MOST_SHIFT) >= 0:
        return 0.0
    return float(brentq(excess, -_MOST_SHIFT, _MOST_SHIFT, xtol=_STEP))


def _shared_variance(population: Population, weights: Array) -> Array:
    """For each row, about the sum of the covariances of its random effects with those of all rows."""
    pieces = population.uncertainty.joint.dictionary.random.values()
    sizes = []
    for variables in {piece.factors[0].variables for piece in pieces}:
        levels = np.unique(population.values[:, variables], axis=0, return_inverse=True)[1].ravel()
        sizes.append(np.bincount(levels, weights)[levels])
    return np.asarray(np.mean(sizes, axis=0) * population.spreads()[:, 0] ** 2)


def with_thresholds(uncertainty: Uncertainty, response: Response, values: Array) -> Uncertainty:
    """The uncertainty of a fit to ordered classes, with that of its thresholds."""
    joint = uncertainty.joint
    origin = uncertainty.at_origin(values)

    def gains(weights: Array) -> Array:
        chunks = row_chunks(len(values), joint.intercept.size)
        sums = np.sum([weights[rows].T @ joint.predictor(values[rows]) for rows in chunks], axis=0)
        sums[:, 0] -= origin @ weights
        return np.asarray(sums)

    draws = cast(Ordinal, response.family).threshold_draws(response, origin + response.offset, gains)
    return replace(uncertainty, thresholds=draws)


def ordered_expansion(thresholds: Array, population: Population, shares: Array) -> Array:
    """The expansion of each ordered class's share, from the lowest. ``thresholds`` are the `threshold_draws`."""
    draws, noise = np.hsplit(thresholds, [-len(thresholds)])
    draws = expanded(population.uncertainty, draws)
    slopes_at = partial(_ordered_slopes, draws[:, 0])
    value, (changes,), shared = population_sums(slopes_at, [population], shares, len(thresholds))
    changes[:, : draws.shape[1] - 1] += shared @ draws[:, 1:]
    return np.column_stack([value, changes, shared @ noise])


def _ordered_slopes(thresholds: Array, f: Array, shares: Array) -> Slopes:
    at_most = expit(thresholds - f)
    densities = shares[:, None] * at_most * (1 - at_most)
    differences = np.diff(np.eye(thresholds.size), axis=0, prepend=0, append=0)
    value = shares @ np.exp(Ordinal().class_logs(f[:, 0], thresholds))
    return Slopes(value, -(differences @ densities.T)[..., None], differences * densities.sum(axis=0))
