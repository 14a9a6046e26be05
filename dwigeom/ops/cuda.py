"""The CUDA back end: it pads a layer to the blocks of `triton_kernels.py`, and launches those.

An image is taken a slab of planes at a time, so that the scratch memory is a fraction of its own.
Gradients are gathered by atomic adds, whose order varies, so their last bits differ between runs.
"""

from itertools import product
from operator import mul
from typing import Any

import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from dwigeom.ops.reference import output_shape, stretch_polynomial
from dwigeom.ops.triton_kernels import convolve_kernel, normalise_kernel, window_gradient_kernel

_SLABS, _SMALL = 8, 2**22  # an image has that many slabs, or fewer of about this many numbers
_OUTPUTS = 16  # the most in a block; mixed precision has room for twice as many
_CHUNK = 32  # voxels whose gradients of the weights are summed before an atomic add


def _launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    with torch.cuda.device_of(arguments[0]):
        # Left to itself, ptxas may spill a few bytes to get down to 128 registers.
        kernel[grid](*arguments, **constants, maxnreg=255, num_stages=1, enable_fp_fusion=True)


def launch_config(
    bases: int, repeats: int, groups: int, size: int, dtype: torch.dtype, mixed: bool
) -> dict[str, Any]:
    """Size a block so that its threads hold few enough numbers not to spill."""
    padded = max(next_power_of_2(size), 16)
    most = _OUTPUTS * (2 if mixed and padded <= 64 else 1)
    bases = min(next_power_of_2(bases), most)
    repeats = min(next_power_of_2(repeats), most // bases)
    return {
        "GROUPS": groups,
        "BLOCK_B": bases,
        "BLOCK_R": repeats,
        "BLOCK_T": 32 if padded * dtype.itemsize <= 256 else 16,
        "BLOCK_M": padded,
        "POLYNOMIAL": tuple(stretch_polynomial(torch.float16 if mixed else dtype).tolist()),
        "MIXED": mixed,
        "num_warps": 4 if bases * repeats >= _OUTPUTS or groups > 1 else min(bases * repeats, 2),
    }


def _normalise(x: Tensor, slab: Tensor, d_x: Tensor | None, padding: int, top: int) -> None:
    count, padded = slab.shape[:4].numel(), slab.shape[4]
    points, arguments = cdiv(2048, padded), (x, slab, d_x, *x.shape, padding, top, count)
    _launch(normalise_kernel, (cdiv(count, points),), *arguments, BLOCK_N=points, BLOCK_M=padded)


def _run(
    x: Tensor, weights: Tensor, stride: int, padding: int, mixed: bool, out: Tensor, d_x: Any
) -> Tensor:
    """Fill and return `out`; or, given `d_x`, take `out` as a gradient and return the weights'."""
    groups, outputs, channels, k = weights.shape[:4]
    depth, height, width, size = out.shape[2:]
    bases = min(outputs, channels)
    repeats, window = cdiv(outputs, bases), channels * k**3
    config = launch_config(bases, repeats, groups, size, x.dtype, mixed)

    # The weights become (group, repeat, base, tap), with zeros to fill the blocks. Output o has
    # the base o mod C_in, so it is repeat ⌊o/C_in⌋ of that base.
    block = config["BLOCK_R"], config["BLOCK_B"], config["BLOCK_T"]
    counts = list(map(cdiv, (repeats, bases, window), block))
    blocked = x.new_zeros(groups, *map(mul, counts, block))
    o = torch.arange(outputs, device=x.device)
    real = ..., o // bases, o % bases, slice(window)
    blocked[real] = weights.flatten(2)
    blocks, sums, taps = counts[0] * counts[1], blocked.shape[1:3].numel(), blocked.shape[3]

    rows, columns = (side + 2 * padding for side in x.shape[3:5])
    steps = rows * columns * channels, columns * channels, channels  # in points of a slab
    points = torch.arange(k * steps[0], dtype=torch.int32, device=x.device)
    offsets = points.new_zeros(taps)
    offsets[:window] = points.as_strided(weights.shape[2:], (1, *steps)).flatten()
    strides = tuple(stride * step for step in steps)
    sizes = bases, size, height, width, k // 2 * sum(steps), strides, taps, sums

    backward = d_x is not None
    d_blocked = x.new_zeros(blocked.shape if backward else 0)
    numbers = x.shape[1:].numel() + out.shape[1:].numel()
    thickness = cdiv(depth, min(cdiv(numbers, _SMALL), _SLABS))
    for b, first in product(range(len(x)), range(0, depth, thickness)):
        planes = min(thickness, depth - first)
        voxels = planes * height * width
        slab = x.new_empty((planes - 1) * stride + k, rows, columns, channels, config["BLOCK_M"])
        d_slab = torch.zeros_like(slab) if backward and d_x.numel() else None
        d_sums = x.new_empty(voxels, groups, sums, slab.shape[4]) if backward else None
        _normalise(x[b], slab, None, padding, first * stride)
        tensors = slab, blocked, offsets, out[b, 0, first], d_slab, d_sums
        own = outputs, depth * height * width
        _launch(convolve_kernel, (voxels, blocks), *tensors, *own, *sizes, **config)
        if backward:
            tensors = slab, blocked, offsets, d_blocked, d_slab, d_sums
            grid = cdiv(voxels, _CHUNK) * counts[2], blocks
            _launch(window_gradient_kernel, grid, *tensors, voxels, _CHUNK, *sizes, **config)
        if d_slab is not None:
            _normalise(x[b], d_slab, d_x[b], padding, first * stride)
    return d_blocked[real].view(weights.shape) if backward else out


def forward(x: Tensor, weights: Tensor, stride: int, padding: int, mixed: bool = False) -> Tensor:
    out = x.new_empty(output_shape(x, weights, stride, padding))
    return _run(x, weights, stride, padding, mixed, out, None)


def backward(
    grad: Tensor,
    x: Tensor,
    weights: Tensor,
    stride: int,
    padding: int,
    needs_x: bool,
    mixed: bool = False,
) -> tuple[Tensor, Tensor]:
    if mixed:  # half precision has a narrow range, so the largest entry becomes 128
        scale = torch.linalg.vector_norm(grad, torch.inf).clamp_min(1e-30) / 128
        grad = grad / scale
    d_x = x.new_zeros(x.shape if needs_x else 0)
    d_weights = _run(x, weights, stride, padding, mixed, grad, d_x)
    return (d_x.mul_(scale), d_weights.mul_(scale)) if mixed else (d_x, d_weights)
