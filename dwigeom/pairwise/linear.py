"""Rigid and affine alignment, from any starting pose."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dwigeom.geometry import (
    harmonic_rotation,
    icosahedral_group,
    polar_rotation,
    rigid_motion,
    rotation_matrix,
    sample,
    transform_points,
)
from dwigeom.pairwise.features import Features, mismatch, unexplained
from dwigeom.pairwise.lbfgs import Observer, minimise

Stage = Callable[[str], Observer]  # starts a stage by name, and returns what records its losses


class Level(NamedTuple):
    """Millimetres between samples, and evaluations of the loss."""

    spacing: float
    evaluations: int


SEARCH, LEVELS = Level(14.0, 12), (Level(8.0, 12), Level(4.0, 10))
_RADIUS = 50.0  # mm; turns and stretches are measured by how far they move a point this far out
_CANDIDATES = 10


class LinearProblem:
    """The mismatch at one level of the pyramid, as a function of matrices (B, 4, 4)."""

    def __init__(self, moving: Features, fixed: Features, spacing: float) -> None:
        self.moving = moving.blurred(0.7 * spacing, 0.45 * spacing)
        fixed = fixed.blurred(spacing, 0.45 * spacing)
        _, self.points, self.values = fixed.samples()
        self.centre, self.known = fixed.centre, fixed.known(self.points)

    def _seen(self, matrices: Tensor) -> Tensor:
        """Weigh out the points beyond the moving scan, which may be a slab, or in a lesion."""
        return self.known * self.moving.known(transform_points(matrices, self.points))

    def _loss(self, matrices: Tensor, rotations: Tensor, seen: Tensor) -> Tensor:
        points = transform_points(matrices, self.points)
        found = sample(self.moving.values, self.moving.grid, points, outside="border")
        if not self.moving.oriented:
            return unexplained(self.values, found, seen)
        wanted = harmonic_rotation(rotations, 2)[:, None] @ self.values.movedim(0, -1)
        return mismatch(wanted.movedim(-1, 1), found, seen)

    def rank(self, motions: Tensor) -> Tensor:
        """Order rigid motions, best first. A match over a small overlap counts for less."""
        seen = self._seen(motions)
        overlap = seen.mean(-1)
        return (self._loss(motions, motions[:, :3, :3], seen) * overlap.sqrt()).argsort()

    def refine(self, start: Tensor, affine: bool, evaluations: int, observe: Observer) -> Tensor:
        """Improve each matrix by a shift, a turn and, if `affine`, a symmetric stretch."""
        seen, turned = self._seen(start), polar_rotation(start[:, :3, :3])

        def update(x: Tensor) -> tuple[Tensor, Tensor]:
            linear = rotation = rotation_matrix(x[:, 3:6] / _RADIUS)
            if affine:
                stretch = x[:, 6:].unflatten(1, (3, 3)) / _RADIUS
                linear = rotation + rotation @ (stretch + stretch.mT) / 2
            return start @ rigid_motion(linear, x[:, :3], self.centre), turned @ rotation

        def loss(x: Tensor) -> Tensor:
            # The small price on stretch settles what a thin slab leaves undecided.
            return self._loss(*update(x), seen) + 1e-4 * x[:, 6:].square().sum(1)

        x = start.new_zeros(len(start), 15 if affine else 6)
        return update(minimise(loss, x, evaluations, 2.0, observe))[0]

    def search(self, evaluations: int, observe: Observer) -> Tensor:
        """Return the best rigid motions (B, 4, 4) over all head poses.

        No rotation is more than 45° from one of the icosahedron's 60. Those are scored with the
        centres of mass matched, and the best few are refined beside the pose in the headers.
        A 3-D image says less, and its centre is a guess, so there all are refined and several kept.
        """
        rotations = icosahedral_group(dtype=self.centre.dtype, device=self.centre.device)
        poses = rigid_motion(rotations, self.moving.centre - self.centre, self.centre)
        count = _CANDIDATES if self.moving.oriented else None
        best = poses[1:][self.rank(poses[1:])[:count]]
        poses = torch.cat([rigid_motion(rotations[:1]), poses[:1], best])
        poses = self.refine(poses, False, evaluations, observe)
        return poses[self.rank(poses)[: 1 if self.moving.oriented else _CANDIDATES]]


def find_matrix(
    moving: Features, fixed: Features, levels: Sequence[Level], affine: bool, stage: Stage
) -> Tensor:
    """Search all poses, and refine the best one level by level, to a matrix (4, 4)."""
    problem = LinearProblem(moving, fixed, SEARCH.spacing)
    matrices = problem.search(SEARCH.evaluations, stage("pose search"))
    return refined(moving, fixed, matrices, levels, affine, stage)


def refined(
    moving: Features,
    fixed: Features,
    matrices: Tensor,
    levels: Sequence[Level],
    affine: bool,
    stage: Stage,
) -> Tensor:
    """Refine `matrices` (B, 4, 4) level by level, and return the best one."""
    for level in levels:
        observe = stage(f"{'affine' if affine else 'rigid'} {level.spacing:g} mm")
        problem = LinearProblem(moving, fixed, level.spacing)
        matrices = problem.refine(matrices, affine, level.evaluations, observe)
        if len(matrices) > 1:
            matrices = matrices[problem.rank(matrices)[:1]]
    return matrices[0]
