"""What the training loop and `register` need from a network."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Velocity


def check_widths(count: int | None = None, /, **layers: Sequence[int]) -> None:
    for name, widths in layers.items():
        fits = len(widths) == count if count else 1 <= len(widths) <= 8
        if not fits or not all(1 <= width <= 4096 for width in widths):
            raise InputError(
                f"{name} must be {count or '1 to 8'} widths from 1 to 4096, not {widths}"
            )


def check_directions(count: int) -> None:
    if not 6 <= count <= 256:
        raise InputError(f"directions must be from 6 to 256, not {count}")


def check_bvals(bvals: Sequence[float]) -> None:
    if not 1 <= len(bvals) <= 16 or not all(50 < b <= 1e5 for b in bvals):
        raise InputError(f"bvals must be 1 to 16 b-values above 50, not {bvals}")


class Network(nn.Module, ABC):
    """Any of the library's networks. It sees scans on a grid of cubic voxels along the world axes.

    Attributes:
        name: what `build` calls it.
        options: the arguments that `build` made it with.
        provenance: for loaded weights, their `recipe`, `data`, `step` and `validation_loss`.
        voxel_size: the grid's spacing in mm.
    """

    def __init__(self, voxel_size: float, **amounts: float) -> None:
        super().__init__()
        if not 0.5 <= voxel_size <= 20:
            raise InputError(f"voxel_size must be from 0.5 to 20 mm, not {voxel_size}")
        for name, amount in amounts.items():
            if amount < 0:
                raise InputError(f"{name} must not be negative, but is {amount}")
        self.name, self.voxel_size = type(self).__name__, voxel_size
        self.options: dict[str, Any] = {}
        self.provenance: dict[str, Any] = {}

    @abstractmethod
    def loss(self, first: Tensor, second: Tensor, /) -> Tensor:
        """Return the training loss for one example."""


class RegistrationNetwork(Network):
    """A network that predicts the flow between two affinely aligned scans, one pair at a time."""

    def __init__(self, voxel_size: float, squarings: int, **amounts: float) -> None:
        if not 0 <= squarings <= 12:
            raise InputError(f"squarings must be from 0 to 12, not {squarings}")
        super().__init__(voxel_size, **amounts)
        self.squarings = squarings

    def notes(self, scan: Scan) -> list[str]:
        """Return what the user should know about how `features` treats this scan."""
        return []

    @abstractmethod
    def features(self, scan: Scan) -> Tensor:
        """Return the network's input (X, Y, Z, ...) for a masked scan that is on that grid."""

    @abstractmethod
    def loss(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Return the training loss for the features of one pair."""

    @abstractmethod
    def flows(self, moving: Tensor, fixed: Tensor, grid: Grid) -> tuple[Deformation, Deformation]:
        """Return the pull-back from `fixed` into `moving` on `grid`, and its inverse."""


class VelocityNetwork(RegistrationNetwork):
    """Its `forward(moving, fixed)` is a velocity (x, y, z, 3) in mm, at every second voxel."""

    def _velocity(self, moving: Tensor, fixed: Tensor, grid: Grid) -> Velocity:
        values = self(moving, fixed)
        return Velocity(values, Grid(values.shape, grid.affine * [2, 2, 2, 1]), self.squarings)

    def flows(self, moving: Tensor, fixed: Tensor, grid: Grid) -> tuple[Deformation, Deformation]:
        return self._velocity(moving, fixed, grid).flows(grid)
