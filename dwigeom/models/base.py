"""What all the networks share, and checks on their options."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from dwigeom.io import InputError


def require(holds: bool, rule: str, /, **option: object) -> None:
    """Refuse one option, by name and value, unless its `rule` holds. Every check ends here."""
    ((name, value),) = option.items()
    if not holds:
        raise InputError(f"{name} must {rule}, not {value}")


def check_range(low: float, high: float, /, **options: float) -> None:
    """Refuse each option that is not from `low` to `high`, both included."""
    for name, value in options.items():
        require(low <= value <= high, f"be from {low} to {high}", **{name: value})


def check_choice(choices: Sequence[object], /, **options: object) -> None:
    """Refuse each option that is not among the `choices`."""
    for name, value in options.items():
        require(value in choices, f"be one of {', '.join(map(str, choices))}", **{name: value})


def check_widths(
    count: int | tuple[int, int] = (1, 8), widest: int = 4096, /, **options: Sequence[int]
) -> None:
    """Refuse each list of layers' widths, unless it has `count` of them, from 1 to `widest`.

    `count` is one number, or the fewest and the most.
    """
    fewest, most = (count, count) if isinstance(count, int) else count
    how_many = fewest if fewest == most else f"{fewest} to {most}"
    for name, widths in options.items():
        fits = fewest <= len(widths) <= most and all(1 <= width <= widest for width in widths)
        require(fits, f"be {how_many} widths from 1 to {widest}", **{name: widths})


def check_directions(directions: int) -> None:
    check_range(6, 256, directions=directions)


def check_bvals(bvals: Sequence[float]) -> None:
    fits = 1 <= len(bvals) <= 16 and all(50 < b <= 1e5 for b in bvals)
    require(fits, "be 1 to 16 b-values above 50 and up to 100000", bvals=bvals)


class Network(nn.Module, ABC):
    """Any of the library's networks. It sees scans on a grid of cubic voxels along the world axes.

    Attributes:
        name: what `build` calls it.
        options: the arguments that `build` made it with.
        provenance: for loaded weights, their `recipe`, `data`, `step` and `validation_loss`.
        voxel_size: the grid's spacing in mm.
    """

    job = "is a network of your own"  # for messages

    def __init__(self, voxel_size: float, **amounts: float) -> None:
        super().__init__()
        require(0.5 <= voxel_size <= 20, "be from 0.5 to 20 mm", voxel_size=voxel_size)
        for name, amount in amounts.items():
            require(not amount < 0, "be zero or more", **{name: amount})
        self.name, self.voxel_size = type(self).__name__, voxel_size
        self.options: dict[str, Any] = {}
        self.provenance: dict[str, Any] = {}

    @abstractmethod
    def loss(self, first: Tensor, second: Tensor, /) -> Tensor:
        """Return the training loss for one example."""
