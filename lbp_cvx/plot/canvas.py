"""Axes, colours and labels. The user's names are always drawn as plain text."""

from textwrap import fill
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextToPath

BLUE = "#1f5fa8"
GREY = "#a9b0b8"
RED = "#c23b22"
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name with dollar signs stays text

_POINTS_AN_INCH = 72
_SLANTED_WIDTH = 0.3  # inches along the axis that a line of a label needs at 45 degrees
_UPRIGHT_WIDTH = 0.13  # and at 90 degrees


def new_axes(ax: Axes | None, width: float = 6.0, height: float = 4.0) -> Axes:
    return ax or plt.subplots(figsize=(width, height), layout="constrained")[1]


def inches(names: Any) -> float:
    """The width of the longest line of these labels."""
    font = FontProperties(size=plt.rcParams["ytick.labelsize"])
    lines = (line for name in names for line in str(name).splitlines())
    widths = (TextToPath().get_text_width_height_descent(line, font, ismath=False)[0] for line in lines)
    return max(widths, default=0.0) / _POINTS_AN_INCH


def wrapped(name: Any, width: int) -> str:
    return fill(str(name), width) if len(str(name)) > width else str(name)


def labelled_rows(ax: Axes | None, names: Any, spare: int = 0) -> Axes:
    """Axes with a labelled row for each name. New ones are sized for the labels, and ``spare`` rows more."""
    ax = new_axes(ax, max(6.0, 4.5 + inches(names)), 1.3 + 0.27 * max(len(names) + spare, 3))
    ax.set_yticks(range(len(names)), list(names), **TEXT)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    if not len(names):
        say(ax, "no terms")
    return ax


def say(ax: Axes, text: str, height: float = 0.5) -> None:
    ax.text(0.5, height, text, ha="center", va="center", color="dimgrey", transform=ax.transAxes)


def label_levels(ax: Axes, names: list[str], width: float) -> None:
    """Names the places 0, 1, ... along the bottom, turned as far as is needed to fit in ``width`` inches."""
    each = width / len(names)
    labels = [wrapped(name, 20) for name in names]
    style: dict[str, Any] = {}
    if each < _SLANTED_WIDTH * max(label.count("\n") + 1 for label in labels):
        labels = names
        style = {"rotation": 90, "fontsize": "small"}
    elif inches(labels) > each:
        style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    step = 1 + int(_UPRIGHT_WIDTH / each)
    ax.set_xticks(range(0, len(names), step), labels[::step], **style, **TEXT)


def colour(k: int) -> Any:
    """The ``k``-th of twenty colours, of which the stronger ten come first."""
    return plt.get_cmap("tab20")((2 * k + k // 10) % 20)


def legend(ax: Axes, lines: list[Any], names: Any, **options: Any) -> None:
    """Labels are set afterwards, as a legend would drop a name that begins with an underscore."""
    drawn = ax.legend(lines, ["name"] * len(lines), fontsize="small", ncols=1 + len(lines) // 9, **options)
    drawn.get_title().set(fontsize="small", **TEXT)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=wrapped(name, 40), **TEXT)
