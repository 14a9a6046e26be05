"""Sums over a 3³ window of a field (..., X, Y, Z, C, N), ring by ring, with zeros outside.

Ring ρ holds the offsets Δ with ‖Δ‖² = ρ: the centre, 6 faces, 12 edges and 8 corners. A ring sum
is a product of one-dimensional ones, so no window is ever gathered. That suits a CPU. A GPU
would spend its time launching them, and takes the many ring sums as one convolution.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dwigeom.geometry import constant, placed, window
from dwigeom.nn.unet import convolve

Sums = Callable[..., list[Tensor]]


class _Neighbours(torch.autograd.Function):
    """x(p + e) + sign·x(p − e). Autograd through the slices would fill four arrays with zeros."""

    @staticmethod
    def forward(context: Any, x: Tensor, axis: int, sign: int) -> Tensor:
        context.arguments = axis, sign
        if x.shape[axis] == 1:
            return torch.zeros_like(x)
        out = x.new_empty(x.shape)
        source, target = x.movedim(axis, 0), out.movedim(axis, 0)
        torch.add(source[2:], source[:-2], alpha=sign, out=target[1:-1])
        target[0], target[-1] = source[1], sign * source[-2]
        return out

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        axis, sign = context.arguments
        result = _Neighbours.apply(slope, axis, sign)
        return result if sign > 0 else result.neg_(), None, None


def _rings(x: Tensor, *factors: int) -> list[Tensor]:
    """Return Σ Δᵢ·Δⱼ⋯x(p + Δ) for the axes i, j, … of `factors`, over each ring that has them."""
    for axis in set(factors):
        x = _Neighbours.apply(x, axis - 5, (-1) ** factors.count(axis))
    sums = [x]
    for axis in {0, 1, 2} - set(factors):
        further = [_Neighbours.apply(part, axis - 5, 1) for part in sums]
        sums = [x, *map(torch.add, sums[1:], further), further[-1]]
    return sums


def of_scalar(x: Tensor) -> list[Tensor]:
    """Return the sums of x over the four rings, and then three first moments for each axis."""
    return _rings(x) + _rings(x, 0) + _rings(x, 1) + _rings(x, 2)


def of_vector(*u: Tensor) -> list[Tensor]:
    """Return three sums of ⟨Δ, u⟩, and for each axis four of uᵢ and three of Δᵢ·⟨Δ, u⟩."""
    sums = [x + y + z for x, y, z in zip(*map(_rings, u, range(3)), strict=True)]
    for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        faces, *outer = _rings(u[i], i, i)
        terms = zip(outer, _rings(u[j], i, j), _rings(u[k], i, k), strict=True)
        sums += [*_rings(u[i]), faces, *(x + y + z for x, y, z in terms)]
    return sums


@constant
def _stencils(sums: Sums, inputs: int) -> Tensor:
    """Return the kernel (outputs, inputs, 3, 3, 3) of some sums: their answer to an impulse."""
    impulses = torch.zeros(inputs, 3, 3, 3, inputs, 1, dtype=torch.float64)
    impulses[:, 1, 1, 1, :, 0] = torch.eye(inputs)
    return torch.stack(sums(*impulses))[..., 0].flip(1, 2, 3).movedim(-1, 1).contiguous()


def take(sums: Sums, *fields: Tensor) -> list[Tensor]:
    """Return `sums(*fields)`. A compiler cannot follow `_Neighbours`, and so does as a GPU does."""
    if fields[0].is_cpu and not torch.compiler.is_compiling():
        return sums(*fields)
    return convolved(sums, *fields)


def convolved(sums: Sums, *fields: Tensor) -> list[Tensor]:
    """Do as `take` by one convolution, with the channels and directions as its batch."""
    batch = torch.stack([x.movedim((-2, -1), (0, 1)) for x in fields], -4)
    kernel = placed(_stencils(sums, len(fields)), batch)
    out = torch.conv3d(batch.flatten(0, -5), kernel, padding=1)
    return list(out.unflatten(0, batch.shape[:-4]).movedim((0, 1), (-2, -1)).unbind(-6))


def along(x: Tensor, directions: Tensor, power: int) -> Tensor:
    """Return Σ 4^−‖Δ‖² ⟨Δ, g⟩^power x(p + Δ, g), by a convolution of each channel by itself.

    Those weights make the window's moments up to the fourth the same in every direction.
    """
    if not x.numel():
        return x
    steps = -window(3, directions).T
    weights = 4 ** -steps.square().sum(0) * (directions @ steps) ** power
    kernel = weights.repeat(x.shape[-2], 1).view(-1, 1, 3, 3, 3)
    volumes = x.reshape(-1, *x.shape[-5:-2], len(kernel)).movedim(-1, 1)
    return convolve(volumes, kernel, 1, len(kernel)).movedim(1, -1).reshape(x.shape)
