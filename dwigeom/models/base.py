"""What all the networks share, and the types by which their options are checked."""

import json
from abc import ABC, abstractmethod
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
    as_built: list[Any] | None = None  # its `description`, if `build` made it
    untrained = "untrained"  # what `repr` says until it has a provenance

    def __init__(self, voxel_size: float) -> None:
        super().__init__()
        self.name, self.voxel_size = type(self).__name__, voxel_size
        self.input_model: str | None = None  # the model that a module of the reader's has joined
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


def settings(model: Network) -> dict[str, Any]:
    """Return what a network of the reader's must have in common with its stored weights."""
    plain = int | float | str | tuple
    own: dict[str, Any] = {
        k: v for k, v in (vars(model) | vars(model.unwrapped)).items() if isinstance(v, plain)
    }
    own["layers"] = [type(x).__name__ for x in model.modules() if x.__module__.startswith("torch.")]
    own["refined"] = model is not model.unwrapped
    own["shapes"] = [weight.shape for weight in model.parameters()]
    own = {key: own[key] for key in own.keys() - {"training", "name", "untrained"}}
    return json.loads(json.dumps(own, sort_keys=True, default=lambda _: None))


def description(model: Network) -> list[Any]:
    """Return what any edit of a network changes, but not its training."""
    unprinted = Network | nn.ParameterList | nn.ParameterDict  # those print their state or device
    layers = (x for x in model.modules() if not isinstance(x, unprinted))
    return [settings(model), *((type(x), x.extra_repr()) for x in layers)]


def is_ours(model: Network) -> bool:
    """Tell whether a network is as `build` made it, so that its name and options make it again."""
    return model.as_built is not None and model.as_built == description(model)
