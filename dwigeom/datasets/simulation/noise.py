"""Seeded randomness for made-up data: smooth fields and scanner noise."""

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid
from dwigeom.signal import smooth


def smooth_noise(grid: Grid, sigma: float, channels: int, generator: torch.Generator) -> Tensor:
    """Return white noise (X, Y, Z, channels) blurred over `sigma` mm, with unit mean square."""
    source = grid.respaced(sigma, margin=3 * sigma)
    white = torch.randn(*source.shape, channels, generator=generator, dtype=torch.float32)
    field = smooth(white, source, sigma, grid)
    return field / field.square().mean().sqrt()


def rician(signal: Tensor, sigma: float | Tensor, generator: torch.Generator) -> Tensor:
    """Return the magnitude of `signal` plus complex Gaussian noise, as a scanner does."""
    real, imaginary = (
        signal.new_empty(signal.shape).normal_(generator=generator).mul_(sigma) for _ in range(2)
    )
    return real.add_(signal).hypot_(imaginary)


class RandomState(np.random.Generator):
    """The random numbers of one scan: NumPy's for its settings, and torch's for its fields."""

    def __init__(self, seed: tuple[int, ...], torch_seed: int | None = None) -> None:
        super().__init__(np.random.PCG64(seed))
        torch_seed = int(self.integers(2**63) if torch_seed is None else torch_seed)
        self.generator = torch.Generator().manual_seed(torch_seed)

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def up_to(self, high: float) -> float:
        return self.uniform(0, high)

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.uniform(*np.log([low, high]))))

    def gaussian(self, *deviations: float) -> Tensor:
        return torch.tensor(self.normal(0, deviations)).float()

    def field(self, grid: Grid, sigma: float, channels: int = 1) -> Tensor:
        return smooth_noise(grid, sigma, channels, self.generator)

    def b_value(self) -> float:
        return self.log_uniform(700, 1200) if self.chance(0.5) else self.log_uniform(1200, 3000)
