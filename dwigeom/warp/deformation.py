"""Deformations of R³, and the flow of a stationary velocity field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import load_deformation, save_deformation
from dwigeom.io.atomic import PathLike


def _two_steps(values: Tensor, axis: int) -> Tensor:
    if (size := values.shape[axis]) == 1:
        return torch.zeros_like(values)
    steps = values.diff(dim=axis)
    steps = torch.cat([steps.narrow(axis, 0, 1), steps, steps.narrow(axis, -1, 1)], axis)
    return steps.narrow(axis, 0, size) + steps.narrow(axis, 1, size)


def gradient(field: Tensor, grid: Grid) -> Tensor:
    """Differentiate `field` (X, Y, Z, ...) along the world axes, per mm: (X, Y, Z, ..., 3).

    Differences are central, one-sided at the edges, and zero along an axis of one voxel.
    """
    values = field.reshape(*grid.shape, -1).movedim(-1, 0).contiguous()
    slopes = torch.stack([_two_steps(values, axis) for axis in (1, 2, 3)])
    to_world = field.new_tensor(np.linalg.inv(grid.affine)[:3, :3].T / 2)
    result = torch.tensordot(to_world, slopes, 1).permute(2, 3, 4, 1, 0)
    return result.reshape(*field.shape, 3)


def determinant(matrices: Tensor) -> Tensor:
    """Return the determinants of (..., 3, 3), far quicker than by LU decomposition."""
    (a, b, c), (d, e, f), (g, h, i) = (row.unbind(-1) for row in matrices.unbind(-2))
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


@dataclass(frozen=True, eq=False)
class Deformation:
    """A pull-back φ: for each voxel of the fixed `grid`, the moving position to sample, in mm.

    >>> grid = Grid.centred((4, 4, 4), 2.0)
    >>> double = Deformation(2 * grid.points(), grid)
    >>> double.determinant().mean().round()
    tensor(8.)
    >>> double.inverse()(torch.tensor([2.0, 2.0, 2.0])).round(decimals=4)
    tensor([1., 1., 1.])
    """

    positions: Tensor
    grid: Grid

    def __post_init__(self) -> None:
        if self.positions.shape != (*self.grid.shape, 3):
            raise ValueError(
                f"positions of shape {tuple(self.positions.shape)} do not fit a grid of "
                f"{self.grid.shape}; expected (X, Y, Z, 3)"
            )

    @classmethod
    def from_matrix(cls, matrix: Tensor, grid: Grid) -> "Deformation":
        """Tabulate an affine pull-back (4, 4) on `grid`. `torch.eye(4)` gives the identity."""
        points = grid.points_like(matrix)
        return cls(transform_points(matrix, points), grid)

    @classmethod
    def load(cls, path: PathLike) -> "Deformation":
        """Read an MRtrix deformation, an ITK warp or SPM's field."""
        positions, affine = load_deformation(path)
        return cls(torch.from_numpy(positions).contiguous(), Grid(positions.shape, affine))

    def save(self, path: PathLike) -> None:
        """Write the field in MRtrix's convention."""
        save_deformation(path, self.positions.numpy(force=True), self.grid.affine)

    @property
    def displacement(self) -> Tensor:
        """φ(p) − p, (X, Y, Z, 3)."""
        return self.positions - self._points(self.grid)

    def _points(self, grid: Grid) -> Tensor:
        return grid.points_like(self.positions)

    @cached_property
    def _slope(self) -> Tensor:
        """The mean Jacobian, which carries the field on beyond its grid."""
        return self.jacobian().detach().nanmean((0, 1, 2))

    def __call__(self, points: Tensor) -> Tensor:
        """Map world `points` (..., 3). Beyond the grid the map continues with its mean slope."""
        voxels = self.grid.voxels(points)
        beyond = voxels - voxels.clamp_min(0).minimum(points.new_tensor(self.grid.shape) - 1)
        step = self._slope @ points.new_tensor(self.grid.affine[:3, :3])
        return sample(self.positions, self.grid, points, outside="border") + beyond @ step.T

    def compose(self, inner: "Deformation") -> "Deformation":
        """Return p ↦ self(inner(p)) on the grid of `inner`.

        Resampling with it is resampling with `self` first and with `inner` second.
        """
        return Deformation(self(inner.positions), inner.grid)

    def jacobian(self) -> Tensor:
        """Return J[..., i, j] = ∂φᵢ/∂pⱼ in world axes, (X, Y, Z, 3, 3)."""
        jacobian = gradient(self.positions, self.grid)
        if self.grid.shape.count(1) == 1:
            # One slice says nothing about the way across it: its normal goes to its image's normal.
            plane = jacobian.new_tensor(self.grid.affine[:3, :3][:, np.array(self.grid.shape) > 1])
            normal, image = (
                functional.normalize(torch.linalg.cross(*axes.unbind(-1)), dim=-1)
                for axes in (plane, jacobian @ plane)
            )
            jacobian = jacobian + (image - jacobian @ normal)[..., None] * normal
        return jacobian

    def determinant(self) -> Tensor:
        """Return det J (X, Y, Z): moving volume per fixed volume, and not positive in a fold."""
        return determinant(self.jacobian())

    def inverse(self, grid: Grid | None = None, *, steps: int = 12) -> "Deformation":
        """Solve φ(x) = y for each voxel y of `grid` (by default this one), by Newton's method.

        A folded field has no inverse, and the result near a fold is not one.
        """
        grid = grid or self.grid
        return Deformation(self.preimage(self._points(grid), steps=steps), grid)

    @cached_property
    def _way_back(self) -> tuple[Tensor, Tensor]:
        """The inverse of each Jacobian, and the offset that goes with the mean slope."""
        inverses = torch.linalg.inv_ex(self.jacobian().detach()).inverse.nan_to_num(0, 0, 0)
        offsets = self.positions.detach() - self._points(self.grid) @ self._slope.T
        return inverses, offsets.nanmean((0, 1, 2))

    def preimage(self, targets: Tensor, *, steps: int = 12) -> Tensor:
        """Return the points (..., 3) that φ takes to `targets`: where an image's voxels end up."""
        inverse_jacobian, offset = self._way_back
        points = (targets - offset) @ self._slope.inverse().T
        miss = self(points) - targets
        length = torch.ones_like(miss[..., :1])
        for _ in range(steps):
            local = sample(inverse_jacobian, self.grid, points, outside="border")
            trial = points - length * (local * miss[..., None, :]).sum(-1)
            trial_miss = self(trial) - targets
            # A full step can overshoot where the Jacobian changes fast; that point tries a half.
            better = (trial_miss.square() - miss.square()).sum(-1, keepdim=True) < 0
            points, miss = trial.where(better, points), trial_miss.where(better, miss)
            length = torch.where(better, 1.0, length / 2)
        return points


def exponential(velocity: Tensor, grid: Grid, steps: int = 6) -> Deformation:
    """Integrate dφ/dt = v(φ) for unit time by scaling and squaring.

    `velocity` is (X, Y, Z, 3), in mm along the world axes. The small step p + v/2^steps is
    composed with itself `steps` times. The flow of −v is the inverse.
    """
    points = grid.points_like(velocity)
    displacement = velocity / 2**steps
    for _ in range(steps):
        ahead = sample(displacement, grid, points + displacement, outside="border")
        displacement = displacement + ahead
    return Deformation(points + displacement, grid)
