"""What all the networks share, and the types by which their options are checked."""

from abc import ABC, abstractmethod
from inspect import isfunction
from typing import Annotated, Any

from annotated_types import Interval, Len
from torch import Tensor, nn

from dwigeom.io import InputError

Channels = tuple[Annotated[int, Interval(ge=1, le=4096)], ...]
Widths = Annotated[Channels, Len(1, 8)]
Hidden = Annotated[Channels, Len(0, 8)]  # there may be none
Levels = Annotated[Channels, Len(2, 6)]  # of a U-Net
TwoWidths = Annotated[Channels, Len(2, 2)]
VoxelSize = Annotated[float, Interval(ge=0.5, le=20)]
Shells = Annotated[tuple[Annotated[float, Interval(gt=50, le=1e5)], ...], Len(1, 16)]


def require(holds: bool, rule: str, /, **option: object) -> None:
    """Refuse one option, by name and value, unless a `rule` holds that its type cannot say."""
    ((name, value),) = option.items()
    if not holds:
        raise InputError(f"{name} must {rule}, not {value}")


class Network(nn.Module, ABC):
    """A module that says which input it wants: scans on cubic voxels along the world axes.

    Args:
        voxel_size: the grid's spacing in mm.

    Attributes:
        task: what trains and scores it: the name of one of ours, or a subclass of `tasks.Task`.
        name: what `build` calls it, or the name of your class.
        options: the arguments that `build` made it with.
        provenance: for trained weights, their `recipe`, `data`, `step` and `validation_loss`.
    """

    task: Any = None
    base: str | None = None  # the model that `build` made
    untrained = "untrained"  # what `repr` says until it has a provenance

    def __init__(self, voxel_size: float) -> None:
        super().__init__()
        self.name, self.voxel_size = type(self).__name__, voxel_size
        self.options: dict[str, Any] = {}
        self.provenance: dict[str, Any] = {}

    @property
    def like(self) -> Tensor:
        """A tensor with the network's device and dtype."""
        return next(self.parameters())

    @property
    def unwrapped(self) -> "Network":
        """The network itself, also from within a `Refinement`. Files hold its weights."""
        return self

    @abstractmethod
    def loss(self, first: Tensor, second: Tensor, /) -> Tensor:
        """Run the network on one example.

        Args:
            first: the moving features, or the samples of some patches.
            second: the fixed features, or the patches' targets.

        Returns:
            The training loss, a scalar.
        """

    def adopt(self, module: nn.Module) -> None:
        """Put a module in the place of the network's layers, for `with_module`.

        Args:
            module: it gets this network's input, and is trained by this network's loss.
        """
        raise InputError(f"{self.name} cannot take a module in the place of its layers")

    def extra_repr(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        state = f"trained on {self.provenance.get('data')}" if self.provenance else self.untrained
        return f"{self.name!r}{options}\n{state}"


def fingerprint(*modules: nn.Module) -> list[Any]:
    """Return what changes when someone edits the code or the settings of their own modules."""
    facts: list[Any] = []
    for module in modules:
        kind, plain = type(module), int | float | str | tuple
        if kind.__module__.startswith("torch."):
            facts.append((kind.__name__, module.extra_repr()))
        elif not kind.__module__.startswith("dwigeom."):
            facts += [
                x for x in vars(module).items() if x[0] != "training" and isinstance(x[1], plain)
            ]
            for code in (x.__code__ for x in vars(kind).values() if isfunction(x)):
                constants = [x for x in code.co_consts if isinstance(x, plain)]
                facts.append((code.co_code, code.co_names, constants))
    return facts
