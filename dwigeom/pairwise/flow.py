"""The diffeomorphic stage: one stationary velocity field on a grid of control points."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import (
    Grid,
    mapped,
    polar_rotation,
    rotate_harmonics,
    sample,
    transform_points,
)
from dwigeom.geometry.harmonics import euler_angles, turn_harmonics
from dwigeom.pairwise.anatomy import Structures, find_structures
from dwigeom.pairwise.features import Level, Pair, mismatch, unexplained
from dwigeom.pairwise.lbfgs import Observer, minimise
from dwigeom.pairwise.linear import Recorder
from dwigeom.signal.smoothing import apply_filters, axis_filters
from dwigeom.warp.deformation import determinant, exponential
from dwigeom.warp.velocity import Flows, Velocity, b_spline

# Spacing, blur, evaluations and the spacing of control points.
LEVELS = Level(7.0, 2.6, 12, 12.0), Level(4.5, 1.6, 14, 7.5), Level(3.0, 1.1, 14, 4.2)
FAST_LEVELS = Level(7.0, 2.6, 10, 12.0), Level(4.0, 1.4, 14, 6.0)
_TWO_PEOPLE = 3.5  # mm of warp: two people need over 4, and one person about 2
# Of the penalties on ‖∇v‖² and on (log det J)², each averaged over a brain's volume.
_ROUGHNESS_WEIGHT, _JACOBIAN_WEIGHT = 0.3, 2.0
_BRAIN_VOLUME = 1.4e6  # mm³
_DAMPING = 25.0  # how much the preconditioner slows fine detail down


def _cosine_modes(grid: Grid, like: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return a cosine basis per axis, and the `nn.roughness` of each product of three."""
    bases, squares = [], []
    for size, spacing in zip(grid.shape, grid.spacing, strict=True):
        angles = np.pi * np.arange(size) / size
        basis = np.cos(np.outer(np.arange(size) + 0.5, angles))
        bases.append(like.new_tensor(basis / np.sqrt(np.mean(basis**2, 0))))
        squares.append((2 * np.sin(angles / 2) / spacing) ** 2)
    return bases, like.new_tensor(sum(np.ix_(*squares)))


def descend(
    data_term: Callable[[Tensor, Tensor], Tensor],
    velocity: Velocity,
    stiffness: float,
    evaluations: int,
    observe: Observer,
) -> Velocity:
    """Lower `data_term(displacement, jacobian)` of the flow exp(v), and its regularisation.

    Both arguments lie on the control points. The unknowns are the cosine coefficients of v, scaled
    to make roughness about equally steep in all of them; L-BFGS then needs a dozen steps instead
    of hundreds.
    """
    control = velocity.grid
    bases, roughness = _cosine_modes(control, velocity.values)
    weight = stiffness * np.prod(control.shape * control.spacing) / _BRAIN_VOLUME
    mode_weights = weight * _ROUGHNESS_WEIGHT * roughness
    scale = (1 + _DAMPING * mode_weights).rsqrt()
    start = apply_filters(velocity.values, [basis.T / len(basis) for basis in bases]).movedim(-1, 0)

    def unpack(x: Tensor) -> tuple[Tensor, Tensor]:
        modes = start + scale * x.reshape(start.shape)
        return modes, apply_filters(modes.movedim(0, -1), bases)

    def loss(x: Tensor) -> Tensor:
        modes, values = unpack(x)
        flow = exponential(values, control, velocity.squarings)
        jacobian = flow.jacobian()
        data = data_term(flow.displacement, jacobian)
        smoothness = (mode_weights * modes.square()).sum()
        volume_change = determinant(jacobian).clamp_min(1e-3).log().square().mean()
        return (data + smoothness + weight * _JACOBIAN_WEIGHT * volume_change)[None]

    x = minimise(loss, start.new_zeros(1, start.numel()), evaluations, 0.3, observe)
    return Velocity(unpack(x)[1], control, velocity.squarings)


def _refine(
    pair: Pair,
    matrix: Tensor,
    velocity: Velocity,
    level: Level,
    stiffness: float,
    record: Recorder,
    structures: Structures | None = None,
) -> Velocity:
    """Improve v in the pull-back p ↦ matrix·exp(v)(p) between two scans, at one level.

    The signal is turned by the rotation in the Jacobian inside the loss, so fibre directions pull
    on the warp too. So do the borders of the `structures`.
    """
    moving, fixed = level.of(pair)
    index, points, wanted = fixed.samples()
    values = moving.values
    if fixed.oriented:  # the matrix's part of the reorientation is done once
        values @= rotate_harmonics(matrix.new_ones(6).diag(), polar_rotation(matrix[:3, :3]).T)
    splines = axis_filters(velocity.grid, fixed.grid, b_spline, matrix)
    shift = velocity.displacement(fixed.grid).flatten(0, 2)[index]
    seen = moving.known(transform_points(matrix, points + shift)) * fixed.known(points)
    # Seen from the fixed side of the matrix, the moving grid needs no transform per step.
    moving_grid = mapped(moving.grid, matrix.double().inverse())
    overlap = structures.mismatch_at(points, fixed.grid) if structures else None

    def data_term(displacement: Tensor, jacobian: Tensor) -> Tensor:
        local = torch.cat([displacement, euler_angles(polar_rotation(jacobian, steps=1))], -1)
        dense = apply_filters(local, splines).movedim(-1, 0).flatten(1)
        shift, angles = dense.index_select(1, index).split(3)
        found = sample(values, moving_grid, moved := points + shift.T, outside="border")
        if not fixed.oriented:
            return unexplained(wanted, found, seen)
        loss = mismatch(turn_harmonics(wanted, angles.T[:, None]), found, seen)
        return loss + overlap(moved) if overlap else loss

    observe = partial(record, f"flow {level.spacing:g} mm")
    return descend(data_term, velocity, stiffness, level.evaluations, observe)


def find_flows(
    pair: Pair,
    matrix: Tensor,
    guess: Flows | None,
    levels: Sequence[Level],
    stiffness: float,
    guided: bool,
    record: Recorder,
    notes: list[str],
) -> Flows:
    """Refine the flow that remains after `matrix` level by level, and add to the `notes`.

    The first level, or a `guess` in its place, shows how much warp the pair needs. If that is
    little, the scans are of one brain, and what else the finer levels could find is mostly noise.
    Otherwise they may be `guided` by the deep structures.
    """
    fixed, (first, *finer) = pair[1], levels
    if guess:
        # Half the way from the inverse to the flow is its velocity, but for third-order terms.
        there, back = guess
        velocity = Velocity((there.positions - back.positions) / 2, there.grid)
    else:
        control = fixed.grid.respaced(first.control_spacing)
        velocity = Velocity(matrix.new_zeros(*control.shape, 3), control)
        velocity = _refine(pair, matrix, velocity, first, stiffness, record)

    # A fourth power lets one large change count, such as ventricles that have grown.
    inside = sample(fixed.brain, fixed.grid, velocity.grid.points_like(matrix)) > 0.5
    size = float(velocity.values[inside].norm(dim=-1).pow(4).mean().nan_to_num()) ** 0.25
    factor, structures = 1 / np.clip((size / _TWO_PEOPLE) ** 5, 0.15, 1), None
    if factor > 2:
        notes.append(f"The scans needed little warp, so it was made {factor:.2g} times as stiff.")
    elif guided and (structures := find_structures(pair, matrix)):
        notes.append("The ventricles and nuclei that `segment`'s network found guided the warp.")
    for level in finer:
        # A stiffer warp needs fewer control points.
        velocity = velocity.on(fixed.grid.respaced(level.control_spacing * factor**0.25))
        velocity = _refine(pair, matrix, velocity, level, stiffness * factor, record, structures)
    return velocity.flows(fixed.grid.respaced(fixed.grid.spacing.clip(0, level.spacing)))
