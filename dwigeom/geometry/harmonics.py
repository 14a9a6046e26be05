"""Real, orthonormal spherical harmonics of even order, in MRtrix's convention.

Coefficients run over ℓ = 0, 2, 4, … and within each over m = −ℓ … ℓ. This is DIPY's `tournier07`
with `legacy=False`. Odd orders are absent because the signal is the same along g and −g.
"""

import math

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry.conventions import check_choice, check_shape, constant, full_precision, placed
from dwigeom.geometry.sphere import hemisphere


def _indices(order: int) -> list[tuple[int, int]]:
    if order < 0 or order % 2:
        raise ValueError(f"the harmonic order must be even and not negative, not {order}")
    return [(ell, m) for ell in range(0, order + 1, 2) for m in range(-ell, ell + 1)]


def supported_order(directions: int, highest: int = 8) -> int:
    """Return the highest even order, up to `highest`, with at most `directions` coefficients."""
    return min(highest, int((math.sqrt(8 * directions + 1) - 3) / 2) // 2 * 2)


def order_of(coefficients: Tensor) -> int:
    """Return the order of expansions (..., K)."""
    count = coefficients.shape[-1]
    order = supported_order(count, count)
    if len(_indices(order)) != count:
        raise ValueError(f"expected 1, 6, 15, 28, … coefficients, not {count}")
    return order


def harmonic_orders(order: int, *, device: torch.device | str | None = None) -> Tensor:
    """Return the order ℓ of each coefficient.

    Args:
        order: the highest, an even number.
        device: of the result.

    Returns:
        Whole numbers (K,).

    Examples:
        >>> harmonic_orders(2)
        tensor([0, 2, 2, 2, 2, 2])
    """
    return torch.tensor([ell for ell, _ in _indices(order)], device=device)


def harmonics(directions: Tensor, order: int) -> Tensor:
    """Evaluate the basis of real harmonics.

    The basis is built from polynomials in x, y and z, so the poles are ordinary points.

    Args:
        directions: unit vectors (..., 3).
        order: the highest, an even number.

    Returns:
        (..., K), where K = (order + 1)(order + 2)/2.

    Examples:
        >>> harmonics(hemisphere(30), 4).shape
        torch.Size([30, 15])
    """
    indices, (x, y, z) = _indices(order), directions.unbind(-1)
    cos, sin = torch.ones_like(x), torch.zeros_like(x)  # (x + iy)^m
    basis = {}
    for m in range(order + 1):
        # Legendre's functions times √((ℓ − m)!/(ℓ + m)!), which keeps them from overflowing.
        previous, legendre = 0, (-0.5) ** m * math.comb(2 * m, m) ** 0.5
        for ell in range(m, order + 1):
            if ell % 2 == 0:
                scaled = math.sqrt((2 if m else 1) * (2 * ell + 1) / (4 * math.pi)) * legendre
                basis[ell, -m], basis[ell, m] = scaled * sin, scaled * cos
            ahead = (2 * ell + 1) * legendre * z - math.sqrt(ell**2 - m**2) * previous
            previous, legendre = legendre, ahead / math.sqrt((ell + 1) ** 2 - m**2)
        cos, sin = x * cos - y * sin, x * sin + y * cos
    return torch.stack([basis[index] for index in indices], -1)


@full_precision
def fit_matrix(directions: Tensor, order: int, smoothness: float = 0.0) -> Tensor:
    """Return the matrix (K, N) that takes samples at `directions` to coefficients."""
    basis, ell = harmonics(directions, order), harmonic_orders(order, device="cpu").to(directions)
    penalty = torch.diag(math.sqrt(smoothness) * ell * (ell + 1))
    return torch.linalg.pinv(torch.cat([basis, penalty]))[:, : len(directions)]


@full_precision
def fit_harmonics(
    signal: Tensor, directions: Tensor, order: int, *, smoothness: float = 0.0
) -> Tensor:
    """Fit harmonics to a signal on the sphere.

    Minimises ‖Yc − signal‖² + smoothness·Σ ℓ²(ℓ + 1)²c², the Laplace–Beltrami penalty.

    Args:
        signal: samples (..., N).
        directions: the unit vectors (N, 3) that they lie at.
        order: the highest, an even number.
        smoothness: the weight of the penalty.

    Returns:
        Coefficients (..., K).
    """
    check_shape("a signal", signal, "...", len(directions))
    return signal @ fit_matrix(directions, order, smoothness).T


@full_precision
def harmonic_rotation(rotation: Tensor, order: int) -> Tensor:
    """Return the Wigner matrix D: if c expands f, then D·c expands f(R⁻¹g).

    It is found literally: sample the turned basis, and fit.

    Args:
        rotation: R, (..., 3, 3).
        order: the highest, an even number.

    Returns:
        D, (..., K, K).
    """
    count = 2 * len(_indices(order))
    probes = hemisphere(count, dtype=rotation.dtype, device=rotation.device)
    return fit_matrix(probes, order) @ harmonics(probes @ rotation, order)


@constant
def _axis_shift(order: int) -> Tensor:
    """Return the Wigner matrix of the rotation that takes x to y, y to z and z to x."""
    return harmonic_rotation(torch.eye(3, dtype=torch.float64).roll(1, 0), order)


@constant
def _from_mrtrix(basis: str, order: int) -> Tensor:
    """Return the orthogonal matrix (K, K) that takes our coefficients to those of a `basis`."""
    m = torch.tensor(_indices(order))[:, 1:]
    same, signs = torch.eye(len(m), dtype=torch.float64), 1 - 2 * (m % 2)
    swapped = same[torch.arange(len(m)) - 2 * m[:, 0]]  # m for −m
    matrices = {
        "mrtrix": same,
        "e3nn": signs * _axis_shift(order),
        "descoteaux07": signs.where(m < 0, 1) * swapped,
        "descoteaux07_legacy": swapped,
    }
    check_choice("a basis", basis, matrices)
    return matrices[basis]


@full_precision
def convert_harmonics(coefficients: Tensor, source: str, target: str) -> Tensor:
    """Rewrite expansions in another basis of real, orthonormal harmonics of even order.

    - "mrtrix": that of `harmonics`, and DIPY's `tournier07` with `legacy=False`.
    - "e3nn": that of the tensor-field layers, `o3.spherical_harmonics` with
      `normalization="integral"`. Its polar axis is y.
    - "descoteaux07": DIPY's, with `legacy=False`.
    - "descoteaux07_legacy": DIPY's with `legacy=True`, which is what DIPY writes by default.

    Args:
        coefficients: (..., K), of the orders 0, 2, 4, … in turn.
        source: the basis that they are in.
        target: the basis that is wanted.

    Returns:
        The coefficients (..., K) of the same functions in `target`.

    Examples:
        >>> convert_harmonics(torch.arange(6.0), "mrtrix", "descoteaux07_legacy")
        tensor([0., 5., 4., 3., 2., 1.])
    """
    before, after = (_from_mrtrix(basis, order_of(coefficients)) for basis in (source, target))
    return coefficients @ (placed(before, coefficients) @ placed(after, coefficients).T)


@full_precision
def euler_angles(rotation: Tensor) -> Tensor:
    """Return angles (..., 3) with R = Rz·Ry·Rx, whose gimbal lock is far from the identity."""
    r00, r01, r02, r10, r11, r12, r20, _, _ = rotation.flatten(-2).unbind(-1)
    z = torch.atan2(r10, r00)
    cos, sin = z.cos(), z.sin()
    # Reading x and y after undoing z makes them absorb whatever z is at the lock.
    x = torch.atan2(sin * r02 - cos * r12, cos * r11 - sin * r01)
    return torch.stack([x, torch.atan2(-r20, cos * r00 + sin * r10), z]).movedim(0, -1)


def rotate_harmonics(coefficients: Tensor, rotation: Tensor) -> Tensor:
    """Turn expansions in harmonics, each by a rotation of its own.

    Equals `harmonic_rotation(rotation, order) @ coefficients` without forming a matrix per voxel.
    Values are right for every rotation. The gradient to `rotation` is not where it takes x onto
    ±z, the lock of its Euler angles; `harmonic_rotation` has no such place.

    Args:
        coefficients: (..., K).
        rotation: (..., 3, 3). The leading axes of the two broadcast.

    Returns:
        The turned coefficients (..., K).

    Examples:
        >>> along_z = harmonics(torch.tensor([0, 0, 1.0]), 4)
        >>> z_to_x = torch.eye(3).roll(1, 0)
        >>> along_x = harmonics(torch.tensor([1.0, 0, 0]), 4)
        >>> torch.allclose(rotate_harmonics(along_z, z_to_x), along_x, atol=1e-5)
        True
    """
    return turn_harmonics(coefficients, euler_angles(rotation))


@full_precision
def turn_harmonics(coefficients: Tensor, angles: Tensor) -> Tensor:
    """Turn expansions (..., K) about x, then y, then z, by `angles` (..., 3).

    A turn about z only mixes each m with −m, and a turn about x or y is the same in shifted axes.
    """
    count, order = coefficients.shape[-1], order_of(coefficients)
    indices = _indices(order)
    unshift = placed(_axis_shift(order), coefficients).T
    # NumPy does this sum because the torch function imports SymPy, which takes half a second.
    shape = np.broadcast_shapes(coefficients.shape[:-1], angles.shape[:-1])
    c = coefficients.expand(*shape, count).movedim(-1, 0).reshape(count, -1)
    for angle in angles.expand(*shape, 3).movedim(-1, 0).reshape(3, -1):
        rows = list(unshift @ c)
        for m in range(1, order + 1):
            phase = m * angle
            cos, sin = phase.cos(), phase.sin()
            for up in (index for index, (_, own) in enumerate(indices) if own == m):
                a, b = rows[up], rows[up - 2 * m]
                rows[up], rows[up - 2 * m] = cos * a - sin * b, sin * a + cos * b
        c = torch.stack(rows)
    return c.reshape(count, *shape).movedim(0, -1)
