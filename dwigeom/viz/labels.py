"""Labels in colour over the scan that they belong to."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dwigeom.anatomy import TISSUES
from dwigeom.io import Scan
from dwigeom.tasks import Segmentation
from dwigeom.viz.figures import plot_slices
from dwigeom.viz.style import label_colours


def plot_labels(
    labels: np.ndarray | Mapping[str, np.ndarray],
    scan: Scan,
    planes: str | Sequence[str] = ("axial", "coronal", "sagittal"),
    *,
    classes: Sequence[str] = TISSUES,
    at: Sequence[float] | None = None,
) -> Figure:
    """Show labels (X, Y, Z), or a dictionary from titles to them, over the b = 0 image.

    Args:
        labels: whole numbers on the scan's grid. 0 is left clear.
        scan: the scan that they belong to.
        planes: one or several of "axial", "coronal" and "sagittal".
        classes: the names of the labels 1, 2, …, for the legend.
        at: a world point on every slice. By default the middle of the scan's mask.

    Returns:
        A figure with a panel for each plane and map of labels.
    """
    colours = label_colours(len(classes))
    grey = (scan.b0 / max(np.percentile(scan.b0, 99), 1e-30)).clip(0, 1)[..., None]
    titled = labels if isinstance(labels, Mapping) else {"": labels}
    blends = {
        title: np.where(volume[..., None] > 0, 0.7 * colours[volume] + 0.3 * grey, grey)
        for title, volume in titled.items()
    }
    figure = plot_slices(blends, scan, planes, at=at)
    handles = [Patch(facecolor=colour, edgecolor="grey") for colour in colours[1:]]
    with plt.rc_context({"text.parse_math": False}):  # a class's name is the user's text
        figure.legend(handles, classes, loc="outside lower center", ncols=4, frameon=False)
    return figure


def save_overlay(result: Segmentation, path: Path) -> None:
    figure = plot_labels(result.labels, result.scan, classes=result.classes)
    figure.savefig(path, dpi=170, bbox_inches="tight")
    plt.close(figure)
