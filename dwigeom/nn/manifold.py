"""The manifold-valued layers of Bouza, Yang and Vemuri (2023).

Their images (B, C, D, H, W, M) hold points on a sphere. Read `ops/reference.py` first: it has the
formulas of MVC and MVVS, whose Exp and Log are in `geometry/sphere.py`. This file gives them
weights and adds ManifoldFC. The network is `models/registration/manifold.py`.
"""

import torch
from torch import Tensor, nn

from dwigeom import ops
from dwigeom.geometry import distance, frechet_mean


class ManifoldConv(nn.Module):
    """`ops.mvc` with weights of its own, or with a `rank` above zero `ops.mvvs`.

    It has no bias and needs no activation: Log and Exp are not linear.

    >>> ManifoldConv(2, 4, rank=1, padding=1)(torch.rand(1, 2, 5, 5, 5, 45)).shape
    torch.Size([1, 4, 5, 5, 5, 45])
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        kernel_size: int = 3,
        *,
        stride: int = 1,
        padding: int = 0,
        rank: int = 0,
    ) -> None:
        super().__init__()
        self.stride, self.padding = stride, padding
        shape, size = (outputs, inputs, *[kernel_size] * 3), (inputs * kernel_size**3) ** -0.5
        self.weight = nn.Parameter(size * torch.randn(shape))
        # Each factor's gradient is proportional to the other, so they must not start at zero.
        self.factors = nn.Parameter(size * torch.randn(2, rank, *shape)) if rank else None

    def forward(self, x: Tensor) -> Tensor:
        if self.factors is None:
            return ops.mvc(x, self.weight, self.stride, self.padding)
        left, right = self.factors
        return ops.mvvs(x, self.weight, left, right, self.stride, self.padding)


class ManifoldFC(nn.Module):
    """Map each point to its distance from the Fréchet mean of its voxel's channels.

    The result (B, C, D, H, W) is ordinary numbers, which no rotation of the sphere changes. There
    are no weights. `steps` is that of `geometry.frechet_mean`.
    """

    def __init__(self, steps: int = 2) -> None:
        super().__init__()
        self.steps = steps

    def forward(self, x: Tensor) -> Tensor:
        return distance(x, frechet_mean(x, 1, self.steps)[:, None])
