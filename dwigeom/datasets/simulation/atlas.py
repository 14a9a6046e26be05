"""The atlas: the average fibres and bundles of 1,065 HCP subjects (Yeh, 2022), in MNI space.

`save_match` matches a person's label map to the atlas's, to carry those into that person.
"""

import gzip
import struct
from collections import defaultdict
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nibabel.affines import apply_affine, from_matvec
from torch import Tensor

from dwigeom.datasets.downloads import fetch
from dwigeom.geometry import (
    Grid,
    mapped,
    polar_rotation,
    rigid_motion,
    sample,
    transform_points,
    unmask,
)
from dwigeom.io import InputError, load_image
from dwigeom.pairwise.flow import descend
from dwigeom.signal.smoothing import apply_filters, axis_filters, smooth
from dwigeom.warp.velocity import Velocity, b_spline

_FEWEST_STREAMLINES = 40  # with fewer, a bundle is a few threads and not a volume
_RADIUS = 2.0  # mm around its streamlines that belong to a bundle
_NEIGHBOURS = 8  # points of streamlines whose tangents are averaged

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


def _read(name: str) -> dict[str, np.ndarray]:
    from scipy.io import loadmat  # slow to import

    with gzip.open(fetch(f"hcp1065/{name}")) as file:
        return loadmat(file)


@cache
def fibres() -> tuple[Tensor, Tensor, Grid]:
    """Return the strengths (X, Y, Z, 3) and world directions (X, Y, Z, 3, 3) of three fibres."""
    file = _read("ICBM152_adult.fib.gz")
    grid = Grid(tuple(file["dimension"][0]), file["trans"].T)

    def volumes(name: str) -> np.ndarray:
        return np.stack([file[f"{name}{n}"].reshape(grid.shape, order="F") for n in range(3)], -1)

    vertices = file["odf_vertices"].T * np.array([-1, -1, 1], np.float32)  # from the voxels' axes
    return torch.tensor(volumes("fa")), torch.tensor(vertices[volumes("index")]), grid


def _streamlines(file: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Each is a count of coordinates, a first point and then steps, in 32nds of a voxel."""
    stream = BytesIO(file["track"].tobytes())
    lines: list[np.ndarray] = []
    while header := stream.read(16):
        count, *first = struct.unpack("<I3i", header.ljust(16))
        steps = np.frombuffer(stream.read(count - 3), np.int8)
        if count % 3 or len(header) < 16 or len(steps) != count - 3:
            raise InputError(f"the atlas's streamline {len(lines)} is damaged; clear the cache")
        voxels = np.vstack([first, steps.reshape(-1, 3)]).cumsum(0) / 32
        lines.append(apply_affine(file["trans_to_mni"].reshape(4, 4), voxels))
    return lines


@cache
def bundles() -> dict[str, list[np.ndarray]]:
    """Return each bundle's streamlines. The parts of a bundle are joined, and nerves left out."""
    file = _read("ICBM152_adult.tt.gz")
    parts = fetch("hcp1065/ICBM152_adult.tt.gz.txt").read_text().split()
    found = defaultdict(list)
    for line, cluster in zip(_streamlines(file), file["cluster"].ravel(), strict=True):
        system, name, *_ = parts[cluster].split("_")
        if system != "CranialNerve":
            found[name].append(line)
    return {name: lines for name, lines in found.items() if len(lines) >= _FEWEST_STREAMLINES}


@cache
def _points(bundle: str) -> tuple[Any, np.ndarray]:
    """Return a search tree of points along a bundle's streamlines, and the tangents there."""
    from scipy.spatial import KDTree

    lines = bundles()[bundle]
    tangents = np.concatenate([np.gradient(line, axis=0)[::2] for line in lines])
    return KDTree(np.concatenate([line[::2] for line in lines])), tangents


def bundle_directions(bundle: str, points: Tensor) -> Tensor:
    """Return a bundle's direction at `points` (P, 3), of any length, and zero outside it."""
    tree, tangents = _points(bundle)
    inside = np.isfinite(tree.query(points, distance_upper_bound=_RADIUS)[0])
    near = tangents[tree.query(points[inside], _NEIGHBOURS)[1]]
    # A streamline may run either way, so each tangent takes the sign of the nearest.
    signs = np.sign((near * near[:, :1]).sum(-1, keepdims=True))
    return unmask(points.new_tensor((signs * near).sum(1)), inside)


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
    upright = mapped(grid, motion)
    zoom = torch.eye(3).double() * theirs.norm() / ours.norm()
    scaling = rigid_motion(zoom, centre=their_middle).float()

    fixed, box = _channels(labels, upright)
    moving, atlas_box = _channels(*atlas)
    # Seen from the person's side of the scaling, the atlas needs no transform per step.
    atlas_box = mapped(atlas_box, scaling.double().inverse())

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
