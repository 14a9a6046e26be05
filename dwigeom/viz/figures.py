"""Matplotlib figures: slices of volumes and of labels, and curves of scores.

Slices are cut in world space, so that storage order and obliqueness do not matter.
"""

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from math import ceil
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike

from dwigeom.anatomy import TISSUES
from dwigeom.geometry import Grid, sample
from dwigeom.io import Scan
from dwigeom.viz.style import AXIS_ENDS, label_colours, plane_axes, plane_points

if TYPE_CHECKING:
    from dwigeom.tasks import Segmentation

_PIXELS_PER_VOXEL = 3  # enough to show the edges of oblique voxels


def _grid(space: Grid | Scan) -> Grid:
    return space if isinstance(space, Grid) else Grid.of(space)


def _middle(space: Grid | Scan) -> np.ndarray:
    voxel = np.subtract(_grid(space).shape, 1) / 2
    if isinstance(space, Scan) and space.mask is not None:
        voxel = np.argwhere(space.mask).mean(0)
    return apply_affine(space.affine, voxel)


def draw_slice(
    ax: Axes,
    volume: ArrayLike,
    space: Grid | Scan,
    plane: str = "axial",
    *,
    at: ArrayLike | None = None,
    width: float | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str = "gray",
    label: str | None = None,
) -> AxesImage:
    """Draw one slice on `ax`, with the subject's left on the left (neurological convention).

    The axes are world millimetres, so points and arrows can be drawn over the slice as they are.

    Args:
        ax: where to draw.
        volume: an array or tensor (X, Y, Z), or (X, Y, Z, 3) for RGB.
        space: the grid that the volume lies on, or a scan on that grid.
        plane: "axial", "coronal" or "sagittal".
        at: a world point on the slice. By default the middle of the scan's mask, or of the grid.
        width: show only a square of this many mm around `at`.
        limits: the values at the ends of the colour scale. By default the slice's own range,
            less its extremes, and (0, 1) for RGB.
        cmap: a matplotlib colour map.
        label: adds a colour bar with this label, except to RGB.

    Returns:
        What matplotlib's `imshow` returns.
    """
    at = _middle(space) if at is None else np.array(torch.as_tensor(at).tolist(), float)
    if at.shape != (3,):
        raise ValueError(f"`at` must be one world point (x, y, z), not of shape {at.shape}")
    grid, (right, up, _) = _grid(space), plane_axes(plane)
    values = volume if torch.is_tensor(volume) else torch.from_numpy(np.array(volume, "f"))
    if values.shape not in (grid.shape, (*grid.shape, 3)):
        raise ValueError(
            f"expected a volume of {grid.shape}, or {(*grid.shape, 3)} for RGB, "
            f"not {tuple(values.shape)}"
        )
    centre = at if width else _middle(grid)
    size = np.full(3, width) if width else abs(grid.edges) @ grid.shape
    points = plane_points(centre, size, min(grid.spacing) / _PIXELS_PER_VOXEL, plane, at)
    if not (inside := grid.contains(points)).any():
        raise ValueError(f"the {plane} plane through {at.round(1).tolist()} mm misses the volume")
    image = sample(values.cpu(), grid, points, nearest=True).float().numpy(force=True)
    image[~inside] = np.nan

    if is_rgb := image.ndim == 3:
        low, high = limits or (0, 1)
        image = np.nan_to_num((image - low) / (high - low)).clip(0, 1)
    else:
        low, high = limits or _limits(image)
    ends = centre[:, None] + np.outer(size, [-0.5, 0.5])
    shown = ax.imshow(
        image,
        plt.get_cmap(cmap).with_extremes(bad="black"),
        vmin=low,
        vmax=high,
        extent=(*ends[right], *ends[up]),
        origin="lower",
        interpolation="nearest",
    )
    ax.set(xlabel=f"{'xyz'[right]} (mm)", ylabel=f"{'xyz'[up]} (mm)")
    ax.locator_params(steps=[1, 2, 5, 10])
    ax.tick_params(labelsize="small")
    places = (0.05, 0.5), (0.95, 0.5), (0.5, 0.05), (0.5, 0.94)
    for letter, place in zip(AXIS_ENDS[right] + AXIS_ENDS[up], places, strict=True):
        ax.text(
            *place,
            letter,
            ha="center",
            va="center",
            transform=ax.transAxes,
            color="white",
            fontsize="small",
            path_effects=[withStroke(linewidth=2, foreground="black")],
        )
    if label is not None and not is_rgb:
        ax.figure.colorbar(shown, ax=ax, label=label, location="bottom")
    return shown


def _limits(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0, 1
    low, high = np.percentile(finite, [0.5, 99.5])
    return (low, high) if low < high else (finite.min(), finite.max())


def plot_slices(
    volumes: ArrayLike | Mapping[str, Any],
    space: Grid | Scan,
    planes: str | Sequence[str] = "axial",
    *,
    at: ArrayLike | None = None,
    width: float | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str = "gray",
    label: str = "",
    columns: int = 3,
) -> Figure:
    """Show volumes side by side, in each of `planes`, on one colour scale.

    Args:
        volumes: one volume, or a dictionary from titles to volumes. An entry on another grid than
            `space` is a pair (volume, its grid or scan).
        space: the grid that the volumes lie on, or a scan on that grid.
        planes: one or several of "axial", "coronal" and "sagittal".
        at: a world point on every slice, as in `draw_slice`.
        width: show only a square of this many mm around `at`.
        limits: the values at the ends of the colour scale. By default they span all the slices.
        cmap: a matplotlib colour map.
        label: the label of the colour bar.
        columns: the most panels in a row.

    Returns:
        A figure with a panel for each plane and volume.

    >>> grid = Grid.centred((8, 8, 8), 2.0)
    >>> x, y, _ = grid.points().unbind(-1)
    >>> plt.close(plot_slices({"x": x, "y": y}, grid, label="mm"))
    """
    titled = volumes if isinstance(volumes, Mapping) else {"": volumes}
    panels = [*product([planes] if isinstance(planes, str) else planes, titled)]
    if not panels:
        raise ValueError("there is no volume or no plane to show")
    columns = min(columns, len(panels))
    rows = ceil(len(panels) / columns)
    figure = plt.figure(layout="compressed")
    at = _middle(space) if at is None else at
    first: dict[str, Axes] = {}
    try:
        for index, (plane, title) in enumerate(panels):
            entry = titled[title]
            volume, own = entry if isinstance(entry, tuple) else (entry, space)
            ax = figure.add_subplot(rows, columns, index + 1, title=title, facecolor="black")
            draw_slice(ax, volume, own, plane, at=at, width=width, limits=limits, cmap=cmap)
            same = first.setdefault(plane, ax)
            ax.set(xlim=same.get_xlim(), ylim=same.get_ylim())
            if index % columns and panels[index - 1][0] == plane:
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
            if index + columns < len(panels) and panels[index + columns][0] == plane:
                ax.set_xlabel("")
                ax.tick_params(labelbottom=False)
    except ValueError:
        plt.close(figure)
        raise
    side = min(5.8 / columns, 3.6) * max(ax.get_data_ratio() for ax in figure.axes)
    figure.set_size_inches(6.6, rows * (side + 0.75))
    if scalars := [image for image in figure.findobj(AxesImage) if len(image.get_shape()) == 2]:
        ends = np.array([image.get_clim() for image in scalars])
        for image in scalars:
            image.set_clim(ends.min(), ends.max())
        figure.colorbar(scalars[0], ax=figure.axes, label=label, fraction=0.04, pad=0.02)
    return figure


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


def save_overlay(result: "Segmentation", path: Path) -> None:
    figure = plot_labels(result.labels, result.scan, classes=result.classes)
    figure.savefig(path, dpi=170, bbox_inches="tight")
    plt.close(figure)
