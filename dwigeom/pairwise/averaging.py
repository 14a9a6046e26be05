"""The two means that make a template: of the brains' shapes, and of their signals."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from dwigeom.geometry import (
    Grid,
    harmonic_orders,
    harmonics,
    hemisphere,
    polar_rotation,
    transform_points,
    unmask,
)
from dwigeom.io import InputError, Scan
from dwigeom.models.grids import grid_about
from dwigeom.pairwise.schedule import Alignment
from dwigeom.signal.attenuation import nearest_shells, shell_harmonics
from dwigeom.warp import Deformation, resample_scan

_ORDER, _DIRECTIONS = 6, 45  # of each shell of a template
_FIRSTS = [0, 1, 6, 15]  # the first harmonic of each order
_MARGIN = 5  # voxels around its brain


def mean_shape(alignments: Iterable[Alignment], grid: Grid, centre: Tensor) -> Deformation:
    """Return the map from a template to the mean of the brains that were aligned to it.

    Each brain is first turned and shifted on to the template, since the mean of differently turned
    brains would be a shrunken one. The result then takes their mean pose.
    """
    points = grid.points_like(centre)
    total, rotations, centres = torch.zeros_like(points), [], []
    for alignment in alignments:
        centres.append(transform_points(alignment.matrix, centre))
        rotations.append(polar_rotation(alignment.matrix[:3, :3], steps=20))
        total += (alignment.pull(points) - centres[-1]) @ rotations[-1]
    pose = Rotation.from_matrix(torch.stack(rotations).numpy(force=True)).mean().as_matrix()
    positions = total / len(centres) @ centre.new_tensor(pose).T + torch.stack(centres).mean(0)
    return Deformation(positions, grid)


def grid_around(brain: Tensor, voxel_size: float) -> Grid:
    """Return a grid along the world axes that holds the points (P, 3), with a margin."""
    voxels = (brain / voxel_size).numpy(force=True)
    low, high = np.floor(voxels.min(0)) - _MARGIN, np.ceil(voxels.max(0)) + _MARGIN
    return grid_about(voxel_size * (low + high) / 2, high - low + 1, voxel_size)


class MeanScan:
    """A running mean of scans on one grid, whatever their tables.

    Directions are averaged as harmonics. Each voxel and each order takes the scans that know it.
    """

    def __init__(self, grid: Grid, bvals: Sequence[float], device: torch.device) -> None:
        self.grid, self.bvals = grid, bvals
        self.orders = harmonic_orders(_ORDER).to(device) // 2
        self.b0, self.in_view = torch.zeros(2, *grid.shape, device=device)
        self.sums = self.b0.new_zeros(*grid.shape, len(bvals), len(self.orders))
        self.counts = self.b0.new_zeros(*grid.shape, len(bvals), len(_FIRSTS))

    def add(self, scan: Scan, deformation: Deformation) -> None:
        """Add a scan that has a mask."""
        warped = resample_scan(scan, deformation)
        if warped.mask is None:
            raise InputError(f"{scan.name}: its brain missed the template; check it and its mask")
        brain = warped.brain
        self.in_view += Grid.of(scan).contains(deformation.positions)
        b0 = self.b0.new_tensor(warped.b0[brain])
        self.b0[brain] += b0 / b0[b0 > 0].median()
        shells, count = nearest_shells(warped, self.bvals), len(self.orders)
        fits = shell_harmonics(warped, brain, shells, self.bvals, count, b0, _ORDER)
        self.sums[brain] += fits
        self.counts[brain] += fits[..., _FIRSTS].any(0)  # an order that a table lacks is zero

    def scan(self) -> Scan:
        """Return the mean, wherever at least half of the scans that see a voxel call it brain."""
        votes = self.counts[..., 0, 0]
        brain = (votes > 0) & (2 * votes >= self.in_view)
        directions = hemisphere(_DIRECTIONS).to(votes)
        mean = self.sums[brain] / self.counts[brain][..., self.orders].clamp_min(1)
        decay = (mean @ harmonics(directions, _ORDER).T).clamp(1e-3, 1).flatten(1)
        b0 = 1000 * (self.b0 / votes)[brain][:, None]
        data = unmask(torch.cat([b0, b0 * decay], 1), brain)
        bvals = np.r_[0, np.repeat(self.bvals, _DIRECTIONS)]
        bvecs = np.array([[0, 0, 0], *directions.tolist() * len(self.bvals)])
        arrays = data.numpy(force=True), self.grid.affine, bvals, bvecs, brain.numpy(force=True)
        return Scan(*arrays, "template")
