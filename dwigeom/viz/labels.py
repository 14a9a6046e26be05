"""Labels in colour over the scan that they belong to."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dwigeom.io import Scan
from dwigeom.models.segmentation.base import TISSUES
from dwigeom.tasks import Segmentation
from dwigeom.viz.figures import plot_slices

_COLOURS = [(0.2, 0.55, 0.95), (0.85, 0.2, 0.55), (1.0, 0.95, 0.8), (0.2, 0.6, 0.35)]
_FURTHER = [2, 8, 10, 16, 6, 14, 18, 0, 4, 12, *range(1, 20, 2)]  # the least like those come first


def plot_labels(
    labels: np.ndarray | Mapping[str, np.ndarray],
    scan: Scan,
    planes: str | Sequence[str] = ("axial", "coronal", "sagittal"),
    *,
    classes: Sequence[str] = TISSUES,
    at: Sequence[float] | None = None,
) -> Figure:
    """Show labels (X, Y, Z), or a dictionary from titles to them, over the b = 0 image."""
    others = colormaps["tab20"](np.resize(_FURTHER, len(classes)))[:, :3]
    colours = np.concatenate([[(0, 0, 0), *_COLOURS], others])[: len(classes) + 1]
    grey = (scan.b0 / max(np.percentile(scan.b0, 99), 1e-30)).clip(0, 1)[..., None]
    titled = labels if isinstance(labels, Mapping) else {"": labels}
    blends = {
        title: np.where(volume[..., None] > 0, 0.7 * colours[volume] + 0.3 * grey, grey)
        for title, volume in titled.items()
    }
    figure = plot_slices(blends, scan, planes, at=at)
    handles = [Patch(facecolor=colour, edgecolor="grey") for colour in colours[1:]]
    legend = figure.legend(handles, classes, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a class's name is the user's text
    return figure


def save_overlay(result: Segmentation, path: Path) -> None:
    figure = plot_labels(result.labels, result.scan, classes=result.classes)
    figure.savefig(path, dpi=170, bbox_inches="tight")
    plt.close(figure)
