"""The stages of a pairwise registration, from pose search to the finest flow."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.geometry import mapped, sample, transform_points
from dwigeom.io import Image, Scan
from dwigeom.pairwise import flow, linear
from dwigeom.pairwise.anatomy import without_cavity
from dwigeom.pairwise.contrasts import extract_image, extract_maps, without_shading
from dwigeom.pairwise.features import Lesion, brain_points, brain_volume, extract_pair
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Flows

_SPREAD = 38.0  # mm: the standard deviation of an adult's brain from front to back
_WHOLE = 0.9e6  # mm³: less brain than this is a slab


def _displace(warp: Deformation, points: Tensor) -> Tensor:
    """Apply a flow that covers the brain only: beyond it, the edge's displacement holds."""
    return points + sample(warp.displacement, warp.grid, points, outside="border")


def _conjugated(flows: Flows, matrix: Tensor) -> Flows:
    """Return matrix∘flow∘matrix⁻¹: the same flows, in the space that `matrix` leads to."""
    grid = mapped(flows[0].grid, matrix)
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
        flows = self.flows and _conjugated(self.flows[::-1], self.matrix)
        return replace(self, matrix=self.matrix.inverse(), flows=flows)


def _magnification(*scans: Scan | Image) -> float:
    """Return the factor that gives the longer of the brains an adult's length, or 1 if it has one.

    Levels and penalties are set in millimetres of such a brain. A slab still has its length.
    """
    variances = [np.linalg.eigvalsh(np.cov(brain_points(x, 20_000).T, ddof=0)) for x in scans]
    spread = np.max(variances, initial=1e-6) ** 0.5
    return 1.0 if spread > 0.8 * _SPREAD else _SPREAD / spread


def precedence(given: Scan | Image) -> float:
    """The loss is taken over the fixed mask, so that is best a scan's, or else the tighter one."""
    return np.inf if isinstance(given, Scan) else -brain_volume(given)


def align(
    moving: Scan | Image,
    fixed: Scan | Image,
    transform: str,
    stiffness: float,
    device: torch.device,
    progress: bool,
    predict: Callable[[Tensor], Flows] | None = None,
    lesions: tuple[Lesion, Lesion] = (None, None),
    fast: bool = False,
) -> Alignment:
    """Run the stages that `transform` asks for, on scans or images that have masks.

    `predict` takes the affine matrix and returns a flow, which stands in for the coarsest level.
    """
    if precedence(moving) > precedence(fixed):
        options = transform, stiffness, device, progress, None, lesions[::-1], fast
        return align(fixed, moving, *options).inverted()
    has_image = isinstance(moving, Image)
    brains = [fixed] if has_image else [moving, fixed]
    factor = 1.0 if predict else _magnification(*brains)
    magnify = np.diag([factor, factor, factor, 1])
    if factor != 1:
        moving, fixed = (replace(x, affine=magnify @ x.affine) for x in (moving, fixed))

    levels = () if transform != "nonlinear" else flow.FAST_LEVELS if fast else flow.LEVELS
    notes: list[str] = []
    if isinstance(moving, Image):
        pair = extract_image(moving, lesions[0], device), extract_maps(fixed, lesions[1], device)
    else:
        pair = extract_pair(moving, cast(Scan, fixed), lesions, device, notes)
        if levels:
            pair = without_cavity(pair[0], "moving", notes), without_cavity(pair[1], "fixed", notes)
    # The loss is a mean over what both scans hold, so it would trust a slab as a whole brain.
    share = min(*(side.volume / _WHOLE for side in pair), 1)
    # The flow takes over from the first linear level, but a slab or a network needs the second.
    steps = linear.LEVELS[:1] if levels and share == 1 and not predict else linear.LEVELS

    planned = linear.SEARCH, *steps * (1 + has_image), *levels[bool(predict) :]
    losses: dict[str, list[float]] = {}
    with tqdm(total=sum(x.evaluations for x in planned), disable=not progress, unit="step") as bar:

        def record(stage: str, loss: float) -> None:
            losses.setdefault(stage, []).append(loss)
            bar.set_description(stage, refresh=False)
            bar.update()

        affine, flows = transform != "rigid", None
        matrix = linear.refine(pair, linear.search(pair, record), steps, affine, record)
        if has_image:
            pair = without_shading(*pair, matrix), pair[1]
            matrix = linear.refine(pair, matrix[None], steps, affine, record)
        if levels:
            guess = predict(matrix) if predict else None
            guided = factor == share == 1 and not (fast or has_image)  # for whole adult brains
            flows = flow.find_flows(
                pair, matrix, guess, levels, stiffness / share, guided, record, notes
            )
    if factor != 1:
        flows = flows and _conjugated(flows, matrix.new_tensor(magnify).inverse())
        matrix[:3, 3] /= factor
        notes.append(
            f"The brains are small, so the levels were {factor:.2g} times finer than their names."
        )
    return Alignment(matrix, flows, losses, notes)
