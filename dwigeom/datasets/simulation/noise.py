"""Seeded randomness for made-up data: smooth fields and scanner noise."""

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
