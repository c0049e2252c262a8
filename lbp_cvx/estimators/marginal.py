"""`marginal_effect`: the mean response with some columns set one way and another, their difference and their ratio."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.data.training import warn_if_misaligned
from lbp_cvx.estimators.intervals import read_side, require_named, uncertainty_of
from lbp_cvx.inference.standardised import IDENTITY, LOG, LOGIT, Population, Scale, mean_expansion, ordered_expansion
from lbp_cvx.inference.uncertainty import Uncertainty, unless_aliased
from lbp_cvx.saving.stored import StoredModel, stored_model
from lbp_cvx.types import TableLike, Values
from lbp_solvers.arrays import Array

_ROWS = ["a", "b", "difference", "ratio"]


class Marginal:
    """Standardised means, for classifiers and regressors."""

    def marginal_effect(
        self: Any,
        X: TableLike,
        a: Values,
        b: Values,
        *,
        sample_weight: ArrayLike | None = None,
        level: float = 0.95,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The mean response over the rows of ``X`` with the values ``a`` set, and with ``b``; debiased.

        It averages what ``predict`` or ``predict_proba`` gives. So under a quantile's loss it is the mean of the rows'
        quantiles, which is not the quantile of the population.

        Parameters
        ----------
        X : table
            The population to standardise to, such as the training rows. The intervals take it as fixed. Random
            effects are averaged over their normal distribution, whatever the rows' levels.
        a, b : dict or DataFrame
            Values of some columns, such as ``{"smokes": True}``: one for all rows, or one for each. ``{}`` leaves the
            rows as they are.
        sample_weight : array of shape (n,), optional
            The rows' weights in the mean, such as a survey's. A model of rates or proportions needs their exposures
            or trials. The weights and groups of ``fit`` are in the intervals already.
        level : float
        offset : array of shape (n,), optional
            If the fit had one.

        Returns
        -------
        DataFrame
            The rows ``a``, ``b``, ``difference`` and ``ratio``, for each class, endpoint or response if there are
            several. The columns are ``estimate``, ``lower``, ``upper``, and the ``p_value`` against no effect. A ratio
            of means that may be zero or differ in sign has no interval.
        """
        model = stored_model(self)
        values = self._values(X)
        shares = shares_of(model, X, sample_weight, len(values))
        warn_if_sides_misaligned(X, a, b)
        sides = populations(model, values, self._offset(offset, len(values)), a, b, self.unseen == "average")
        uncertainty = uncertainty_of(model)
        if hasattr(self, "thresholds_"):
            if uncertainty.thresholds is None:
                raise ValueError("A model saved in format 3 lacks the covariance of its thresholds. Fit it again.")
            expansions = [ordered_expansion(uncertainty.thresholds, side, shares) for side in sides]
            labels = {"class": self.classes_[self._order()]}
        else:
            expansions = [mean_expansion(model.family, side, shares) for side in sides]
            labels = {"predictor": model.metadata.predictors} if model.metadata.predictors else {}
        is_chance = hasattr(self, "classes_") or model.family.is_binary
        scale = LOGIT if is_chance else LOG if model.family.ratio else IDENTITY
        expansions = [
            expansion + unless_estimable(side, values) for expansion, side in zip(expansions, sides, strict=True)
        ]
        return effect_table(uncertainty, expansions, sides, scale, level, labels)


def shares_of(model: StoredModel, X: Any, sample_weight: Any, n_rows: int) -> Array:
    """Each row's share in a mean."""
    if not n_rows:
        raise ValueError("X has no rows. Pass the rows to average over.")
    warn_if_misaligned(X, sample_weight=sample_weight)
    metadata = model.metadata
    is_sized = any(noise.sized for noise in model.noises)
    if sample_weight is None and n_rows > 1 and (is_sized or metadata.sampled or metadata.repeats):
        what = "weights" if not is_sized else "trials" if model.family.is_binary else "exposures"
        warnings.warn(
            f"This model was fitted with {what}, but every row of X counts the same in this mean. Pass sample_weight= "
            "for the weighted population, or ones for the rows as they are.",
            stacklevel=3,
        )
    weights = checks.row_weights("sample_weight", sample_weight, n_rows)
    return np.asarray(weights / weights.sum())


def warn_if_sides_misaligned(X: Any, a: Any, b: Any) -> None:
    for argument, side in (("a", a), ("b", b)):
        columns = side.items() if isinstance(side, Mapping) else ()
        warn_if_misaligned(X, **{argument: side}, **{f"{argument}[{name!r}]": values for name, values in columns})


def populations(
    model: StoredModel, values: Array, shift: Array, a: Any, b: Any, allow_unseen: bool
) -> list[Population]:
    """The rows with the values ``a`` set, and with ``b``. ``shift`` is their offset."""
    uncertainty = uncertainty_of(model)
    if model.function.dictionary.random and not uncertainty.spread:
        raise ValueError("A model saved in format 3 lacks the covariance of its random effects. Fit it again.")
    tables = []
    named = set[int]()
    for argument, side in (("a", a), ("b", b)):
        setting, index = read_side(model, side, argument, 1.0, allow_unseen)
        if len(index) not in (1, len(values)):
            raise ValueError(f"{argument} has {len(index)} rows. Give one value for all of X, or one for each row.")
        tables.append(np.where(np.isin(np.arange(values.shape[1]), list(setting.named)), setting.values, values))
        named |= setting.named
    require_named(named)
    if groups := [model.columns[j].name for j in named if model.columns[j].random]:
        raise ValueError(f"{groups[0]!r} has random effects, which are averaged over. Compare its levels by contrast.")
    shift = np.broadcast_to(shift + model.metadata.marginal_shift, (len(values), 1))
    return [Population(uncertainty, table, shift, named, len(model.metadata.predictors) or 1) for table in tables]


def unless_estimable(side: Population, observed: Array) -> float:
    """Zero, or NaN if setting the values moves the ``observed`` rows by an effect that cannot be estimated."""
    aliased = side.uncertainty.aliased
    return float(unless_aliased(aliased.predictor(side.values) - aliased.predictor(observed)).sum()) if aliased else 0.0


def effect_table(
    uncertainty: Uncertainty,
    expansions: Sequence[Array],
    sides: Sequence[Population],
    scale: Scale,
    level: float,
    labels: Mapping[str, Any],
) -> pd.DataFrame:
    """From the expansions of the two means, which have a row for each combination of the ``labels``."""

    def table(draws: Array, on: Scale) -> pd.DataFrame:
        columns = uncertainty.interval(draws[:, 0], [draws], level, debiased=True)
        return pd.DataFrame({name: x if name == "p_value" else on.unlinked(x) for name, x in columns.items()})

    linked = [scale.stepped(expansion) for expansion in expansions]
    means = [table(draws, scale).assign(p_value=np.nan) for draws in linked]
    first, second = (_on_own_scale(draws, scale) for draws in linked)
    difference = table(first - second, IDENTITY)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = table(np.nan_to_num(_logarithm(first) - _logarithm(second), posinf=0, neginf=0), LOG)
        ratio["estimate"] = first[:, 0] / np.where(second[:, 0] == 0, np.nan, second[:, 0])
    # The logarithm of a ratio needs means of one sign, and if they are signed, clear of zero.
    signs = np.sign(
        [mean[end] for mean in means for end in (["lower", "upper"] if scale is IDENTITY else ["estimate"])]
    )
    ratio.iloc[np.abs(signs.mean(axis=0)) != 1, 1:] = np.nan
    if not np.array_equal(sides[0].values, sides[1].values, equal_nan=True):
        # An interval of no width, as on one side of a cut or before any event, shows only the model's form.
        is_unknown = (difference["lower"] == difference["upper"]).to_numpy()
        difference.iloc[is_unknown, 1:] = ratio.iloc[is_unknown, 1:] = np.nan
    index = pd.MultiIndex.from_product([_ROWS, *labels.values()], names=[None, *labels]) if labels else _ROWS
    whole = pd.concat([*means, difference, ratio]).set_axis(index)
    return whole.mask(whole["estimate"].isna(), axis=0)


def _on_own_scale(linked: Array, scale: Scale) -> Array:
    means = scale.unlinked(linked[:, :1])
    return np.hstack([means, linked[:, 1:] * scale.slope(means.clip(*scale.bounds))])


def _logarithm(draws: Array) -> Array:
    return np.hstack([np.log(np.abs(draws[:, :1])), draws[:, 1:] / draws[:, :1]])
