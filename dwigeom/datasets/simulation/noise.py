"""Seeded randomness for made-up data: smooth fields and scanner noise."""

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid
from dwigeom.signal import smooth


def smooth_noise(grid: Grid, sigma: float, channels: int, generator: torch.Generator) -> Tensor:
    """Return white noise (X, Y, Z, channels) blurred over `sigma` mm, with unit mean square."""
    source = grid.respaced(sigma, margin=3 * sigma)
    field = smooth(torch.randn(*source.shape, channels, generator=generator), source, sigma, grid)
    return field / field.square().mean().sqrt()


def rician(signal: Tensor, sigma: float | Tensor, generator: torch.Generator) -> Tensor:
    """Return the magnitude of `signal` plus complex Gaussian noise, as a scanner does."""
    real = (
        torch.randn(signal.shape, generator=generator, dtype=signal.dtype).mul_(sigma).add_(signal)
    )
    return real.hypot_(torch.randn(signal.shape, generator=generator).mul_(sigma))


class Dice:
    """The random numbers of one scan."""

    def __init__(self, seed: tuple[int, ...]) -> None:
        self.numbers = np.random.default_rng(seed)
        self.generator = torch.Generator().manual_seed(int(self.numbers.integers(2**63)))

    def chance(self, share: float) -> bool:
        return self.numbers.random() < share

    def between(self, low: float, high: float) -> float:
        return self.numbers.uniform(low, high)

    def scale(self, low: float, high: float) -> float:
        """Draw a number whose logarithm is uniform."""
        return float(np.exp(self.between(np.log(low), np.log(high))))

    def normal(self, *sizes: float) -> Tensor:
        return torch.tensor(self.numbers.normal(0, sizes), dtype=torch.float32)

    def field(self, grid: Grid, blur: float, channels: int = 1) -> Tensor:
        return smooth_noise(grid, blur, channels, self.generator).float()
