"""Matching a person's label map to the atlas's, to carry the atlas's fibres into that person."""

from pathlib import Path

import numpy as np
import torch
from nibabel.affines import from_matvec
from torch import Tensor

from dwigeom.datasets.downloads import fetch
from dwigeom.geometry import Grid, polar_rotation, rigid_motion, sample, transform_points
from dwigeom.io import load_image
from dwigeom.pairwise.flow import descend
from dwigeom.signal import smooth
from dwigeom.signal.smoothing import apply_filters, axis_filters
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
# Millimetres between samples, of blur and between control points.
_LEVELS = ((6.0, 3.5, 12.0), (4.0, 2.0, 7.0), (2.5, 1.2, 4.5))
_EVALUATIONS = 20  # of the loss, at each level
_STIFFNESS = 0.2
_SPACING = 2.0  # mm, of the result

Image = tuple[Tensor, Grid]


def load_labels(name: str) -> Image:
    """Fetch a label map or a mask."""
    values, affine = load_image(fetch(name))
    return torch.tensor(values.astype(np.int16, order="C")), Grid(values.shape, affine)


def _atlas_labels() -> Image:
    """Return the atlas's labels, numbered as the people's are."""
    labels, grid = load_labels("hcp1065/FreeSurferSeg.nii.gz")
    labels[labels >= 12000] = 42
    labels[labels >= 11000] = 3
    for label, same in {31: 136, 63: 163, 77: 25, **dict.fromkeys(range(251, 256), 2)}.items():
        labels[labels == label] = same
    return labels, grid


def _landmarks(labels: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Return the landmarks' centres of mass (L, 3) about their mean, and that mean."""
    points = grid.points(dtype=torch.float64)[::2, ::2, ::2]
    coarse = labels[::2, ::2, ::2]
    centres = torch.stack([points[coarse == label].mean(0) for label in _LANDMARKS])
    middle = centres.mean(0)
    return centres - middle, middle


def _channels(labels: Tensor, grid: Grid) -> Image:
    """Return the channels (X, Y, Z, C) on cubic voxels along the world axes."""
    groups = [weight * torch.isin(labels, torch.tensor(own)) for own, weight in _CHANNELS]
    coarse = grid.respaced(_SPACING)
    channels = torch.stack([smooth(group.float(), grid, 0.7, coarse) for group in groups], -1)
    brain = coarse.points_like(channels)[channels.sum(-1) > 0.5].numpy()
    low = brain.min(0).round() - 10
    high = brain.max(0) + 10
    box = Grid(tuple(np.ceil((high - low) / _SPACING)), from_matvec(_SPACING * np.eye(3), low))
    return sample(channels, coarse, box.points_like(channels)), box


def save_match(labels: Tensor, grid: Grid, path: Path) -> None:
    """Save a person's labels moved rigidly onto the atlas, and the pull-back from there into it."""
    atlas = _atlas_labels()
    ours, our_middle = _landmarks(labels, grid)
    theirs, their_middle = _landmarks(*atlas)
    rotation = polar_rotation(torch.linalg.lstsq(ours, theirs).solution.T, steps=20)
    motion = rigid_motion(rotation, their_middle - our_middle, our_middle)
    upright = Grid(grid.shape, motion.numpy() @ grid.affine)
    zoom = torch.eye(3).double() * theirs.norm() / ours.norm()
    scaling = rigid_motion(zoom, centre=their_middle).float()

    fixed, box = _channels(labels, upright)
    moving, atlas_box = _channels(*atlas)
    # Seen from the person's side of the scaling, the atlas needs no transform per step.
    atlas_box = Grid(atlas_box.shape, np.linalg.solve(scaling.numpy(), atlas_box.affine))

    def refine(start: Velocity, spacing: float, blur: float) -> Velocity:
        level = box.respaced(spacing)
        blurred = smooth(moving, atlas_box, blur)
        wanted = smooth(fixed, box, blur, level)
        near = smooth(wanted.sum(-1), level, 4.0) > 0.03
        wanted = wanted[near]
        points = level.points_like(wanted)[near]
        splines = axis_filters(start.grid, level, b_spline, wanted)

        def data_term(displacement: Tensor, _: Tensor) -> Tensor:
            found = sample(blurred, atlas_box, points + apply_filters(displacement, splines)[near])
            return 10 * (found - wanted).square().sum(-1).mean()

        return descend(data_term, start, _STIFFNESS, _EVALUATIONS, lambda _: None)

    velocity = Velocity(fixed.new_zeros(*box.shape, 3), box, squarings=4)
    for spacing, blur, control in _LEVELS:
        velocity = refine(velocity.on(box.respaced(control)), spacing, blur)
    positions = transform_points(scaling, box.points_like(fixed) + velocity.displacement(box))
    np.savez_compressed(
        path, labels=labels, affine=upright.affine, positions=positions, warp_affine=box.affine
    )
