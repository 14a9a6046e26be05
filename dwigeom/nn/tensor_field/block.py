"""The equivariant counterpart of `PlainBlock`, for deep stacks with no normalisation."""

from collections.abc import Sequence

import torch
from torch import nn

from dwigeom.nn.tensor_field.layers import PConv, TensorGate, sizes


@torch.no_grad()
def _balance(layer: PConv, gain: float) -> None:
    """Scale the first weights of each order, so that none fades or grows with depth."""
    kernel = layer.kernel().flatten(2)
    # These kernels are smooth, and so is a brain, so their taps often add up in step.
    power = (kernel.square().sum((1, 2)) + kernel.sum(2).square().sum(1)) / 2
    by_order = power.split(sizes(layer.out_types))
    for key, weight in layer.weights.items():
        weight *= (gain / by_order[int(key.split("_")[0])].mean()).sqrt()


class TensorBlock(nn.Sequential):
    """`PConv`, and a gate unless the kernel is a single voxel."""

    def __init__(
        self, in_types: Sequence[int], out_types: Sequence[int], size: int, padded: bool = True
    ) -> None:
        gates = [TensorGate(out_types, norm=False)] if size > 1 else []
        layer = PConv(
            in_types, gates[0].in_types if gates else out_types, size, padding=size // 2 * padded
        )
        _balance(layer, 1.6 if gates else 1)
        super().__init__(layer, *gates)
