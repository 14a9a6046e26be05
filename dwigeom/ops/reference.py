"""The formulas of Bouza, Yang and Vemuri in plain torch, and what all back ends must agree on.

Every back end takes the weights as one tensor (1 + 2·rank, C_out, C_in, k, k, k): the linear
kernel, then the left factors, then the right ones. MVC is rank 0.
"""

import math
from functools import cache
from itertools import product

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import distance, exp

EMPTY = 1e-20  # a voxel whose squared length is no more than this is the uniform point
FLOOR = -0.9999  # θ/sin θ stops growing at this cosine, 0.8° short of the antipode


def output_shape(x: Tensor, weight: Tensor, stride: int, padding: int) -> tuple[int, ...]:
    sizes = ((size + 2 * padding - weight.shape[-1]) // stride + 1 for size in x.shape[2:5])
    return (len(x), weight.shape[-5], *sizes, x.shape[-1])


@cache
def stretch_polynomial(dtype: torch.dtype) -> np.ndarray:
    """Return P, highest power first, with θ/sin θ = P(2h − 1)/h for h = cos(θ/2).

    The kernels use it in place of arccos. It is exact to rounding, and θ = 0 is no special case.
    """
    series = np.polynomial.Chebyshev.interpolate(
        lambda t: 1 / np.sinc(np.arccos((t + 1) / 2) / np.pi),
        {torch.float64: 19, torch.float16: 4}.get(dtype, 9),
    )
    return np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].copy()


def _onto_sphere(x: Tensor) -> Tensor:
    x = x.masked_fill(x.square().sum(-1, keepdim=True) <= EMPTY, 1)
    return x / x.norm(dim=-1, keepdim=True)


def _project(vector: Tensor, base: Tensor) -> Tensor:
    return vector - (vector * base).sum(-1, keepdim=True) * base


def convolve(x: Tensor, weights: Tensor, stride: int, padding: int) -> Tensor:
    (_, outputs, *sizes, _), k = output_shape(x, weights, stride, padding), weights.shape[-1]
    x = _onto_sphere(torch.nn.functional.pad(x, (0, 0, *[padding] * 6)))

    def tap(*offsets: int) -> Tensor:
        i, j, n = (
            slice(a, a + (size - 1) * stride + 1, stride)
            for a, size in zip(offsets, sizes, strict=True)
        )
        return x[:, :, i, j, n]

    base = tap(*[k // 2] * 3)[:, torch.arange(outputs, device=x.device) % x.shape[1]]
    sums = x.new_zeros(len(weights), *base.shape)
    for i, j, n in product(range(k), repeat=3):
        points, bases = tap(i, j, n)[:, None], base[:, :, None]
        angle = distance(points, bases).clamp_max(math.acos(FLOOR))[..., None]
        logs = _project(points, bases) / torch.sinc(angle / math.pi)
        sums = sums + torch.einsum("goi,boidhwm->gbodhwm", weights[..., i, j, n], logs)
    left, right = sums[1:].unflatten(0, (2, len(sums) // 2))
    return _onto_sphere(exp(base, _project(sums[0] + (left * right).sum(0), base)))
