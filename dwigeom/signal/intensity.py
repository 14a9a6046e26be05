"""Intensity normalisation: a scan's brightness against that of the tissue nearby."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid
from dwigeom.io import Scan
from dwigeom.signal.smoothing import smooth

_NEIGHBOURHOOD = 20.0  # mm over which the tissue's brightness is taken


def without_spikes(scan: Scan) -> Scan:
    """Clip the wild values of a masked scan, as one would rule the level of its neighbours."""
    ceiling = 2 * np.percentile(scan.data[scan.brain], 99.5, axis=0).astype(np.float32)
    return replace(scan, data=scan.data.clip(-ceiling, ceiling))


def tissue_levels(b0: Tensor, mean: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    """Return how bright the tissue near each voxel is, at b = 0 and with diffusion weighting.

    That weighting leaves tissue brighter than fluid, scalp and noise, so no mask is needed.
    """
    weights = (mean / mean.max().clamp_min(1e-30)) ** 3
    sums = torch.stack([weights * b0, weights * mean, weights], -1)
    sums = smooth(sums, grid, _NEIGHBOURHOOD) + 0.01 * sums.mean((0, 1, 2))  # far from any tissue
    levels = sums[..., :2] / sums[..., 2:].clamp_min(1e-30)
    return levels.clamp_min(1e-30).unbind(-1)
