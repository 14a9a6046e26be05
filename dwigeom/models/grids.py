"""Bringing a scan to the grid that a network sees."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike
from torch import Tensor

from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan
from dwigeom.warp import Deformation, resample_scan

_MARGIN = 7.5  # mm around the brain


def grid_about(centre: ArrayLike, shape: tuple[int, ...], voxel_size: float) -> Grid:
    """Return cubic voxels along the world axes, with their middle at `centre`."""
    affine = Grid.centred(shape, voxel_size).affine
    affine[:3, 3] += np.asarray(centre)
    return Grid(shape, affine)


def brain_positions(scan: Scan) -> np.ndarray:
    """Return the world positions (P, 3) of the voxels in a scan's mask."""
    return apply_affine(scan.affine, np.argwhere(scan.brain))


def network_grid(scan: Scan, voxel_size: float, shape: tuple[int, ...] | None = None) -> Grid:
    """Return cubic voxels along the world axes, centred on the brain, by default just enough."""
    brain = brain_positions(scan)
    low, high = brain.min(0), brain.max(0)
    shape = shape or tuple(np.round((high - low + 2 * _MARGIN) / voxel_size).astype(int) + 1)
    return grid_about((low + high) / 2, shape, voxel_size)


def onto_grid(scan: Scan, grid: Grid, matrix: Tensor, reorient: bool = True) -> Scan:
    """Resample a masked scan through an affine pull-back, averaging where voxels grow."""
    growth = max(grid.spacing.min() ** 2 - scan.voxel_size.max() ** 2, 0)
    result = resample_scan(
        scan, Deformation.from_matrix(matrix, grid), reorient=reorient, blur=(growth / 12) ** 0.5
    )
    if result.mask is None:
        raise InputError(f"{scan.name}: its brain does not overlap the other after alignment")
    return result


def normalised(scan: Scan) -> Scan:
    """Return a masked scan in units of its brain's median b = 0 signal, and zero elsewhere."""
    level = max(float(np.median(scan.b0[scan.brain])), 1e-30)
    return replace(scan, data=scan.data * scan.brain[..., None] / level)
