"""Cumulative incidences from a Cox model for each cause (Aalen and Johansen 1978), and their uncertainty.

In a step of time with the hazards ``h_k`` and their sum ``h``, a share ``1 - e^-h`` of those still at risk has an
event, and cause ``k`` takes ``h_k / h`` of that. So the incidences and the chance of no event add up to one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import exprel

from lbp_cvx.inference.baseline import baseline_at, stored_draws
from lbp_cvx.inference.selection import Selection
from lbp_cvx.inference.standardised import Population, Slopes, expanded, population_sums
from lbp_cvx.inference.uncertainty import Uncertainty
from lbp_solvers.arrays import Array

_CERTAIN = 7.0  # a log hazard in one step beyond which the chance of no event underflows


def log_jumps(logs: Array) -> Array:
    """The logarithms of a cumulative hazard's steps, from its own."""
    top = np.nan_to_num(logs.max(initial=-np.inf), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.diff(np.exp(logs - top), prepend=0.0)) + top)


class _Course(NamedTuple):
    """By row, step and cause. ``total`` and the chance of being ``at_risk`` before the step are for all causes."""

    hazards: Array
    total: Array
    at_risk: Array
    incidences: Array

    @classmethod
    def of(cls, jumps: Array, f: Array) -> "_Course":
        logs = jumps + f[:, None]
        hazards = np.exp(logs - (logs.max(axis=2, keepdims=True) - _CERTAIN).clip(0))
        total = hazards.sum(axis=2, keepdims=True)
        at_risk = np.exp(total - total.cumsum(axis=1))
        return cls(hazards, total, at_risk, np.cumsum(at_risk * exprel(-total) * hazards, axis=1))


def incidences(jumps: Array, f: Array) -> Array:
    """By row, step and cause; from the baselines' `log_jumps` by step and cause, and ``f`` by row and cause."""
    return _Course.of(jumps, f).incidences


def _slopes(jumps: Array, asked: Array, f: Array, shares: Array) -> Slopes:
    """Of the incidences after the ``asked`` steps, by time and cause. The rows share the ``jumps``, by cause and step.

    A hazard moves the incidences in its own step, and takes from all later ones by leaving fewer at risk.
    """
    hazards, total, at_risk, incidence = _Course.of(jumps, f)
    n_steps, n_causes = jumps.shape
    fraction = exprel(-total)
    crowding = hazards / np.where(total > 0, total, 1.0) * (np.exp(-total) - fraction)
    within = (incidence + at_risk * crowding)[..., None] + (at_risk * fraction)[..., None] * np.eye(n_causes)
    within *= shares[:, None, None, None] * hazards[:, :, None]
    reached = shares[:, None, None] * incidence[:, asked]
    by_row = within.cumsum(axis=1)[:, asked] - reached[..., None] * hazards.cumsum(axis=1)[:, asked, None]
    by_step = within.sum(axis=0).transpose(1, 2, 0) - np.tensordot(reached, hazards, (0, 0)).swapaxes(2, 3)
    by_step *= (np.arange(n_steps) <= asked[:, None])[:, None, None]
    size = asked.size * n_causes
    return Slopes(
        reached.sum(axis=0).ravel(), by_row.reshape(len(f), size, -1).swapaxes(0, 1), by_step.reshape(size, -1)
    )


class Jumps(NamedTuple):
    """The expansion of a baseline's `log_jumps`, and the standard deviation of each one's own, independent noise."""

    expansion: Array
    noise: Array

    @classmethod
    def of(cls, uncertainty: Uncertainty, logs: Array, positions: Array) -> "Jumps":
        """From the fit's log cumulative hazard at these positions of its `baseline`."""
        errors, draws = baseline_at(stored_draws(uncertainty.baseline), positions)
        expansion = expanded(uncertainty, draws)
        logs = np.maximum.accumulate(logs + expansion[:, 0])
        cumulative = np.exp(logs - np.nan_to_num(logs[-1], neginf=0.0))
        sizes = np.diff(cumulative, prepend=0.0)
        sizes[sizes == 0] = np.inf
        expansion = np.diff(cumulative[:, None] * expansion, axis=0, prepend=0.0) / sizes[:, None]
        expansion[:, 0] = log_jumps(logs)
        variances = np.diff(np.maximum.accumulate(cumulative * errors) ** 2, prepend=0.0)
        return cls(expansion, np.sqrt(variances) / sizes)


class Incidences(NamedTuple):
    """By time and cause: values, their steps and draws in each cause's model, and the draws of the baselines' noise."""

    value: Array
    changes: list[Array]
    noise: Array

    @classmethod
    def of_row(cls, baselines: Sequence[Jumps], asked: Array, predictors: Sequence[Array]) -> "Incidences":
        """From the expansion of the row's predictor for each cause."""
        f = np.array([[expansion[0] for expansion in predictors]])
        value, by_row, shared = _slopes(_values(baselines), asked, f, np.ones(1))
        changes = [by_row[..., k] * expansion[1:] for k, expansion in enumerate(predictors)]
        return cls._with_baselines(baselines, value, changes, shared)

    @classmethod
    def of_population(
        cls, baselines: Sequence[Jumps], asked: Array, populations: Sequence[Population], shares: Array
    ) -> "Incidences":
        """Summed over the rows with these ``shares``."""
        jumps = _values(baselines)
        sums = population_sums(partial(_slopes, jumps, asked), populations, shares, jumps.size * len(baselines))
        return cls._with_baselines(baselines, *sums)

    @classmethod
    def _with_baselines(
        cls, baselines: Sequence[Jumps], value: Array, changes: list[Array], shared: Array
    ) -> "Incidences":
        for jumps, of_cause, slopes in zip(baselines, changes, np.hsplit(shared, len(baselines)), strict=True):
            of_cause[:, : jumps.expansion.shape[1] - 1] += slopes @ jumps.expansion[:, 1:]
        return cls(value, changes, shared * np.concatenate([jumps.noise for jumps in baselines]))

    @classmethod
    def summed(cls, strata: Sequence["Incidences"]) -> "Incidences":
        """Strata share the coefficients, but not the noise of their baselines."""
        values, changes, noises = zip(*strata, strict=True)
        return cls(np.sum(values, 0), [np.sum(parts, 0) for parts in zip(*changes, strict=True)], np.hstack(noises))

    def expansion(self) -> Array:
        step = np.sum([of_cause[:, 0] for of_cause in self.changes], axis=0)
        return np.column_stack([self.value, step, *(of_cause[:, 1:] for of_cause in self.changes), self.noise])

    def uncertainty(self, causes: Sequence[Uncertainty]) -> Uncertainty:
        """The degrees of freedom and the record of selection that go with the draws of `expansion`."""
        df = min(cause.df for cause in causes)
        if not any(cause.selection for cause in causes):
            return replace(causes[0], df=df)
        selections = [cause.selection or Selection(np.zeros((0, 0)), np.zeros((0, 4))) for cause in causes]
        directions = [
            np.pad(selection.directions, ((0, 0), (0, of_cause.shape[1] - 1 - selection.directions.shape[1])))
            for selection, of_cause in zip(selections, self.changes, strict=True)
        ]
        tests = np.vstack([selection.tests for selection in selections])
        return replace(causes[0], df=df, selection=Selection(block_diag(*directions), tests))


def _values(baselines: Sequence[Jumps]) -> Array:
    return np.column_stack([jumps.expansion[:, 0] for jumps in baselines])
