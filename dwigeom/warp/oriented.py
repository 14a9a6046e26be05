"""Deformations of Ω = R³ × S², which move positions and directions together (Cortés et al.).

A field on Ω is a tensor (X, Y, Z, N, ...) with a table of N directions. Each direction stands
for its antipode too: there scalars and spatial vectors are the same, and tangents to S² negated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from dwigeom.geometry import Grid, angular_weights, exp, harmonics, hemisphere, log, sample
from dwigeom.geometry.harmonics import fit_matrix
from dwigeom.warp.deformation import Deformation
from dwigeom.warp.lifted import Carry
from dwigeom.warp.recompute import at_a_time, recompute

Weights = Callable[[Tensor, Tensor], Tensor]
_Rule = tuple[Tensor | None, Callable[[Tensor], Tensor]]
_SLAB = 2**23  # values interpolated at a time; beyond it, the backward pass reads them again


@dataclass(frozen=True, eq=False)
class OrientedDeformation:
    """A pull-back Φ: for each voxel and direction, the position and the direction to sample.

    `positions` and `directions` are both (X, Y, Z, N, 3).
    """

    positions: Tensor
    directions: Tensor
    grid: Grid

    def mean(self) -> Deformation:
        """Average the positions over directions: the deformation of R³ that can move a mask."""
        return Deformation(self.positions.mean(3), self.grid)

    def anywhere(self, table: Tensor, order: int) -> Carry:
        """Return Φ as a function of any points and directions, by harmonics of its `table`."""
        grid = self.grid
        start = grid.points_like(table)[..., None, :]
        field = _as_field(self.positions - start, table.expand_as(self.directions), self.directions)
        return partial(_read, fit_matrix(table, order) @ field, grid, order)


def _read(
    field: Tensor, grid: Grid, order: int, points: Tensor, directions: Tensor
) -> tuple[Tensor, Tensor]:
    local = sample(field, grid, points, outside="border")
    shift, axis = (local * harmonics(directions, order)[..., None]).sum(-2).split(3, -1)
    return points + shift, exp(directions, torch.linalg.cross(axis, directions))


def _as_field(shift: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """A tangent w at g changes sign at −g, but its axis g × w does not, and can be averaged."""
    return torch.cat([shift, torch.linalg.cross(start, log(start, end))], -1)


@cache
def _probes(order: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return hemisphere((order + 1) * (order + 2) // 2, dtype=dtype, device=device).T


def _powers(order: int, directions: Tensor) -> Tensor:
    """Return a basis (..., K) for the harmonics up to `order`, in far fewer operations."""
    cosines = directions @ _probes(order, directions.dtype, directions.device)
    return cosines.square() ** (order // 2)


def _fit_powers(order: int, table: Tensor) -> Tensor:
    """Least squares by the normal equations: `pinv` would wait for a GPU, to check its result."""
    if order < 0 or order % 2:
        raise ValueError(f"the harmonic order must be even and not negative, not {order}")
    basis = _powers(order, table.double())
    ridge = 1e-14 * torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    return torch.linalg.solve_ex(basis.T @ basis + ridge, basis.T).result.to(table)


def _interpolation(table: Tensor, weights: Weights, order: int | None) -> _Rule:
    """Return the matrix, if any, that a field's samples go through, and then their weights."""
    if order is None:
        return None, lambda directions: weights(directions, table)
    return _fit_powers(order, table), partial(_powers, order)


def _sample(field: Tensor, grid: Grid, points: Tensor, directions: Tensor, rule: _Rule) -> Tensor:
    """Read an antipodally symmetric `field` (X, Y, Z, N, C) at (points, directions)."""
    fit, weights = rule
    field = (field if fit is None else fit @ field).contiguous()

    def read(field: Tensor, points: Tensor, directions: Tensor) -> Tensor:
        shares = weights(directions)
        values = sample(field, grid, points, outside="border")
        # Points last, as `sample` lays them out in memory.
        total = (
            values.movedim((-2, -1), (0, 1)) * shares.movedim(-1, 0).contiguous()[:, None]
        ).sum(0)
        return total.movedim(0, -1)

    count = points[..., 0].numel() * field[0, 0, 0].numel()
    if count <= _SLAB:
        return read(field, points, directions)
    parts = min(math.ceil(count / at_a_time(_SLAB, field)), len(points))
    slabs = zip(points.chunk(parts), directions.chunk(parts), strict=True)
    return torch.cat([recompute(read, field, *slab) for slab in slabs])


def oriented_exponential(
    velocity: Tensor,
    grid: Grid,
    directions: Tensor,
    steps: int = 4,
    *,
    weights: Weights = angular_weights,
    order: int | None = None,
) -> OrientedDeformation:
    """Integrate a velocity on Ω by scaling and squaring. Cortés et al., Eqs. 16 to 18.

    `velocity` is (X, Y, Z, N, 6): three spatial components in mm, then a tangent to the sphere at
    each of the N `directions`, in radians; a radial part is ignored. `weights` is one of the
    interpolation rules of `dwigeom.geometry`. Time grows with the voxels times N². With `order`,
    harmonics up to that order interpolate instead, and it grows with N alone.
    """
    if velocity.shape != (*grid.shape, len(directions), 6):
        raise ValueError(
            f"velocity has shape {tuple(velocity.shape)}, not {(*grid.shape, len(directions), 6)}"
        )
    points = grid.points_like(velocity)[..., None, :]
    shift, turn = (velocity / 2**steps).split(3, -1)
    start = directions.expand_as(turn)
    end = exp(start, turn - (turn * start).sum(-1, keepdim=True) * start)
    rule = _interpolation(directions, weights, order)
    for _ in range(steps):
        field = _as_field(shift, start, end)
        ahead, axis = _sample(field, grid, points + shift, end, rule).split(3, -1)
        shift, end = shift + ahead, exp(end, torch.linalg.cross(axis, end))
    return OrientedDeformation(points + shift, end, grid)


def resample_oriented(
    signal: Tensor,
    grid: Grid,
    directions: Tensor,
    deformation: OrientedDeformation,
    *,
    weights: Weights = angular_weights,
    order: int | None = None,
) -> Tensor:
    """Return signal∘Φ for a signal (X, Y, Z, N, ...) on `grid`, and zero outside it.

    This is the paper's spatial transformer. It needs no Jacobian, because Φ itself says which
    direction to read. `weights` and `order` are as in `oriented_exponential`.
    """
    if signal.shape[:4] != (*grid.shape, len(directions)):
        raise ValueError(
            f"signal has shape {tuple(signal.shape)}, not {(*grid.shape, len(directions))}"
        )
    points, field = deformation.positions, signal.reshape(*signal.shape[:4], -1)
    rule = _interpolation(directions, weights, order)
    values = _sample(field, grid, points, deformation.directions, rule)
    values = values.masked_fill(~grid.contains(points.detach())[..., None], 0)
    return values.reshape(*points.shape[:4], *signal.shape[4:])
