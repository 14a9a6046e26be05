"""Liu's classifiers of one voxel: the bundle CNN of chapters 4 and 5, and the one on SO(3)."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from torch import Tensor, nn

from dwigeom.models.base import Hidden, TwoWidths, require
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.nn import GroupConv, Lift, Project, WatsonSampling, kernel_points
from dwigeom.nn.group.elements import Group


class Perceptron(nn.Sequential):
    """Linear layers on the last axis. A ReLU and batch normalisation follow each hidden one."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__()
        widths = [inputs, *hidden]
        for before, after in pairwise(widths):
            self.extend([nn.Linear(before, after), nn.ReLU(), nn.BatchNorm1d(after)])
        self.append(last := nn.Linear(widths[-1], outputs))
        last.weight.data *= 0.1  # so that the vertices start nearly alike

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.reshape(-1, x.shape[-1])).view(*x.shape[:-1], -1)


class SO3(SegmentationNetwork):
    """Lift, group convolution, the maximum over each fibre, and a classifier.

    `body` is equivariant to the group. The thesis's classifier then weighs each vertex
    differently, so the whole is not invariant.

    Args:
        widths: the channels of the two layers.
        hidden: the classifier's hidden layers; [30] is the full model of Table 4.1.
        group: "icosahedral" or "cube".
        neighbours: let the group convolution take in the next vertices.
        invariant: take the maximum over the vertices too.
    """

    transported = False

    def __init__(
        self,
        widths: TwoWidths = (1, 5),
        hidden: Hidden = (),
        group: Group = "icosahedral",
        neighbours: bool = False,
        invariant: bool = False,
        **common: Any,
    ) -> None:
        fits = not (neighbours and self.transported)
        require(fits, "be false but for the so3 models", neighbours=neighbours)
        super().__init__(**common)
        points = kernel_points(group, transported=self.transported)
        self.sampling, self.width = WatsonSampling(points, self.kappa), 60 * max(widths)
        self.body = nn.Sequential(
            Lift(self.channels, widths[0], group),
            nn.ReLU(),
            GroupConv(widths[0], widths[1], group, neighbours=neighbours),
            nn.ReLU(),
            Project("group" if invariant else "fibre"),
        )
        inputs = widths[1] * (1 if invariant else len(points))
        self.head = Perceptron(inputs, hidden, len(self.classes))


class Bundle(SO3):
    """The bundle geodesic CNN: the same, with kernels carried to each vertex by parallel transport.

    `body` is then equivariant only to the turns about the first vertex.
    """

    transported = True
