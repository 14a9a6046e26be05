"""What the optimiser knows of human brains: their deep structures, and what a cavity looks like."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dwigeom import models
from dwigeom.anatomy import KINDS
from dwigeom.geometry import Grid, mapped, polar_rotation, sample, transform_points
from dwigeom.io import Scan
from dwigeom.models.grids import grid_about, onto_grid
from dwigeom.pairwise import linear
from dwigeom.pairwise.features import Features, Pair, extract
from dwigeom.signal import smooth
from dwigeom.signal.downsampling import simplified

_BOX = grid_about((0, -22, -12), (48, 64, 56), 2.0)  # holds the deep structures, in MNI space
_NUCLEI = ("thalamus", "caudate", "putamen", "pallidum", "hippocampus", "amygdala", "accumbens")
_VENTRICLES = ("lateral ventricle", "temporal horn", "third ventricle", "fourth ventricle")
_CHANNELS = [[x.name for x in KINDS].index(name) for name in (*_NUCLEI, "brain stem", *_VENTRICLES)]
_WEIGHT = 4.6e-5  # of a cubic millimetre of wrong structure, beside the mismatch of the signal
_HUMAN = -1.9  # against the network's template, real adults have a loss of −2.1 to −3.0
_ALIKE = 0.3  # the Dice of the nuclei of two adults is about 0.6, after affine alignment
_POOL = 5.0  # mm of blur, through which only a pool over 23 mm across stays nearly pure fluid


class Structures(NamedTuple):
    """The shares (X, Y, Z, structures) of two affinely aligned scans, on one `grid`.

    `reliable` (X, Y, Z) is 1 where the network's answers count, and 0 where they do not.
    """

    moving: Tensor
    fixed: Tensor
    reliable: Tensor
    grid: Grid

    def mismatch_at(self, points: Tensor, level: Grid) -> Callable[[Tensor], Tensor]:
        """Return the loss of wrong structures, as a function of where a level's `points` go."""
        blur = 0.3 * level.spacing.mean()
        moving, fixed = (smooth(x, self.grid, blur) for x in (self.moving, self.fixed))
        around = smooth((self.moving + self.fixed).sum(-1), self.grid, 4.0)
        near = (sample(around, self.grid, points) > 0.05).nonzero()[:, 0]
        wanted, reliable = (sample(x, self.grid, points[near]) for x in (fixed, self.reliable))
        weights = _WEIGHT * level.spacing.prod() * reliable

        def mismatch(moved: Tensor) -> Tensor:
            found = sample(moving, self.grid, moved.index_select(0, near), outside="border")
            return weights @ (found - wanted).square().sum(-1)

        return mismatch


@cache
def _network(device: torch.device) -> Any:
    return models.load("unet").to(device, torch.float32).eval()


def _pose(features: Features) -> tuple[Tensor, float]:
    """Return the affine map from MNI space into a brain, and the loss that it leaves."""
    scan = _network(device := features.brain.device).template_scan()
    template = extract(scan, scan.shells, [scan.shells[0].b], None, device)
    pair = features._replace(values=features.values[..., :1, :]), template
    losses = []

    def record(stage: str, loss: float) -> None:
        losses.append(loss)

    pose = linear.refine(pair, linear.search(pair, record), linear.LEVELS[:1], True, record)
    return pose, losses[-1]


@torch.no_grad()
def _shares(scan: Scan, pose: Tensor) -> Tensor:
    """Show the network the middle of a brain alone, once: a tenth of the work of `segment`."""
    network = _network(pose.device)
    scan = simplified(scan, network.shells(scan)[0])
    scan = replace(scan, mask=np.ones(scan.data.shape[:3], bool))
    seen = onto_grid(scan, _BOX, pose, reorient=False)
    rotation = polar_rotation(pose[:3, :3].double(), steps=20).numpy(force=True)
    samples = network.features(replace(seen, bvecs=seen.bvecs @ rotation))
    return network.kinds(samples[None])[0][..., _CHANNELS]


def find_structures(pair: Pair, matrix: Tensor) -> Structures | None:
    """Return the deep structures of two scans, or None if they are not both an adult's.

    `matrix` is the affine pull-back from the fixed scan into the moving one.
    """
    moving, fixed = pair
    pose, loss = _pose(fixed)
    if not loss < _HUMAN:
        return None
    ours, theirs = _shares(moving.origin, matrix @ pose), _shares(fixed.origin, pose)
    dice = 2 * (ours * theirs).sum((0, 1, 2)) / (ours**2 + theirs**2).sum((0, 1, 2)).clamp_min(1)
    if not dice[: len(_NUCLEI)].mean() > _ALIKE:
        return None
    grid = mapped(_BOX, pose)
    points = grid.points_like(pose)
    known = moving.known(transform_points(matrix, points)) * fixed.known(points)
    # The network is misled well beyond a lesion, or the edge of a scan.
    return Structures(ours, theirs, (10 * smooth(known, grid, 8.0) - 9).clamp_min(0), grid)


def without_cavity(features: Features, role: str, notes: list[str]) -> Features:
    """Mark a large pool of fluid as a lesion, unless one is marked, and add that to the `notes`.

    Otherwise the warp would squeeze it away. Large ventricles should be squeezed, and differ
    from a cavity in having fluid at their mirror image.
    """
    mean, brain, grid = features.values[..., 0, 0], features.brain, features.grid
    fluid = brain * (mean < 0.4 * mean[brain > 0].median())
    share = smooth(fluid, grid, _POOL)
    if features.lesion is not None or not (core := share > 0.85).any():
        return features
    pose = _pose(features)[0]
    mirror = pose * pose.new_tensor([-1, 1, 1, 1]) @ pose.inverse()
    core &= sample(share, grid, transform_points(mirror, features.points)) < 0.3
    if not core.any():
        return features
    radius = np.ceil(2 * _POOL / grid.spacing).astype(int)
    pool = (
        fluid * torch.max_pool3d(core[None].to(fluid), tuple(2 * radius + 1), 1, tuple(radius))[0]
    )
    size = pool.sum() / brain.sum()
    notes.append(f"A cavity in the {role} scan, {size:.0%} of its brain, was left out of the loss.")
    return features._replace(lesion=pool)
