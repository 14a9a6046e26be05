"""The stages of a pairwise registration, from pose search to the finest flow."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.io import Scan
from dwigeom.pairwise.features import Features, extract, match_shells
from dwigeom.pairwise.flow import refine_flow
from dwigeom.pairwise.lbfgs import Observer
from dwigeom.pairwise.linear import LinearProblem
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Velocity

Flows = tuple[Deformation, Deformation]  # a flow and its inverse


class Level(NamedTuple):
    """Millimetres between samples, of blur and between control points; evaluations of the loss."""

    spacing: float
    blur: float
    control: float
    evaluations: int


_SEARCH = Level(14.0, 0, 0, 12)
_LINEAR = (Level(8.0, 0, 0, 12), Level(4.0, 0, 0, 10))
_FLOW: tuple[Level, ...] = (
    Level(7.0, 2.6, 12.0, 12),
    Level(4.5, 1.6, 7.5, 14),
    Level(3.0, 1.1, 5.0, 12),
)


@dataclass
class Alignment:
    """The pull-back p ↦ matrix·flow(p), with what there is to say about finding it."""

    matrix: Tensor
    flows: Flows | None = None
    losses: dict[str, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def _features(
    moving: Scan, fixed: Scan, device: torch.device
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
    return extract(moving, ours, bvals, device), extract(fixed, theirs, bvals, device), notes


def align(
    moving: Scan,
    fixed: Scan,
    transform: str,
    stiffness: float,
    device: torch.device,
    progress: bool,
    predict: Callable[[Tensor], Flows] | None = None,
) -> Alignment:
    """Run the stages that `transform` asks for, on scans that have masks.

    `predict` takes the affine matrix and returns a flow, which stands in for the coarsest level.
    """
    source, target, notes = _features(moving, fixed, device)
    # The flow takes over from the first linear level; without one, a second level adds precision.
    linear, levels = (_LINEAR[:1], _FLOW) if transform == "nonlinear" else (_LINEAR, ())
    if predict:
        linear, levels = _LINEAR, _FLOW[1:]
    total = sum(level.evaluations for level in (_SEARCH, *linear, *levels))
    losses: dict[str, list[float]] = {}
    with tqdm(total=total, disable=not progress, unit="step") as bar:

        def stage(name: str) -> Observer:
            bar.set_description(name)

            def observe(loss: float) -> None:
                losses.setdefault(name, []).append(loss)
                bar.update()

            return observe

        problem = LinearProblem(source, target, _SEARCH.spacing)
        matrices = problem.search(_SEARCH.evaluations, stage("pose search"))
        affine = transform != "rigid"
        for level in linear:
            observe = stage(f"{'affine' if affine else 'rigid'} {level.spacing:g} mm")
            problem = LinearProblem(source, target, level.spacing)
            matrices = problem.refine(matrices, affine, level.evaluations, observe)
        result = Alignment(matrices[0], None, losses, notes)
        if not levels:
            return result

        control = target.grid.respaced(levels[0].control)
        velocity = Velocity(matrices.new_zeros(*control.shape, 3), control)
        if predict:
            # Half the way from the inverse to the flow is its velocity, but for third-order terms.
            there, back = predict(result.matrix)
            velocity = Velocity((there.positions - back.positions) / 2, there.grid)
        for level in levels:
            velocity = refine_flow(
                source.blurred(0.7 * level.spacing, level.blur),
                target.blurred(level.spacing, level.blur),
                result.matrix,
                velocity.on(target.grid.respaced(level.control)),
                stiffness,
                level.evaluations,
                stage(f"flow {level.spacing:g} mm"),
            )
    spacing = np.minimum(target.grid.spacing, levels[-1].spacing)
    result.flows = velocity.flows(target.grid.respaced(spacing))
    return result
