"""Voxel grids in world space, and reading a volume between its voxels."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dwigeom.geometry.conventions import check_choice, check_shape, full_precision, widened
from dwigeom.geometry.motions import transform_points


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the voxels of a volume lie. A volume on a grid is a tensor (X, Y, Z, ...).

    Args:
        shape: (X, Y, Z). Sizes past the third are dropped, so the shape of a scan's data may be
            given whole.
        affine: the matrix (4, 4) from voxel indices to world millimetres.

    Examples:
        >>> Grid.centred((3, 3, 3), 2.0).points()[0, 1, 2]
        tensor([-2.,  0.,  2.])
    """

    shape: tuple[int, ...]
    affine: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape[:3]))
        object.__setattr__(self, "affine", np.array(self.affine, dtype=np.float64))

    @classmethod
    def of(cls, image: Any) -> "Grid":
        """Return the grid of a scan or an image.

        Args:
            image: anything with `data` and an `affine`.

        Returns:
            The grid of its first three axes.
        """
        return cls(image.data.shape, image.affine)

    @classmethod
    def centred(cls, shape: tuple[int, ...], spacing: float = 1.0) -> "Grid":
        """Return an isotropic grid along the world axes, with its middle at the origin.

        Args:
            shape: (X, Y, Z).
            spacing: the size of a voxel in mm.

        Returns:
            A grid of that shape.
        """
        affine = np.diag([spacing, spacing, spacing, 1.0])
        affine[:3, 3] = -spacing * (np.array(shape[:3]) - 1) / 2
        return cls(shape, affine)

    @property
    def edges(self) -> np.ndarray:
        """The edges of a voxel in world millimetres, as the columns of a matrix (3, 3)."""
        return self.affine[:3, :3]

    @property
    def spacing(self) -> np.ndarray:
        """Voxel size in mm along each axis."""
        return np.linalg.norm(self.edges, axis=0)

    def respaced(self, spacing: float | np.ndarray, margin: float = 0.0) -> "Grid":
        """Return a grid with the same axes and middle that covers this one and `margin` mm more.

        Args:
            spacing: the new size of a voxel in mm: one number, or one for each axis.
            margin: in mm, beyond each face.

        Returns:
            The smallest such grid.
        """
        step = spacing / self.spacing
        extent = np.array(self.shape) - 1
        shape = np.ceil((extent + 2 * margin / self.spacing) / step - 1e-3).astype(int) + 1
        to_old = np.diag([*step, 1.0])
        to_old[:3, 3] = (extent - (shape - 1) * step) / 2
        return Grid(tuple(shape), self.affine @ to_old)

    def points(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> Tensor:
        """Return the world position of every voxel.

        Args:
            dtype: of the result; by default torch's.
            device: of the result.

        Returns:
            Millimetres (X, Y, Z, 3).
        """
        affine = torch.as_tensor(
            self.affine, dtype=dtype or torch.get_default_dtype(), device=device
        )
        i, j, k = (
            torch.arange(size, device=device)[:, None] * affine[:3, axis]
            for axis, size in enumerate(self.shape)
        )
        return (i + affine[:3, 3])[:, None, None] + j[:, None] + k

    def points_like(self, tensor: Tensor) -> Tensor:
        """Return `points` with the dtype and the device of a tensor.

        Args:
            tensor: any. If it is in half precision, the points are in single precision.

        Returns:
            Millimetres (X, Y, Z, 3).
        """
        return self.points(dtype=widened(tensor).dtype, device=tensor.device)

    @full_precision
    def voxels(self, points: Tensor) -> Tensor:
        """Return the fractional voxel indices of points.

        Args:
            points: world millimetres (..., 3).

        Returns:
            Indices (..., 3).
        """
        to_voxels = torch.as_tensor(np.linalg.inv(self.affine), device="cpu").to(points)
        return transform_points(to_voxels, points)

    @full_precision
    def contains(self, points: Tensor) -> Tensor:
        """Tell which `points` lie in a voxel: up to half a voxel past the outermost centres.

        Args:
            points: world millimetres (..., 3).

        Returns:
            Booleans (...).
        """
        half = points.new_tensor(self.shape) / 2
        return ((self.voxels(points) + 0.5 - half).abs() <= half).all(-1)


def mapped(grid: Grid, matrix: Tensor) -> Grid:
    """Return the same voxels, where an affine map (4, 4) of the world takes them."""
    return Grid(grid.shape, matrix.double().numpy(force=True) @ grid.affine)


def unmask(values: Tensor, mask: Tensor | np.ndarray) -> Tensor:
    """Undo `volume[mask]`: put `values` (P, ...) where the mask is true, and zeros elsewhere."""
    volume = values.new_zeros(*mask.shape, *values.shape[1:])
    volume[mask] = values
    return volume


def window(size: int, like: Tensor) -> Tensor:
    """Return p_out − p_in (size³, 3) in voxels, for the input voxels in a convolution's order."""
    steps = size // 2 - torch.arange(size, device=like.device)
    return torch.cartesian_prod(steps, steps, steps).to(like)


def sample(
    volume: Tensor,
    grid: Grid,
    points: Tensor,
    *,
    outside: Literal["zero", "border"] = "zero",
    nearest: bool = False,
) -> Tensor:
    """Interpolate a volume trilinearly at world points.

    Args:
        volume: `(X, Y, Z, *values)`.
        grid: where its voxels lie.
        points: world millimetres (..., 3).
        outside: beyond the grid, "zero" as in MRtrix and ITK, or "border" for the closest value.
        nearest: take the nearest voxel instead, for labels.

    Returns:
        `(..., *values)`, in the dtype of `volume`.

    Examples:
        >>> ramp = torch.arange(3.0).expand(3, 3, 3)
        >>> sample(ramp, Grid.centred((3, 3, 3)), torch.tensor([[0, 0, 0.5], [0, 0, 9]]))
        tensor([1.5000, 0.0000])
    """
    check_shape("a volume", volume, *grid.shape, "...")
    check_shape("points", points, "...", 3)
    check_choice("outside", outside, ("zero", "border"))
    flat, channels = widened(points).reshape(-1, 3), volume.reshape(*grid.shape, -1)
    values = (_nearest if nearest else _trilinear)(channels, grid, flat).to(volume.dtype)
    if outside == "zero":
        values = values.masked_fill(~grid.contains(flat)[:, None], 0)
    return values.reshape((*points.shape[:-1], *volume.shape[3:]))


def _nearest(volume: Tensor, grid: Grid, points: Tensor) -> Tensor:
    index = (grid.voxels(points).nan_to_num() + 0.5).floor().clamp_min(0)
    return volume[index.minimum(points.new_tensor(grid.shape) - 1).long().unbind(-1)]


@full_precision
def _trilinear(volume: Tensor, grid: Grid, points: Tensor) -> Tensor:
    # grid_sample wants coordinates in [-1, 1], last axis first.
    to_unit = np.linalg.inv(grid.affine)[:3] * 2 / np.maximum(np.array(grid.shape) - 1, 1)[:, None]
    to_unit[:, 3] -= 1
    matrix = torch.as_tensor(to_unit[[2, 1, 0]], device="cpu").to(points)
    unit = torch.addmm(matrix[:, 3:], matrix[:, :3], points.T).to(volume.dtype)
    # On a CPU it shares work between threads by batch entry only, so the points become a batch.
    count, is_shared = len(points), points.is_cpu and not torch.compiler.is_compiling()
    parts = min(torch.get_num_threads(), 8, count // 2048 + 1) if is_shared else 1
    if count % parts:
        unit = functional.pad(unit, (0, -count % parts))
    values = functional.grid_sample(
        volume.movedim(-1, 0).expand(parts, -1, -1, -1, -1),
        unit.reshape(3, parts, 1, 1, -1).movedim(0, -1),
        padding_mode="border",
        align_corners=True,
    )
    return values.transpose(0, 1).flatten(1)[:, :count].T


def rotate_volume(volume: Tensor, rotation: Tensor) -> Tensor:
    """Turn a volume about its middle: out(p) = in(R⁻¹p).

    The values at each voxel are carried along unchanged. For the 24 rotations of the cube the
    voxels are only rearranged, and the sizes follow their axes. Other rotations interpolate.

    Args:
        volume: (X, Y, Z, ...), of cubic voxels.
        rotation: R, (3, 3).

    Returns:
        The turned volume (X′, Y′, Z′, ...).
    """
    if (rotation - rotation.round()).abs().max() > 1e-5:
        grid = Grid.centred(volume.shape)
        points = (grid.points_like(rotation)[..., None] * rotation).sum(-2)  # autocast rounds `@`
        return sample(volume, grid, points, nearest=not volume.is_floating_point())
    axes = rotation.abs().argmax(1).tolist()
    flipped = [axis for axis in range(3) if rotation[axis, axes[axis]] < 0]
    return volume.permute(*axes, *range(3, volume.ndim)).flip(flipped)
