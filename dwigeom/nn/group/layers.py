"""Layers on a finite group of rotations, after Liu's thesis. Features are (..., V, F, C)."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from dwigeom import geometry
from dwigeom.nn.constants import constant, placed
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
    """Read a signal on any gradient table at fixed points of the sphere.

    The value at x is a weighted mean over the table's directions g::

        S(x) = Σ exp(κ⟨g, x⟩²)·S(g) / Σ exp(κ⟨g, x⟩²)

    A call maps a `signal` (..., N) and its unit `directions` (N, 3) to (..., P). Nothing is learnt.

    Args:
        points: the P unit vectors to read at, (..., 3).
        kappa: κ. The larger it is, the more the nearest direction counts.

    Examples:
        >>> sampling = WatsonSampling(torch.tensor([[1.0, 0, 0], [-1.0, 0, 0]]))
        >>> sampling(torch.tensor([0.2, 0.5, 0.8]), torch.eye(3))  # x and −x read the same
        tensor([0.2000, 0.2000])
    """

    def __init__(self, points: Tensor, kappa: float = 10.0) -> None:
        super().__init__()
        self.points, self.kappa = points.reshape(-1, 3), kappa

    def forward(self, signal: Tensor, directions: Tensor) -> Tensor:
        return signal @ geometry.watson_weights(self.points.to(signal), directions, self.kappa).T


@constant
def _turned_taps(turns: int) -> Tensor:
    """Return the order of a star's taps in each turn: the middle stays, and the rays go round."""
    rays = torch.arange(1, 1 + 2 * turns)
    return nn.functional.pad(torch.stack([rays.roll(2 * k) for k in range(turns)]), (1, 0))


class Lift(nn.Module):
    """Lift a signal from the sphere to the group, by matching a kernel against it in every pose.

    With weights wₜ at the taps xₜ of a small star, the response to the rotation R is::

        f(R) = Σₜ wₜ·S(R·xₜ) + b

    A call maps samples (..., C, P) at `kernel_points` to features (..., V, F, C′), for V
    vertices and F turns about each. P is V·(1 + 2F).

    Args:
        in_channels: the channels that come in.
        out_channels: the channels that go out.
        group: "icosahedral", with V = 12 and F = 5, or "cube", with V = 6 and F = 4.

    Examples:
        >>> Lift(1, 3)(torch.ones(1, 132)).shape
        torch.Size([12, 5, 3])
    """

    def __init__(self, in_channels: int, out_channels: int, group: Group = "icosahedral") -> None:
        super().__init__()
        self.vertices, self.turns = SIZES[group]
        taps = 1 + 2 * self.turns
        self.weight, self.bias = _weights(2 * in_channels * taps, out_channels, in_channels, taps)

    def kernel(self) -> Tensor:
        """Return the kernel in each turn of the fibre, (F, out_channels, in_channels, taps)."""
        return self.weight[..., placed(_turned_taps(self.turns), self.weight)].movedim(2, 0)

    def forward(self, samples: Tensor) -> Tensor:
        stars = samples.unflatten(-1, (self.vertices, -1)).transpose(-3, -2).flatten(-2)
        matrix = self.kernel().flatten(2).flatten(0, 1)
        out = nn.functional.linear(stars, matrix, self.bias.repeat(self.turns))
        return out.unflatten(-1, (self.turns, -1))


@constant
def _quotients(group: Group) -> Tensor:
    """Return the index of g⁻¹h for each pair (g, h)."""
    return geometry.cayley_table(layout(group).rotations.flatten(0, 1)).argsort(1)


class GroupConv(nn.Module):
    """Convolve features over the group.

    Each rotation R reads the rotations R·s near it::

        f′(R) = Σₛ wₛ·f(R·s) + b

    A call maps (..., V, F, C) to (..., V, F, C′). By default s runs over the F turns
    about a vertex, as in the thesis, so each fibre keeps to itself.

    Args:
        in_channels: the channels that come in.
        out_channels: the channels that go out.
        group: "icosahedral", with V = 12 and F = 5, or "cube", with V = 6 and F = 4.
        neighbours: let s also run over the rotations that lead to the next vertices.

    Examples:
        >>> layer, x = GroupConv(2, 3), torch.rand(12, 5, 2)
        >>> layer(x).shape
        torch.Size([12, 5, 3])
        >>> torch.allclose(layer(x.roll(1, 1)), layer(x).roll(1, 1), atol=1e-5)  # turn each fibre
        True
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        group: Group = "icosahedral",
        *,
        neighbours: bool = False,
    ) -> None:
        super().__init__()
        self.group, self.neighbours, turns = group, neighbours, SIZES[group][1]
        taps = turns * (1 + turns) if neighbours else turns
        self.weight, self.bias = _weights(in_channels * taps, out_channels, in_channels, taps)

    def forward(self, x: Tensor) -> Tensor:
        vertices, turns = SIZES[self.group]
        out_channels, _, taps = self.weight.shape
        # Without neighbours no fibre reads another, so one small matrix serves them all.
        size = vertices * turns if self.neighbours else turns
        index = placed(_quotients(self.group), x)[:size, :size]
        blocks = nn.functional.pad(self.weight, (0, size - taps))[:, :, index]
        matrix = blocks.permute(2, 0, 3, 1).reshape(size * out_channels, -1)
        out = nn.functional.linear(x.reshape(-1, matrix.shape[1]), matrix, self.bias.repeat(size))
        return out.view(*x.shape[:-1], out_channels)


@constant
def _resampling(group: Group, kernels: Kernels) -> Tensor:
    """Return the matrices (V·F, 27, 27) that turn a 3³ kernel trilinearly: K′(Δ) = K(R⁻¹Δ)."""
    rotations = layout(group).rotations
    chosen = {"all": rotations, "vertex": rotations[:, :1], "none": rotations[:1, :1]}[kernels]
    offsets = geometry.Grid.centred((3, 3, 3)).points(dtype=rotations.dtype).view(27, 3)
    turned = offsets @ chosen.expand_as(rotations).flatten(0, 1)
    return (1 - (turned[:, :, None] - offsets).abs()).relu().prod(-1)


class RotatedConv(nn.Module):
    """An unpadded 3³ convolution in space, whose kernel turns with each element of the group.

    The kernel K is turned by trilinear interpolation, and no element R reads another::

        f′(p, R) = Σ K(R⁻¹Δ)·f(p + Δ, R) + b,  over the 27 offsets Δ

    A call maps (B, X, Y, Z, V, F, C) to (B, X − 2, Y − 2, Z − 2, V, F, C′). An input
    with V = F = 1 is shared by all the elements.

    Args:
        in_channels: the channels that come in.
        out_channels: the channels that go out.
        group: "icosahedral", with V = 12 and F = 5, or "cube", with V = 6 and F = 4.
        kernels: by which rotations the kernel turns: "all", one for each "vertex", or "none".

    Examples:
        >>> RotatedConv(2, 3, "cube")(torch.rand(1, 3, 4, 5, 6, 4, 2)).shape
        torch.Size([1, 1, 2, 3, 6, 4, 3])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        group: Group = "icosahedral",
        *,
        kernels: Kernels = "all",
    ) -> None:
        super().__init__()
        self.group, self.kernels = group, kernels
        self.weight, self.bias = _weights(27 * in_channels, out_channels, in_channels, 3, 3, 3)
        start_near_the_middle(self.weight)

    def kernel(self) -> Tensor:
        """Return the kernel of each element, (V, F, out_channels, in_channels, 3, 3, 3)."""
        matrices = placed(_resampling(self.group, self.kernels), self.weight)
        turned = self.weight.flatten(2).flatten(0, 1) @ matrices.mT
        return turned.view(*SIZES[self.group], *self.weight.shape)

    def forward(self, x: Tensor) -> Tensor:
        sizes, groups = SIZES[self.group], x.shape[4] * x.shape[5]
        kernel, bias = self.kernel().flatten(0, 2), self.bias.repeat(math.prod(sizes))
        out = nn.functional.conv3d(x.flatten(4).movedim(4, 1), kernel, bias, groups=groups)
        return out.movedim(1, 4).unflatten(4, (*sizes, -1))


class Project(nn.Module):
    """Take features (..., V, F, C) off the group, by their maximum.

    For each channel, and with R running over one vertex's fibre or over the whole group::

        out = max f(R)

    Args:
        over: "fibre" leaves (..., V·C), whose vertices a rotation permutes. "group" leaves
            (..., C), which no element of the group changes.

    Examples:
        >>> x = torch.rand(12, 5, 3)
        >>> Project("fibre")(x).shape, Project("group")(x).shape
        (torch.Size([36]), torch.Size([3]))
    """

    def __init__(self, over: Literal["fibre", "group"] = "group") -> None:
        super().__init__()
        self.over = over

    def forward(self, x: Tensor) -> Tensor:
        return x.amax(-2).flatten(-2) if self.over == "fibre" else x.amax((-3, -2))
