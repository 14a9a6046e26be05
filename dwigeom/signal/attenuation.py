"""From signal to attenuation."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.types import Device

from dwigeom.geometry import fit_harmonics, stable_order
from dwigeom.io import InputError, Scan, Shell
from dwigeom.io.gradients import spans_tensors


def attenuation(scan: Scan, *, device: Device = None) -> Tensor:
    """Divide a scan by its b = 0 signal: E = S / S₀, clipped to [0, 1].

    S₀ is the mean of the b = 0 volumes. E is zero where S₀ is not positive. The mask is not
    applied: outside the head E is a ratio of noise to noise.

    Args:
        scan: the scan.
        device: where the result goes.

    Returns:
        float32 (X, Y, Z, N), in the scan's order of volumes.
    """
    return ratio(scan.data, scan.b0, device)


def attenuation_at(scan: Scan, voxels: np.ndarray, volumes: np.ndarray, device: Device) -> Tensor:
    """Return the attenuation (P, n) of some volumes, in the voxels that a boolean array picks."""
    read = np.r_[volumes, scan.b0_volumes]
    if scan.data.flags.f_contiguous:  # as read from a file: gather within each volume
        index = np.ravel_multi_index(voxels.nonzero(), voxels.shape, order="F")
        signal = np.stack([scan.data[..., volume].ravel("F").take(index) for volume in read]).T
    else:
        signal = scan.data[voxels][:, read]
    weighted, b0 = np.hsplit(signal, [len(volumes)])
    return ratio(weighted, b0.mean(-1), device)


def shell_attenuation(
    scan: Scan, voxels: np.ndarray, shell: Shell, b: float, like: Tensor
) -> Tensor:
    """The same for one shell, as if it had been measured at `b`: E′ = E^(b′/b)."""
    decay = attenuation_at(scan, voxels, shell.volumes, like.device).to(like)
    return decay.pow_(like.new_tensor(b / scan.bvals[shell.volumes]))


def ratio(signal: np.ndarray, b0: np.ndarray, device: Device) -> Tensor:
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.divide(signal, np.where(b0 > 0, b0, np.inf)[..., None], dtype=np.float32)
    return torch.as_tensor(ratio, device=device).nan_to_num_().clamp_(0, 1)


def usable_shells(scan: Scan) -> list[Shell]:
    """Return the shells whose directions determine a tensor, or refuse a scan with none."""
    if shells := [shell for shell in scan.shells if spans_tensors(scan.bvecs[shell.volumes])]:
        return shells
    raise InputError(
        f"{scan.name}: no b-value has six independent directions; "
        "the scan must be sampled on shells"
    )


def nearest_shells(scan: Scan, bvals: Sequence[float]) -> list[Shell]:
    return [min(usable_shells(scan), key=lambda s: abs(np.log(s.b / b))) for b in bvals]


def shell_harmonics(
    scan: Scan,
    voxels: np.ndarray,
    shells: Sequence[Shell],
    bvals: Sequence[float],
    count: int,
    like: Tensor,
    highest: int = 4,
) -> Tensor:
    """Return the first `count` harmonics (P, shells, count), up to the `highest` order.

    Each shell is fitted as if it had been measured at its entry of `bvals`: E′ = E^(b′/b). An
    order that its directions cannot determine is zero.
    """
    fits = []
    for shell, b in zip(shells, bvals, strict=True):
        decay = shell_attenuation(scan, voxels, shell, b, like)
        order = min(highest, stable_order(len(shell.volumes)))
        directions = like.new_tensor(scan.bvecs[shell.volumes])
        fit = fit_harmonics(decay, directions, order, smoothness=1e-4)
        fits.append(torch.nn.functional.pad(fit, (0, count - fit.shape[1])))
    return torch.stack(fits, 1)
