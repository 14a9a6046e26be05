"""What all figures share: colours that suit light and dark pages, and the anatomical planes."""

import numpy as np
import torch

INK = "#7b7b7b"  # a contrast of about 4.2 with both white and the book's dark background
COLOURS = ["#2f86d6", "#d9730d", "#1f9e72", "#c45ab3", "#d64550", "#9a8c1a"]
_TISSUES = [(0.2, 0.55, 0.95), (0.85, 0.2, 0.55), (1.0, 0.95, 0.8), (0.2, 0.6, 0.35)]
_FURTHER = [2, 8, 10, 16, 6, 14, 18, 0, 4, 12, *range(1, 20, 2)]  # the least like those come first

AXIS_ENDS = ("LR", "PA", "IS")
PLANES = {"axial": (0, 1, 2), "coronal": (0, 2, 1), "sagittal": (1, 2, 0)}


def label_colours(classes: int) -> np.ndarray:
    """Return black for the background, and then an RGB colour for each class."""
    from matplotlib import colormaps  # slow to import, and a registration's report needs none

    others = colormaps["tab20"](np.resize(_FURTHER, classes))[:, :3]
    return np.concatenate([[(0, 0, 0), *_TISSUES], others])[: classes + 1]


def plane_axes(plane: str) -> tuple[int, int, int]:
    """Return the world axes that run rightwards, upwards and through the page."""
    if plane not in PLANES:
        raise ValueError(f"the plane must be one of {', '.join(PLANES)}, not {plane!r}")
    return PLANES[plane]


def plane_points(
    centre: np.ndarray, size: np.ndarray, pixel: float, plane: str, at: np.ndarray
) -> torch.Tensor:
    """Return the pixels' world points (rows, columns, 3), from the bottom left, of a cut in a box.

    The box has a `centre` and a `size` in mm. The `plane` passes through the point `at`.
    """
    through = plane_axes(plane)[2]
    counts = np.round(size / pixel).astype(int).clip(1)
    counts[through] = 1
    points = centre + ((np.indices(counts).T + 0.5) / counts - 0.5) * size
    points[..., through] = at[through] + 1e-3  # a plane between two slices takes just one of them
    return torch.from_numpy(points).squeeze(2 - through)
