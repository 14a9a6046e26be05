"""A plain 3-D U-Net."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class Convolution(nn.Conv3d):
    """For a batch of one on a CPU, torch passes over its fast kernel unless handed its format."""

    def forward(self, x: Tensor) -> Tensor:
        if x.is_cpu and x.dtype == torch.float32 and torch.backends.mkldnn.is_available():
            return super().forward(x.to_mkldnn()).to_dense()
        return super().forward(x)


def _block(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    convolution = Convolution(inputs, outputs, 3, stride, padding=1)
    nn.init.kaiming_normal_(convolution.weight, 0.2)
    return nn.Sequential(convolution, nn.SiLU())


class UNet(nn.Module):
    """Map (B, inputs, X, Y, Z) of any size to (B, outputs, ⌈X/2⌉, ⌈Y/2⌉, ⌈Z/2⌉).

    Each entry of `channels` is a level at half the resolution of the one before. Output voxel i
    lies on input voxel 2i; with `stride=1` the first level, and so the output, has the input's
    size. The last layer starts near zero, so that a flow starts at the identity.

    >>> UNet(2, 3, [4, 8])(torch.ones(1, 2, 9, 10, 11)).shape
    torch.Size([1, 3, 5, 5, 6])
    """

    def __init__(self, inputs: int, outputs: int, channels: Sequence[int], stride: int = 2) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(_block(fine, coarse, 2 if n else stride), _block(coarse, coarse))
            for n, (fine, coarse) in enumerate(pairwise([inputs, *channels]))
        )
        self.up = nn.ModuleList(
            nn.Sequential(_block(coarse + fine, fine), _block(fine, fine))
            for coarse, fine in pairwise(reversed(channels))
        )
        self.head = Convolution(channels[0], outputs, 3, padding=1, bias=False)
        nn.init.normal_(self.head.weight, std=1e-4)

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for level in self.down:
            skips.append(x := level(x))
        for level, skip in zip(self.up, reversed(skips[:-1]), strict=True):
            i, j, k = skip.shape[2:]
            doubled = nn.functional.interpolate(x, scale_factor=2)[..., :i, :j, :k]
            x = level(torch.cat([doubled, skip], 1))
        return self.head(x)
