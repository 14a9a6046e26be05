"""Separable filters between grids that share their axes."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from dwigeom.geometry import Grid


def axis_filters(
    source: Grid, target: Grid, kernel: Callable[[np.ndarray, int], np.ndarray], like: Tensor
) -> list[Tensor]:
    """Return one matrix per axis, with rows that sum to one.

    `kernel(offsets, axis)` weighs offsets given in source voxels. A target beyond the source
    reads the source's edge.
    """
    to_source = np.linalg.inv(source.affine) @ target.affine
    if not np.allclose(to_source[:3, :3], np.diag(np.diag(to_source)[:3]), atol=1e-4):
        raise ValueError("the two grids must share their axes")
    filters = []
    for axis, size in enumerate(source.shape):
        centres = np.arange(target.shape[axis]) * to_source[axis, axis] + to_source[axis, 3]
        weights = kernel(centres.clip(0, size - 1)[:, None] - np.arange(size), axis)
        weights /= weights.sum(1, keepdims=True)
        # Tiny weights turn into denormal floats, on which a CPU is many times slower.
        filters.append(like.new_tensor(np.where(weights > 1e-9, weights, 0)))
    return filters


def apply_filters(volume: Tensor, filters: list[Tensor]) -> Tensor:
    """Multiply each spatial axis of `volume` (X, Y, Z, ...) by its matrix."""
    result = volume
    for matrix in filters:  # each product consumes the first axis and appends the new one
        result = result.reshape(matrix.shape[1], -1).T @ matrix.T
    sizes = [len(matrix) for matrix in filters]
    return result.reshape(-1, *sizes).movedim(0, -1).reshape(*sizes, *volume.shape[3:])


def smooth(
    volume: Tensor, grid: Grid, sigma: float | np.ndarray, onto: Grid | None = None
) -> Tensor:
    """Blur `volume` (X, Y, Z, ...) with a Gaussian of `sigma` mm, which may differ by axis.

    With `onto`, such as `grid.respaced(6.0)`, the result is interpolated onto that grid.
    Weights are renormalised at the edges, so a constant stays constant.
    """

    def gaussian(offsets: np.ndarray, axis: int) -> np.ndarray:
        mm = np.arange(grid.shape[axis]) * grid.spacing[axis]
        blur = np.exp(-(((mm[:, None] - mm) / max(np.broadcast_to(sigma, 3)[axis], 1e-6)) ** 2) / 2)
        return (1 - np.abs(offsets)).clip(0) @ (blur / blur.sum(1, keepdims=True))

    return apply_filters(volume, axis_filters(grid, onto or grid, gaussian, volume))


def fade_rim(brain: Tensor, grid: Grid) -> Tensor:
    """Return weights that rise from 0 at the edge of a 0/1 mask to 1 about 6 mm inside it.

    Motion and eddy currents paint false anisotropy on the rim of the brain.
    """
    return (2 * smooth(brain, grid, 3.0) - 1).clamp_min(0) ** 2
