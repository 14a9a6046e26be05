"""3-D U-Nets: a strided one for registration, and one of any blocks for segmentation."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from dwigeom.nn.layer import Weighted

_SMALL = 20480  # up to so many numbers in a slice, torch passes over its fast kernel
_HAS_MKLDNN = torch.backends.mkldnn.is_available()


def _has_fast_kernel(x: Tensor) -> bool:
    is_single = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return x.is_cpu and is_single and _HAS_MKLDNN and not torch.compiler.is_compiling()


class _FastConvolution(torch.autograd.Function):
    """`conv3d` in oneDNN's format. That has no second derivative, which takes the usual one."""

    @staticmethod
    def forward(
        context: Any, x: Tensor, kernel: Tensor, bias: Tensor | None, *steps: Any
    ) -> Tensor:
        context.save_for_backward(x, kernel)
        context.steps = steps  # the stride and the padding
        return torch.conv3d(x.to_mkldnn(), kernel, bias, *steps).to_dense()

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        x, kernel = context.saved_tensors
        if not torch.is_grad_enabled():
            slope, x = slope.to_mkldnn(), x.to_mkldnn()
        plain = [1], False, [0], 1  # no dilation, no transposition and one group
        slopes = torch.ops.aten.convolution_backward(
            slope, x, kernel, [len(kernel)], *context.steps, *plain, context.needs_input_grad[:3]
        )
        return *(part if part is None else part.to_dense() for part in slopes), None, None


class Convolution(nn.Conv3d):
    """For a batch of one on a CPU, torch passes over its fast kernel unless handed its format."""

    def forward(self, x: Tensor) -> Tensor:
        if _has_fast_kernel(x) and self.groups == max(self.dilation) == 1:
            return _FastConvolution.apply(x, self.weight, self.bias, self.stride, self.padding)
        if x.is_cpu and torch.is_autocast_enabled("cpu") and min(x.shape[2:]) < 3:
            # On so thin a volume, torch's bfloat16 kernel for AVX-512 reads stray memory into
            # the weights' gradient.
            with torch.autocast("cpu", enabled=False):
                return super().forward(x.to(self.weight.dtype))
        return super().forward(x)


def convolve(x: Tensor, kernel: Tensor, padding: int = 0, groups: int = 1) -> Tensor:
    """Return `conv3d` of (B, C, X, Y, Z) in the layout that is quickest for it on a CPU."""
    is_small = len(x) == groups == 1 and x[..., 0].numel() <= _SMALL
    if is_small and kernel.shape[-1] > 1 and _has_fast_kernel(x):
        return _FastConvolution.apply(x.contiguous(), kernel, None, [1], [padding])
    x, kernel = (t.contiguous(memory_format=torch.channels_last_3d) for t in (x, kernel))
    return torch.conv3d(x, kernel, padding=padding, groups=groups)


def _block(in_channels: int, out_channels: int, stride: int = 1) -> nn.Sequential:
    convolution = Convolution(in_channels, out_channels, 3, stride, padding=1)
    nn.init.kaiming_normal_(convolution.weight, 0.2)
    return nn.Sequential(convolution, nn.SiLU())


class UNet(nn.Module):
    """Map (B, in_channels, X, Y, Z) of any size to (B, out_channels, ⌈X/2⌉, ⌈Y/2⌉, ⌈Z/2⌉).

    Each entry of `channels` is a level at half the resolution of the one before. Output voxel i
    lies on input voxel 2i; with `stride=1` the first level, and so the output, has the input's
    size. The last layer starts near zero, so that a flow starts at the identity.

    >>> UNet(2, 3, [4, 8])(torch.ones(1, 2, 9, 10, 11)).shape
    torch.Size([1, 3, 5, 5, 6])
    """

    mixed = False  # whether all but its last layer train in bfloat16

    def __init__(
        self, in_channels: int, out_channels: int, channels: Sequence[int], stride: int = 2
    ) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(_block(fine, coarse, 2 if n else stride), _block(coarse, coarse))
            for n, (fine, coarse) in enumerate(pairwise([in_channels, *channels]))
        )
        self.up = nn.ModuleList(
            nn.Sequential(_block(coarse + fine, fine), _block(fine, fine))
            for coarse, fine in pairwise(reversed(channels))
        )
        self.head = Convolution(channels[0], out_channels, 3, padding=1, bias=False)
        nn.init.normal_(self.head.weight, std=1e-4)

    def forward(self, x: Tensor) -> Tensor:
        skips, is_mixed = [], self.mixed and self.training
        with torch.autocast(x.device.type, torch.bfloat16) if is_mixed else nullcontext():
            for level in self.down:
                skips.append(x := level(x))
            for level, skip in zip(self.up, reversed(skips[:-1]), strict=True):
                i, j, k = skip.shape[2:]
                doubled = nn.functional.interpolate(x, scale_factor=2)[..., :i, :j, :k]
                x = level(torch.cat([doubled, skip], 1))
        return self.head(x.to(self.head.weight))


class PlainBlock(Weighted):
    """A convolution on (B, X, Y, Z, C), and swish unless the kernel is a single voxel."""

    def __init__(self, in_channels: int, out_channels: int, size: int, padded: bool = True) -> None:
        super().__init__(in_channels, out_channels)
        self.activation = nn.SiLU() if size > 1 else nn.Identity()
        self.kernel_size, self.padding = size, size // 2 * padded
        self._draw(size, size, size, gain=2 if size > 1 else 1)

    def forward(self, x: Tensor) -> Tensor:
        out = convolve(x.movedim(-1, 1), self.weight, self.padding).movedim(1, -1)
        return self.activation(out + self.bias)


class PooledUNet(nn.Module):
    """Map (B, X, Y, Z, in_channels) to (B, X, Y, Z, out_channels), through blocks of any kind.

    `block(before, after, size)` makes a layer, and each of `widths` is a level at half the
    resolution of the one before. Between the blocks there are only means, interpolation and sums,
    so the whole has any symmetry of the cube that its blocks have, if every level's size is even.

    >>> PooledUNet(PlainBlock, 2, [4, 8], 3)(torch.ones(1, 6, 7, 8, 2)).shape
    torch.Size([1, 6, 7, 8, 3])
    """

    def __init__(
        self,
        block: Callable[..., nn.Module],
        in_channels: Any,
        widths: Sequence[Any],
        out_channels: Any,
    ) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(block(fine, coarse, 3), block(coarse, coarse, 3))
            for fine, coarse in pairwise([in_channels, *widths])
        )
        self.narrow = nn.ModuleList(block(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList([block(widths[0], out_channels, 3)])
        for width in widths[1:-1]:
            self.up.append(nn.Sequential(block(width, width, 3), block(width, width, 3)))

    def encode(self, x: Tensor) -> list[Tensor]:
        """Return the features of each level on the way down, the finest first."""
        skips = [self.down[0](x)]
        for level in self.down[1:]:
            window = [min(size, 2) for size in skips[-1].shape[1:4]]
            halved = nn.functional.avg_pool3d(skips[-1].movedim(-1, 1), window, ceil_mode=True)
            skips.append(level(halved.movedim(1, -1).contiguous()))
        return skips

    def decode(self, levels: list[Tensor]) -> Tensor:
        """Return the output, from what `encode` gave."""
        *skips, x = levels
        for narrow, level, skip in reversed(list(zip(self.narrow, self.up, skips, strict=True))):
            coarse = narrow(x).movedim(-1, 1)
            doubled = nn.functional.interpolate(coarse, scale_factor=2, mode="trilinear")
            i, j, k = skip.shape[1:4]
            x = level(skip + doubled[..., :i, :j, :k].movedim(1, -1))
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self.decode(self.encode(x))
