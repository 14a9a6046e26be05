"""The spherical CNN of Cohen et al. (2018): convolutions on S² and SO(3), in e3nn's harmonics.

A function on SO(3) with bandwidth b lives on 2b × b × 2b Euler angles. Its Fourier coefficients
are its projections on the entries of the Wigner matrices of orders below b.
"""

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import constant, placed, rotation_matrix
from dwigeom.nn.layer import Weighted
from dwigeom.nn.tensor_field.basis import angular, wigner


def _rotations(*angles: np.ndarray) -> Tensor:
    """Return the rotations (R, 3, 3) of Euler angles (α, β, γ). The pole is y, as in e3nn."""
    vectors = np.reshape(angles, (3, -1, 1)) * np.eye(3)[[1, 0, 1], None]
    first, second, third = rotation_matrix(torch.tensor(vectors))
    return first @ second @ third


@constant
def _grid(bandwidth: int) -> tuple[Tensor, Tensor]:
    """Return the rotations (4b³, 3, 3), and their quadrature weights, which sum to one."""
    heights, shares = np.polynomial.legendre.leggauss(bandwidth)
    turn = np.arange(2 * bandwidth) * np.pi / bandwidth
    weights = np.meshgrid(turn, shares, turn, indexing="ij")[1].ravel()
    rotations = _rotations(*np.meshgrid(turn, np.arccos(heights), turn, indexing="ij"))
    return rotations, torch.tensor(weights / weights.sum())


def _taps() -> Tensor:
    """Return the kernel's rotations (192, 3, 3): 8 × 3 small tilts, each with 8 turns."""
    turn = np.arange(8) * np.pi / 4
    alpha, beta, gamma = np.meshgrid(turn, np.arange(1, 4) * np.pi / 24, turn, indexing="ij")
    return _rotations(alpha, beta, gamma - alpha)


def sphere_points(bandwidth: int) -> Tensor:
    """Return where `SphereConv` reads a signal, (2b², 3)."""
    return _grid(bandwidth)[0][:: 2 * bandwidth, :, 1].clone()


@constant
def _sphere_basis(bandwidth: int) -> tuple[Tensor, Tensor]:
    """Return the Fourier transform, and the even harmonics at the taps of each rotation."""
    (rotations, weights), turns = _grid(bandwidth), 2 * bandwidth
    at_points, at_taps = (
        torch.cat([angular(order, points) for order in range(0, bandwidth, 2)], -1)
        for points in (sphere_points(bandwidth), _taps()[::8, :, 1] @ rotations.mT)
    )
    return turns * weights[::turns, None] * at_points, at_taps


@constant
def _rotation_basis(before: int, after: int) -> tuple[Tensor, list[Tensor], Tensor]:
    """Return the Fourier transform, the Wigner matrices at the taps, and the way back."""
    rotations, weights = _grid(before)
    analysis = torch.cat([len(d[0]) * d.flatten(1) for d in wigner(after, rotations)], 1)
    synthesis = torch.cat([d.flatten(1) for d in wigner(after, _grid(after)[0])], 1).T
    return weights[:, None] * analysis, wigner(after, _taps()), synthesis


class SphereConv(Weighted):
    """f(R) = Σₜ wₜ·S(R·xₜ) + b over 24 taps: from (..., C, 2b²) to (..., C′, 4b³)."""

    def __init__(self, in_channels: int, out_channels: int, bandwidth: int) -> None:
        super().__init__(in_channels, out_channels)
        self._draw(24, gain=1.0)
        self.bandwidth = bandwidth

    def forward(self, x: Tensor) -> Tensor:
        analysis, taps = (placed(table, x) for table in _sphere_basis(self.bandwidth))
        turned = torch.einsum("oit,gtm->imog", self.weight, taps)
        return torch.einsum("...im,imog->...og", x @ analysis, turned) + self.bias[:, None]


class RotationConv(Weighted):
    """f′(R) = Σₛ wₛ·f(R·s) + b over 192 taps: one product of matrices for each order."""

    def __init__(self, in_channels: int, out_channels: int, before: int, after: int) -> None:
        super().__init__(in_channels, out_channels)
        self._draw(192, gain=1.0)
        self.bandwidths = before, after

    def forward(self, x: Tensor) -> Tensor:
        analysis, taps, synthesis = _rotation_basis(*self.bandwidths)
        parts = (x @ placed(analysis, x)).split([d[0].numel() for d in taps], -1)
        products = []
        for part, d in zip(parts, taps, strict=True):
            signal = part.unflatten(-1, d.shape[1:])
            kernel = torch.einsum("ois,skn->oikn", self.weight, placed(d, x))
            products.append(torch.einsum("...imn,oikn->...omk", signal, kernel).flatten(-2))
        return torch.cat(products, -1) @ placed(synthesis, x) + self.bias[:, None]


def integrate(x: Tensor, bandwidth: int) -> Tensor:
    """Return the mean over SO(3) of functions (..., 4b³) on its grid."""
    return x @ placed(_grid(bandwidth)[1], x)
