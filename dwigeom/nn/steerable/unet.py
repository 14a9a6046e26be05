"""The U-Net of Cortés et al., from scalars on R³ × S² to a vector field on it."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from dwigeom.nn.fields import FieldNorm, Fields, gate, join, pool, unpool
from dwigeom.nn.steerable.convolution import SteerableConv
from dwigeom.nn.steerable.factored import Table, table_of

Width = tuple[int, int]


class _Block(nn.Module):
    def __init__(self, inputs: Width, outputs: Width, coupled: bool, pooled: bool = False) -> None:
        super().__init__()
        self.convolution = SteerableConv(inputs, (sum(outputs), outputs[1]), coupled=coupled)
        self.norm, self.pooled = FieldNorm(*outputs), pooled

    def forward(self, fields: Fields, table: Table) -> Fields:
        fields = self.convolution(fields, table, gate)
        return self.norm(pool(fields) if self.pooled else fields)


class SteerableUNet(nn.Module):
    """Map scalars to one vector field at half resolution, about the same middle.

    Args:
        in_channels: the scalar channels that come in.
        widths: the (scalar, vector) channels at full resolution and after each pooling, so three of
            them give the paper's depth.
        coupled: as in `SteerableConv`.

    Shape:
        - Input: scalars (B, X, Y, Z, in_channels, N), with or without the batch axis, and their
          unit `directions` (N, 3).
        - Output: (B, ⌈X/2⌉, ⌈Y/2⌉, ⌈Z/2⌉, N, 6).
    """

    def __init__(self, in_channels: int, widths: Sequence[Width], *, coupled: bool = False) -> None:
        super().__init__()
        self.stem = _Block((in_channels, 0), widths[0], coupled, pooled=True)
        self.down = nn.ModuleList(_Block(*pair, coupled) for pair in pairwise(widths))
        # Each level hands up as many channels as the finer one that it is joined to.
        levels = list(reversed(widths[1:]))
        handed = [*levels[1:], levels[-1]]
        joined = [levels[0], *((2 * s, 2 * v) for s, v in levels[1:])]
        self.up = nn.ModuleList(_Block(*pair, coupled) for pair in zip(joined, handed, strict=True))
        self.head = SteerableConv(levels[-1], (0, 1), coupled=coupled)
        for parameter in (self.head.weight, *self.head.coupling):
            nn.init.normal_(parameter, std=1e-3)  # so that a flow starts at the identity

    def forward(self, scalars: Tensor, directions: Tensor) -> Tensor:
        table = table_of(directions)
        skips = [self.down[0](self.stem(Fields.of(scalars), table), table)]
        for block in self.down[1:]:
            skips.append(block(pool(skips[-1]), table))
        fields = self.up[0](skips.pop(), table)
        for block, skip in zip(self.up[1:], reversed(skips), strict=True):
            fields = block(join([unpool(fields, skip.scalars.shape[-5:-2]), skip], -2), table)
        return self.head(fields, table).vectors[..., 0, :, :]
