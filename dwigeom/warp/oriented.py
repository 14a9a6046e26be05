"""Deformations of Ω = R³ × S², which move positions and directions together (Cortés et al.).

A field on Ω is a tensor (X, Y, Z, N, ...) with a table of N directions. Each direction stands
for its antipode too: there scalars and spatial vectors are the same, and tangents to S² negated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from dwigeom.geometry import (
    Grid,
    angular_weights,
    at_a_time,
    check_shape,
    constant,
    exp,
    fit_matrix,
    full_precision,
    harmonic_orders,
    harmonics,
    hemisphere,
    log,
    placed,
    project,
    recompute,
    sample,
)
from dwigeom.warp.deformation import Deformation
from dwigeom.warp.lifted import Carry

Weights = Callable[[Tensor, Tensor], Tensor]
_SLAB = 2**23  # values interpolated at a time; beyond it, the backward pass reads them again


@dataclass(frozen=True, eq=False)
class OrientedDeformation:
    """A pull-back Φ: for each voxel and direction, the position and the direction to sample.

    Args:
        positions: world millimetres (X, Y, Z, N, 3).
        directions: unit vectors (X, Y, Z, N, 3).
        grid: the fixed grid.
    """

    positions: Tensor
    directions: Tensor
    grid: Grid

    def __post_init__(self) -> None:
        check_shape("positions", self.positions, *self.grid.shape, "N", 3)
        check_shape("directions", self.directions, *self.positions.shape)

    def mean(self) -> Deformation:
        """Average the positions over directions.

        Returns:
            The deformation of R³ that can move a mask.
        """
        return Deformation(self.positions.mean(3), self.grid)

    @full_precision
    def anywhere(self, table: Tensor, order: int) -> Carry:
        """Return Φ as a function of any points and directions, by harmonics of its `table`.

        Args:
            table: the N unit directions (N, 3) that Φ starts from.
            order: of the harmonics, an even number.

        Returns:
            A function from points (..., 3) and directions (..., 3) to those that Φ reads.
        """
        start = self.grid.points_like(table)[..., None, :]
        field = _as_field(self.positions - start, table.expand_as(self.directions), self.directions)
        return partial(_read, fit_matrix(table, order) @ field, self.grid, order)


def _read(
    field: Tensor, grid: Grid, order: int, points: Tensor, directions: Tensor
) -> tuple[Tensor, Tensor]:
    local = sample(field, grid, points, outside="border")
    shift, axis = (local * harmonics(directions, order)[..., None]).sum(-2).split(3, -1)
    return points + shift, exp(directions, torch.linalg.cross(axis, directions))


def _as_field(shift: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """A tangent w at g changes sign at −g, but its axis g × w does not, and can be averaged."""
    return torch.cat([shift, torch.linalg.cross(start, log(start, end))], -1)


@constant
def _probes(order: int) -> Tensor:
    return hemisphere(len(harmonic_orders(order)), dtype=torch.float64).T


def _powers(directions: Tensor, order: int) -> Tensor:
    """Return a basis (..., K) for the harmonics up to `order`, in far fewer operations."""
    return (directions @ placed(_probes(order), directions)).square() ** (order // 2)


def _fit_powers(table: Tensor, order: int) -> Tensor:
    """Least squares by the normal equations: `pinv` would wait for a GPU, to check its result."""
    basis = _powers(table.double(), order)
    ridge = 1e-14 * basis.new_ones(basis.shape[1]).diag()
    return torch.linalg.solve_ex(basis.T @ basis + ridge, basis.T).result.to(table)


def _sampler(
    grid: Grid, table: Tensor, weights: Weights, order: int | None
) -> Callable[..., Tensor]:
    """Return what reads an antipodally symmetric field (X, Y, Z, N, C) at (points, directions)."""
    fit = None if order is None else _fit_powers(table, order)
    # `weights` may hold parameters, which only torch's own checkpoint would give their gradients.
    again = partial(checkpoint, use_reentrant=False) if order is None else recompute

    @full_precision
    def read(field: Tensor, points: Tensor, directions: Tensor) -> Tensor:
        shares = weights(directions, table) if order is None else _powers(directions, order)
        # Points last, as `sample` lays them out in memory.
        values = sample(field, grid, points, outside="border").movedim((-2, -1), (0, 1))
        return (values * shares.movedim(-1, 0).contiguous()[:, None]).sum(0).movedim(0, -1)

    def in_slabs(field: Tensor, points: Tensor, directions: Tensor) -> Tensor:
        field = (field if fit is None else fit @ field).contiguous()
        count = points[..., 0].numel() * field[0, 0, 0].numel()
        if count <= _SLAB:
            return read(field, points, directions)
        parts = math.ceil(count / at_a_time(_SLAB, field))
        slabs = zip(points.chunk(parts), directions.chunk(parts), strict=True)
        return torch.cat([again(read, field, *slab) for slab in slabs])

    return in_slabs


@full_precision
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

    Args:
        velocity: (X, Y, Z, N, 6): three spatial components in mm, then a tangent to the sphere in
            radians, whose radial part is ignored.
        grid: where its voxels lie.
        directions: the unit vectors (N, 3) that it is given at.
        steps: how many squarings.
        weights: one of the interpolation rules of `dwigeom.geometry`. Its time grows with N².
        order: interpolate by harmonics up to this order instead, whose time grows with N alone.

    Returns:
        The flow Φ on `grid`.
    """
    check_shape("a velocity", velocity, *grid.shape, len(directions), 6)
    points = grid.points_like(velocity)[..., None, :]
    shift, turn = (velocity / 2**steps).split(3, -1)
    start = directions.expand_as(turn)
    end = exp(start, project(turn, start))
    read = _sampler(grid, directions, weights, order)
    for _ in range(steps):
        ahead, axis = read(_as_field(shift, start, end), points + shift, end).split(3, -1)
        shift, end = shift + ahead, exp(end, torch.linalg.cross(axis, end))
    return OrientedDeformation(points + shift, end, grid)


@full_precision
def resample_oriented(
    signal: Tensor,
    grid: Grid,
    directions: Tensor,
    deformation: OrientedDeformation,
    *,
    weights: Weights = angular_weights,
    order: int | None = None,
) -> Tensor:
    """Return signal∘Φ: the spatial transformer of Cortés et al.

    It needs no Jacobian, because Φ itself says which direction to read.

    Args:
        signal: (X, Y, Z, N, ...).
        grid: where its voxels lie.
        directions: the unit vectors (N, 3) that it is sampled at.
        deformation: Φ, with positions (x, y, z, n, 3).
        weights: one of the interpolation rules of `dwigeom.geometry`. Its time grows with N².
        order: interpolate by harmonics up to this order instead, whose time grows with N alone.

    Returns:
        (x, y, z, n, ...), which is zero where Φ points outside `grid`.
    """
    check_shape("a signal", signal, *grid.shape, len(directions), "...")
    points, field = deformation.positions, signal.reshape(*signal.shape[:4], -1)
    values = _sampler(grid, directions, weights, order)(field, points, deformation.directions)
    values = values.masked_fill(~grid.contains(points.detach())[..., None], 0)
    return values.reshape(*points.shape[:4], *signal.shape[4:])
