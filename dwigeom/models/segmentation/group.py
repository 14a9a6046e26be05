"""Liu's group CNNs on a window of voxels: chapters 6 and 7 of the thesis."""

from itertools import pairwise
from typing import Annotated, Any

from annotated_types import Len
from torch import nn

from dwigeom.models.base import Channels, require
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.nn import GroupConv, Lift, Project, RotatedConv, WatsonSampling, kernel_points
from dwigeom.nn.group.elements import Group
from dwigeom.nn.group.layers import Kernels


class GroupCNN(SegmentationNetwork):
    """Lift, then convolutions in space and over the group in turn, and the maximum over the group.

    Args:
        widths: the channels of the lift, and then of each spatial and group layer.
        kernels: which rotations turn the spatial kernels: "all" for `se3`, one for each "vertex"
            for `se3-part`, or "none" for `decoupled`.
        group: "icosahedral", or "cube", all of whose rotations are exact on voxels.
        neighbours: let the group convolutions take in the next vertices.
    """

    def __init__(
        self,
        widths: Annotated[Channels, Len(3, 17)] = (5,) * 7,
        kernels: Kernels = "all",
        group: Group = "icosahedral",
        neighbours: bool = False,
        **common: Any,
    ) -> None:
        require(len(widths) % 2 == 1, "be an odd number of widths", widths=widths)
        super().__init__(**common)
        self.sampling = WatsonSampling(kernel_points(group), self.kappa)
        self.margin, self.width = len(widths) // 2, 60 * max(widths)
        self.body = nn.Sequential(Lift(self.channels, widths[0], group), nn.ReLU())
        for n, (before, after) in enumerate(pairwise(widths)):
            if n % 2:
                self.body.append(GroupConv(before, after, group, neighbours=neighbours))
            else:
                self.body.append(RotatedConv(before, after, group, kernels=kernels))
            self.body.append(nn.ReLU())
        self.head = nn.Sequential(Project(), nn.Linear(widths[-1], len(self.classes)))
