"""Maps of positions and directions that can be read anywhere, and what they carry.

A deformation of R³ becomes one through its Jacobian. A flow on Ω is one already.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.geometry import (
    Grid,
    fit_matrix,
    full_precision,
    harmonics,
    polar_rotation,
    sample,
    stable_order,
    transform_points,
)
from dwigeom.io import Scan
from dwigeom.io.gradients import spans_tensors
from dwigeom.warp.deformation import Deformation
from dwigeom.warp.resampling import resample_scan

# A pull-back of Ω: from fixed points (P, 3) and unit directions (P, 3) to the moving ones.
Carry = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_CHUNK = 2**16  # voxels at a time


@dataclass(frozen=True, eq=False)
class MeanFlow(Deformation):
    """The mean over directions of a flow on Ω, which can give the `whole` of it too."""

    fit_whole: Callable[[], Carry]

    @cached_property
    def whole(self) -> Carry:
        return self.fit_whole()


def lifted(deformation: Deformation) -> Carry:
    """Return (p, g) ↦ (φ(p), Jg/‖Jg‖), which is how a deformation of R³ moves a fibre."""
    jacobian = deformation.jacobian()

    def carry(points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        local = sample(jacobian, deformation.grid, points, outside="border")
        return deformation(points), normalize((local * directions[:, None]).sum(-1), dim=-1)

    return carry


def carry_of(flow: Deformation) -> Carry:
    """Return the whole flow on Ω if this is the mean of one, and otherwise lift it."""
    return flow.whole if isinstance(flow, MeanFlow) else lifted(flow)


def then_affine(carry: Carry, matrix: Tensor) -> Carry:
    """Follow a pull-back by a matrix (4, 4), whose rotation alone turns the directions."""
    rotation = polar_rotation(matrix[:3, :3], steps=20)

    def both(points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        points, directions = carry(points, directions)
        return transform_points(matrix, points), directions @ rotation.T

    return both


@full_precision
def carry_scan(scan: Scan, carry: Carry, mean: Deformation) -> Scan:
    """Return S′(p, g) = S(carry(p, g)) on the grid of `mean`, the flow's mean over directions.

    The mean gives the mask and the table, and moves the volumes that have no direction to read.
    As in `resample_scan`, the residual of the harmonic fit is kept.
    """
    result, like = resample_scan(scan, mean), mean.positions
    grid = Grid.of(scan)
    inside = grid.contains(like)
    points = mean.grid.points_like(like)[inside]
    for shell in scan.shells:
        if not spans_tensors(scan.bvecs[shell.volumes]):
            continue
        table, order = like.new_tensor(scan.bvecs[shell.volumes]), stable_order(len(shell.volumes))
        signal = like.new_tensor(scan.data[..., shell.volumes])
        fit = signal @ fit_matrix(table, order, 1e-5).T
        for number, volume in enumerate(shell.volumes):
            own, parts = harmonics(table[number], order), []
            for part in points.split(_CHUNK):
                ends, turned = carry(part, like.new_tensor(result.bvecs[volume]).expand_as(part))
                measured = sample(signal[..., number], grid, ends, outside="border")
                change = sample(fit, grid, ends, outside="border") * (
                    harmonics(turned, order) - own
                )
                parts.append((measured + change.sum(-1)).maximum(measured.clamp_max(0)))
            result.data[inside.numpy(force=True), volume] = torch.cat(parts).numpy(force=True)
    return result


def tract_alignment(
    maps: Iterable[tuple[Tensor, Tensor]], moving_grid: Grid, fixed_grid: Grid, carry: Carry
) -> tuple[Tensor, Tensor]:
    """Compare (moving, fixed) orientation maps (X, Y, Z, 3), one pair for each tract.

    Each fixed voxel of a tract is carried with its direction into the moving map. The first result
    is the mean cos² of the angle that they meet at, counting zero where the moving tract is
    missed. The second is the mean angle in degrees where it is not. Tracts count equally.
    """
    scores = []
    for moving, fixed in maps:
        inside = fixed.any(-1)
        points = fixed_grid.points_like(fixed)[inside]
        ends, directions = carry(points, fixed[inside])
        found = sample(moving, moving_grid, ends, nearest=True)
        cosines = (found * directions).sum(-1).abs().nan_to_num().clamp_max(1)
        angles = cosines[found.any(-1)].arccos().rad2deg()
        scores.append(torch.stack([cosines.square().mean(), angles.mean()]))
    alignment, angle = torch.stack(scores).nanmean(0)
    return alignment, angle
