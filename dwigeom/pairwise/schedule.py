"""The stages of a pairwise registration, from pose search to the finest flow."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import Image, Scan
from dwigeom.pairwise import linear
from dwigeom.pairwise.anatomy import Structures, find_structures, without_cavity
from dwigeom.pairwise.contrasts import extract_contrasts, without_shading
from dwigeom.pairwise.features import Features, Lesions, extract_pair
from dwigeom.pairwise.flow import refine_flow
from dwigeom.pairwise.lbfgs import Observer
from dwigeom.pairwise.linear import Stage
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Velocity

Flows = tuple[Deformation, Deformation]  # a flow and its inverse


class Level(NamedTuple):
    """Millimetres between samples, of blur and between control points; evaluations of the loss."""

    spacing: float
    blur: float
    control: float
    evaluations: int


_SPREAD = 38.0  # mm: the standard deviation of an adult's brain from front to back
_WHOLE = 0.9e6  # mm³: less brain than this is a slab
_TWO_PEOPLE = 3.5  # mm of warp: two people need over 4, and one person about 2
_FLOW = (Level(7.0, 2.6, 12.0, 12), Level(4.5, 1.6, 7.5, 14), Level(3.0, 1.1, 4.2, 14))
_FAST = (Level(7.0, 2.6, 12.0, 10), Level(4.0, 1.4, 6.0, 14))


def _displace(flow: Deformation, points: Tensor) -> Tensor:
    """Apply a flow that covers the brain only: beyond it, the edge's displacement holds."""
    return points + sample(flow.displacement, flow.grid, points, outside="border")


def _carried(flows: Flows, matrix: Tensor) -> Flows:
    """Return matrix∘flow∘matrix⁻¹: the same flows, in the space that `matrix` leads to."""
    grid = Grid(flows[0].grid.shape, matrix.double().numpy(force=True) @ flows[0].grid.affine)
    there, back = (Deformation(transform_points(matrix, x.positions), grid) for x in flows)
    return there, back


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

    def inverted(self) -> "Alignment":
        """Return the alignment of the same pair with their roles exchanged."""
        flows = self.flows and _carried((self.flows[1], self.flows[0]), self.matrix)
        return replace(self, matrix=self.matrix.inverse(), flows=flows)


def _magnification(*scans: Scan | Image) -> float:
    """Return the factor that gives the longer of the brains an adult's length, or 1 if it has one.

    The levels and the prices are set in millimetres of such a brain. A slab still has its length.
    """
    spreads = []
    for scan in scans:
        voxels = np.argwhere(scan.brain)
        points = voxels[:: len(voxels) // 20_000 + 1] @ scan.affine[:3, :3].T
        spreads.append(np.linalg.eigvalsh(np.cov(points.T, bias=True))[-1] ** 0.5)
    return 1.0 if max(spreads) > 0.8 * _SPREAD else _SPREAD / max(*spreads, 1e-3)


def _scaled(affine: np.ndarray, factor: float) -> np.ndarray:
    return np.diag([factor, factor, factor, 1]) @ affine


def _need(velocity: Velocity, fixed: Features) -> float:
    """Return the size of a velocity over the brain, against that between two people.

    A fourth power lets one large change count, such as ventricles that have grown.
    """
    points = velocity.grid.points_like(fixed.brain)
    inside = sample(fixed.brain, fixed.grid, points) > 0.5
    fourth = velocity.values[inside].norm(dim=-1).pow(4).sum() / inside.sum().clamp_min(1)
    return float(fourth) ** 0.25 / _TWO_PEOPLE


def _find_flows(
    pair: tuple[Features, Features],
    matrix: Tensor,
    guess: Flows | None,
    levels: tuple[Level, ...],
    stiffness: float,
    guide: Callable[[], Structures | None],
    stage: Stage,
) -> tuple[Flows, list[str]]:
    """Refine the flow that remains after `matrix` level by level. Return it with notes.

    The first level, or a `guess` in its place, shows how much warp the pair needs. If that is
    little, the scans are of one brain, and what else the finer levels could find is mostly noise.
    """
    moving, fixed = pair

    def refined(velocity: Velocity, level: Level, structures: Structures | None) -> Velocity:
        return refine_flow(
            moving.blurred(0.7 * level.spacing, level.blur),
            fixed.blurred(level.spacing, level.blur),
            matrix,
            velocity.on(fixed.grid.respaced(level.control)),
            stiffness,
            level.evaluations,
            stage(f"flow {level.spacing:g} mm"),
            structures,
        )

    if guess:
        # Half the way from the inverse to the flow is its velocity, but for third-order terms.
        there, back = guess
        velocity = Velocity((there.positions - back.positions) / 2, there.grid)
    else:
        control = fixed.grid.respaced(levels[0].control)
        velocity = refined(Velocity(matrix.new_zeros(*control.shape, 3), control), levels[0], None)
    need, structures, notes = min(_need(velocity, fixed), 1), None, []
    stiffness *= (factor := 1 / max(need**5, 0.15))
    if factor > 2:
        notes.append(f"The scans needed little warp, so it was made {factor:.2g} times as stiff.")
    elif structures := guide():
        notes.append("The ventricles and nuclei that `segment`'s network found guided the warp.")
    for level in levels[1:]:
        control = level.control * factor**0.25  # a stiffer warp needs fewer control points
        velocity = refined(velocity, level._replace(control=control), structures)
    spacing = np.minimum(fixed.grid.spacing, levels[-1].spacing)
    return velocity.flows(fixed.grid.respaced(spacing)), notes


def _shrunk(alignment: Alignment, factor: float) -> Alignment:
    """Take an alignment of magnified brains back to their own size."""
    matrix = alignment.matrix.clone()
    matrix[:3, 3] /= factor
    shrink = matrix.new_tensor(_scaled(np.eye(4), 1 / factor))
    flows = alignment.flows and _carried(alignment.flows, shrink)
    note = f"The brains are small, so the levels were {factor:.2g} times finer than their names."
    return replace(alignment, matrix=matrix, flows=flows, notes=[*alignment.notes, note])


def precedence(given: Scan | Image) -> float:
    """The loss is taken over the fixed mask, so that is best a scan's, or else the tighter one."""
    if isinstance(given, Scan):
        return np.inf
    return -np.sum(given.brain) * np.prod(given.voxel_size)


def _features(
    moving: Scan | Image, fixed: Scan | Image, lesions: Lesions, bends: bool, device: torch.device
) -> tuple[Features, Features, list[str]]:
    if isinstance(moving, Image):
        return *extract_contrasts(moving, fixed, lesions, device), []
    source, target, notes = extract_pair(moving, cast(Scan, fixed), lesions, device)
    if bends:
        (source, ours), (target, theirs) = without_cavity(source), without_cavity(target)
        notes += [
            f"A cavity in the {role} scan, {share:.0%} of its brain, was left out of the loss."
            for role, share in (("moving", ours), ("fixed", theirs))
            if share
        ]
    return source, target, notes


def align(
    moving: Scan | Image,
    fixed: Scan | Image,
    transform: str,
    stiffness: float,
    device: torch.device,
    progress: bool,
    predict: Callable[[Tensor], Flows] | None = None,
    lesions: Lesions = (None, None),
    fast: bool = False,
) -> Alignment:
    """Run the stages that `transform` asks for, on scans or images that have masks.

    `predict` takes the affine matrix and returns a flow, which stands in for the coarsest level.
    """
    if precedence(moving) > precedence(fixed):
        others = transform, stiffness, device, progress, None, (lesions[1], lesions[0]), fast
        return align(fixed, moving, *others).inverted()
    brains = [fixed] if isinstance(moving, Image) else [moving, fixed]
    if (factor := 1.0 if predict else _magnification(*brains)) != 1:
        moving, fixed = (replace(x, affine=_scaled(x.affine, factor)) for x in (moving, fixed))
    levels = () if transform != "nonlinear" else _FAST if fast else _FLOW
    source, target, notes = _features(moving, fixed, lesions, bool(levels), device)
    # The loss is a mean over what both scans hold, so it would trust a slab as a whole brain.
    share = min(source.volume / _WHOLE, target.volume / _WHOLE, 1)
    # The flow takes over from the first linear level, but a slab or a network needs the second.
    steps = linear.LEVELS[:1] if levels and share == 1 and not predict else linear.LEVELS
    linear_steps = steps * (2 if isinstance(moving, Image) else 1)  # again without its shading
    total = sum(x.evaluations for x in (linear.SEARCH, *linear_steps))
    total += sum(x.evaluations for x in levels[bool(predict) :])
    losses: dict[str, list[float]] = {}
    with tqdm(total=total, disable=not progress, unit="step") as bar:

        def stage(name: str) -> Observer:
            bar.set_description(name)

            def observe(loss: float) -> None:
                losses.setdefault(name, []).append(loss)
                bar.update()

            return observe

        def guide() -> Structures | None:
            known = factor == 1 and share == 1 and not fast  # the network knows whole adult brains
            if known and isinstance(moving, Scan) and isinstance(fixed, Scan):
                return find_structures(moving, fixed, (source, target), matrix)
            return None

        matrix = linear.find_matrix(source, target, steps, transform != "rigid", stage)
        if isinstance(moving, Image):
            source = without_shading(source, target, matrix)
            matrix = linear.refined(
                source, target, matrix[None], steps, transform != "rigid", stage
            )
        found = Alignment(matrix, None, losses, notes)
        if levels:
            guess = predict(matrix) if predict else None
            found.flows, more = _find_flows(
                (source, target), matrix, guess, levels, stiffness / share, guide, stage
            )
            notes += more
    return found if factor == 1 else _shrunk(found, factor)
