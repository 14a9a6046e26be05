"""The two natural ways to write MVC and MVVS in torch, for inputs that are on the sphere already.

Both skip what the operators do for padding, empty voxels and antipodes, which only helps them.
"""

from itertools import product

import torch
from torch import Tensor

from dwigeom.geometry import exp


def _stretch(cosine: Tensor) -> Tensor:
    angle = cosine.clamp(-1 + 1e-6, 1 - 1e-6).acos()
    return angle / angle.sin()


def unfold(x: Tensor, weight: Tensor) -> Tensor:
    """Store the Log of every point of every window, as the paper's baseline does. One channel."""
    k = weight.shape[-1]
    windows = x.unfold(2, k, 1).unfold(3, k, 1).unfold(4, k, 1).flatten(-3)
    base = windows[..., k**3 // 2]
    cosine = (windows * base[..., None]).sum(-2, keepdim=True)
    logs = _stretch(cosine) * (windows - cosine * base[..., None])
    return exp(base, logs @ weight.flatten())


def shift_and_add(x: Tensor, *weights: Tensor) -> Tensor:
    """Add up Σ a·x one offset at a time, with no Log stored. Three kernels make it MVVS."""
    stacked, (outputs, channels, k) = torch.stack(weights), weights[0].shape[:3]
    sizes, own = (
        [n - k + 1 for n in x.shape[2:5]],
        torch.arange(outputs, device=x.device) % channels,
    )
    x = x.movedim(1, -2).contiguous()

    def tap(*offsets: int) -> Tensor:
        return x[(slice(None), *(slice(a, a + n) for a, n in zip(offsets, sizes, strict=True)))]

    centre = tap(*[k // 2] * 3).contiguous()
    sums = x.new_zeros(*centre.shape[:4], len(weights) * outputs, x.shape[-1])
    for i, j, n in product(range(k), repeat=3):
        points, kernel = tap(i, j, n), stacked[..., i, j, n]
        # With one channel, entrywise products are quicker than tiny matrix products.
        cosine = (centre * points).sum(-1, True) if channels == 1 else centre @ points.mT
        factors = (kernel * _stretch(cosine)[..., None, own, :]).flatten(-3, -2)
        sums = sums.addcmul_(factors, points) if channels == 1 else sums.add_(factors @ points)
    base = centre[..., own, :]

    def project(vector: Tensor) -> Tensor:
        return vector - (vector * base).sum(-1, keepdim=True) * base

    tangent, *factors = sums.split(outputs, -2)
    if factors:
        tangent = tangent + project(factors[0]) * project(factors[1])
    return exp(base, project(tangent)).movedim(-2, 1)
