"""What all the networks share, and checks on their options."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from dwigeom.io import InputError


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
