"""Separable filters between grids that share their axes, and the weights that blurs give."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, check_shape, full_precision

_NEIGHBOURHOOD = 20.0  # mm over which the tissue's brightness is taken


def axis_filters(
    source: Grid, target: Grid, kernel: Callable[[np.ndarray, int], np.ndarray], like: Tensor
) -> list[Tensor]:
    """Return one matrix per axis, with rows that sum to one.

    `kernel(offsets, axis)` weighs offsets given in source voxels. A target beyond the source
    reads the source's edge.
    """
    to_source = np.linalg.inv(source.affine) @ target.affine
    steps = np.diag(to_source)[:3]
    if target is not source and not np.allclose(to_source[:3, :3], np.diag(steps), atol=1e-4):
        raise ValueError("the two grids must share their axes")
    filters = []
    for axis, size in enumerate(source.shape):
        centres = np.arange(target.shape[axis]) * steps[axis] + to_source[axis, 3]
        weights = kernel(centres.clip(0, size - 1)[:, None] - np.arange(size), axis)
        weights /= weights.sum(1, keepdims=True)
        # Tiny weights turn into denormal floats, on which a CPU is many times slower.
        filters.append(torch.from_numpy(weights * (weights > 1e-9)).to(like))
    return filters


def apply_filters(volume: Tensor, filters: list[Tensor]) -> Tensor:
    """Multiply each spatial axis of `volume` (X, Y, Z, ...) by its matrix."""
    result = volume
    for matrix in filters:  # each product consumes the first axis and appends the new one
        result = result.reshape(matrix.shape[1], -1).T @ matrix.T
    return result.view(*volume.shape[3:], *map(len, filters)).movedim((-3, -2, -1), (0, 1, 2))


@full_precision
def smooth(
    volume: Tensor, grid: Grid, sigma: float | np.ndarray, onto: Grid | None = None
) -> Tensor:
    """Blur a volume with a Gaussian.

    Weights are renormalised at the edges, so a constant stays constant.

    Args:
        volume: (X, Y, Z, ...), on `grid`.
        grid: where its voxels lie.
        sigma: the standard deviation in mm, one number or one for each axis.
        onto: a grid with the same axes, such as `grid.respaced(6.0)`, to interpolate the result on.

    Returns:
        (X′, Y′, Z′, ...) on `onto`, or else on `grid`: float64 for such a volume, and else float32.
    """
    check_shape("a volume", volume, *grid.shape, "...")
    if not volume.is_floating_point():
        volume = volume.float()
    sigmas = np.full(3, sigma).clip(1e-6)

    def gaussian(offsets: np.ndarray, axis: int) -> np.ndarray:
        mm = np.arange(grid.shape[axis]) * grid.spacing[axis]
        blur = np.exp(-(((mm[:, None] - mm) / sigmas[axis]) ** 2) / 2)
        return (1 - np.abs(offsets)).clip(0) @ (blur / blur.sum(1, keepdims=True))

    return apply_filters(volume, axis_filters(grid, onto or grid, gaussian, volume))


def fade_rim(brain: Tensor, grid: Grid) -> Tensor:
    """Return weights that rise from 0 at the edge of a 0/1 mask to 1 about 6 mm inside it.

    Motion and eddy currents paint false anisotropy on the rim of the brain.
    """
    return (2 * smooth(brain, grid, 3.0) - 1).clamp_min(0) ** 2


def tissue_levels(b0: Tensor, mean: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    """Return how bright the tissue near each voxel is, at b = 0 and with diffusion weighting.

    That weighting leaves tissue brighter than fluid, scalp and noise, so no mask is needed.
    """
    weights = (mean / mean.max().clamp_min(1e-30)) ** 3
    sums = torch.stack([weights * b0, weights * mean, weights], -1)
    sums = smooth(sums, grid, _NEIGHBOURHOOD) + 0.01 * sums.mean((0, 1, 2))  # far from any tissue
    levels = sums[..., :2] / sums[..., 2:].clamp_min(1e-30)
    return levels.clamp_min(1e-30).unbind(-1)
