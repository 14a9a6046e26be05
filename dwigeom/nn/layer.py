"""What all the layers share."""

import torch
from torch import nn


class Layer(nn.Module):
    """A module that prints its public attributes, as torch's own layers print their arguments."""

    def extra_repr(self) -> str:
        shown = [name for name in vars(self) if name[0] != "_" and name != "training"]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)


class Weighted(Layer):
    """A layer with a `weight` (out_channels, in_channels, *taps) and a `bias` for each output."""

    _first_bias = 0.0

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        self.in_channels, self.out_channels = in_channels, out_channels

    def _draw(self, *taps: int, gain: float = 2.0) -> None:
        """Make He's weights, and the bias."""
        weight = torch.randn(self.out_channels, self.in_channels, *taps)
        self.weight = nn.Parameter(weight * (gain / weight[0].numel()) ** 0.5)
        self.bias = nn.Parameter(torch.full([self.out_channels], self._first_bias))
