"""Reorienting fODFs with point-spread functions, after Raffelt et al. (2012)."""

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import (
    at_a_time,
    check_shape,
    constant,
    full_precision,
    harmonic_orders,
    harmonics,
    hemisphere,
    order_of,
    placed,
    recompute,
)

_CHUNK = 2**23  # harmonics at a time; more are done in turn, and again for the gradient


def taper(order: int) -> Tensor:
    """Return the factors (K,) that make a point-spread function about v of the harmonics Y(v).

    It is |cos|ⁿ about v, which has integral 1 and hardly rings, unlike a truncated spike. n gives
    it about the width of MRtrix's apodised one.
    """
    steps, power = np.arange(0, order, 2), order * (1 + order / 16)
    by_order = np.cumprod(np.r_[1, (power - steps) / (power + 3 + steps)])
    return torch.tensor(by_order)[harmonic_orders(order) // 2]


@constant
def _tables(order: int) -> list[Tensor]:
    """Return directions v, the matrix to their weights, probes u, and the matrix from products.

    The products of two powers ⟨u, v⟩^(order/2) span the same functions of v as the harmonics do.
    They take a few operations, where the harmonics take hundreds.
    """
    directions = hemisphere(max(45, 3 * len(taper(order))), dtype=torch.float64)
    spreads = taper(order) * harmonics(directions, order)
    probes = hemisphere((order + 2) * (order + 4) // 8 + order // 4, dtype=torch.float64)
    powers = (directions @ probes.T) ** (order // 2)
    products = (powers[:, :, None] * powers[:, None]).flatten(1)
    fit = torch.linalg.pinv(products, rtol=1e-12) @ spreads
    return [directions, torch.linalg.pinv(spreads), probes, fit[:, 1:]]


@full_precision
def _reorient(fodfs: Tensor, jacobian: Tensor) -> Tensor:
    order = order_of(fodfs)
    directions, to_weights, probes, fit = (placed(x, fodfs) for x in _tables(order))
    # The adjugate is J⁻¹ but for a factor, and stays finite where a warp folds.
    adjugate = torch.linalg.cross(jacobian.mT.roll(-1, 1), jacobian.mT.roll(-2, 1))
    ends = adjugate @ directions.T
    ends = ends * ends.square().sum(1, keepdim=True).clamp_min(1e-20).rsqrt()
    powers = (probes.expand(len(ends), -1, -1) @ ends) ** (order // 2)
    products = (powers * (fodfs @ to_weights)[:, None]) @ powers.mT
    return torch.cat([fodfs[:, :1], products.flatten(1) @ fit], 1)


def reorient_fodfs(fodfs: Tensor, jacobian: Tensor) -> Tensor:
    """Turn the fibres of resampled fODFs by a pull-back's Jacobians (Raffelt et al., 2012).

    Each fODF is written as a sum of point-spread functions, and each of those moves from its
    direction v to J⁻¹v. So a shear changes the angle between crossing fibres, and the integral is
    kept. Gradients reach both arguments, and their leading axes broadcast.

    Args:
        fodfs: harmonic coefficients (..., K).
        jacobian: J, (..., 3, 3).

    Returns:
        The turned coefficients (..., K).

    Examples:
        >>> along_x, along_y = harmonics(torch.eye(3)[:2], 4)
        >>> torch.allclose(reorient_fodfs(along_y, torch.eye(3).roll(1, 0)), along_x, atol=1e-5)
        True
    """
    check_shape("Jacobians", jacobian, "...", 3, 3)
    shape = np.broadcast_shapes(fodfs.shape[:-1], jacobian.shape[:-2])
    fodfs = fodfs.expand(*shape, -1).reshape(-1, fodfs.shape[-1])
    jacobian = jacobian.expand(*shape, 3, 3).reshape(-1, 3, 3)
    size = max(at_a_time(_CHUNK, fodfs) // _tables(order_of(fodfs))[1].numel(), 1)
    if len(fodfs) <= size:
        turned = _reorient(fodfs, jacobian)
    else:
        parts = zip(fodfs.split(size), jacobian.split(size), strict=True)
        turned = torch.cat([recompute(_reorient, *part) for part in parts])
    return turned.reshape(*shape, turned.shape[1])
