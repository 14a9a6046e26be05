"""The CUDA back end: it pads a layer to the tiles of `tiles.py`, and launches those kernels.

An image is taken a slab of planes at a time, so that the scratch memory is a fraction of its own.
Gradients are gathered by atomic adds, whose order varies, so their last bits differ between runs.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from triton import cdiv, next_power_of_2

from dwigeom.ops import tiles
from dwigeom.ops.reference import output_shape, stretch_polynomial

_SLABS, _SMALL = 8, 2**22  # an image has that many slabs, or fewer of about this many numbers
_ROWS = 16  # the most outputs in a tile; mixed precision has room for twice as many
_LARGEST = 128  # entry of a gradient in mixed precision
_RUN = 32  # voxels whose gradients of the weights are summed before an atomic add
# Left to itself, ptxas may spill a few bytes to get down to 128 registers.
_OPTIONS = {"maxnreg": 255, "num_stages": 1, "enable_fp_fusion": True}


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    device = arguments[0].device
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[grid](*arguments, **constants, **_OPTIONS)


def tile_of(
    bases: int, repeats: int, rank: int, size: int, dtype: torch.dtype, mixed: bool
) -> dict[str, Any]:
    """Size a tile so that its threads hold few enough numbers not to spill."""
    lanes = max(next_power_of_2(size), 16)
    rows = _ROWS * (2 if mixed and lanes <= 64 else 1)
    own = min(next_power_of_2(bases), rows)
    repeats = min(next_power_of_2(repeats), rows // own)
    return {
        "RANK": rank,
        "BASES": own,
        "REPEATS": repeats,
        "TAPS": 32 if lanes * dtype.itemsize <= 256 else 16,
        "LANES": lanes,
        "POLYNOMIAL": tuple(stretch_polynomial(torch.float16 if mixed else dtype).tolist()),
        "MIXED": mixed,
        "num_warps": 4 if own * repeats >= _ROWS or rank else min(own * repeats, 2),
    }


class _Layer:
    """One convolution, with its weights as (group, repeat, base, tap) and zeros to fill the tiles.

    Output o has the base o mod C_in, so it is repeat ⌊o/C_in⌋ of that base.
    """

    def __init__(self, x: Tensor, weights: Tensor, stride: int, padding: int, mixed: bool) -> None:
        groups, self.outputs, channels, k = weights.shape[:4]
        self.shape, self.stride, self.padding = (
            output_shape(x, weights, stride, padding),
            stride,
            padding,
        )
        self.k, self.bases = k, min(self.outputs, channels)
        repeats, size = cdiv(self.outputs, self.bases), x.shape[-1]
        self.tile = tile = tile_of(self.bases, repeats, groups // 2, size, x.dtype, mixed)
        self.blocks = cdiv(self.bases, tile["BASES"]) * cdiv(repeats, tile["REPEATS"])

        flat = pad(weights.flatten(2), (0, 0, 0, -self.outputs % self.bases))
        spare = (
            -flat.shape[2] % tile["TAPS"],
            -self.bases % tile["BASES"],
            -repeats % tile["REPEATS"],
        )
        ends = [end for count in spare for end in (0, count)]
        self.weights = pad(flat.unflatten(1, (repeats, self.bases)), ends).contiguous()
        self.sums, self.taps = math.prod(self.weights.shape[1:3]), self.weights.shape[3]

        height, width = (side + 2 * padding for side in x.shape[3:5])
        self.plane = (height, width, channels, tile["LANES"])
        steps = (height * width * channels, width * channels, channels)  # in points
        offsets = torch.arange(channels, dtype=torch.int32, device=x.device)
        for step in steps:
            offsets = offsets[..., None] + step * torch.arange(k, out=offsets.new_empty(k))
        self.offsets = pad(offsets.flatten(), (0, spare[0]))
        strides, centre = tuple(stride * step for step in steps), k // 2 * sum(steps)
        self.sizes = (self.bases, size, *self.shape[3:5], centre, strides, self.taps, self.sums)

    def slabs(self, x: Tensor) -> Iterator[tuple[int, int, int, Tensor]]:
        """Yield a batch entry, a slab's first output plane, its count of voxels, and its input."""
        depth, numbers = self.shape[2], math.prod(x.shape[1:]) + math.prod(self.shape[1:])
        thickness = cdiv(depth, min(cdiv(numbers, _SMALL), _SLABS))
        for b in range(len(x)):
            for first in range(0, depth, thickness):
                planes = min(thickness, depth - first)
                unit = x.new_empty((planes - 1) * self.stride + self.k, *self.plane)
                self.normalise(x[b], unit, first)
                yield b, first, planes * math.prod(self.shape[3:5]), unit

    def normalise(self, x: Tensor, unit: Tensor, first: int, to_x: Tensor | None = None) -> None:
        count, lanes = math.prod(unit.shape[:4]), unit.shape[4]
        points, sizes = cdiv(2048, lanes), (*x.shape, self.padding, first * self.stride, count)
        constants = {"POINTS": points, "LANES": lanes, "BACK": to_x is not None}
        launch(tiles.normalise, (cdiv(count, points),), x, unit, to_x, *sizes, **constants)

    def attend(
        self, unit: Tensor, voxels: int, out: Tensor, to_unit: Tensor | None, to_sums: Tensor | None
    ) -> None:
        tensors = (unit, self.weights, self.offsets, out, to_unit, to_sums)
        sizes = (self.outputs, math.prod(self.shape[2:5]), *self.sizes)
        flags = {"BACK": to_sums is not None, "TO_X": to_unit is not None}
        launch(tiles.attend, (voxels, self.blocks), *tensors, *sizes, **self.tile, **flags)

    def distribute(
        self, unit: Tensor, to_weights: Tensor, to_unit: Tensor | None, to_sums: Tensor
    ) -> None:
        tensors = (unit, self.weights, self.offsets, to_weights, to_unit, to_sums)
        grid = cdiv(len(to_sums), _RUN) * self.taps // self.tile["TAPS"], self.blocks
        sizes = (len(to_sums), _RUN, *self.sizes)
        launch(tiles.distribute, grid, *tensors, *sizes, **self.tile, TO_X=to_unit is not None)


def forward(x: Tensor, weights: Tensor, stride: int, padding: int, mixed: bool = False) -> Tensor:
    layer = _Layer(x, weights, stride, padding, mixed)
    out = x.new_empty(layer.shape)
    for b, first, voxels, unit in layer.slabs(x):
        layer.attend(unit, voxels, out[b, 0, first], None, None)
    return out


def backward(
    grad: Tensor,
    x: Tensor,
    weights: Tensor,
    stride: int,
    padding: int,
    wanted: bool,
    mixed: bool = False,
) -> tuple[Tensor, Tensor]:
    layer = _Layer(x, weights, stride, padding, mixed)
    if mixed:  # half precision has a narrow range
        scale = torch.linalg.vector_norm(grad, math.inf).clamp_min(1e-30) / _LARGEST
        grad = grad / scale
    to_x, to_weights = x.new_zeros(x.shape if wanted else 0), torch.zeros_like(layer.weights)
    for b, first, voxels, unit in layer.slabs(x):
        to_unit = torch.zeros_like(unit) if wanted else None
        to_sums = x.new_empty(voxels, len(weights), layer.sums, unit.shape[-1])
        layer.attend(unit, voxels, grad[b, 0, first], to_unit, to_sums)
        layer.distribute(unit, to_weights, to_unit, to_sums)
        if to_unit is not None:
            layer.normalise(x[b], to_unit, first, to_x[b])
    to_weights = to_weights[:, :, : layer.bases, : weights[0, 0].numel()].flatten(1, 2)
    to_weights = to_weights[:, : layer.outputs].reshape(weights.shape).contiguous()
    return (to_x.mul_(scale), to_weights.mul_(scale)) if mixed else (to_x, to_weights)
