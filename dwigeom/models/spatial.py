"""Liu's classifiers of a window of voxels: chapters 6 and 7 of the thesis."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from torch import Tensor, nn

from dwigeom.io import InputError
from dwigeom.models.base import check_widths
from dwigeom.models.segmenter import SegmentationNetwork
from dwigeom.models.voxelwise import fixed_table
from dwigeom.nn import GroupConv, Lift, Project, RotatedConv, WatsonSampling, kernel_points
from dwigeom.nn.group import Group, Kernels, start_near_the_middle
from dwigeom.nn.unet import Convolution


class CNN(SegmentationNetwork):
    """A classical 3-D CNN, with the signal along fixed directions as its channels.

    Args:
        widths: the channels of its unpadded 3³ layers.
        directions: how many it reads.
        norm: put batch normalisation before each ReLU.
    """

    def __init__(
        self,
        widths: Sequence[int] = (5, 5, 5),
        directions: int = 90,
        norm: bool = False,
        **common: Any,
    ) -> None:
        check_widths(widths=widths)
        super().__init__(**common)
        self.sampling, self.reach = fixed_table(directions, self.kappa), len(widths)
        self.width, self.body = max(self.channels * directions, *widths), nn.Sequential()
        for before, after in pairwise([self.channels * directions, *widths]):
            layer = Convolution(before, after, 3)
            start_near_the_middle(layer.weight)
            nn.init.constant_(layer.bias, 0.1)  # type: ignore[arg-type]
            self.body.extend([layer, *[nn.BatchNorm3d(after, momentum=0.03)] * norm, nn.ReLU()])
        self.head = nn.Linear(widths[-1], len(self.classes))

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(self.body(samples.flatten(-2).movedim(-1, 1).contiguous()).movedim(1, -1))


class RotatedCNN(SegmentationNetwork):
    """The classical CNN run once for each turn of its kernels, and averaged (Table 7.11).

    Its channels do not turn. So it is invariant to turning the voxels alone, and not the head.

    Args:
        widths: the channels of its unpadded 3³ layers.
        directions: how many it reads.
        kernels: turn them by "all" 60 rotations, or by one for each "vertex".
    """

    def __init__(
        self,
        widths: Sequence[int] = (5, 5, 5),
        directions: int = 90,
        kernels: Kernels = "all",
        **common: Any,
    ) -> None:
        check_widths(widths=widths)
        super().__init__(**common)
        self.sampling, self.reach = fixed_table(directions, self.kappa), len(widths)
        self.width, self.body = max(self.channels * directions, 60 * max(widths)), nn.Sequential()
        for before, after in pairwise([self.channels * directions, *widths]):
            self.body.extend([RotatedConv(before, after, kernels=kernels), nn.ReLU()])
        self.head = nn.Linear(widths[-1], len(self.classes))

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(self.body(samples.flatten(-2)[..., None, None, :]).mean((-3, -2)))


class GroupCNN(SegmentationNetwork):
    """Lift, then convolutions in space and over the group in turn, and the maximum over the group.

    Args:
        widths: the channels of the lift, and then of each spatial and group layer.
        kernels: which rotations turn the spatial kernels: "all" for `se3`, one for each "vertex"
            for `se3-part`, or "none" for `decoupled`.
        group: "icosahedral", or "cube", all of whose rotations are exact on voxels.
        neighbours: let the group convolutions reach the next vertices.
    """

    def __init__(
        self,
        widths: Sequence[int] = (5,) * 7,
        kernels: Kernels = "all",
        group: Group = "icosahedral",
        neighbours: bool = False,
        **common: Any,
    ) -> None:
        if len(widths) % 2 == 0 or not 3 <= len(widths) <= 17:
            raise InputError(f"widths must be an odd number of widths from 3 to 17, not {widths}")
        check_widths(len(widths), widths=widths)
        super().__init__(**common)
        points = kernel_points(group)
        self.sampling, self.reach = WatsonSampling(points, self.kappa), len(widths) // 2
        vertices, taps = points.shape[:2]
        self.width = vertices * max(taps * self.channels, taps // 2 * max(widths))
        self.body = nn.Sequential(Lift(self.channels, widths[0], group), nn.ReLU())
        for n, (before, after) in enumerate(pairwise(widths)):
            if n % 2:
                self.body.append(GroupConv(before, after, group, neighbours=neighbours))
            else:
                self.body.append(RotatedConv(before, after, group, kernels=kernels))
            self.body.append(nn.ReLU())
        self.head = nn.Sequential(Project(), nn.Linear(widths[-1], len(self.classes)))

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(self.body(samples))
