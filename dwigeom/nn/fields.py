"""Scalar and vector channels, and the pointwise and resizing layers that respect their types."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dwigeom.geometry import check_shape, widened
from dwigeom.nn.layer import Layer


class Fields(NamedTuple):
    """Scalar and vector features on a grid of voxels and directions.

    S and V count channels, and N directions. A vector is a tangent to R³ × S²: three spatial
    components, then a tangent to the sphere at its direction.

    Args:
        scalars: (B, X, Y, Z, S, N), or one volume (X, Y, Z, S, N).
        vectors: (B, X, Y, Z, V, N, 6), or likewise with no batch axis.
    """

    scalars: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, scalars: Tensor) -> "Fields":
        """Make fields with no vector channel.

        Args:
            scalars: (B, X, Y, Z, S, N), with or without the batch axis.

        Returns:
            Fields with V = 0.
        """
        return cls(scalars, scalars.new_zeros(*scalars.shape[:-2], 0, scalars.shape[-1], 6))

    def check(self, scalars: int | str, vectors: int | str, directions: int | str = "N") -> None:
        """Refuse fields with other numbers of channels or of directions.

        Args:
            scalars: how many scalar channels are wanted, or a letter for any number.
            vectors: likewise, of vector channels.
            directions: likewise, of directions.
        """
        space = "XYZ" if self.scalars.ndim == 5 else "BXYZ"
        check_shape("scalars", self.scalars, *space, scalars, directions)
        *places, _, count = self.scalars.shape
        check_shape("vectors", self.vectors, *places, vectors, count, 6)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Fields":
        """Apply one linear map of space to the scalars and to each component of the vectors.

        Args:
            function: takes a tensor (..., X, Y, Z, C, N), which has a batch axis if the fields do.

        Returns:
            The mapped fields.
        """
        parts = [function(part) for part in self.vectors.unbind(-1)]
        return Fields(function(self.scalars), torch.stack(parts, -1))


def join(parts: list[Fields], dim: int) -> Fields:
    """Concatenate along an axis of space, or with `dim=-2` of channels."""
    # A CPU is slow along a short last axis, so each component is kept whole in memory.
    vectors = torch.cat([part.vectors.movedim(-1, 0) for part in parts], dim)
    return Fields(torch.cat([part.scalars for part in parts], dim), vectors.movedim(0, -1))


def gate(fields: Fields) -> Fields:
    """Apply swish to scalars, and scale each vector by the sigmoid of a scalar of its own.

    A vector only changes its length, so this commutes with rotations (Weiler et al., 2018)::

        s′ = s·sigmoid(s),   v′ = v·sigmoid(gate)

    Args:
        fields: with S + V scalar and V vector channels. The last V scalars are the gates.

    Returns:
        Fields of S scalar and V vector channels, since the gates are used up.

    Examples:
        >>> out = gate(Fields(torch.zeros(1, 1, 1, 3, 4), torch.ones(1, 1, 1, 2, 4, 6)))
        >>> out.scalars.shape, out.vectors.unique()  # a gate at zero is half open
        (torch.Size([1, 1, 1, 1, 4]), tensor([0.5000]))
    """
    fields.check("S", "V")
    total, count = fields.scalars.shape[-2], fields.vectors.shape[-3]
    if total < count:
        raise ValueError(f"{count} vectors need as many gates, not {total}")
    scalars, gates = fields.scalars.split([total - count, count], -2)
    return Fields(nn.functional.silu(scalars), fields.vectors * gates.sigmoid()[..., None])


def _channel_means(x: Tensor) -> Tensor:
    return x.flatten(0, -3).mean(0).mean(-1)


class FieldNorm(Layer):
    """Batch normalisation over positions and directions, which commutes with rotations.

    A scalar s is centred and scaled. A vector v is only divided by its root-mean-square length,
    since taking away a mean vector would favour a direction::

        s′ = weight·(s − mean s) / √(var s + ε) + bias
        v′ = weight·v / √(mean ‖v‖² + ε)

    In evaluation it uses running statistics. They are found in at least single precision.

    Args:
        scalars: the number of scalar channels.
        vectors: the number of vector channels.
        momentum: how far each training step moves the running statistics.

    Shape:
        - Input: `Fields` of scalars (B, X, Y, Z, S, N) and vectors (B, X, Y, Z, V, N, 6), with or
          without the batch axis.
        - Output: the same.

    Examples:
        >>> fields = Fields(torch.rand(4, 4, 4, 2, 6), 5 * torch.randn(4, 4, 4, 1, 6, 6))
        >>> FieldNorm(2, 1)(fields).vectors.detach().square().sum(-1).mean().round(decimals=3)
        tensor(1.)
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, scalars: int, vectors: int, momentum: float = 0.03) -> None:
        super().__init__()
        self.scalars, self.vectors, self.momentum = scalars, vectors, momentum
        self.weight = nn.Parameter(torch.ones(scalars + vectors))
        self.bias = nn.Parameter(torch.zeros(scalars))
        self.register_buffer("mean", torch.zeros(scalars))
        self.register_buffer("variance", torch.ones(scalars + vectors))

    def scale_and_shift(self, scalars: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        """Work out the normalisation, and in training update the running statistics.

        Args:
            scalars: (..., S, N).
            tensors: the other channels, each (..., channels, N, components).

        Returns:
            Each channel's factor (S + V,), and each scalar's shift (S,).
        """
        mean, variance = self.mean, self.variance
        if self.training:
            mean = _channel_means(widened(scalars))
            parts = (scalars - mean[:, None])[..., None], *tensors
            variance = torch.cat([_channel_means(widened(x).square().sum(-1)) for x in parts])
            self.mean.lerp_(mean.detach().to(self.mean), self.momentum)
            self.variance.lerp_(variance.detach().to(self.variance), self.momentum)
        scale = self.weight * (variance + 1e-5).rsqrt()
        return scale, self.bias - scale[: self.scalars] * mean

    def forward(self, fields: Fields) -> Fields:
        fields.check(self.scalars, self.vectors)
        scalars, vectors = fields
        scale, shift = self.scale_and_shift(scalars, vectors)
        of_scalars, of_vectors = scale[:, None].split([self.scalars, self.vectors])
        return Fields(
            torch.addcmul(shift[:, None], scalars, of_scalars).to(scalars),
            (vectors * of_vectors[..., None]).to(vectors),
        )


def _along(matrix: Tensor, x: Tensor, axis: int) -> Tensor:
    # Unless the matrix is expanded, torch would copy `x` to bring the axis last.
    out = matrix.expand(*x.shape[:axis], -1, -1) @ x.flatten(axis + 1)
    return out.unflatten(-1, x.shape[axis + 1 :])


def _resize(fields: Fields, shape: tuple[int, ...], step: float, radius: float) -> Fields:
    """Sample every `step` voxels about the same middle, with weights that end at `radius`."""
    fields.check("S", "V")
    parts = [fields.scalars, fields.vectors.movedim(-1, 0)]
    for axis, new in enumerate(shape, -5):
        old = parts[0].shape[axis]
        source, target = (torch.arange(n, device=parts[0].device) - (n - 1) / 2 for n in (old, new))
        weights = (radius - (step * target[:, None] - source).abs()).clamp(0, 1).to(parts[0])
        parts = [_along(weights / weights.sum(1, keepdim=True), x, axis) for x in parts]
    return Fields(parts[0], parts[1].movedim(0, -1))


def pool(fields: Fields) -> Fields:
    """Average over cubes of 2 × 2 × 2 voxels.

    The coarse grid has the middle of the fine one, so this commutes with the cube's rotations for
    odd sizes too. Torch's own pooling starts at a corner, and does not.

    Args:
        fields: on (X, Y, Z) voxels, with or without a batch axis.

    Returns:
        Fields on (⌈X/2⌉, ⌈Y/2⌉, ⌈Z/2⌉) voxels.
    """
    return _resize(fields, tuple((n + 1) // 2 for n in fields.scalars.shape[-5:-2]), 2.0, 1.5)


def unpool(fields: Fields, shape: tuple[int, ...]) -> Fields:
    """Interpolate pooled fields trilinearly, back to their grid.

    Args:
        fields: what `pool` gave.
        shape: the (X, Y, Z) that it was given.

    Returns:
        Fields on (X, Y, Z) voxels.
    """
    return _resize(fields, shape, 0.5, 1.0)
