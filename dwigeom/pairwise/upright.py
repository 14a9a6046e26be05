"""Standing a head as a template stands, for a network that has seen only upright heads."""

import numpy as np
import torch
from nibabel.affines import apply_affine

from dwigeom.geometry import cube_group, polar_rotation, rigid_motion, transform_points
from dwigeom.io import Scan
from dwigeom.pairwise.schedule import align

_THINNEST = 60.0  # mm of brain along every axis; a thinner slab could fit in many poses
_TILTS = (0.3, 0.14, 0.14)  # the sines of the pitch, roll and yaw that a network copes with


def upright(
    scan: Scan, template: Scan, middle: tuple[float, ...], device: torch.device
) -> tuple[np.ndarray, float]:
    """Return the rigid motion (4, 4) of a masked scan to the template's `middle`, and its loss.

    A small tilt is left, if the voxels then lie along the world axes and need no interpolation.
    A thin slab is taken to stand as its header says.
    """
    voxels, goal = np.argwhere(scan.brain), torch.from_numpy(np.array(middle, float))
    if min(np.ptp(voxels, 0) * scan.voxel_size) < _THINNEST:
        centre = goal.new_tensor(apply_affine(scan.affine, voxels.mean(0)))
        rotation, loss = goal.new_ones(3).diag(), -np.inf
    else:
        found = align(scan, template, "affine", 1.0, device, False)
        matrix, loss = found.matrix.to(goal), min(x[-1] for x in found.losses.values())
        centre, rotation = transform_points(matrix, goal), polar_rotation(matrix[:3, :3], steps=20)

    # The scan's voxel axes, in the order and with the signs nearest to the rotation.
    axes = polar_rotation(goal.new_tensor(scan.affine[:3, :3] / scan.voxel_size), steps=20)
    candidates = axes * axes.det().sign() @ cube_group(dtype=goal.dtype, device="cpu")
    axes = candidates[(candidates * rotation).sum((1, 2)).argmax()]
    tilt = rotation.T @ axes
    sines = (tilt - tilt.T)[[2, 0, 1], [1, 2, 0]] / 2  # its axis, times the sine of its angle
    if all(sines.abs() <= goal.new_tensor(_TILTS)):
        rotation = axes
    return rigid_motion(rotation.T, goal - centre, centre).numpy(), loss
