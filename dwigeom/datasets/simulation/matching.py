"""Matching a person's label map to the atlas's, to carry the atlas's fibres into that person."""

import numpy as np
import torch
from torch import Tensor

from dwigeom.datasets.downloads import fetch
from dwigeom.geometry import Grid, polar_rotation, rigid_motion, sample, transform_points
from dwigeom.io import load_image
from dwigeom.pairwise.flow import descend
from dwigeom.signal import smooth
from dwigeom.signal.smoothing import apply_filters, axis_filters
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Velocity, b_spline

# Each channel is a set of labels, with its weight. Labels that touch are in different channels.
_CHANNELS = (
    ((2, 41, 7, 46, 25, 57, 28, 60), 1.0),
    ((3, 42), 0.7),
    ((4, 43, 5, 44, 14, 15, 136, 137, 163, 164), 1.5),
    ((8, 47, 12, 51, 26, 58), 1.2),
    ((10, 49, 18, 54), 1.5),
    ((11, 50, 13, 52, 17, 53, 16), 1.5),
)
_LANDMARKS = (2, 41, 3, 42, 7, 46, 8, 47, 10, 49, 11, 50, 12, 51, 16, 17, 53)
# Millimetres between samples, of blur and between control points; evaluations of the loss.
_LEVELS = ((6.0, 3.5, 12.0, 20), (4.0, 2.0, 7.0, 20), (2.5, 1.2, 4.5, 20))
_STIFFNESS = 0.2
_SPACING = 2.0  # mm, of the result

LabelMap = tuple[Tensor, Grid]


def atlas_labels() -> LabelMap:
    """Return the atlas's labels, numbered as the people's are."""
    values, affine = load_image(fetch("hcp1065/FreeSurferSeg.nii.gz"))
    labels = torch.tensor(np.ascontiguousarray(values).astype(np.int16))
    labels[labels >= 12000], labels[labels >= 11000] = 42, 3
    for label, same in ((31, 136), (63, 163), (77, 25), *((n, 2) for n in range(251, 256))):
        labels[labels == label] = same
    return labels, Grid(labels.shape, affine)


def _centres(labels: Tensor, grid: Grid) -> Tensor:
    """Return the landmarks' centres of mass (L, 3), from every second voxel."""
    points, coarse = grid.points(dtype=torch.float64)[::2, ::2, ::2], labels[::2, ::2, ::2]
    return torch.stack([points[coarse == label].mean(0) for label in _LANDMARKS])


def upright(person: LabelMap, atlas: LabelMap) -> tuple[Grid, Tensor]:
    """Return the person's grid moved rigidly onto the atlas, and the scaling (4, 4) still due."""
    ours, theirs = _centres(*person), _centres(*atlas)
    our_middle, their_middle = ours.mean(0), theirs.mean(0)
    ours, theirs = ours - our_middle, theirs - their_middle
    rotation = polar_rotation(torch.linalg.lstsq(ours, theirs).solution.T, steps=20)
    motion = rigid_motion(rotation, their_middle - our_middle, our_middle)
    scaling = torch.eye(3, dtype=ours.dtype) * theirs.norm() / ours.norm()
    grid = Grid(person[1].shape, motion.numpy() @ person[1].affine)
    return grid, rigid_motion(scaling, 0 * their_middle, their_middle).float()


def _channels(labels: Tensor, grid: Grid) -> tuple[Tensor, Grid]:
    """Return the channels (X, Y, Z, C) on cubic voxels along the world axes."""
    groups = [weight * torch.isin(labels, labels.new_tensor(own)) for own, weight in _CHANNELS]
    coarse = grid.respaced(_SPACING)
    channels = torch.stack([smooth(group.float(), grid, 0.7, coarse) for group in groups], -1)
    brain = coarse.points(dtype=channels.dtype)[channels.sum(-1) > 0.5]
    low, high = brain.amin(0).numpy().round() - 10, brain.amax(0).numpy() + 10
    affine = np.diag([_SPACING] * 3 + [1])
    affine[:3, 3] = low
    box = Grid(tuple(np.ceil((high - low) / _SPACING)), affine)
    return sample(channels, coarse, box.points(dtype=channels.dtype)), box


def _refine(
    moving: tuple[Tensor, Grid], fixed: tuple[Tensor, Grid], velocity: Velocity, evaluations: int
) -> Velocity:
    wanted, grid = fixed
    near = smooth(wanted.sum(-1), grid, 4.0) > 0.03
    wanted, points = wanted[near], grid.points(dtype=wanted.dtype)[near]
    splines = axis_filters(velocity.grid, grid, b_spline, wanted)

    def data_term(displacement: Tensor, _: Tensor) -> Tensor:
        found = sample(*moving, points + apply_filters(displacement, splines)[near])
        return 10 * (found - wanted).square().sum(-1).mean()

    return descend(data_term, velocity, _STIFFNESS, evaluations, lambda _: None)


def match(person: LabelMap, atlas: LabelMap, scaling: Tensor) -> Deformation:
    """Return the pull-back from an `upright` person into the atlas."""
    fixed, box = _channels(*person)
    moving, atlas_box = _channels(*atlas)
    # Seen from the person's side of the scaling, the atlas needs no transform per step.
    atlas_box = Grid(atlas_box.shape, np.linalg.solve(scaling.numpy(), atlas_box.affine))
    velocity = Velocity(fixed.new_zeros(*box.shape, 3), box, squarings=4)
    for spacing, blur, control, evaluations in _LEVELS:
        grid = box.respaced(spacing)
        velocity = _refine(
            (smooth(moving, atlas_box, blur), atlas_box),
            (smooth(fixed, box, blur, grid), grid),
            velocity.on(box.respaced(control)),
            evaluations,
        )
    positions = box.points(dtype=fixed.dtype) + velocity.displacement(box)
    return Deformation(transform_points(scaling, positions), box)
