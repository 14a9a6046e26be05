"""Layers on a finite group of rotations, after Liu's thesis. Features are (..., V, F, C)."""

import math
from functools import cache
from typing import Literal

import torch
from torch import Tensor, nn

from dwigeom import geometry
from dwigeom.nn.group.elements import SIZES, Group, layout

Kernels = Literal["all", "vertex", "none"]


def _weights(fan_in: int, *shape: int) -> tuple[nn.Parameter, nn.Parameter]:
    """He's weights, and a bias that keeps a lone channel from starting dead."""
    weight = torch.randn(shape) * math.sqrt(2 / fan_in)
    return nn.Parameter(weight), nn.Parameter(torch.full(shape[:1], 0.1))


def start_near_the_middle(weight: Tensor) -> None:
    """Draw 3³ kernels that mostly read their middle voxel, so that a network starts out sharp."""
    with torch.no_grad():
        weight.normal_(std=math.sqrt(2 / weight.shape[1]) / 30)
        weight[..., 1, 1, 1] *= 30


class WatsonSampling(nn.Module):
    """Read a signal (..., N) on any table at fixed `points` (P, 3), through exp(κ(g·x)²)."""

    def __init__(self, points: Tensor, kappa: float = 10.0) -> None:
        super().__init__()
        self.points, self.kappa = points.reshape(-1, 3), kappa

    def forward(self, signal: Tensor, directions: Tensor) -> Tensor:
        return signal @ geometry.watson_weights(self.points.to(signal), directions, self.kappa).T


class Lift(nn.Module):
    """Match a kernel against the signal in every pose: f(R) = Σₜ wₜ·S(R·xₜ) + b.

    It maps samples (..., inputs, P) at `kernel_points` to (..., V, F, outputs).

    >>> Lift(1, 3)(torch.ones(1, 132)).shape
    torch.Size([12, 5, 3])
    """

    def __init__(self, inputs: int, outputs: int, group: Group = "icosahedral") -> None:
        super().__init__()
        self.vertices, self.turns = SIZES[group]
        taps = 1 + 2 * self.turns
        self.weight, self.bias = _weights(2 * inputs * taps, outputs, inputs, taps)

    def kernel(self) -> Tensor:
        """Return the kernel in each turn of the fibre, (F, outputs, inputs, taps)."""
        middle, rays = self.weight[..., :1], self.weight[..., 1:]
        return torch.stack(
            [torch.cat([middle, rays.roll(2 * k, -1)], -1) for k in range(self.turns)]
        )

    def forward(self, samples: Tensor) -> Tensor:
        stars = samples.unflatten(-1, (self.vertices, -1)).transpose(-3, -2).flatten(-2)
        matrix = self.kernel().flatten(2).flatten(0, 1)
        out = nn.functional.linear(stars, matrix, self.bias.repeat(self.turns))
        return out.unflatten(-1, (self.turns, -1))


@cache
def _quotients(group: Group) -> Tensor:
    """Return the index of g⁻¹h for each pair (g, h)."""
    with torch.device("cpu"), torch.inference_mode(False):
        return geometry.cayley_table(layout(group).rotations.flatten(0, 1)).argsort(1)


class GroupConv(nn.Module):
    """Convolve over the group: f′(R) = Σₛ wₛ·f(R·s) + b, on features (..., V, F, C).

    By default s runs over the F turns about a vertex, as in the thesis, so each fibre keeps to
    itself. With `neighbours` it also runs over the rotations that lead to the next vertices.
    """

    def __init__(
        self, inputs: int, outputs: int, group: Group = "icosahedral", *, neighbours: bool = False
    ) -> None:
        super().__init__()
        self.group, self.neighbours, turns = group, neighbours, SIZES[group][1]
        taps = turns * (1 + turns) if neighbours else turns
        self.weight, self.bias = _weights(inputs * taps, outputs, inputs, taps)

    def forward(self, x: Tensor) -> Tensor:
        (vertices, turns), (outputs, _, taps) = SIZES[self.group], self.weight.shape
        size = vertices * turns if self.neighbours else turns
        index = _quotients(self.group)[:size, :size].to(x.device)
        blocks = nn.functional.pad(self.weight, (0, size - taps))[:, :, index]
        matrix = blocks.permute(2, 0, 3, 1).reshape(size * outputs, -1)
        out = nn.functional.linear(x.reshape(-1, matrix.shape[1]), matrix, self.bias.repeat(size))
        return out.view(*x.shape[:-1], outputs)


@cache
def _resampling(group: Group, kernels: Kernels) -> Tensor:
    """Return the matrices (V·F, 27, 27) that turn a 3³ kernel trilinearly: K′(Δ) = K(R⁻¹Δ)."""
    with torch.device("cpu"), torch.inference_mode(False):
        rotations = layout(group).rotations
        chosen = {"all": rotations, "vertex": rotations[:, :1], "none": rotations[:1, :1]}[kernels]
        offsets = geometry.Grid.centred((3, 3, 3)).points(dtype=rotations.dtype).view(27, 3)
        turned = offsets @ chosen.expand_as(rotations).flatten(0, 1)
        return (1 - (turned[:, :, None] - offsets).abs()).relu().prod(-1)


class RotatedConv(nn.Module):
    """An unpadded 3³ convolution in space, whose kernel turns with each element of the group.

    It maps (B, X, Y, Z, V, F, inputs) to (B, X − 2, Y − 2, Z − 2, V, F, outputs). `kernels` says
    by which rotations the kernel turns: "all", one for each "vertex", or "none". An input with
    V = F = 1 is shared by all the elements.
    """

    def __init__(
        self, inputs: int, outputs: int, group: Group = "icosahedral", *, kernels: Kernels = "all"
    ) -> None:
        super().__init__()
        self.group, self.kernels = group, kernels
        self.weight, self.bias = _weights(27 * inputs, outputs, inputs, 3, 3, 3)
        start_near_the_middle(self.weight)

    def kernel(self) -> Tensor:
        """Return the kernel of each element, (V, F, outputs, inputs, 3, 3, 3)."""
        matrices = _resampling(self.group, self.kernels).to(self.weight)
        turned = self.weight.flatten(2).flatten(0, 1) @ matrices.mT
        return turned.view(*SIZES[self.group], *self.weight.shape)

    def forward(self, x: Tensor) -> Tensor:
        sizes, groups = SIZES[self.group], x.shape[4] * x.shape[5]
        kernel, bias = self.kernel().flatten(0, 2), self.bias.repeat(math.prod(sizes))
        out = nn.functional.conv3d(x.flatten(4).movedim(4, 1), kernel, bias, groups=groups)
        return out.movedim(1, 4).unflatten(4, (*sizes, -1))


class Project(nn.Module):
    """Take features (..., V, F, C) off the group, by their maximum.

    Over each "fibre" that leaves (..., V·C), whose vertices a rotation permutes. Over the whole
    "group" it leaves (..., C), which no element of the group changes.
    """

    def __init__(self, over: Literal["fibre", "group"] = "group") -> None:
        super().__init__()
        self.over = over

    def forward(self, x: Tensor) -> Tensor:
        return x.amax(-2).flatten(-2) if self.over == "fibre" else x.amax((-3, -2))
