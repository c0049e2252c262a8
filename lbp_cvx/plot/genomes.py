"""Each SNP's evidence along the genome, with the selected patterns joined above it."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lbp_cvx.plot.canvas import BLUE, GREY, RED, TEXT, legend, new_axes
from lbp_cvx.plot.reading import result_of
from lbp_cvx.saving.stored import stored_model

_GAP = 0.006  # of the genome, between chromosomes
_LEVEL = 0.05


def genome(model: Any, *, ax: Axes | None = None) -> Axes:
    """A Manhattan plot of an LPS model's ``markers_``. Arcs join each pattern's SNPs, dashed where those are linked.

    Without positions, which `lbp_cvx.read_plink` gives, the SNPs are in the order of their columns.
    """
    markers = result_of(model, "markers_", "an LPS model of genotypes")
    ax = new_axes(ax, 10.0, 4.0)
    places = _places(markers)
    heights = -np.log10(markers["p_value"].clip(1e-300))
    groups = places.groupby(markers["chromosome"], sort=False)
    for k, (_, snps) in enumerate(sorted(groups, key=lambda group: group[1].min())):
        ax.plot(snps, heights[snps.index], ".", color=(BLUE, GREY)[k % 2], markersize=3, rasterized=True)
    bonferroni = -np.log10(_LEVEL / len(markers))
    ax.axhline(bonferroni, color="dimgrey", linewidth=0.8, linestyle=":")
    top = 1.08 * max(heights.max(), bonferroni)
    _join_patterns(ax, model, places, heights, top)
    if (markers["chromosome"] != "").all():
        ax.set_xticks((groups.min() + groups.max()) / 2, groups.min().index, fontsize="small", **TEXT)
        ax.set_xlabel("chromosome")
    else:
        ax.set(xticks=[], xlabel="SNPs in the order of their columns")
    ax.set(xlim=(-0.01, 1.01 * places.max()), ylim=(0, 1.3 * top), ylabel="-log10 p of the SNP alone")
    return ax


def _places(markers: pd.DataFrame) -> pd.Series:
    """From 0 to about 1. PLINK marks an unknown position by zero or less; such a SNP takes its neighbour's."""
    chromosomes = markers["chromosome"]
    known = markers["position"].where(markers["position"] > 0)
    positions = known.groupby(chromosomes).ffill().groupby(chromosomes).bfill()
    positions = positions if positions.notna().all() else pd.Series(np.arange(len(markers)), markers.index)
    positions = positions - positions.groupby(chromosomes).transform("min")
    lengths = positions.groupby(chromosomes).max()
    lengths = lengths.sort_index(key=lambda names: names.str.zfill(2).where(names.str.isdigit(), names))  # 2 before 10
    total = lengths.sum() or 1.0
    starts = (lengths / total + _GAP).cumsum() - lengths / total - _GAP
    return positions / total + chromosomes.map(starts)


def _join_patterns(ax: Axes, model: Any, places: pd.Series, heights: pd.Series, top: float) -> None:
    fitted = stored_model(model)
    turn = np.linspace(0, np.pi, 50)
    has_dashes = False
    linked = model.patterns_["linked"].groupby(level=0).any()
    for term in model.selected_:
        snps = [name for j in fitted.terms[term] if (name := fitted.columns[j].name) in places.index]
        ax.vlines(places[snps], heights[snps], top, color=RED, linewidth=0.6, alpha=0.6)
        ax.plot(places[snps], [top] * len(snps), "o", color=RED, markersize=4)
        for left, right in pairwise(sorted(places[snps])):
            x = left + (right - left) * (1 - np.cos(turn)) / 2
            rise = 0.08 + 0.16 * (right - left)
            ax.plot(x, top * (1 + rise * np.sin(turn)), color=RED, linewidth=1, linestyle="--" if linked[term] else "-")
            has_dashes |= bool(linked[term])
    keys = {"in a pattern": Line2D([], [], color=RED, marker="o", markersize=4)}
    if has_dashes:
        keys["linked SNPs"] = Line2D([], [], color=RED, linestyle="--")
    keys[f"Bonferroni, {_LEVEL}"] = Line2D([], [], color="dimgrey", linestyle=":")
    legend(ax, list(keys.values()), list(keys), loc="upper left", bbox_to_anchor=(1, 1))
