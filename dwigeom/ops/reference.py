"""The formulas of Bouza, Yang and Vemuri in plain torch, and what all back ends must agree on.

A back end is a module with a `forward` and a `backward` like these. It takes the weights as one
tensor (1 + 2·rank, C_out, C_in, k, k, k): the linear kernel, then the left factors, then the right
ones. MVC is rank 0. The fused back ends are `cpu.py` and `cuda.py`.
"""

from functools import cache, partial
from itertools import product

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from dwigeom.geometry import dot, exp, project

EMPTY = 1e-20  # a voxel whose squared length is no more than this is the uniform point
FLOOR = -0.9999  # θ/sin θ stops growing at this cosine, 0.8° short of the antipode


def output_shape(x: Tensor, weight: Tensor, stride: int, padding: int) -> tuple[int, ...]:
    sizes = ((size + 2 * padding - weight.shape[-1]) // stride + 1 for size in x.shape[2:5])
    return (x.shape[0], weight.shape[1], *sizes, x.shape[-1])


@cache
def stretch_polynomial(dtype: torch.dtype) -> np.ndarray:
    """Return P, highest power first, with θ/sin θ = P(2h − 1)/h for h = cos(θ/2).

    The kernels use it in place of arccos. It is exact to rounding, and θ = 0 is no special case.
    """
    series = chebyshev.Chebyshev.interpolate(
        lambda t: 1 / np.sinc(np.arccos((t + 1) / 2) / np.pi),
        {torch.float64: 19, torch.float16: 4}.get(dtype, 9),
    )
    return chebyshev.cheb2poly(series.coef)[::-1]


def _onto_sphere(x: Tensor) -> Tensor:
    x = x.masked_fill(dot(x, x) <= EMPTY, 1)
    return x / dot(x, x).sqrt()


def forward(x: Tensor, weights: Tensor, stride: int, padding: int) -> Tensor:
    """Return the output. There is no matrix product, which autocast or TF32 would round."""
    groups, outputs, inputs, k = weights.shape[:4]
    x = _onto_sphere(torch.nn.functional.pad(x, (0, 0, *[padding] * 6)))

    along = [slice(a, a + 1 - k or None, stride) for a in range(k)]  # place a of every window
    middle = along[k // 2]
    base = x[:, torch.arange(outputs, device=x.device) % inputs, middle, middle, middle]
    sums = x.new_zeros(groups, *base.shape)
    for i, j, n in product(range(k), repeat=3):
        points, bases = x[:, None, :, along[i], along[j], along[n]], base[:, :, None]
        angle = dot(points, bases).clamp(FLOOR, 1 - torch.finfo(x.dtype).eps).acos()
        logs = angle / angle.sin() * project(points, bases)  # (B, C_out, C_in, D, H, W, M)
        weight = weights[..., i, j, n].view(groups, 1, outputs, inputs, 1, 1, 1, 1)
        sums = sums + (weight * logs).sum(3)
    left, right = sums[1:].unflatten(0, (2, groups // 2))
    return _onto_sphere(exp(base, project(sums[0] + (left * right).sum(0), base)))


def backward(
    grad: Tensor, x: Tensor, weights: Tensor, stride: int, padding: int, needs_x: bool
) -> tuple[Tensor, Tensor]:
    """Return the gradients of x and the weights. Unless it `needs_x`, the first may be anything."""
    convolve = partial(forward, stride=stride, padding=padding)
    create_graph = torch.is_grad_enabled()
    with torch.inference_mode(False):  # which turns autograd on inside an operator
        return torch.autograd.functional.vjp(convolve, (x, weights), grad, create_graph)[1]
