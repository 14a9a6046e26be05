"""A steerable CNN on the signal's harmonics, whose convolutions are escnn's."""

import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Annotated, Any, Self

import torch
from annotated_types import Interval, Len
from torch import Tensor, nn

from dwigeom.io import InputError
from dwigeom.models.base import require
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.models.segmentation.tensor_field import cube_points
from dwigeom.nn import TensorGate, WatsonSampling

_Fields = tuple[Annotated[int, Interval(ge=1, le=128)], ...]


@cache
def _escnn() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import_module("escnn.nn")  # `import escnn` alone hides a failure
    except (ImportError, ValueError) as error:  # the latter from a build for another NumPy
        raise InputError(
            "this model needs escnn, with gfortran and NumPy 1. In a clone run `make escnn`, "
            f"or in an environment of its own `pip install '.[escnn]'` ({error})"
        ) from error
    return import_module("escnn")


@cache
def _to_harmonics() -> Tensor:
    """Return the matrix (26, 6) from samples at `cube_points` to escnn's orders 0 and 2."""
    # escnn takes the axes of a volume for −z, −y and x.
    points = cube_points(26).flip(1).float() * torch.tensor([1, -1, -1])
    basis = _escnn().kernels.HarmonicPolynomialR3Generator(2)(points)[:, [0, 4, 5, 6, 7, 8]]
    # Lebedev's weights, with which these points integrate any polynomial of degree 7.
    weights = torch.tensor([1 / 21] * 6 + [9 / 280] * 8 + [4 / 105] * 12)[:, None]
    return weights * basis / (weights * basis**2).sum(0).sqrt()


def _orders(types: Sequence[int]) -> list[int]:
    return [order for order, count in enumerate(types) for _ in range(count)]


class _Convolution(nn.Module):
    """escnn's `R3Conv` on plain tensors (B, X, Y, Z, D), whose fields have the `orders` given."""

    def __init__(self, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        super().__init__()
        escnn = _escnn()
        space = escnn.gspaces.rot3dOnR3(maximum_frequency=4)
        types = (space.type(*map(space.irrep, orders)) for orders in (inputs, outputs))
        # These rings cover all 27 voxels. A shared basis would follow another model's device.
        self.layer = escnn.nn.R3Conv(
            *types, 3, bias=False, rings=[0.0, 1.0, 1.6], sigma=[0.005, 0.3, 0.3], recompute=True
        ).train()

    def train(self, mode: bool = True) -> Self:
        return self  # in evaluation escnn would keep a kernel, and change what is saved

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(self.layer.in_type(x.movedim(-1, 1).contiguous())).tensor.movedim(1, -1)


class Irreducible(SegmentationNetwork):
    """Unpadded 3³ steerable convolutions with gates, from orders 0 and 2 of each channel.

    It needs escnn, and is invariant to the cube's rotations of the head.

    Args:
        scalars: how many each layer gives.
        vectors: how many each layer but the last gives.
        tensors: likewise, of order 2.
    """

    def __init__(
        self,
        scalars: Annotated[_Fields, Len(2, 8)] = (8, 8, 16),
        vectors: _Fields = (2, 2),
        tensors: _Fields = (2, 2),
        **common: Any,
    ) -> None:
        fits = len(vectors) == len(tensors) == len(scalars) - 1
        require(fits, "be as many as the tensors, and one fewer than the scalars", vectors=vectors)
        super().__init__(**common)
        self.sampling, self.margin = WatsonSampling(cube_points(26), self.kappa), len(scalars)
        with torch.device("cpu"), warnings.catch_warnings():  # escnn cannot build on "meta"
            warnings.simplefilter("ignore")
            self.body, before = nn.Sequential(), [0, 2] * self.channels
            for types in [*zip(scalars, vectors, tensors, strict=False), scalars[-1:]]:
                gate = TensorGate(types)
                self.body.extend([_Convolution(before, _orders(gate.in_types)), gate])
                before = _orders(types)
            self.head, self.harmonics = nn.Linear(scalars[-1], len(self.classes)), _to_harmonics()
        self.width = 2 * max(scalars) + 10 * max(vectors + tensors)

    def forward(self, samples: Tensor) -> Tensor:
        return self.head(self.body((samples @ self.harmonics.to(samples)).flatten(-2)))
