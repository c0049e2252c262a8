"""Whether the parts of a loaded model agree with each other. A checksum shows only that they were not changed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin

from lbp_cvx.data.table import UNSEEN
from lbp_cvx.families import MultivariateGaussian, Ordinal, SoftmaxFamily
from lbp_cvx.inference.noise import NOMINAL, PREDICTOR, Noise
from lbp_cvx.inference.uncertainty import Uncertainty
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import RAMP_FORMULAS, RANDOM, Dictionary, Factor


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} does not agree with the rest of the model")


def _are_positions(values: Iterable[Any], size: int) -> bool:
    return all(type(value) is int and 0 <= value < size for value in values)


def require_consistent(estimator: Any, model: StoredModel) -> None:
    count = len(model.metadata.predictors) or 1
    for axis in model.function.dictionary.axes:
        _check_axis(axis)
    for term, variables in model.terms.items():
        _require(variables and _are_positions(variables, len(model.columns)), f"the term {term!r}")
    _require(model.function.intercept.size == count, "the intercept")
    _require(np.isfinite(model.metadata.marginal_shift), "the marginal shift")
    _require(model.function.centres.keys() <= model.terms.keys(), "the list of terms")
    _check_outputs(model.function, count)
    if model.uncertainty:
        _check_uncertainty(model.uncertainty, count)
    _check_records(model)
    _check_family(estimator, model)
    _check_results(estimator, model)


def _check_outputs(function: Function, count: int) -> None:
    """A function of ``count`` predictors has equally many outputs for each."""
    _require(function.intercept.size and not function.intercept.size % count, "the covariance")
    _require(function.n_random in (0, count) and function.n_random**2 <= function.intercept.size, "the covariance")
    _check_function(function)


def _check_uncertainty(uncertainty: Uncertainty, count: int) -> None:
    for function in [uncertainty.joint, *uncertainty.apart.values()]:
        _check_outputs(function, count)
    if uncertainty.of_patterns:
        _check_uncertainty(uncertainty.of_patterns, count)
    _require(uncertainty.df > 0, "the degrees of freedom")
    for term, table in uncertainty.leeways.items():
        _require(table.shape[1] == 1 + 2 * count and (np.diff(table[:, 0]) > 0).all(), f"the leeway of {term!r}")
    if selection := uncertainty.selection:
        has_draws = selection.directions.shape[1] < uncertainty.joint.intercept.size // count
        _require(has_draws and bool((selection.tests > 0).all()), "the record of the selection")
    if uncertainty.aliased:
        _require(uncertainty.aliased.intercept.size == 1, "what is aliased")
        _check_function(uncertainty.aliased)
    n_outputs = uncertainty.joint.intercept.size // count
    if (origin := uncertainty.origin) is not None:
        _require(origin.ndim == 1 and origin.size < n_outputs, "the origin")
    if (thresholds := uncertainty.thresholds) is not None:
        _require(thresholds.shape == (len(thresholds), n_outputs + len(thresholds)), "the thresholds' covariance")
    if uncertainty.spread:
        _check_function(uncertainty.spread)
    if (baseline := uncertainty.baseline) is not None:
        _require(len(baseline) and (np.diff(baseline[:, 0]) > 0).all() and (baseline[:, 1] > 0).all(), "the baseline")


def _check_records(model: StoredModel) -> None:
    for term, table in (model.counts or {}).items():
        _require(table.ndim == 2 and table.shape[1] > 1, f"the counts of {term!r}")
    _require(len(model.noises) in (0, model.function.intercept.size), "the number of noises")
    for noise in model.noises:
        _check_noise(noise, len(model.columns))


def _check_noise(noise: Noise, n_columns: int) -> None:
    quantiles = noise.quantiles
    is_sound = quantiles.shape == NOMINAL.shape and quantiles.min() >= 0 and quantiles.max() <= 1
    _require(is_sound and noise.scale >= 0 and noise.law.shape >= 0 and 0 <= noise.leverage < 1, "the noise")
    for variable, knots, heights in noise.spread:
        is_known = variable == PREDICTOR or _are_positions([variable], n_columns)
        _require(is_known and knots.ndim == 1 and knots.size and heights.shape == (knots.size + 1, 1), "the spread")


def _check_axis(axis: Axis) -> None:
    column = axis.column
    knots = axis.knots
    if column.levels is None:
        sound = axis.kind in ("continuous", "binary", "constant") and axis.heights.shape == knots.shape
    else:
        sound = axis.kind in ("categorical", "constant") and axis.heights.shape in ((0,), (len(column.levels),))
        sound &= len(set(column.levels)) == len(column.levels)
        sound &= column.typical in (None, UNSEEN, *range(len(column.levels)))
    sound &= knots.ndim == 1 and bool((np.diff(knots) > 0).all())
    sound &= all(len(pair) == 2 and pair[1] > 0 for pair in (axis.bend, axis.line) if pair)
    sound &= axis.quartiles is None or len(axis.quartiles) == 2
    sound &= list(axis.landmarks) == sorted(axis.landmarks)
    sound &= axis.period is None or (0 < axis.period < np.inf and knots.size > 0)
    _require(sound and isinstance(column.name, str), f"the column {column.name!r}")


def _check_function(function: Function) -> None:
    width = function.intercept.size
    for piece in function.dictionary.pieces:
        what = f"a piece of {piece.term!r}"
        _require(piece.factors and piece.width == width, what)
        _require(piece.mixing is None or len(piece.mixing) == piece.n_products, what)
        _require(all(f.width == piece.n_products and _is_sound(f, function.dictionary) for f in piece.factors), what)
    for term, margins in function.margins.items():
        subsets = [2 ** len(piece.factors) for piece in function.dictionary.only(term).pieces]
        _require(list(map(len, margins)) == subsets, f"a margin of {term!r}")


def _is_sound(factor: Factor, dictionary: Dictionary) -> bool:
    """Whether the factor's column has the range, levels or kernel that it needs, which one evaluation shows."""
    if not _are_positions(factor.variables, len(dictionary.axes)):
        return False
    anchors = factor.anchors
    point = (len(factor.variables),) if factor.others else ()
    if anchors.shape[1:] != ((2,) if factor.formula in RAMP_FORMULAS else point):
        return False
    for j, codes in zip(factor.variables, anchors.T if factor.others else [anchors], strict=True):
        levels = dictionary.axes[j].column.levels
        if levels and factor.formula != "missing" and not np.isin(codes, np.arange(len(levels))).all():
            return False
    if factor.formula == RANDOM and not np.array_equal(np.unique(anchors, axis=0), anchors):
        return False
    with np.errstate(all="ignore"):
        return dictionary.factor_matrix(factor, np.zeros((1, *point))).shape == (1, factor.width)


def _check_family(estimator: Any, model: StoredModel) -> None:
    family = model.family
    count = len(model.metadata.predictors)
    has_several = isinstance(family, SoftmaxFamily) or model.metadata.family == MultivariateGaussian.name
    _require(has_several == bool(count), "the number of predictors")
    if isinstance(estimator, RegressorMixin):
        _require(not family.home, "the family")
    elif isinstance(family, Ordinal):
        thresholds = estimator.thresholds_
        classes = estimator.classes_.tolist()
        _require(len({*thresholds.index} & {*classes}) == len(thresholds) == len(classes) - 1, "classes_")
        _require((np.diff(thresholds) > 0).all(), "thresholds_")
    elif isinstance(estimator, ClassifierMixin):
        _require(family.home if count else family.is_binary, "the family")
        shape = (count or 2,) if family.selects_together else (np.log2(count + 1), 2)
        _require(vars(estimator)["classes_"].shape == shape, "classes_")
    else:
        _require(
            not family.has_intercept and {"time", "log_cumulative_hazard"} <= set(estimator.baseline_), "the family"
        )


def _check_results(estimator: Any, model: StoredModel) -> None:
    names = [column.name for column in model.columns]
    _require(estimator.n_features_in_ == len(names) == len(set(names)), "the number of columns")
    _require(list(getattr(estimator, "feature_names_in_", names)) == names, "feature_names_in_")
    _require(np.array_equal(np.ravel(estimator.intercept_), model.function.intercept), "intercept_")
    _require({*estimator.selected_, *estimator.importances_.index} <= model.terms.keys(), "selected_ or importances_")
