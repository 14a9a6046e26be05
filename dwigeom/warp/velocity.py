"""A velocity on coarse control points, and the smooth flow that it gives on a fine grid."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dwigeom.geometry import Grid, full_precision, sample
from dwigeom.signal.smoothing import apply_filters, axis_filters
from dwigeom.warp.deformation import Deformation, exponential

Flows = tuple[Deformation, Deformation]  # a flow and its inverse


def b_spline(offsets: np.ndarray, axis: int) -> np.ndarray:
    distance = np.abs(offsets)
    return (2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3


@dataclass(frozen=True, eq=False)
class Velocity:
    """A stationary velocity (X, Y, Z, 3) in mm, on a `grid` of control points."""

    values: Tensor
    grid: Grid
    squarings: int = 3

    def on(self, grid: Grid) -> "Velocity":
        points = grid.points_like(self.values)
        return Velocity(
            sample(self.values, self.grid, points, outside="border"), grid, self.squarings
        )

    @full_precision
    def displacement(self, grid: Grid, sign: float = 1.0) -> Tensor:
        """Integrate on the control points, then fill in `grid` with a cubic B-spline."""
        flow = exponential(sign * self.values, self.grid, self.squarings)
        return apply_filters(
            flow.displacement, axis_filters(self.grid, grid, b_spline, flow.positions)
        )

    def flows(self, grid: Grid) -> Flows:
        """Return the flow φ and its inverse ψ on `grid`."""
        return with_inverse(self.displacement(grid), self.displacement(grid, -1), grid)


def with_inverse(there: Tensor, back: Tensor, grid: Grid) -> Flows:
    """Return φ and its inverse ψ, from the displacements of the flows of v and of −v."""
    points = grid.points_like(there)
    # The flow of −v inverts φ only roughly on a coarse grid. ψ ← ψ∘(2·id − φ∘ψ) mends it.
    for _ in range(2):
        miss = back + sample(there, grid, points + back, outside="border")
        back = sample(back, grid, points - miss, outside="border") - miss
    return Deformation(points + there, grid), Deformation(points + back, grid)
