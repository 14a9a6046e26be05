"""Standing a head as a template stands, for a network that has seen only upright heads."""

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import cube_group, polar_rotation, rigid_motion, transform_points
from dwigeom.io import Scan
from dwigeom.pairwise.schedule import align

_THINNEST = 60.0  # mm of brain along every axis; a thinner slab could fit in many poses
_TILTS = (0.3, 0.14, 0.14)  # the sines of the pitch, roll and yaw that a network copes with


def _own_axes(scan: Scan, rotation: Tensor) -> Tensor:
    """Return the scan's voxel axes, in the order and with the signs nearest to `rotation`."""
    axes = polar_rotation(rotation.new_tensor(scan.affine[:3, :3] / scan.voxel_size), steps=20)
    right_handed = axes * axes.det().sign()
    candidates = right_handed @ cube_group(dtype=axes.dtype, device=axes.device)
    closeness = (candidates * rotation).sum((1, 2))
    return candidates[closeness.argmax()]


def upright(
    scan: Scan, template: Scan, middle: tuple[float, ...], device: torch.device
) -> tuple[np.ndarray, float]:
    """Return the rigid motion (4, 4) of a masked scan to the template's `middle`, and its loss.

    A small tilt is left, if the voxels then lie along the world axes and need no interpolation.
    A thin slab is taken to stand as its header says.
    """
    voxels = np.argwhere(scan.brain)
    goal = torch.tensor(middle, dtype=torch.float64, device=device)
    if (np.ptp(voxels, axis=0) * scan.voxel_size).min() < _THINNEST:
        centre = transform_points(goal.new_tensor(scan.affine), goal.new_tensor(voxels.mean(0)))
        rotation, loss = goal.new_ones(3).diag(), -np.inf
    else:
        found = align(scan, template, "affine", 1.0, device, False)
        matrix, loss = found.matrix.double(), min(x[-1] for x in found.losses.values())
        centre, rotation = transform_points(matrix, goal), polar_rotation(matrix[:3, :3], steps=20)

    axes = _own_axes(scan, rotation)
    tilt = rotation.T @ axes
    skew = (tilt - tilt.T) / 2  # holds the tilt's axis, times the sine of its angle
    sines = torch.stack([skew[2, 1], skew[0, 2], skew[1, 0]])
    if (sines.abs() <= sines.new_tensor(_TILTS)).all():
        rotation = axes
    return rigid_motion(rotation.T, goal - centre, centre).numpy(force=True), loss
