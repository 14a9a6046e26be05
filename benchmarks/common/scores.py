"""The scores that `dwigeom.tasks` does not have, and the columns of a table of scores."""

from collections.abc import Iterable
from statistics import fmean
from typing import Any

import numpy as np
import torch

from benchmarks.common.harness import Row
from dwigeom import geometry, warp
from dwigeom.anatomy import DEEP


def dice(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the Dice of two masks, which is 0 if both are empty."""
    return float(2 * (ours & theirs).sum() / max(ours.sum() + theirs.sum(), 1))


def label_dice(ours: Any, theirs: Any, labels: Iterable[int] = DEEP) -> float:
    """Return the mean Dice of those `labels` that `theirs` has, by default the deep structures."""
    return fmean(dice(ours == n, theirs == n) for n in set(labels) if (theirs == n).any())


def warp_labels(labels: Any, affine: np.ndarray, pull: warp.Deformation) -> np.ndarray:
    """Carry a label map on to the grid of `pull`, to be scored there."""
    grid = geometry.Grid(labels.shape, affine)
    return warp.resample(torch.tensor(labels), grid, pull, labels=True).numpy()


def count_weights(model: torch.nn.Module) -> int:
    return sum(weight.numel() for weight in model.parameters())


def column(rows: Iterable[Row], key: str, **where: object) -> list[Any]:
    """Return `key` of each row that has the values `where`."""
    return [row[key] for row in rows if where.items() <= row.items()]
