"""The spherical CNN of Cohen et al. (2018): convolutions on S² and SO(3), through e3nn's harmonics.

A function on SO(3) with bandwidth b lives on b × 2b × 2b Euler angles. Its Fourier coefficients
are its projections on the entries of the Wigner matrices of orders below b.
"""

import math
import warnings
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dwigeom.nn.constants import constant


def _tensor(values: Any) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float64, device="cpu")


def _product(*axes: np.ndarray) -> Tensor:
    return _tensor(np.meshgrid(*axes, indexing="ij")).flatten(1)


def _grid(bandwidth: int, circles: int) -> tuple[Tensor, Tensor]:
    """Return angles (α, β) or (α, β, γ), and quadrature weights that sum to one."""
    heights, shares = np.polynomial.legendre.leggauss(bandwidth)
    turn = np.arange(2 * bandwidth) * np.pi / bandwidth
    angles = _product(turn, np.arccos(heights), *[turn] * (circles - 1))
    weights = _product(turn, shares, *[turn] * (circles - 1))[1]
    return angles, weights / weights.sum()


def _directions(alpha: Tensor, beta: Tensor) -> Tensor:
    """The pole is y, as in e3nn."""
    return torch.stack([beta.sin() * alpha.sin(), beta.cos(), beta.sin() * alpha.cos()], -1)


def sphere_points(bandwidth: int) -> Tensor:
    """Return where `SphereConv` reads a signal, (2b², 3)."""
    return _directions(*_grid(bandwidth, 1)[0])


def _near_identity() -> Tensor:
    """Return Euler angles (3, 192) of the kernel's taps: 8 × 3 small tilts, each with 8 turns."""
    turn = np.arange(8) * np.pi / 4
    alpha, beta, gamma = _product(turn, np.arange(1, 4) * np.pi / 24, turn)
    return torch.stack([alpha, beta, gamma - alpha])


@constant
def o3() -> Any:
    """Return `e3nn.o3`, which takes seconds to import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # e3nn uses parts of torch that are on their way out
        return import_module("e3nn.o3")


def _wigner(bandwidth: int, angles: Tensor) -> list[Tensor]:
    before, wigner = torch.get_default_dtype(), o3().wigner_D
    torch.set_default_dtype(torch.float64)  # e3nn builds its generators in the default dtype
    try:
        return [wigner(order, *angles) for order in range(bandwidth)]
    finally:
        torch.set_default_dtype(before)


@constant
def _on_grid(orders: int, bandwidth: int) -> list[Tensor]:
    """Return the Wigner matrices of a grid, as products of the few along each Euler axis."""
    angles = _grid(bandwidth, 2)[0].view(3, 2 * bandwidth, bandwidth, 2 * bandwidth)
    turn, tilt = angles[0, :, 0, 0], angles[1, 0, :, 0]
    about_y = _wigner(orders, torch.stack([turn, 0 * turn, 0 * turn]))
    about_x = _wigner(orders, torch.stack([0 * tilt, tilt, 0 * tilt]))
    pairs = zip(about_y, about_x, strict=True)
    return [(y[:, None, None] @ x[:, None] @ y).flatten(0, 2) for y, x in pairs]


@constant
def _sphere_basis(bandwidth: int) -> list[tuple[Tensor, Tensor]]:
    """Return for each even order its Fourier transform, and its harmonics at the kernel's taps."""
    angles, weights = _grid(bandwidth, 1)
    # The middle column of a Wigner matrix is the harmonics at the place where the pole goes.
    grid, taps = (
        [matrix[..., order] for order, matrix in enumerate(_wigner(bandwidth, where))]
        for where in (torch.cat([angles, 0 * angles[:1]]), _near_identity()[:, ::8])
    )
    return [((2 * n + 1) * weights[:, None] * grid[n], taps[n]) for n in range(0, bandwidth, 2)]


@constant
def _rotation_basis(before: int, after: int) -> tuple[Tensor, list[Tensor], Tensor]:
    """Return the Fourier transform, the Wigner matrices at the taps, and the way back."""
    analysis = torch.cat([d.shape[1] * d.flatten(1) for d in _on_grid(after, before)], 1)
    synthesis = torch.cat([d.flatten(1) for d in _on_grid(after, after)], 1).T
    return _grid(before, 2)[1][:, None] * analysis, _wigner(after, _near_identity()), synthesis


class SphereConv(nn.Module):
    """f(R) = Σₜ wₜ·S(R·xₜ) + b over 24 taps: from (..., C, 2b²) to (..., C′, 4b³)."""

    def __init__(self, in_channels: int, out_channels: int, bandwidth: int) -> None:
        super().__init__()
        self.bandwidth = bandwidth
        self.weight = nn.Parameter(
            torch.randn(out_channels, in_channels, 24) / math.sqrt(24 * in_channels)
        )
        self.bias = nn.Parameter(torch.zeros(out_channels))

    def forward(self, samples: Tensor) -> Tensor:
        basis, grid = _sphere_basis(self.bandwidth), _on_grid(self.bandwidth, self.bandwidth)[::2]
        turned = [
            torch.einsum("gmn,oin->imog", d.to(samples), self.weight @ taps.to(samples))
            for d, (_, taps) in zip(grid, basis, strict=True)
        ]
        spectrum = samples @ torch.cat([analysis for analysis, _ in basis], 1).to(samples)
        return torch.tensordot(spectrum, torch.cat(turned, 1), 2) + self.bias[:, None]


class RotationConv(nn.Module):
    """f′(R) = Σₛ wₛ·f(R·s) + b over 192 taps: one product of matrices for each order."""

    def __init__(self, in_channels: int, out_channels: int, before: int, after: int) -> None:
        super().__init__()
        self.bandwidths = before, after
        self.weight = nn.Parameter(
            torch.randn(out_channels, in_channels, 192) / math.sqrt(192 * in_channels)
        )
        self.bias = nn.Parameter(torch.zeros(out_channels))

    def forward(self, x: Tensor) -> Tensor:
        analysis, taps, synthesis = _rotation_basis(*self.bandwidths)
        parts = (x @ analysis.to(x)).split([d[0].numel() for d in taps], -1)
        products = []
        for part, wigner in zip(parts, taps, strict=True):
            signal = part.unflatten(-1, wigner.shape[1:])
            kernel = torch.tensordot(self.weight, wigner.to(x), 1)
            products.append(torch.einsum("...imn,oikn->...omk", signal, kernel).flatten(-2))
        return torch.cat(products, -1) @ synthesis.to(x) + self.bias[:, None]


def integrate(x: Tensor, bandwidth: int) -> Tensor:
    """Return the mean over SO(3) of functions (..., 4b³) on its grid."""
    return x @ _grid(bandwidth, 2)[1].to(x)
