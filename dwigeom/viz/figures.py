"""Slices of volumes, cut in world space so that storage order and obliqueness do not matter."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import patheffects
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike
from torch import Tensor

from dwigeom.geometry import Grid, sample
from dwigeom.io import Scan
from dwigeom.viz.style import AXIS_ENDS, plane_axes, plane_points

_PIXELS_PER_VOXEL = 3  # enough to show the edges of oblique voxels


def _grid(space: Grid | Scan) -> Grid:
    return space if isinstance(space, Grid) else Grid.of(space)


def _middle(space: Grid | Scan) -> np.ndarray:
    if isinstance(space, Scan) and space.mask is not None:
        return apply_affine(space.affine, np.argwhere(space.mask).mean(0))
    return apply_affine(space.affine, (np.array(_grid(space).shape) - 1) / 2)


def _cut(volume: ArrayLike, grid: Grid, points: Tensor) -> np.ndarray:
    """Return the voxels nearest to the `points` of a plane, and NaN beyond the grid."""
    values = volume if torch.is_tensor(volume) else torch.from_numpy(np.array(volume, "f"))
    if values.shape not in (grid.shape, (*grid.shape, 3)):
        raise ValueError(
            f"expected a volume of {grid.shape}, or {(*grid.shape, 3)} for RGB, "
            f"not {tuple(values.shape)}"
        )
    image = sample(values.cpu(), grid, points, nearest=True).float()
    image[~grid.contains(points)] = torch.nan
    return image.numpy(force=True)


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
    centre = at if width else _middle(grid)
    size = np.full(3, width) if width else abs(grid.affine[:3, :3]) @ grid.shape
    pixel = grid.spacing.min() / _PIXELS_PER_VOXEL
    points = torch.from_numpy(plane_points(centre, size, pixel, plane, at))
    if not grid.contains(points).any():
        raise ValueError(f"the {plane} plane through {at.round(1).tolist()} mm misses the volume")
    image, ends = _cut(volume, grid, points), centre[:, None] + np.outer(size, [-0.5, 0.5])
    low, high = limits or ((0, 1) if image.ndim == 3 else _limits(image))
    if image.ndim == 3:
        image = np.nan_to_num((image - low) / (high - low)).clip(0, 1)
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
    outline = [patheffects.withStroke(linewidth=2, foreground="black")]
    places = (0.05, 0.5), (0.95, 0.5), (0.5, 0.05), (0.5, 0.94)
    for letter, place in zip(AXIS_ENDS[right] + AXIS_ENDS[up], places, strict=True):
        mark = ax.text(*place, letter, ha="center", va="center", transform=ax.transAxes)
        mark.set(color="white", fontsize="small", path_effects=outline)
    if label is not None and image.ndim == 2:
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
    panels = [*itertools.product([planes] if isinstance(planes, str) else planes, titled)]
    if not panels:
        raise ValueError("there is no volume or no plane to show")
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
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
