"""Diagrams of boxes and arrows, in the book's one style."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch

from dwigeom.viz.style import COLOURS, INK

KINDS = {  # what a box can hold: its colour, and its words in the key
    "scalar": (COLOURS[0], "scalars"),
    "vector": (COLOURS[1], "vectors or tensors"),
    "sphere": (COLOURS[2], "on the sphere"),
    "group": (COLOURS[3], "on rotations"),
    "manifold": (COLOURS[5], "points of a manifold"),
    "plain": (INK, ""),
}
_WIDTH, _ROW = 5.4, 1.05  # inches: narrow, so that a phone shrinks the text little
_LINE = 0.21  # inches for a line of text

Box = tuple[float, float, str, str]


def _box(ax: Axes, x: float, y: float, text: str, colour: str) -> FancyBboxPatch:
    lines, width = text.split("\n"), 0.0
    height = len(lines) * _LINE
    for n, line in enumerate(lines):
        place = x, y - height / 2 + (n + 0.5) * _LINE
        drawn = ax.text(*place, line, ha="center", va="center", weight="normal" if n else "bold")
        width = max(width, drawn.get_window_extent().width / ax.figure.dpi)
    frame = FancyBboxPatch((x - width / 2, y - height / 2), width, height, "round,pad=0.09")
    frame.set(facecolor=(colour, 0.1), edgecolor=colour, linewidth=1.8)
    ax.add_patch(frame)
    return frame


def _arrow(ax: Axes, start: Any, end: Any, label: str = "", bend: float = 0.0) -> None:
    first, last = (box.get_bbox().get_points().mean(0) for box in (start, end))
    arrow = FancyArrowPatch(first, last, patchA=start, patchB=end, mutation_scale=15)
    arrow.set(arrowstyle="-|>", connectionstyle=f"arc3,rad={bend}", color=INK, linewidth=1.5)
    ax.add_patch(arrow)
    across, down = last - first
    x, y = (first + last + [-bend * down, bend * across]) / 2
    if abs(down) < 0.1:
        ax.text(x, y - 0.05, label, ha="center", va="bottom", style="italic")
    else:  # beside the arrow, on the side that it bends to or, if it slants, the outer one
        on_left = bend * down > 0 if bend else abs(across) > 1e-6 and x < _WIDTH / 2
        gap = 0.1 + 0.12 * abs(across / down)
        x, side = (x - gap, "right") if on_left else (x + gap, "left")
        ax.text(x, y, label, ha=side, va="center", style="italic")


def diagram(boxes: Mapping[str, Box], arrows: Sequence[tuple], *, key: bool = True) -> Figure:
    """Draw data as boxes, and what is done to it as arrows.

    Args:
        boxes: for each name, (column, row, text, kind). Rows count downwards from 0, and there is
            room for three columns. The text's first line is a title, and the next may be a shape.
            The kind gives the colour: "scalar", "vector", "sphere", "group", "manifold" or "plain".
        arrows: each is (from, to), then perhaps a label, then perhaps a bend such as 0.4 or −0.4.
        key: explain the colours below.

    Returns:
        A figure that is narrow enough for a phone.
    """
    columns, rows, _, kinds = zip(*boxes.values(), strict=True)
    swatches = [
        Patch(facecolor=(colour, 0.3), edgecolor=colour, label=words)
        for kind, (colour, words) in KINDS.items()
        if key and words and kind in kinds
    ]
    step = _WIDTH / (max(columns) + 1)
    height = (max(rows) + 1) * _ROW + 0.3 * math.ceil(len(swatches) / 3)
    figure = plt.figure(figsize=(_WIDTH, height), layout="none")
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, _WIDTH), ylim=(height, 0))
    ax.axis("off")
    frames = {
        name: _box(ax, (column + 0.5) * step, (row + 0.5) * _ROW, text, KINDS[kind][0])
        for name, (column, row, text, kind) in boxes.items()
    }
    for start, end, *style in arrows:
        _arrow(ax, frames[start], frames[end], *style)
    if swatches:
        ax.legend(
            handles=swatches,
            loc="lower center",
            ncols=3,
            fontsize="small",
            handlelength=1,
            columnspacing=1,
            borderaxespad=0,
        )
    return figure
