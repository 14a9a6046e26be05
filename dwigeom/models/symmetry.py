"""Pairs of CNNs with one input, view and width, of which only one is equivariant.

They measure what symmetry buys, on two tasks: the class of a voxel, and its fibre's direction.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any

import torch
from annotated_types import Interval, Len
from torch import Tensor, nn

from dwigeom.models.base import Channels, Shells, VoxelSize, require
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.models.voxelwise import Samples, VoxelwiseNetwork
from dwigeom.nn.tensor_field.basis import angular, coupling
from dwigeom.nn.tensor_field.block import TensorBlock
from dwigeom.nn.tensor_field.layers import sizes
from dwigeom.nn.unet import PlainBlock
from dwigeom.signal import principal_direction

_Types = Annotated[Channels, Len(3, 3)]
_Layers = Annotated[int, Interval(ge=1, le=8)]


def _as_matrix(harmonics: Tensor) -> Tensor:
    """Return harmonics of order 2 as symmetric matrices (..., 3, 3) of unit norm."""
    units = nn.functional.normalize(harmonics, dim=-1)
    return torch.tensordot(units, coupling(2, 1, 1, units), 1)


def _long_axis(harmonics: Tensor) -> Tensor:
    """Return nearly vvᵀ for the long axis v. Unlike an eigenvector it has a gradient everywhere."""
    positive = _as_matrix(harmonics) + 0.82 * harmonics.new_ones(3).diag()  # no eigenvalue below 0
    power = positive.matrix_power(32)  # in which the largest has outgrown the others
    return power / power.diagonal(0, -2, -1).sum(-1)[..., None, None]


def _order_two(signal: Tensor, directions: Tensor) -> Tensor:
    """Fit orders 0 and 2 to a signal (..., N), and return the five numbers of order 2."""
    design = torch.cat([angular(0, directions), angular(2, directions)], 1)
    return signal @ design.pinverse()[1:].T


class _WithLengths(nn.Module):
    """Add each vector's and each tensor's length to the scalars, as no linear layer can."""

    def __init__(self, types: Sequence[int]) -> None:
        super().__init__()
        self.sizes, self.out_types = sizes(types), (sum(types), *types[1:])

    def forward(self, x: Tensor) -> Tensor:
        scalars, vectors, tensors = x.split(self.sizes, -1)
        parts = vectors.unflatten(-1, (-1, 3)), tensors.unflatten(-1, (-1, 5))
        lengths = [(part.square().mean(-1) + 0.01).sqrt() - 0.5 for part in parts]  # smooth at 0
        return torch.cat([scalars, *lengths, vectors, tensors], -1)


class _Body(nn.Module):
    """Unpadded 3³ layers and a last one of 1³, from standardised samples to the last of `types`."""

    def __init__(self, equivariant: bool, shells: int, types: list[Channels]) -> None:
        super().__init__()
        self.first, self.layers = _WithLengths((shells + 2, 0, shells)), nn.Sequential()
        for n, (before, after) in enumerate(pairwise([self.first.out_types, *types]), 1):
            size = 3 if n < len(types) else 1
            if not equivariant:
                self.layers.append(PlainBlock(sum(sizes(before)), sum(sizes(after)), size, False))
            elif n == 1:
                self.layers.append(TensorBlock(before, after, size, False))
            else:
                # A gate is a scalar, so without the lengths no layer would know a tensor's size.
                lengths = _WithLengths(before)
                self.layers.extend([lengths, TensorBlock(lengths.out_types, after, size, False)])

    def forward(self, samples: Tensor) -> Tensor:
        # Each shell has its anisotropy and then its mean. The last two channels are scalars too.
        shells, others = samples[..., :-2, :], samples[..., -2:, 0]
        x = torch.cat([shells[..., 1::2, 0], others, shells[..., ::2, :].flatten(-2)], -1)
        return self.layers(self.first(x))


class TissueCNN(SegmentationNetwork):
    """A few 3³ layers on scalars and the signal's order 2, which give each voxel a class.

    Args:
        equivariant: use `PConv`, gates and the tensors' lengths. Otherwise each component is a
            channel like any other.
        types: how many scalars, vectors and tensors of order 2 each layer holds. The plain one
            has a channel for each of their components.
        layers: how many.
    """

    def __init__(
        self,
        equivariant: bool = True,
        types: _Types = (8, 2, 2),
        layers: _Layers = 3,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        require(self.standardise, "be true for this model", standardise=self.standardise)
        self.body = _Body(equivariant, len(self.bvals), [types] * layers + [(len(self.classes),)])
        self.head = nn.Identity()
        self.sampling, self.margin, self.width = _order_two, layers, sum(sizes(types))


class FibreCNN(VoxelwiseNetwork):
    """The same layers with an output of order 2, whose long axis is the main fibre's direction.

    A vector would not do, since a fibre has no sign. The options are those of `TissueCNN`.

    Args:
        voxel_size: of the grid that the network sees, in mm.
        bvals: the shells that it sees.
    """

    task, out_channels = "fibres", 5

    def __init__(
        self,
        equivariant: bool = True,
        types: _Types = (6, 1, 3),
        layers: _Layers = 3,
        voxel_size: VoxelSize = 2.5,
        bvals: Shells = (1000.0,),
    ) -> None:
        super().__init__(voxel_size, bvals, standardise=True)
        self.body = _Body(equivariant, len(bvals), [types] * layers + [(0, 0, 1)])
        self.sampling, self.margin, self.width = _order_two, layers, sum(sizes(types))

    def _standardised(self, attenuation: Tensor, table: Tensor) -> list[Tensor]:
        """Take the logarithm's pattern, as a tensor fit does, at the signal's own size."""
        logs = attenuation.clamp_min(0.01).log()
        straightened = attenuation.mean(1, keepdim=True) * (1 + logs - logs.mean(1, keepdim=True))
        return super()._standardised(straightened, table)

    def forward(self, samples: Tensor) -> Tensor:
        """Return the five numbers (B, x, y, z, 5) of order 2."""
        # The layers correct the voxel's own fit, in which the signal is lowest along the fibre.
        inner = slice(self.margin, -self.margin)
        return 0.3 * self.body(samples) - samples[:, inner, inner, inner, 0]

    def loss(self, samples: Tensor, directions: Tensor) -> Tensor:
        """Return the mean sine of the angle from `directions` (B, x, y, z, 3) that are not zero."""
        known = directions.norm(dim=-1) > 0
        along = directions[..., None, :] @ _long_axis(self(samples)) @ directions[..., None]
        sines = (1.001 - along[..., 0, 0]).sqrt()
        return (sines * known).sum() / known.sum().clamp_min(1)

    def predict(self, samples: Samples, wanted: Tensor) -> Tensor:
        """Find the fibres of a volume.

        Args:
            samples: from `features`.
            wanted: booleans (X, Y, Z).

        Returns:
            Unit directions (X, Y, Z, 3) where `wanted` is true, and zero elsewhere.
        """
        return self._predicted(samples, wanted, lambda x: principal_direction(_as_matrix(x)), 3)
