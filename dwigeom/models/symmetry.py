"""CNNs: two networks with one input, view and width, of which only one is equivariant.

They measure what symmetry buys, on two tasks: the class of a voxel, and its fibre's direction.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any

import torch
from annotated_types import Interval, Len
from torch import Tensor, nn

from dwigeom.geometry import icosahedron
from dwigeom.models.base import Channels, Shells, VoxelSize, require
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.models.voxelwise import Samples, VoxelwiseNetwork
from dwigeom.nn.constants import constant
from dwigeom.nn.tensor_field.basis import angular
from dwigeom.nn.tensor_field.block import TensorBlock
from dwigeom.nn.unet import PlainBlock
from dwigeom.signal import principal_direction

_Types = Annotated[Channels, Len(3, 3)]
_Layers = Annotated[int, Interval(ge=1, le=8)]


def _components(types: Sequence[int]) -> int:
    return sum(count * (2 * order + 1) for order, count in enumerate(types))


def _length(tensors: Tensor) -> Tensor:
    """Return the root mean square of the components, rounded off at zero."""
    return (tensors.square().mean(-1) + 0.01).sqrt()


@constant
def _forms() -> Tensor:
    """Return each harmonic of order 2 as a matrix (5, 3, 3): Σ Y(g)·ggᵀ over even directions g."""
    axes = icosahedron(dtype=torch.float64)
    forms = torch.einsum("gm,gi,gj->mij", angular(2, axes), axes, axes)
    return forms / forms[0].norm()


def _as_matrix(harmonics: Tensor) -> Tensor:
    return torch.tensordot(nn.functional.normalize(harmonics, dim=-1), _forms().to(harmonics), 1)


def _long_axis(harmonics: Tensor) -> Tensor:
    """Return nearly vvᵀ for the long axis v. Unlike an eigenvector it has a gradient everywhere."""
    power = _as_matrix(harmonics) + 0.82 * harmonics.new_ones(3).diag()  # no eigenvalue is below 0
    for _ in range(5):  # the largest eigenvalue soon outgrows the others
        power = power @ power
    return power / power.diagonal(0, -2, -1).sum(-1)[..., None, None]


class _OrderTwo(nn.Module):
    """Fit orders 0 and 2 to a signal (..., N), and return the five numbers of order 2."""

    def forward(self, signal: Tensor, directions: Tensor) -> Tensor:
        design = torch.cat([angular(0, directions), angular(2, directions)], 1)
        return signal @ torch.linalg.pinv(design)[1:].T


class _WithLengths(nn.Module):
    """Add each vector's and each tensor's length to the scalars, as no linear layer can."""

    def __init__(self, types: Sequence[int]) -> None:
        super().__init__()
        self.types, self.outputs = types, (sum(types), *types[1:])

    def forward(self, x: Tensor) -> Tensor:
        scalars, vectors, tensors = x.split([n * (2 * k + 1) for k, n in enumerate(self.types)], -1)
        lengths = [
            _length(part.unflatten(-1, (count, size))) - 0.5
            for part, count, size in zip((vectors, tensors), self.types[1:], (3, 5), strict=True)
        ]
        return torch.cat([scalars, *lengths, vectors, tensors], -1)


class _Body(nn.Module):
    """Unpadded 3³ layers and a last one of 1³, from standardised samples to `outputs`."""

    def __init__(
        self,
        equivariant: bool,
        shells: int,
        types: Sequence[int],
        layers: int,
        outputs: Sequence[int],
    ) -> None:
        super().__init__()
        inputs = (shells + 2, 0, shells)
        self.first, self.layers = _WithLengths(inputs), nn.Sequential()
        first = self.first.outputs
        for n, (before, after) in enumerate(pairwise([first, *[types] * layers, outputs])):
            size = 3 if n < layers else 1
            if not equivariant:
                self.layers.append(PlainBlock(_components(before), _components(after), size, False))
            elif n == 0:
                self.layers.append(TensorBlock(before, after, size, False))
            else:
                # A gate is a scalar, so without the lengths no layer would know a tensor's size.
                lengths = _WithLengths(before)
                self.layers.extend([lengths, TensorBlock(lengths.outputs, after, size, False)])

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
        self.body = _Body(equivariant, len(self.bvals), types, layers, (len(self.classes),))
        self.sampling, self.margin, self.width = _OrderTwo(), layers, _components(types)

    def forward(self, samples: Tensor) -> Tensor:
        return self.body(samples)


class FibreCNN(VoxelwiseNetwork):
    """The same layers with an output of order 2, whose long axis is the main fibre's direction.

    A vector would not do, since a fibre has no sign. The options are those of `TissueCNN`.

    Args:
        voxel_size: of the grid that the network sees, in mm.
        bvals: the shells that it sees.
    """

    task = "fibres"

    def __init__(
        self,
        equivariant: bool = True,
        types: _Types = (6, 1, 3),
        layers: _Layers = 3,
        voxel_size: VoxelSize = 2.5,
        bvals: Shells = (1000.0,),
    ) -> None:
        super().__init__(voxel_size, bvals, standardise=True)
        self.body = _Body(equivariant, len(self.bvals), types, layers, (0, 0, 1))
        self.sampling, self.margin, self.width = _OrderTwo(), layers, _components(types)

    def _shell_values(self, attenuation: Tensor, table: Tensor, b: float) -> list[Tensor]:
        """Take the logarithm's pattern, as a tensor fit does, at the signal's own size."""
        logs = attenuation.clamp_min(0.01).log()
        straightened = attenuation.mean(1, keepdim=True) * (1 + logs - logs.mean(1, keepdim=True))
        return super()._shell_values(straightened, table, b)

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
