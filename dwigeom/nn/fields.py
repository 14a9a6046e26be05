"""Scalar and vector channels, and the pointwise and resizing layers that respect their types."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dwigeom.nn.constants import constant, placed


class Fields(NamedTuple):
    """Features on a grid: `scalars` (X, Y, Z, S, N) and `vectors` (X, Y, Z, V, N, 6).

    S and V count channels, and N directions. A vector is a tangent to R³ × S²: three spatial
    components, then a tangent to the sphere at its direction.
    """

    scalars: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, scalars: Tensor) -> "Fields":
        """Make fields with no vector channel."""
        return cls(scalars, scalars.new_zeros(*scalars.shape[:-2], 0, scalars.shape[-1], 6))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Fields":
        """Apply one linear map of space to the scalars and to each component of the vectors."""
        # A CPU is slow along a short last axis, so each component is kept whole in memory.
        vectors = torch.stack([function(part) for part in self.vectors.unbind(-1)])
        return Fields(function(self.scalars), vectors.movedim(0, -1))


def join(parts: list[Fields], dim: int) -> Fields:
    """Concatenate along an axis of space, or with `dim=-2` of channels."""
    vectors = torch.cat([part.vectors.movedim(-1, 0) for part in parts], dim)
    return Fields(torch.cat([part.scalars for part in parts], dim), vectors.movedim(0, -1))


def gate(fields: Fields) -> Fields:
    """Apply swish to scalars, and scale each vector by the sigmoid of a scalar of its own.

    A vector only changes its length, so this commutes with rotations (Weiler et al., 2018)::

        s′ = s·sigmoid(s),   v′ = v·sigmoid(gate)

    The last V scalar channels are the gates, and are used up: `Fields` of S + V scalar and V vector
    channels become `Fields` of S and V.

    Examples:
        >>> out = gate(Fields(torch.zeros(1, 1, 1, 3, 4), torch.ones(1, 1, 1, 2, 4, 6)))
        >>> out.scalars.shape, out.vectors.unique()  # a gate at zero is half open
        (torch.Size([1, 1, 1, 1, 4]), tensor([0.5000]))
    """
    count = fields.vectors.shape[-3]
    if fields.scalars.shape[-2] < count:
        raise ValueError(f"{count} vectors need as many gates, not {fields.scalars.shape[-2]}")
    scalars, gates = fields.scalars.split([fields.scalars.shape[-2] - count, count], -2)
    vectors = fields.vectors.movedim(-1, 0) * gates.sigmoid()
    return Fields(nn.functional.silu(scalars), vectors.movedim(0, -1))


class FieldNorm(nn.Module):
    """Batch normalisation over positions and directions that commutes with rotations.

    A scalar s is centred and scaled. A vector v is only divided by its root-mean-square length,
    since taking away a mean vector would favour a direction::

        s′ = weight·(s − mean s) / √(var s + ε) + bias
        v′ = weight·v / √(mean ‖v‖² + ε)

    A call maps `Fields` to `Fields` of the same shapes. In evaluation it uses running statistics.

    Args:
        scalars: the number of scalar channels.
        vectors: the number of vector channels.
        momentum: how far each training step moves the running statistics.

    Examples:
        >>> fields = Fields(torch.rand(4, 4, 4, 2, 6), 5 * torch.randn(4, 4, 4, 1, 6, 6))
        >>> FieldNorm(2, 1)(fields).vectors.detach().square().sum(-1).mean().round(decimals=3)
        tensor(1.)
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, scalars: int, vectors: int, momentum: float = 0.03) -> None:
        super().__init__()
        self.momentum = momentum
        self.weight = nn.Parameter(torch.ones(scalars + vectors))
        self.bias = nn.Parameter(torch.zeros(scalars))
        self.register_buffer("mean", torch.zeros(scalars))
        self.register_buffer("variance", torch.ones(scalars + vectors))

    def forward(self, fields: Fields) -> Fields:
        scalars, vectors = fields.scalars, fields.vectors.movedim(-1, 0)
        mean, variance, count = self.mean, self.variance, scalars.shape[-1]

        def spread(values: Tensor) -> Tensor:
            return values[:, None].repeat(1, count)

        if self.training:
            mean = scalars.flatten(0, -3).mean(0).mean(-1)
            squares = [(scalars - spread(mean)).square(), vectors.square().sum(0)]
            variance = torch.cat([square.flatten(0, -3).mean(0).mean(-1) for square in squares])
            self.mean.lerp_(mean.detach(), self.momentum)
            self.variance.lerp_(variance.detach(), self.momentum)
        scale = self.weight * (variance + 1e-5).rsqrt()
        scalar_scale, vector_scale = scale[: len(mean)], scale[len(mean) :]
        shift = self.bias - scalar_scale * mean
        scalars = torch.addcmul(spread(shift), scalars, spread(scalar_scale))
        return Fields(scalars, (vectors * spread(vector_scale)).movedim(0, -1))


@constant
def _interpolation(old: int, new: int, step: float, reach: float) -> Tensor:
    """Sample every `step` voxels about the same middle, with weights that end at `reach`."""
    source, target = (torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in (old, new))
    weights = (reach - (step * target[:, None] - source).abs()).clamp(0, 1)
    return weights / weights.sum(1, keepdim=True)


def _resize(fields: Fields, shape: tuple[int, ...], step: float, reach: float) -> Fields:
    def resize(x: Tensor) -> Tensor:
        for axis, new in enumerate(shape, -5):
            before, (old, *after) = x.shape[:axis], x.shape[axis:]
            matrix = placed(_interpolation(old, new, step, reach), x)
            flat = x.reshape(math.prod(before), old, math.prod(after))
            x = (matrix.expand(len(flat), -1, -1) @ flat).view(*before, new, *after)
        return x

    vectors = resize(fields.vectors.movedim(-1, 0)).movedim(0, -1)
    return Fields(resize(fields.scalars), vectors)


def pool(fields: Fields) -> Fields:
    """Average over cubes of 2 × 2 × 2 voxels; a size n becomes ⌈n/2⌉.

    The coarse grid has the middle of the fine one, so this commutes with the cube's rotations for
    odd sizes too. Torch's own pooling starts at a corner, and does not.
    """
    return _resize(fields, tuple((n + 1) // 2 for n in fields.scalars.shape[-5:-2]), 2.0, 1.5)


def unpool(fields: Fields, shape: tuple[int, ...]) -> Fields:
    """Interpolate trilinearly back to the `shape` that `pool` was given."""
    return _resize(fields, shape, 0.5, 1.0)
