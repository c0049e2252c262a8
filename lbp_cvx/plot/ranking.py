"""The terms by their size, and LBP's test of them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from lbp_cvx import checks
from lbp_cvx.estimators.summary import p_text
from lbp_cvx.plot import scales
from lbp_cvx.plot.canvas import BLUE, GREY, RED, TEXT, labelled_rows
from lbp_cvx.plot.reading import ratio_of, result_of, scale_name
from lbp_cvx.plot.solutions import as_estimator
from lbp_cvx.saving.stored import stored_model

_MOST_ZEROS = 3  # more than these are a tail, and are left out


def importances(model: Any, *, top: int = 25, ax: Axes | None = None) -> Axes:
    """The norms of the ``top`` largest terms, with their p-values. A long tail of zeros is counted, not drawn.

    Colour marks the selected terms. Selection does not go by size, so no line divides them from the others.
    ``model`` may also be a solved LBPProblem or COSSOProblem.
    """
    model = as_estimator(model)
    every = result_of(model, "importances_", "an estimator")
    zero = (every == 0) & ~every.index.isin(model.selected_)
    norms = (every[~zero] if zero.sum() > _MOST_ZEROS else every).iloc[: checks.whole_number("top", top, 1)]
    ax = labelled_rows(ax, norms.index, spare=1)
    chosen = norms.index.isin(model.selected_)
    bars = ax.barh(range(len(norms)), norms, color=np.where(chosen, BLUE, GREY))
    if hasattr(model, "p_values_"):
        ax.bar_label(bars, _p_labels(model)[norms.index], padding=3, fontsize="small")
    ax.set_xlim(0, 1.3 * max(norms, default=0.0) or 1.0)
    scales.set_scale(ax, "x")
    if norms[~chosen].any():
        keys = [Patch(color=BLUE, label="selected"), Patch(color=GREY, label="not selected")]
        ax.legend(handles=keys, loc="lower right", fontsize="small")
    size = "mean absolute" if getattr(model, "norm", "l1") == "l1" else "root mean square"
    label = f"{size} effect on " + (f"the {scale_name(model)}" if ratio_of(model) else "the response")
    if stored_model(model).responses:
        label += "s, in units of their noise"
    if len(rest := every.drop(norms.index)):
        n_zero = f"{(rest == 0).sum():,} of them" if rest.any() else "all"
        label += f"\nnot drawn: {len(rest):,} more, {n_zero} zero"
    ax.set_xlabel(label, **TEXT)
    return ax


def _p_labels(model: Any) -> pd.Series:
    """Each term's p-value as the summary prints it."""
    least = model.summary().least_p
    return model.p_values_.map(lambda p: "" if np.isnan(p) else f"p = {p_text(p, least)}".replace("= <", "<"))


def bootstrap(model: Any, *, ax: Axes | None = None) -> Axes:
    """For each step of LBP's test, the term's norm beside the norms under the null that it was compared with."""
    null = result_of(model, "null_norms_", "an LBP estimator")
    if not len(null) and (model.p_values_.isna().all() or model.statistic in ("auto", "score")):
        raise ValueError(
            "This model has no draws under the null: the score test, which is the default, needs none. "
            "Fit it with statistic='largest' and n_bootstrap above 0."
        )
    ax = labelled_rows(ax, [f"{term}  ({p})" for term, p in _p_labels(model)[null.columns].items()], spare=2)
    jitter = np.linspace(-0.2, 0.2, len(null))
    for row, term in enumerate(null.columns):
        ax.plot(null[term], row + jitter, ".", color=GREY, label=None if row else "under the null")
        ax.plot(model.importances_[term], row, "D", color=RED, label=None if row else "observed")
    ax.set_xlabel(f"{model.norm.upper()} norm")
    if len(null.columns):
        ax.legend(loc="lower right")
    return ax
