"""Standing a head in the pose that a network expects."""

import numpy as np
import torch

from dwigeom.anatomy import MIDDLE
from dwigeom.geometry import cube_group, polar_rotation, rigid_motion, transform_points
from dwigeom.io import Scan
from dwigeom.models.grids import brain_positions
from dwigeom.pairwise.schedule import align

_HUMAN = -1.3  # the loss against the template: real adults have −2.1 to −3.0, and noise over −1
_THINNEST = 60.0  # mm of brain along every axis; a thinner slab could fit in many poses
_TILTS = (0.3, 0.14, 0.14)  # the sines of the pitch, roll and yaw that a network copes with


def is_slab(scan: Scan) -> bool:
    return min(np.ptp(scan.brain.nonzero(), 1) * scan.voxel_size) < _THINNEST


def upright(
    scan: Scan, template: Scan | None, device: torch.device, tilted: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the rigid motion (4, 4) that stands a head as the template stands, and their fit.

    That is the affine matrix from the template to the scan, or None for a slab or what is no human
    brain, which are taken to stand as their header says. A small tilt is left if the voxels then
    lie along the world axes and need no interpolation; with `tilted`, so is any tilt of those.
    """
    goal, fit = torch.from_numpy(np.array(MIDDLE)), None
    centre, rotation = goal.new_tensor(brain_positions(scan).mean(0)), goal.new_ones(3).diag()
    if template and not is_slab(scan):
        found = align(scan, template, "affine", 1.0, device, False)
        if min(x[-1] for x in found.losses.values()) < _HUMAN:
            fit = (matrix := found.matrix.to(goal)).numpy()
            centre = transform_points(matrix, goal)
            rotation = polar_rotation(matrix[:3, :3], steps=20)

    # The scan's voxel axes, in the order and with the signs nearest to the rotation.
    axes = polar_rotation(goal.new_tensor(scan.affine[:3, :3] / scan.voxel_size), steps=20)
    candidates = axes * axes.det().sign() @ cube_group(dtype=goal.dtype, device="cpu")
    axes = candidates[(candidates * rotation).sum((1, 2)).argmax()]
    tilt = rotation.T @ axes
    sines = (tilt - tilt.T)[[2, 0, 1], [1, 2, 0]] / 2  # its axis, times the sine of its angle
    if all(sines.abs() <= goal.new_tensor(_TILTS)) or (tilted and fit is None):
        rotation = axes
    return rigid_motion(rotation.T, goal - centre, centre).numpy(), fit
