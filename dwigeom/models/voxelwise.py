"""Liu's classifiers of one voxel's signal: chapters 4 and 5, and the SO(3) baseline."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from dwigeom.geometry import hemisphere
from dwigeom.io import InputError
from dwigeom.models.base import check_directions, check_widths
from dwigeom.models.segmenter import SegmentationNetwork
from dwigeom.nn import GroupConv, Lift, Project, WatsonSampling, kernel_points, spectral
from dwigeom.nn.group import Group


def fixed_table(directions: int, kappa: float) -> WatsonSampling:
    """For a network that takes directions as unrelated channels, and so needs one table for all."""
    check_directions(directions)
    return WatsonSampling(hemisphere(directions, dtype=torch.float64, device="cpu"), kappa)


class _Perceptron(nn.Sequential):
    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        check_widths(hidden=hidden or [1])
        widths, layers = [inputs, *hidden], list[nn.Module]()
        for before, after in pairwise(widths):
            layers += [nn.Linear(before, after), nn.ReLU(), nn.BatchNorm1d(after)]
        last = nn.Linear(widths[-1], outputs)
        super().__init__(*layers, last)
        with torch.no_grad():
            last.weight.mul_(0.1)  # so that the vertices start nearly alike

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.reshape(-1, x.shape[-1])).view(*x.shape[:-1], -1)


class MLP(SegmentationNetwork):
    """A perceptron on the signal along fixed directions. It has no symmetry.

    Args:
        hidden: the widths of its hidden layers, each with a ReLU and batch normalisation.
        directions: how many it reads.
    """

    def __init__(
        self, hidden: Sequence[int] = (50, 30), directions: int = 90, **common: Any
    ) -> None:
        super().__init__(**common)
        self.sampling = fixed_table(directions, self.kappa)
        self.width = max([self.channels * directions, *hidden])
        self.head = _Perceptron(self.channels * directions, hidden, len(self.classes))

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(samples.flatten(-2))


class SO3(SegmentationNetwork):
    """Lift, group convolution, the maximum over each fibre, and a classifier.

    `body` is equivariant to the group. The thesis's classifier then weighs each vertex
    differently, so the whole is not invariant.

    Args:
        widths: the channels of the two layers.
        hidden: the classifier's hidden layers; [30] is the full model of Table 4.1.
        group: "icosahedral" or "cube".
        neighbours: let the group convolution reach the next vertices.
        invariant: take the maximum over the vertices too.
    """

    transported = False

    def __init__(
        self,
        widths: Sequence[int] = (1, 5),
        hidden: Sequence[int] = (),
        group: Group = "icosahedral",
        neighbours: bool = False,
        invariant: bool = False,
        **common: Any,
    ) -> None:
        check_widths(2, widths=widths)
        if neighbours and self.transported:
            raise InputError("neighbours needs kernels that the group moves; use so3-small")
        super().__init__(**common)
        points = kernel_points(group, transported=self.transported)
        self.sampling = WatsonSampling(points, self.kappa)
        self.width = max(132 * self.channels, 60 * max(widths))
        self.body = nn.Sequential(
            Lift(self.channels, widths[0], group),
            nn.ReLU(),
            GroupConv(widths[0], widths[1], group, neighbours=neighbours),
            nn.ReLU(),
            Project("group" if invariant else "fibre"),
        )
        inputs = widths[1] * (1 if invariant else len(points))
        self.head = _Perceptron(inputs, hidden, len(self.classes))

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(self.body(samples))


class Bundle(SO3):
    """The bundle geodesic CNN: the same, with kernels carried to each vertex by parallel transport.

    `body` is then equivariant only to the turns about the first vertex.
    """

    transported = True


class S2CNN(SegmentationNetwork):
    """Convolutions on S² and on SO(3) in harmonics, their mean over SO(3), and a linear layer.

    It is invariant to all rotations, but for the error of taking a ReLU on a grid.

    Args:
        widths: the channels of the two layers.
        bandwidths: each layer keeps the orders below its entry.
    """

    def __init__(
        self, widths: Sequence[int] = (3, 6), bandwidths: Sequence[int] = (10, 6), **common: Any
    ) -> None:
        check_widths(2, widths=widths, bandwidths=bandwidths)
        if not bandwidths[1] <= bandwidths[0] <= 16:
            raise InputError(f"bandwidths must not rise, nor exceed 16, but are {bandwidths}")
        super().__init__(**common)
        self.sampling = WatsonSampling(spectral.sphere_points(bandwidths[0]), self.kappa)
        self.width, self.bandwidth = 4 * bandwidths[0] ** 3 * max(widths), bandwidths[1]
        self.body = nn.Sequential(
            spectral.SphereConv(self.channels, widths[0], bandwidths[0]),
            nn.ReLU(),
            spectral.RotationConv(widths[0], widths[1], bandwidths[0], bandwidths[1]),
            nn.ReLU(),
        )
        self.head = nn.Linear(widths[1], len(self.classes))

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(spectral.integrate(self.body(samples), self.bandwidth))
