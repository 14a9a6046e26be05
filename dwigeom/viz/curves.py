"""Scores and losses as curves."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from statistics import fmean
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def plot_curves(ax: Axes, rows: Sequence[Mapping[str, Any]], x: str, y: str, *, by: str) -> None:
    """Draw a dot for each row, and for each `by` a line through the mean `y` at each `x`.

    Args:
        ax: where to draw.
        rows: one dictionary for each run.
        x: the key of the horizontal axis.
        y: the key of the vertical axis.
        by: the key whose values name the lines.
    """
    names = dict.fromkeys(row[by] for row in rows)
    for name, style in zip(names, cycle(["-", "--", "-.", ":"])):
        dots = [(row[x], row[y]) for row in rows if row[by] == name]
        places = sorted(dict(dots))
        means = [fmean(value for at, value in dots if at == place) for place in places]
        (line,) = ax.plot(places, means, style, label=name)
        ax.plot(*zip(*dots, strict=True), ".", color=line.get_color(), markersize=4)
    ax.set(xlabel=x, ylabel=y)


def plot_log(log: Sequence[Mapping[str, Any]]) -> Figure:
    """Plot the training and validation losses of `Run.log` against the step.

    Args:
        log: rows with a `step`, a `train_loss` and a `validation_loss`. A loss may be None.

    Returns:
        A figure with one line for each loss.
    """
    figure, ax = plt.subplots()
    for name, style in (("train", ".--"), ("validation", ".-")):
        rows = [row for row in log if row[f"{name}_loss"] is not None]
        losses = [1000 * row[f"{name}_loss"] for row in rows]
        ax.plot([row["step"] for row in rows], losses, style, label=name)
    ax.set(xlabel="step", ylabel="loss × 1000", ylim=(0, None))
    ax.legend()
    return figure
