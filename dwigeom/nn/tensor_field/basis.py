"""The fixed parts of a tensor-field kernel: radial functions, harmonics and their couplings.

A tensor of order l has 2l + 1 components, in e3nn's basis. For l = 1 those are x, y and z.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dwigeom.geometry import constant, full_precision, placed, widened, window


class Path(NamedTuple):
    """One basis kernel: its order, the orders of its p and q parts, and its bump in ‖p‖."""

    filter: int
    p: int
    q: int
    bump: int


def bump_count(size: int) -> int:
    return 1 if size == 1 else max(3, size // 2 + 1)


def paths(out: int, into: int, size: int, with_q: bool) -> list[Path]:
    """List the ways from order `into` to order `out`. The bump at zero has no direction."""
    return [
        Path(order, p, q, bump)
        for order in range(abs(out - into), out + into + 1)
        for p in range(max(order - 1, 0), order + 2)
        for q in (range(max(order - 1, 0), order + 2) if with_q else [0])
        for bump in range(p > 0, bump_count(size))
        if abs(p - q) <= order <= p + q
    ]


def bumps(size: int, like: Tensor) -> Tensor:
    """Return cos² bumps (size³, K) about 0, 1, 2, … voxels from the middle, of unit length."""
    centres = torch.arange(bump_count(size), device=like.device)
    gaps = window(size, like).norm(dim=1, keepdim=True) - centres
    values = (math.pi / 2 * gaps).cos().square() * (gaps.abs() < 1)
    return values / values.norm(dim=0)


@full_precision
def gaussians(q: Tensor, radii: Sequence[float]) -> Tensor:
    """Return one Gaussian in ‖q‖ for each radius, (Q, K), a third as wide as the smallest gap."""
    centres = q.new_tensor(radii)
    width = centres.sort().values.diff().min() / 3 if len(radii) > 1 else 1
    gaps = (q.norm(dim=1, keepdim=True) - centres) / width
    return (-(gaps**2 / 2).clamp_max(40)).exp()


@full_precision
def shell_means(q: Tensor, radii: Sequence[float]) -> Tensor:
    """Return those Gaussians, scaled so that a sum over q is a mean in each shell of any table."""
    values = gaussians(q, radii)
    shells = values.argmax(1)
    return values / (shells[:, None] == shells).sum(1, keepdim=True)


def differences(a: Tensor, b: Tensor) -> Tensor:
    """Return a − b, and zero for points that only rounding sets apart, which have no direction."""
    gaps, rounding = widened(a) - b, max(torch.finfo(x.dtype).eps for x in (a, b))
    return gaps * (gaps.norm(dim=-1, keepdim=True) > rounding)


@full_precision
def angular(order: int, offsets: Tensor) -> Tensor:
    """Return Y_l (..., 2l + 1) of the offsets' directions. A zero offset has order 0 only."""
    length = offsets.norm(dim=-1, keepdim=True)
    units, y = offsets / length.clamp_min(1e-5) * (length > 1e-5), torch.ones_like(length)
    for ell in range(1, order + 1):  # each order is a part of the one before times a vector
        c = math.sqrt(2 + 1 / ell) * coupling(ell, ell - 1, 1, y)
        y = torch.einsum("...i,aij,...j->...a", y, c, units)
    return y


@constant
def _coupling(out: int, first: int, second: int) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # e3nn uses deprecated parts of torch
        from e3nn import o3  # only here, as it takes seconds

    return math.sqrt(2 * out + 1) * o3.wigner_3j(out, first, second, dtype=torch.float64)


def coupling(out: int, first: int, second: int, like: Tensor) -> Tensor:
    """Return the Clebsch–Gordan coefficients that make order `out` from two others."""
    return placed(_coupling(out, first, second), like)


@constant
def spatial_basis(out: int, into: int, size: int, highest_q: int) -> Tensor:
    """Return each path's kernel but for its q part: (paths, m_out, harmonic of q, m_in, size³)."""
    like, found = torch.zeros((), dtype=torch.float64), paths(out, into, size, highest_q > 0)
    basis = like.new_zeros(len(found), 2 * out + 1, (highest_q + 1) ** 2, 2 * into + 1, size**3)
    for kernel, (order, p, q, bump) in zip(basis, found, strict=True):
        kernel[:, q**2 : (q + 1) ** 2] = torch.einsum(
            "ofi,fpq,xp,x->oqix",
            coupling(out, order, into, like),
            coupling(order, p, q, like),
            angular(p, window(size, like)),
            bumps(size, like)[:, bump],
        )
    return basis


@full_precision
def wigner(orders: int, rotation: Tensor) -> list[Tensor]:
    """Return the matrices (..., 2l + 1, 2l + 1) of rotations (..., 3, 3), for l < `orders`."""
    blocks = [torch.ones_like(rotation[..., :1, :1])]
    for order in range(1, orders):
        c = coupling(order, order - 1, 1, rotation)
        blocks.append(torch.einsum("aij,...ik,...jl,bkl->...ab", c, blocks[-1], rotation, c))
    return blocks


def tensor_rotation(types: Sequence[int], rotation: Tensor) -> Tensor:
    """Return the matrix by which a rotation turns the features of a tensor-field layer.

    Args:
        types: how many channels have order 0, 1, 2, …, which lie one after another in that order.
        rotation: (3, 3).

    Returns:
        A block-diagonal matrix (D, D).

    Examples:
        >>> tensor_rotation((1, 1), torch.eye(3).roll(1, 0)).round().abs().argmax(1)
        tensor([0, 3, 1, 2])
    """
    blocks = zip(wigner(len(types), rotation), types, strict=True)
    return torch.block_diag(*(block for block, count in blocks for _ in range(count)))
