"""Deformations of R³, and the flow of a stationary velocity field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dwigeom.geometry import Grid, check_shape, full_precision, sample, transform_points, widened
from dwigeom.io.atomic import PathLike
from dwigeom.io.transforms import read_field, save_deformation


@full_precision
def gradient(field: Tensor, grid: Grid) -> Tensor:
    """Differentiate a field along the world axes.

    Differences are central, one-sided at the edges, and zero along an axis of one voxel.

    Args:
        field: (X, Y, Z, ...).
        grid: where its voxels lie.

    Returns:
        Slopes (X, Y, Z, ..., 3), per mm.
    """
    check_shape("a field", field, *grid.shape, "...")
    slopes = [
        torch.gradient(field, dim=axis)[0] if size > 1 else torch.zeros_like(field)
        for axis, size in enumerate(grid.shape)
    ]
    to_world = torch.as_tensor(np.linalg.inv(grid.affine)[:3, :3].T, device="cpu").to(field)
    return torch.tensordot(to_world, torch.stack(slopes), 1).movedim(0, -1)


def determinant(matrices: Tensor) -> Tensor:
    """Return the determinants of (..., 3, 3), far quicker than by LU decomposition."""
    (a, b, c), (d, e, f), (g, h, i) = (row.unbind(-1) for row in matrices.unbind(-2))
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def _cached(method: Callable[[Any], Any]) -> property:
    """Make a property that is kept, unless a gradient or a tracer follows the positions."""

    def read(self: "Deformation") -> Any:
        if self.positions.requires_grad or torch.compiler.is_compiling():
            return method(self)
        if method.__name__ not in vars(self):
            with torch.inference_mode(False):
                vars(self)[method.__name__] = method(self)
        return vars(self)[method.__name__]

    return property(read)


@dataclass(frozen=True, eq=False)
class Deformation:
    """A pull-back φ: for each voxel of the fixed `grid`, the moving position to sample, in mm.

    Args:
        positions: world millimetres (X, Y, Z, 3).
        grid: the fixed grid.

    Examples:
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
        check_shape("positions", self.positions, *self.grid.shape, 3)
        object.__setattr__(self, "positions", widened(self.positions))

    @classmethod
    def from_matrix(cls, matrix: Tensor, grid: Grid) -> "Deformation":
        """Tabulate an affine pull-back on `grid`. `torch.eye(4)` gives the identity.

        Args:
            matrix: (4, 4), from fixed millimetres to moving ones.
            grid: the fixed grid.

        Returns:
            The deformation, with the matrix's dtype and device.
        """
        check_shape("a matrix", matrix, "rows", 4)
        return cls(transform_points(matrix, grid.points_like(matrix)), grid)

    @classmethod
    def load(cls, path: PathLike) -> "Deformation":
        """Read an MRtrix deformation, an ITK warp or SPM's field.

        Args:
            path: the file.

        Returns:
            The deformation, on the CPU.
        """
        positions, affine, _ = read_field(path)
        return cls(torch.from_numpy(positions).contiguous(), Grid(positions.shape, affine))

    def save(self, path: PathLike) -> None:
        """Write the field in MRtrix's convention.

        Args:
            path: the file to write.
        """
        save_deformation(path, self.positions.numpy(force=True), self.grid.affine)

    @property
    def displacement(self) -> Tensor:
        """φ(p) − p, (X, Y, Z, 3)."""
        return self.positions - self.grid.points_like(self.positions)

    @_cached
    def _slope(self) -> Tensor:
        """The mean Jacobian, which carries the field on beyond its grid."""
        return self.jacobian().nanmean((0, 1, 2))

    @full_precision
    def __call__(self, points: Tensor) -> Tensor:
        """Map points. Beyond the grid the map continues with its mean slope.

        Args:
            points: fixed millimetres (..., 3).

        Returns:
            Moving millimetres (..., 3).
        """
        voxels = self.grid.voxels(points)
        beyond = voxels - voxels.clamp_min(0).minimum(points.new_tensor(self.grid.shape) - 1)
        step = self._slope @ torch.as_tensor(self.grid.edges, device="cpu").to(points)
        return sample(self.positions, self.grid, points, outside="border") + beyond @ step.T

    def compose(self, inner: "Deformation") -> "Deformation":
        """Return p ↦ self(inner(p)).

        Resampling with it is resampling with `self` first and with `inner` second.

        Args:
            inner: the deformation that a fixed point goes through first.

        Returns:
            The composition, on the grid of `inner`.
        """
        return Deformation(self(inner.positions), inner.grid)

    @full_precision
    def jacobian(self) -> Tensor:
        """Differentiate the map along the world axes.

        Returns:
            J[..., i, j] = ∂φᵢ/∂pⱼ, (X, Y, Z, 3, 3).
        """
        jacobian = gradient(self.positions, self.grid)
        if self.grid.shape.count(1) == 1:
            # One slice says nothing about the way across it: its normal goes to its image's normal.
            plane = jacobian.new_tensor(self.grid.edges[:, np.array(self.grid.shape) > 1])
            normal, image = (
                functional.normalize(torch.linalg.cross(*axes.unbind(-1)), dim=-1)
                for axes in (plane, jacobian @ plane)
            )
            jacobian = jacobian + (image - jacobian @ normal)[..., None] * normal
        return jacobian

    def determinant(self) -> Tensor:
        """Return the moving volume per fixed volume.

        Returns:
            det J, (X, Y, Z), which is not positive in a fold.
        """
        return determinant(self.jacobian())

    def inverse(self, grid: Grid | None = None, *, steps: int = 12) -> "Deformation":
        """Solve φ(x) = y for each voxel y of a grid, by Newton's method.

        A folded field has no inverse, and the result near a fold is not one.

        Args:
            grid: the grid of the result; by default this one.
            steps: of the iteration.

        Returns:
            The inverse, on `grid`.
        """
        grid = grid or self.grid
        return Deformation(self.preimage(grid.points_like(self.positions), steps=steps), grid)

    @_cached
    def _way_back(self) -> tuple[Tensor, Tensor]:
        """The inverse of each Jacobian, and the offset that goes with the mean slope."""
        inverses = torch.linalg.inv_ex(self.jacobian().detach()).inverse.nan_to_num(0, 0, 0)
        offsets = self.positions.detach() - self.grid.points_like(self.positions) @ self._slope.T
        return inverses, offsets.nanmean((0, 1, 2))

    @full_precision
    def preimage(self, targets: Tensor, *, steps: int = 12) -> Tensor:
        """Return the points that φ takes to `targets`: where an image's voxels end up.

        Args:
            targets: moving millimetres (..., 3).
            steps: of Newton's method.

        Returns:
            Fixed millimetres (..., 3).
        """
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


@full_precision
def exponential(velocity: Tensor, grid: Grid, steps: int = 6) -> Deformation:
    """Integrate dφ/dt = v(φ) for unit time by scaling and squaring.

    The small step p + v/2^steps is composed with itself `steps` times. The flow of −v is the
    inverse.

    Args:
        velocity: v, (X, Y, Z, 3), in mm along the world axes.
        grid: where its voxels lie.
        steps: how many squarings.

    Returns:
        The flow φ on `grid`.
    """
    check_shape("a velocity", velocity, *grid.shape, 3)
    points = grid.points_like(velocity)
    displacement = velocity / 2**steps
    for _ in range(steps):
        ahead = sample(displacement, grid, points + displacement, outside="border")
        displacement = displacement + ahead
    return Deformation(points + displacement, grid)
