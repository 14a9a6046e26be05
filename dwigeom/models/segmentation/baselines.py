"""The networks that Liu's thesis measures its own against."""

from functools import partial
from itertools import pairwise
from typing import Annotated, Any

import torch
from annotated_types import Interval
from torch import Tensor, nn

from dwigeom.geometry import hemisphere
from dwigeom.io import InputError
from dwigeom.io.settings import Directions
from dwigeom.models.base import Hidden, TwoWidths, Widths, require
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.models.segmentation.bundle import Perceptron
from dwigeom.nn import RotatedConv, WatsonSampling, spherical
from dwigeom.nn.group.layers import Kernels, start_near_the_middle
from dwigeom.nn.unet import Convolution

_Bandwidth = Annotated[int, Interval(ge=1, le=16)]


def _as_measured(count: int, signal: Tensor, directions: Tensor) -> Tensor:
    """Take a shell's volumes in the order of the file, wherever their directions point."""
    if len(directions) != count:
        raise InputError(
            f"this network does not interpolate, so it needs the {count} directions "
            f"that it was built for, not {len(directions)}"
        )
    return signal


def _fixed_table(directions: int, kappa: float, interpolate: bool = True) -> Any:
    """Return the `sampling` of a network that takes directions as unrelated channels."""
    if not interpolate:
        return partial(_as_measured, directions)
    return WatsonSampling(hemisphere(directions, dtype=torch.float64, device="cpu"), kappa)


class MLP(SegmentationNetwork):
    """A perceptron on the signal along fixed directions. It has no symmetry.

    Args:
        hidden: the widths of its hidden layers, each with a ReLU and batch normalisation.
        directions: how many it reads.
    """

    def __init__(
        self,
        hidden: Hidden = (50, 30),
        directions: Directions = 90,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        self.sampling, self.body = _fixed_table(directions, self.kappa), nn.Flatten(-2)
        self.head = Perceptron(self.channels * directions, hidden, len(self.classes))
        self.width = max(hidden, default=1)


class S2CNN(SegmentationNetwork):
    """Convolutions on S² and on SO(3) in harmonics, their mean over SO(3), and a linear layer.

    It is invariant to all rotations, but for the error of taking a ReLU on a grid.

    Args:
        widths: the channels of the two layers.
        bandwidths: each layer keeps the orders below its entry.
    """

    def __init__(
        self,
        widths: TwoWidths = (3, 6),
        bandwidths: tuple[_Bandwidth, _Bandwidth] = (10, 6),
        **common: Any,
    ) -> None:
        require(bandwidths[1] <= bandwidths[0], "stay level or fall", bandwidths=bandwidths)
        super().__init__(**common)
        self.sampling = WatsonSampling(spherical.sphere_points(bandwidths[0]), self.kappa)
        self.width, self.bandwidth = 4 * bandwidths[0] ** 3 * max(widths), bandwidths[1]
        self.body = nn.Sequential(
            spherical.SphereConv(self.channels, widths[0], bandwidths[0]),
            nn.ReLU(),
            spherical.RotationConv(widths[0], widths[1], bandwidths[0], bandwidths[1]),
            nn.ReLU(),
        )
        self.head = nn.Linear(widths[1], len(self.classes))

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(spherical.integrate(self.body(samples), self.bandwidth))


class CNN(SegmentationNetwork):
    """A classical 3-D CNN, with the signal along fixed directions as its channels.

    Args:
        widths: the channels of its unpadded 3³ layers.
        directions: how many it reads.
        norm: put batch normalisation before each ReLU.
        interpolate: read them through the Watson kernel. Otherwise its channels are the scan's own
            volumes, as in the thesis, and its weights suit one gradient table alone.
    """

    def __init__(
        self,
        widths: Widths = (5, 5, 5),
        directions: Directions = 90,
        norm: bool = False,
        interpolate: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        self.sampling, self.margin = _fixed_table(directions, self.kappa, interpolate), len(widths)
        self.width, self.body = max(widths), nn.Sequential()
        for before, after in pairwise([self.channels * directions, *widths]):
            layer = Convolution(before, after, 3)
            start_near_the_middle(layer.weight)
            nn.init.constant_(layer.bias, 0.1)  # type: ignore[arg-type]
            norms = [nn.BatchNorm3d(after, momentum=0.03)] if norm else []
            self.body.extend([layer, *norms, nn.ReLU()])
        self.head = nn.Linear(widths[-1], len(self.classes))

    def forward(self, samples: Tensor) -> Tensor:
        channels_first = samples.flatten(-2).movedim(-1, 1).contiguous()
        return self.head(self.body(channels_first).movedim(1, -1))


class RotatedCNN(SegmentationNetwork):
    """The classical CNN run once for each turn of its kernels, and averaged (Table 7.11).

    Its channels do not turn. So it is invariant to turning the voxels alone, and not the head.

    Args:
        widths: the channels of its unpadded 3³ layers.
        directions: how many it reads.
        kernels: turn them by "all" 60 rotations, or by one for each "vertex".
        interpolate: as for the classical CNN.
    """

    def __init__(
        self,
        widths: Widths = (5, 5, 5),
        directions: Directions = 90,
        kernels: Kernels = "all",
        interpolate: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        self.sampling, self.margin = _fixed_table(directions, self.kappa, interpolate), len(widths)
        self.width, self.body = 60 * max(widths), nn.Sequential()
        for before, after in pairwise([self.channels * directions, *widths]):
            self.body.extend([RotatedConv(before, after, kernels=kernels), nn.ReLU()])
        self.head = nn.Linear(widths[-1], len(self.classes))

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(self.body(samples.flatten(-2)[..., None, None, :]).mean((-3, -2)))
