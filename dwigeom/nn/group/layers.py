"""Layers on a finite group of rotations, after Liu's thesis. Features are (..., V, F, C)."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from dwigeom import geometry
from dwigeom.geometry import check_choice, check_shape, constant, placed, widened, window
from dwigeom.nn.group.elements import Group, layout
from dwigeom.nn.layer import Layer, Weighted

Kernels = Literal["all", "vertex", "none"]


class _GroupLayer(Weighted):
    """The arguments that the layers with weights share."""

    _first_bias = 0.1  # keeps a lone channel from starting dead

    def __init__(self, in_channels: int, out_channels: int, group: Group) -> None:
        super().__init__(in_channels, out_channels)
        self.group = group
        self._vertices, self._turns = layout(group).rotations.shape[:2]


@torch.no_grad()
def start_near_the_middle(weight: Tensor) -> None:
    """Draw 3³ kernels that mostly read their middle voxel, so that a network starts out sharp."""
    weight.normal_(std=math.sqrt(2 / weight.shape[1]) / 30)
    weight[..., 1, 1, 1] *= 30


class WatsonSampling(Layer):
    """Read a signal on any gradient table at fixed points of the sphere.

    The value at x is a weighted mean over the table's directions g::

        S(x) = Σ exp(κ⟨g, x⟩²)·S(g) / Σ exp(κ⟨g, x⟩²)

    Nothing is learnt.

    Args:
        points: the P unit vectors to read at, (..., 3).
        kappa: κ. The larger it is, the more the nearest direction counts.

    Shape:
        - Input: a `signal` (..., N), and its unit `directions` (N, 3).
        - Output: (..., P).

    Examples:
        >>> sampling = WatsonSampling(torch.tensor([[1.0, 0, 0], [-1.0, 0, 0]]))
        >>> sampling(torch.tensor([0.2, 0.5, 0.8]), torch.eye(3))  # x and −x read the same
        tensor([0.2000, 0.2000])
    """

    def __init__(self, points: Tensor, kappa: float = 10.0) -> None:
        super().__init__()
        self.points, self.kappa = points.reshape(-1, 3), kappa

    def extra_repr(self) -> str:
        return f"{len(self.points)} points, kappa={self.kappa}"

    def forward(self, signal: Tensor, directions: Tensor) -> Tensor:
        check_shape("a signal", signal, "...", len(directions))
        weights = geometry.watson_weights(
            self.points.to(widened(directions)), directions, self.kappa
        )
        return signal @ weights.T.to(signal)


class Lift(_GroupLayer):
    """Lift a signal from the sphere to the group, by matching a kernel against it in every pose.

    With weights wₜ at the taps xₜ of a small star, the response to the rotation R is::

        f(R) = Σₜ wₜ·S(R·xₜ) + b

    This is Eq. 6.3.1 of Liu's thesis, and with transported stars its Eq. 4.4.1.

    Args:
        in_channels: the channels that come in.
        out_channels: the channels that go out.
        group: "icosahedral", with V = 12 and F = 5, or "cube", with V = 6 and F = 4.

    Shape:
        - Input: samples (..., in_channels, V·(1 + 2F)) at `kernel_points`, for V vertices and F
          turns about each.
        - Output: (..., V, F, out_channels).

    Examples:
        >>> Lift(1, 3)(torch.ones(1, 132)).shape
        torch.Size([12, 5, 3])
    """

    def __init__(self, in_channels: int, out_channels: int, group: Group = "icosahedral") -> None:
        super().__init__(in_channels, out_channels, group)
        self._draw(1 + 2 * self._turns, gain=1.0)

    def kernel(self) -> Tensor:
        """Return the kernel in each turn of the fibre.

        Returns:
            (F, out_channels, in_channels, 1 + 2F).
        """
        middle, rays = self.weight.tensor_split([1], -1)
        turned = [torch.cat([middle, rays.roll(2 * k, -1)], -1) for k in range(self._turns)]
        return torch.stack(turned)

    def forward(self, samples: Tensor) -> Tensor:
        check_shape(
            "samples", samples, "...", self.in_channels, self._vertices * (1 + 2 * self._turns)
        )
        stars = samples.unflatten(-1, (self._vertices, -1)).transpose(-3, -2).flatten(-2)
        matrix = self.kernel().flatten(2).flatten(0, 1)
        out = nn.functional.linear(stars, matrix, self.bias.repeat(self._turns))
        return out.unflatten(-1, (self._turns, -1))


@constant
def _quotients(group: Group) -> Tensor:
    """Return the index of g⁻¹h for each pair (g, h)."""
    return geometry.cayley_table(layout(group).rotations.flatten(0, 1)).argsort(1)


class GroupConv(_GroupLayer):
    """Convolve features over the group.

    Each rotation R reads the rotations R·s near it::

        f′(R) = Σₛ wₛ·f(R·s) + b

    This is Eq. 6.3.2 of Liu's thesis. By default s runs over the F turns about a vertex, as in its
    Eq. 4.4.3, so each fibre keeps to itself.

    Args:
        in_channels: the channels that come in.
        out_channels: the channels that go out.
        group: "icosahedral", with V = 12 and F = 5, or "cube", with V = 6 and F = 4.
        neighbours: let s also run over the rotations that lead to the next vertices.

    Shape:
        - Input: (..., V, F, in_channels).
        - Output: (..., V, F, out_channels).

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
        super().__init__(in_channels, out_channels, group)
        self.neighbours = neighbours
        self._draw(self._turns * (1 + self._turns * neighbours))

    def forward(self, x: Tensor) -> Tensor:
        check_shape("features", x, "...", self._vertices, self._turns, self.in_channels)
        # Without neighbours no fibre reads another, so one small matrix serves them all.
        size = self._turns * (self._vertices if self.neighbours else 1)
        index = placed(_quotients(self.group), x)[:size, :size]
        blocks = nn.functional.pad(self.weight, (0, size - self.weight.shape[2]))[:, :, index]
        matrix = blocks.permute(2, 0, 3, 1).reshape(size * self.out_channels, -1)
        out = nn.functional.linear(x.reshape(-1, matrix.shape[1]), matrix, self.bias.repeat(size))
        return out.view(*x.shape[:-1], self.out_channels)


@constant
def _resampling(group: Group, kernels: Kernels) -> Tensor:
    """Return the matrices (V·F, 27, 27) that turn a 3³ kernel trilinearly: K′(Δ) = K(R⁻¹Δ)."""
    rotations = layout(group).rotations
    chosen = {"all": rotations, "vertex": rotations[:, :1], "none": rotations[:1, :1]}[kernels]
    offsets = window(3, rotations)
    turned = offsets @ chosen.expand_as(rotations).flatten(0, 1)
    return (1 - (turned[:, :, None] - offsets).abs()).relu().prod(-1)


class RotatedConv(_GroupLayer):
    """An unpadded 3³ convolution in space, whose kernel turns with each element of the group.

    The kernel K is turned by trilinear interpolation, and no element R reads another::

        f′(p, R) = Σ K(R⁻¹Δ)·f(p + Δ, R) + b,  over the 27 offsets Δ

    Args:
        in_channels: the channels that come in.
        out_channels: the channels that go out.
        group: "icosahedral", with V = 12 and F = 5, or "cube", with V = 6 and F = 4.
        kernels: by which rotations the kernel turns: "all", one for each "vertex", or "none".

    Shape:
        - Input: (B, X, Y, Z, V, F, in_channels). With V = F = 1, all the elements share it.
        - Output: (B, X − 2, Y − 2, Z − 2, V, F, out_channels).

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
        super().__init__(in_channels, out_channels, group)
        check_choice("kernels", kernels, get_args(Kernels))
        self.kernels = kernels
        self._draw(3, 3, 3)
        start_near_the_middle(self.weight)

    def kernel(self) -> Tensor:
        """Return the kernel of each element.

        Returns:
            (V, F, out_channels, in_channels, 3, 3, 3).
        """
        matrices = placed(_resampling(self.group, self.kernels), self.weight)
        turned = self.weight.flatten(2).flatten(0, 1) @ matrices.mT
        return turned.view(self._vertices, self._turns, *self.weight.shape)

    def forward(self, x: Tensor) -> Tensor:
        sizes = self._vertices, self._turns
        given = (1, 1) if x.shape[4:6] == (1, 1) else sizes
        check_shape("features", x, *"BXYZ", *given, self.in_channels)
        kernel, bias = self.kernel().flatten(0, 2), self.bias.repeat(math.prod(sizes))
        out = torch.conv3d(x.flatten(4).movedim(4, 1), kernel, bias, groups=math.prod(given))
        return out.movedim(1, 4).unflatten(4, (*sizes, -1))


class Project(Layer):
    """Take features off the group, by their maximum. Liu's thesis, Eq. 6.3.3.

    For each channel, and with R running over one vertex's fibre or over the whole group::

        out = max f(R)

    Args:
        over: "fibre" leaves (..., V·C), whose vertices a rotation permutes. "group" leaves
            (..., C), which no element of the group changes.

    Shape:
        - Input: (..., V, F, C).
        - Output: (..., V·C) over "fibre", and (..., C) over "group".

    Examples:
        >>> x = torch.rand(12, 5, 3)
        >>> Project("fibre")(x).shape, Project("group")(x).shape
        (torch.Size([36]), torch.Size([3]))
    """

    def __init__(self, over: Literal["fibre", "group"] = "group") -> None:
        super().__init__()
        check_choice("over", over, ("fibre", "group"))
        self.over = over

    def forward(self, x: Tensor) -> Tensor:
        check_shape("features", x, "...", *"VFC")
        return x.amax(-2).flatten(-2) if self.over == "fibre" else x.amax((-3, -2))
