"""The two means that make a template: of the brains' shapes, and of their signals."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation
from torch import Tensor

from dwigeom.geometry import (
    Grid,
    fit_harmonics,
    harmonic_orders,
    harmonics,
    hemisphere,
    polar_rotation,
    transform_points,
)
from dwigeom.geometry.interpolation import stable_order
from dwigeom.io import InputError, Scan
from dwigeom.pairwise.schedule import Alignment
from dwigeom.signal.attenuation import nearest_shells, shell_attenuation
from dwigeom.warp import Deformation, resample_scan

_ORDER, _DIRECTIONS = 6, 45  # of each shell of a template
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
    return Grid(high - low + 1, from_matvec(voxel_size * np.eye(3), voxel_size * low))


class MeanScan:
    """A running mean of scans on one grid, whatever their tables.

    Directions are averaged as harmonics. Each voxel and each order takes the scans that know it.
    """

    def __init__(self, grid: Grid, bvals: Sequence[float], device: torch.device) -> None:
        self.grid, self.bvals = grid, bvals
        self.orders = harmonic_orders(_ORDER).to(device) // 2
        self.b0, self.in_view = torch.zeros(2, *grid.shape, device=device)
        self.sums = self.b0.new_zeros(*grid.shape, len(bvals), len(self.orders))
        self.counts = self.b0.new_zeros(*grid.shape, len(bvals), _ORDER // 2 + 1)

    def add(self, scan: Scan, deformation: Deformation) -> None:
        """Add a scan that has a mask."""
        warped = resample_scan(scan, deformation)
        if warped.mask is None:
            raise InputError(f"{scan.name}: its brain missed the template; check it and its mask")
        brain = torch.tensor(warped.mask, device=self.b0.device)
        self.in_view += Grid.of(scan).contains(deformation.positions)
        b0 = self.b0.new_tensor(warped.b0[warped.mask])
        self.b0[brain] += b0 / b0[b0 > 0].median()
        for n, shell in enumerate(nearest_shells(warped, self.bvals)):
            decay = shell_attenuation(warped, warped.mask, shell, self.bvals[n], b0)
            order = min(_ORDER, stable_order(len(shell.volumes)))
            directions = b0.new_tensor(warped.bvecs[shell.volumes])
            fit = fit_harmonics(decay, directions, order, smoothness=1e-4)
            self.sums[..., n, : fit.shape[1]][brain] += fit
            self.counts[..., n, : order // 2 + 1][brain] += 1

    def scan(self) -> Scan:
        """Return the mean, wherever at least half of the scans that see a voxel call it brain."""
        votes = self.counts[..., 0, 0]
        brain = (votes > 0) & (2 * votes >= self.in_view)
        directions = hemisphere(_DIRECTIONS).to(votes)
        mean = self.sums[brain] / self.counts[brain][..., self.orders].clamp_min(1)
        decay = (mean @ harmonics(directions, _ORDER).T).clamp(1e-3, 1).flatten(1)
        b0 = 1000 * (self.b0 / votes)[brain][:, None]
        data = votes.new_zeros(*self.grid.shape, 1 + decay.shape[1])
        data[brain] = torch.cat([b0, b0 * decay], 1)
        bvals = np.r_[0, np.repeat(self.bvals, _DIRECTIONS)]
        bvecs = np.array([[0, 0, 0], *directions.tolist() * len(self.bvals)])
        arrays = data.numpy(force=True), self.grid.affine, bvals, bvecs, brain.numpy(force=True)
        return Scan(*arrays, "template")
