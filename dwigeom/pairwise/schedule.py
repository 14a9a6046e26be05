"""The stages of a pairwise registration, from pose search to the finest flow."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import Scan
from dwigeom.pairwise.features import Features, extract, match_shells
from dwigeom.pairwise.flow import refine_flow
from dwigeom.pairwise.lbfgs import Observer
from dwigeom.pairwise.linear import LinearProblem
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Velocity

Flows = tuple[Deformation, Deformation]  # a flow and its inverse
Lesions = tuple[np.ndarray | None, np.ndarray | None]  # on the moving and on the fixed grid
_Stage = Callable[[str], Observer]  # starts a stage by name, and returns what records its losses


class Level(NamedTuple):
    """Millimetres between samples, of blur and between control points; evaluations of the loss."""

    spacing: float
    blur: float
    control: float
    evaluations: int


_SPREAD = 38.0  # mm: the standard deviation of an adult's brain from front to back
_SEARCH = Level(14.0, 0, 0, 12)
_LINEAR = (Level(8.0, 0, 0, 12), Level(4.0, 0, 0, 10))
_FLOW: tuple[Level, ...] = (
    Level(7.0, 2.6, 12.0, 12),
    Level(4.5, 1.6, 7.5, 14),
    Level(3.0, 1.1, 5.0, 12),
)


def _displace(flow: Deformation, points: Tensor) -> Tensor:
    """Apply a flow that covers the brain only: beyond it, the edge's displacement holds."""
    return points + sample(flow.displacement, flow.grid, points, outside="border")


@dataclass
class Alignment:
    """The pull-back p ↦ matrix·flow(p), with what there is to say about finding it."""

    matrix: Tensor
    flows: Flows | None = None
    losses: dict[str, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def pull(self, points: Tensor) -> Tensor:
        """Take fixed points (..., 3) to moving ones."""
        points = _displace(self.flows[0], points) if self.flows else points
        return transform_points(self.matrix, points)

    def push(self, points: Tensor) -> Tensor:
        """Take moving points to fixed ones."""
        points = transform_points(self.matrix.inverse(), points)
        return _displace(self.flows[1], points) if self.flows else points


def _features(
    moving: Scan, fixed: Scan, lesions: Lesions, device: torch.device
) -> tuple[Features, Features, list[str]]:
    pairs = match_shells(moving, fixed)
    bvals = [min(ours.b, theirs.b) for ours, theirs in pairs]
    notes = [
        f"b = {ours.b:.0f} (moving) and b = {theirs.b:.0f} (fixed) were compared at b = {b:.0f}, "
        "which assumes that the signal decays as one exponential."
        for (ours, theirs), b in zip(pairs, bvals, strict=True)
        if max(ours.b, theirs.b) > 1.05 * b
    ]
    ours, theirs = ([pair[side] for pair in pairs] for side in (0, 1))
    for role, scan, used in (("moving", moving, ours), ("fixed", fixed, theirs)):
        if unused := sorted({shell.b for shell in scan.shells} - {shell.b for shell in used}):
            listed = ", ".join(f"{b:.0f}" for b in unused)
            notes.append(f"b = {listed} of the {role} scan had no partner and guided nothing.")
    source = extract(moving, ours, bvals, device, lesions[0])
    return source, extract(fixed, theirs, bvals, device, lesions[1]), notes


def _magnification(*scans: Scan) -> float:
    """Return the factor that gives the longer of the brains an adult's length, or 1 if it has one.

    The levels and the prices are set in millimetres of such a brain. A slab still has its length.
    """
    spreads = []
    for scan in scans:
        voxels = np.argwhere(np.array(scan.mask))
        points = voxels[:: len(voxels) // 20_000 + 1] @ scan.affine[:3, :3].T
        spreads.append(np.linalg.eigvalsh(np.cov(points.T, bias=True))[-1] ** 0.5)
    return 1.0 if max(spreads) > 0.8 * _SPREAD else _SPREAD / max(*spreads, 1e-3)


def _scaled(affine: np.ndarray, factor: float) -> np.ndarray:
    return np.diag([factor, factor, factor, 1]) @ affine


def _levels(transform: str, predicted: bool) -> tuple[tuple[Level, ...], tuple[Level, ...]]:
    """Return the linear levels and the levels of the flow that follow the pose search."""
    if predicted:
        return _LINEAR, _FLOW[1:]
    # The flow takes over from the first linear level; without one, a second level adds precision.
    if transform == "nonlinear":
        return _LINEAR[:1], _FLOW
    return _LINEAR, ()


def _find_matrix(
    moving: Features, fixed: Features, levels: tuple[Level, ...], affine: bool, stage: _Stage
) -> Tensor:
    """Search all poses, and refine the best one level by level, to a matrix (4, 4)."""
    problem = LinearProblem(moving, fixed, _SEARCH.spacing)
    matrices = problem.search(_SEARCH.evaluations, stage("pose search"))
    for level in levels:
        observe = stage(f"{'affine' if affine else 'rigid'} {level.spacing:g} mm")
        problem = LinearProblem(moving, fixed, level.spacing)
        matrices = problem.refine(matrices, affine, level.evaluations, observe)
    return matrices[0]


def _find_flows(
    moving: Features,
    fixed: Features,
    matrix: Tensor,
    guess: Flows | None,
    levels: tuple[Level, ...],
    stiffness: float,
    stage: _Stage,
) -> Flows:
    """Refine the flow that remains after `matrix` level by level, from a `guess` or from rest."""
    if guess:
        # Half the way from the inverse to the flow is its velocity, but for third-order terms.
        there, back = guess
        velocity = Velocity((there.positions - back.positions) / 2, there.grid)
    else:
        control = fixed.grid.respaced(levels[0].control)
        velocity = Velocity(matrix.new_zeros(*control.shape, 3), control)
    for level in levels:
        velocity = refine_flow(
            moving.blurred(0.7 * level.spacing, level.blur),
            fixed.blurred(level.spacing, level.blur),
            matrix,
            velocity.on(fixed.grid.respaced(level.control)),
            stiffness,
            level.evaluations,
            stage(f"flow {level.spacing:g} mm"),
        )
    spacing = np.minimum(fixed.grid.spacing, levels[-1].spacing)
    return velocity.flows(fixed.grid.respaced(spacing))


def _shrunk(alignment: Alignment, factor: float) -> Alignment:
    """Take an alignment of magnified brains back to their own size."""
    matrix, flows = alignment.matrix.clone(), alignment.flows
    matrix[:3, 3] /= factor
    if flows:
        grid = Grid(flows[0].grid.shape, _scaled(flows[0].grid.affine, 1 / factor))
        there, back = (Deformation(flow.positions / factor, grid) for flow in flows)
        flows = there, back
    note = f"The brains are small, so the levels were {factor:.2g} times finer than their names."
    return replace(alignment, matrix=matrix, flows=flows, notes=[*alignment.notes, note])


def align(
    moving: Scan,
    fixed: Scan,
    transform: str,
    stiffness: float,
    device: torch.device,
    progress: bool,
    predict: Callable[[Tensor], Flows] | None = None,
    lesions: Lesions = (None, None),
) -> Alignment:
    """Run the stages that `transform` asks for, on scans that have masks.

    `predict` takes the affine matrix and returns a flow, which stands in for the coarsest level.
    """
    if (factor := 1.0 if predict else _magnification(moving, fixed)) != 1:
        moving, fixed = (replace(x, affine=_scaled(x.affine, factor)) for x in (moving, fixed))
    source, target, notes = _features(moving, fixed, lesions, device)
    linear, levels = _levels(transform, predict is not None)
    total = sum(level.evaluations for level in (_SEARCH, *linear, *levels))
    losses: dict[str, list[float]] = {}
    with tqdm(total=total, disable=not progress, unit="step") as bar:

        def stage(name: str) -> Observer:
            bar.set_description(name)

            def observe(loss: float) -> None:
                losses.setdefault(name, []).append(loss)
                bar.update()

            return observe

        matrix = _find_matrix(source, target, linear, transform != "rigid", stage)
        flows = None
        if levels:
            guess = predict(matrix) if predict else None
            flows = _find_flows(source, target, matrix, guess, levels, stiffness, stage)
    found = Alignment(matrix, flows, losses, notes)
    return found if factor == 1 else _shrunk(found, factor)
