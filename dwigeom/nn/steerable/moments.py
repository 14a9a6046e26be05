"""Sums over a 3³ window of a field (..., X, Y, Z, C, N), ring by ring, with zeros outside.

Ring ρ holds the offsets Δ with ‖Δ‖² = ρ: the centre, 6 faces, 12 edges and 8 corners. Every sum
here is a product of one-dimensional ones, so no window is ever gathered. That suits a CPU. A GPU
would spend its time launching them, and takes the many ring sums as one convolution.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from dwigeom.geometry.conventions import (
    constant,
    placed,
)

Sums = Callable[..., list[Tensor]]


class _Neighbours(torch.autograd.Function):
    """x(p + e) + sign·x(p − e). Autograd through the slices would fill four arrays with zeros."""

    @staticmethod
    def forward(context: Any, x: Tensor, axis: int, sign: int) -> Tensor:
        context.arguments = axis, sign
        if (size := x.shape[axis]) == 1:
            return torch.zeros_like(x)
        out = x.new_empty(x.shape)
        ahead, behind = x.narrow(axis, 2, size - 2), x.narrow(axis, 0, size - 2)
        torch.add(ahead, behind, alpha=sign, out=out.narrow(axis, 1, size - 2))
        out.select(axis, 0).copy_(x.select(axis, 1))
        torch.mul(x.select(axis, -2), sign, out=out.select(axis, -1))
        return out

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        axis, sign = context.arguments
        result = _Neighbours.apply(slope, axis, sign)
        return result if sign > 0 else result.neg_(), None, None


def _neighbours(x: Tensor, axis: int, sign: int) -> Tensor:
    if not torch.compiler.is_compiling():
        return _Neighbours.apply(x, axis - 5, sign)
    # A compiler cannot follow a result that is written into a slice, and needs no such help.
    padded, size = torch.nn.functional.pad(x, (0, 0) * (4 - axis) + (1, 1)), x.shape[axis - 5]
    return padded.narrow(axis - 5, 2, size) + sign * padded.narrow(axis - 5, 0, size)


def cut(x: Tensor, planes: slice) -> Tensor:
    """Return some `planes` of a field, along its first axis of space."""
    return x[..., planes, :, :, :, :]


def _rings(x: Tensor, axes: Iterable[int] = range(3)) -> list[Tensor]:
    """Return Σ x(p + Δ) over each of the rings 0, 1, … of offsets along `axes`."""
    sums = [x]
    for axis in axes:
        further = [_neighbours(part, axis, 1) for part in sums]
        sums = [x, *(a + b for a, b in zip(sums[1:], further, strict=False)), further[-1]]
    return sums


def _first_moments(x: Tensor, axis: int) -> list[Tensor]:
    """Return Σ Δᵢ·x(p + Δ) over rings 1, 2 and 3, for i = `axis`."""
    return _rings(_neighbours(x, axis, -1), sorted({0, 1, 2} - {axis}))


def _second_moments(u: Sequence[Tensor], axis: int) -> list[Tensor]:
    """Return Σ Δᵢ·⟨Δ, u(p + Δ)⟩ over rings 1, 2 and 3, for the three components of `u`."""
    j, k = sorted({0, 1, 2} - {axis})
    own = _rings(_neighbours(u[axis], axis, 1), (j, k))
    with_j, with_k = (_rings(_neighbours(u[a], a, -1), [b]) for a, b in ((j, k), (k, j)))
    mixed = [_neighbours(a + b, axis, -1) for a, b in zip(with_j, with_k, strict=True)]
    return [own[0], own[1] + mixed[0], own[2] + mixed[1]]


def of_scalar(x: Tensor) -> list[Tensor]:
    """Return the sums of x over the four rings, and then three first moments for each axis."""
    return _rings(x) + [moment for axis in range(3) for moment in _first_moments(x, axis)]


def of_vector(*u: Tensor) -> list[Tensor]:
    """Return three sums of ⟨Δ, u⟩, and for each axis four of uᵢ and three second moments."""
    slopes = [_first_moments(u[axis], axis) for axis in range(3)]
    sums = [x + y + z for x, y, z in zip(*slopes, strict=True)]
    for axis in range(3):
        sums += _rings(u[axis]) + _second_moments(u, axis)
    return sums


@constant
def _stencils(sums: Sums, inputs: int) -> Tensor:
    """Return the kernel (outputs, inputs, 3, 3, 3) of some sums: their answer to an impulse."""
    impulses = torch.zeros(inputs, 3, 3, 3, inputs, 1, dtype=torch.float64)
    impulses[:, 1, 1, 1, :, 0] = torch.eye(inputs)
    return torch.stack(sums(*impulses))[..., 0].flip(1, 2, 3).movedim(-1, 1).contiguous()


def take(sums: Sums, fields: Sequence[Tensor], keep: slice) -> list[Tensor]:
    """Return `sums(*fields)`, in the slices to `keep` along the first axis."""
    if fields[0].is_cpu and not torch.compiler.is_compiling():
        return [cut(x, keep) for x in sums(*fields)]
    return convolved(sums, fields, keep)


def convolved(sums: Sums, fields: Sequence[Tensor], keep: slice) -> list[Tensor]:
    """Do as `take` by one convolution, with the channels and directions as its batch."""
    batch = torch.stack([x.movedim((-2, -1), (0, 1)) for x in fields], -4)
    kernel = placed(_stencils(sums, len(fields)), batch)
    out = torch.nn.functional.conv3d(batch.flatten(0, -5), kernel, padding=1)[:, :, keep]
    return list(out.unflatten(0, batch.shape[:-4]).movedim((0, 1), (-2, -1)).unbind(-6))


def _weighted(x: Tensor, axis: int, power: int) -> Tensor:
    """Return Σ 4^−Δ² Δ^power x(p + Δ) for Δ = −1, 0, 1 along an axis, times 4 if power > 0."""
    sums = _neighbours(x, axis, (-1) ** power)
    return sums if power else x.add(sums, alpha=0.25)


def along(x: Tensor, directions: Tensor, keep: slice, power: int) -> Tensor:
    """Return Σ 4^−‖Δ‖² ⟨Δ, g⟩^power x(p + Δ, g) for a field (X, Y, Z, C, N); power is 1 or 2.

    Those weights make the window's moments up to the fourth the same in every direction.
    """
    terms: dict[tuple[int, ...], Tensor] = {(): x}  # by the components of Δ that are factors
    for axis in range(3):
        terms = {
            factors + (axis,) * count: _weighted(term, axis, count)
            for factors, term in terms.items()
            for count in range(power - len(factors) + 1)
            if axis < 2 or len(factors) + count == power
        }
    total = x.new_zeros(())
    for factors, term in terms.items():
        # Two different axes occur in both orders in the square.
        weight = directions[:, factors].prod(1) * len(set(factors)) / 4 ** len(set(factors))
        total = torch.addcmul(total, cut(term, keep), weight.repeat(x.shape[-2], 1))
    return total
