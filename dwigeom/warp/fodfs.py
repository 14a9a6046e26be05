"""Reorienting fODFs with point-spread functions, after Raffelt et al. (2012)."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import harmonic_orders, harmonics, hemisphere
from dwigeom.geometry.harmonics import order_of
from dwigeom.warp.recompute import at_a_time, recompute

_CHUNK = 2**23  # harmonics at a time; more are done in turn, and again for the gradient


@cache
def point_spreads(order: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return directions (N, 3), the taper (K,), and the matrix (K, N) from an fODF to weights.

    One point-spread function is taper·Y(v): the harmonics of |cos|ⁿ about v. It has integral 1
    and hardly rings, unlike a truncated spike. n gives it about the width of MRtrix's apodised one.
    """
    steps, power = np.arange(0, order, 2), order * (1 + order / 16)
    by_order = np.cumprod(np.r_[1, (power - steps) / (power + 3 + steps)])
    with torch.inference_mode(False), torch.device("cpu"):
        taper = torch.tensor(by_order)[harmonic_orders(order) // 2]
        directions = hemisphere(max(45, 3 * len(taper)), dtype=torch.float64)
        return directions, taper, torch.linalg.pinv(taper * harmonics(directions, order))


@cache
def _tables(order: int, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Return directions v, the matrix to their weights, probes u, and the matrix from products.

    The products of two powers ⟨u, v⟩^(order/2) span the same functions of v as the harmonics do.
    They take a few operations, where the harmonics take hundreds.
    """
    directions, taper, to_weights = point_spreads(order)
    with torch.inference_mode(False), torch.device("cpu"):
        probes = hemisphere((order + 2) * (order + 4) // 8 + order // 4, dtype=torch.float64)
        powers = (directions @ probes.T) ** (order // 2)
        products = (powers[:, :, None] * powers[:, None]).flatten(1)
        fit = torch.linalg.pinv(products, rtol=1e-12) @ harmonics(directions, order) * taper
        return [x.to(device, dtype) for x in (directions, to_weights, probes, fit[:, 1:])]


def _reorient(fodfs: Tensor, jacobian: Tensor) -> Tensor:
    order = order_of(fodfs)
    directions, to_weights, probes, fit = _tables(order, fodfs.dtype, fodfs.device)
    # The adjugate is J⁻¹ but for a factor, and stays finite where a warp folds.
    adjugate = torch.linalg.cross(jacobian.mT.roll(-1, 1), jacobian.mT.roll(-2, 1))
    ends = adjugate @ directions.T
    ends = ends * ends.square().sum(1, keepdim=True).clamp_min(1e-20).rsqrt()
    powers = (probes.expand(len(ends), -1, -1) @ ends) ** (order // 2)
    products = (powers * (fodfs @ to_weights)[:, None]) @ powers.mT
    return torch.cat([fodfs[:, :1], products.flatten(1) @ fit], 1)


def reorient_fodfs(fodfs: Tensor, jacobian: Tensor) -> Tensor:
    """Turn the fibres of resampled fODFs (..., K) by a pull-back's Jacobians (..., 3, 3).

    Each fODF is written as a sum of point-spread functions, and each of those moves from its
    direction v to J⁻¹v. So a shear changes the angle between crossing fibres, and the integral is
    kept. Gradients reach both arguments, and their leading axes broadcast.

    >>> along_x, along_y = harmonics(torch.eye(3)[:2], 4)
    >>> torch.allclose(reorient_fodfs(along_y, torch.eye(3).roll(1, 0)), along_x, atol=1e-5)
    True
    """
    if jacobian.shape[-2:] != (3, 3):
        raise ValueError(f"Jacobians must be (..., 3, 3), not {tuple(jacobian.shape)}")
    shape, count = np.broadcast_shapes(fodfs.shape[:-1], jacobian.shape[:-2]), fodfs.shape[-1]
    size = max(at_a_time(_CHUNK, fodfs) // (count * len(point_spreads(order_of(fodfs))[0])), 1)
    flat = (
        fodfs.expand(*shape, -1).reshape(-1, count),
        jacobian.expand(*shape, 3, 3).reshape(-1, 3, 3),
    )
    parts = list(zip(*(x.split(size) for x in flat), strict=True))
    turned = [
        _reorient(*part) if len(parts) == 1 else recompute(_reorient, *part) for part in parts
    ]
    return torch.cat(turned).reshape(*shape, count)
