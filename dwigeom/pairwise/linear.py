"""Rigid and affine alignment, from any starting pose."""

from collections.abc import Callable, Sequence
from functools import partial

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
from dwigeom.pairwise.features import Level, Pair, mismatch, unexplained
from dwigeom.pairwise.lbfgs import minimise

Recorder = Callable[[str, float], None]  # takes the name of a stage, and its loss at one step

SEARCH = Level(spacing=14.0, blur=6.3, evaluations=12)
LEVELS = Level(8.0, 3.6, 12), Level(4.0, 1.8, 10)
_RADIUS = 50.0  # mm; turns and stretches are measured by how far they move a point this far out
_CANDIDATES = 10


class LinearProblem:
    """The mismatch at one level of the pyramid, as a function of matrices (B, 4, 4)."""

    def __init__(self, pair: Pair, level: Level, record: Recorder) -> None:
        self.level, self.record = level, record
        self.moving, fixed = level.of(pair)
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

    def best(self, motions: Tensor, count: int | None) -> Tensor:
        """Return the best rigid motions, in order. A match over a small overlap counts for less."""
        seen = self._seen(motions)
        losses = self._loss(motions, motions[:, :3, :3], seen) * seen.mean(-1).sqrt()
        return motions[losses.argsort()[:count]]

    def refine(self, start: Tensor, affine: bool, stage: str) -> Tensor:
        """Improve each matrix by a shift, a turn and, if `affine`, a symmetric stretch."""
        seen, turned = self._seen(start), polar_rotation(start[:, :3, :3])

        def update(x: Tensor) -> tuple[Tensor, Tensor]:
            linear = rotation = rotation_matrix(x[:, 3:6] / _RADIUS)
            if affine:
                stretch = x[:, 6:].unflatten(1, (3, 3)) / _RADIUS
                linear = rotation + rotation @ (stretch + stretch.mT) / 2
            return start @ rigid_motion(linear, x[:, :3], self.centre), turned @ rotation

        def loss(x: Tensor) -> Tensor:
            # The small penalty on stretch settles what a thin slab leaves undecided.
            return self._loss(*update(x), seen) + 1e-4 * x[:, 6:].square().sum(1)

        x = start.new_zeros(len(start), 15 if affine else 6)
        x = minimise(loss, x, self.level.evaluations, 2.0, partial(self.record, stage))
        return update(x)[0]


def search(pair: Pair, record: Recorder) -> Tensor:
    """Return the best rigid motions (B, 4, 4) over all head poses.

    No rotation is more than 45° from one of the icosahedron's 60. Those are scored with the
    centres of mass matched, and the best few are refined beside the pose in the headers.
    A 3-D image says less, and its centre is a guess, so there all are refined and several kept.
    """
    problem = LinearProblem(pair, SEARCH, record)
    tried, kept = (_CANDIDATES, 1) if problem.moving.oriented else (None, _CANDIDATES)
    rotations = icosahedral_group(dtype=problem.centre.dtype, device=problem.centre.device)
    poses = rigid_motion(rotations, problem.moving.centre - problem.centre, problem.centre)
    poses = torch.cat([rigid_motion(rotations[:1]), poses[:1], problem.best(poses[1:], tried)])
    return problem.best(problem.refine(poses, False, "pose search"), kept)


def refine(
    pair: Pair, matrices: Tensor, levels: Sequence[Level], affine: bool, record: Recorder
) -> Tensor:
    """Refine `matrices` (B, 4, 4) level by level, and return the best one."""
    for level in levels:
        problem = LinearProblem(pair, level, record)
        stage = f"{'affine' if affine else 'rigid'} {level.spacing:g} mm"
        matrices = problem.refine(matrices, affine, stage)
        if len(matrices) > 1:
            matrices = problem.best(matrices, 1)
    return matrices[0]
