"""Fibre orientation distributions (fODFs), by constrained spherical deconvolution.

DIPY estimates the responses and turns them into kernels. The problem is that of its
`MultiShellDeconvModel`, but is solved here for all voxels at once: DIPY takes them one by one,
which is too slow to stand in front of a network.
"""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import (
    Grid,
    check_shape,
    full_precision,
    harmonic_orders,
    harmonics,
    hemisphere,
    order_of,
    unmask,
)
from dwigeom.io import Scan, Shell
from dwigeom.signal.attenuation import attenuation_at, usable_shells
from dwigeom.signal.mask import masked
from dwigeom.signal.smoothing import fade_rim
from dwigeom.signal.tensors import fit_tensors, fractional_anisotropy, mean_diffusivity

_CHUNK = 2**17  # amplitudes at a time on a CPU: few enough to stay in its cache
_STEPS = 15  # of the solver, for each harmonic order


def _pure_signals(scan: Scan) -> list[np.ndarray]:
    """Return the signals (P, N) of voxels with one fibre, of grey matter and of CSF."""
    depth = fade_rim(torch.from_numpy(scan.brain), Grid.of(scan))
    deep = scan.brain & (depth >= 0.9 * depth.max()).numpy()
    tensors = fit_tensors(scan, device="cpu")[deep]
    fa, md = fractional_anisotropy(tensors).numpy(), mean_diffusivity(tensors).numpy()
    count, index = len(fa) // 100 + 1, np.argwhere(deep)
    fibres = np.argsort(-fa * (fa < 0.9))  # a higher FA is noise
    isotropic = np.argsort(fa)[: len(fa) // 3 + 1]
    isotropic = isotropic[np.argsort(md[isotropic])]
    grey = isotropic[len(isotropic) // 8 :]
    parts = fibres[:count], grey[:count], isotropic[-count:]
    return [scan.data[*index[part].T].astype(float) for part in parts]


def responses(scan: Scan, shells: list[Shell]) -> np.ndarray:
    """Return DIPY's responses (3, shells, 4): for each tissue, three diffusivities and S₀ = 1."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.csdeconv import response_from_mask_ssst

    found = np.ones((3, len(shells), 4))
    for tissue, signal in zip(found, _pure_signals(scan), strict=True):
        for row, shell in zip(tissue, shells, strict=True):
            volumes = np.r_[scan.b0_volumes, shell.volumes]
            table = gradient_table(scan.bvals[volumes], bvecs=scan.bvecs[volumes], b0_threshold=0)
            row[:3] = response_from_mask_ssst(table, signal[:, volumes], np.ones(len(signal)))[0][0]
    return found


def _design(scan: Scan, shells: list[Shell], order: int) -> Tensor:
    """Return the matrix from CSF, grey matter and the fODF to the attenuation of every volume."""
    from dipy.reconst.mcsd import multi_shell_fiber_response

    bvals, response = [0, *(shell.b for shell in shells)], responses(scan, shells)
    with warnings.catch_warnings():  # about harmonics with m ≠ 0, of which a response has none
        warnings.filterwarnings("ignore", "The legacy descoteaux07")
        kernels = multi_shell_fiber_response(order, bvals, *response).response
    which = np.zeros(len(scan.bvals), int)
    for number, shell in enumerate(shells, 1):
        which[shell.volumes] = number
    ell = np.r_[0, 0, harmonic_orders(order, device="cpu")]
    kernels = kernels[which][:, np.r_[0, 1, 2 + ell[2:] // 2]] * np.sqrt(4 * np.pi / (2 * ell + 1))
    basis = harmonics(torch.tensor(scan.bvecs, device="cpu"), order)
    return torch.hstack([basis[:, [0, 0]], basis]) * torch.from_numpy(kernels)


def _deconvolve(signal: Tensor, design: Tensor, order: int) -> Tensor:
    """Minimise ‖design·f − signal‖² over f with no negative amplitude or fraction, by ADMM."""
    count = len(harmonic_orders(order))
    probes = harmonics(hemisphere(4 * count, dtype=design.dtype, device="cpu"), order)
    fractions = design.new_ones(design.shape[1] - count)
    limits = torch.block_diag(*fractions, probes * math.sqrt(math.pi / count))
    normal = design.T @ design
    weakest, *_, strongest = torch.linalg.eigvalsh(normal)
    penalty = math.sqrt(max(weakest, 1e-5 * strongest) * strongest)
    inverse = (normal + penalty * limits.T @ limits).inverse()
    start, pull, read = (
        m.to(signal) for m in (design @ inverse, penalty * limits @ inverse, limits)
    )
    fits = []
    for part in signal.split(_CHUNK // len(limits) if signal.is_cpu else 2**18):
        free = part @ start
        state = free @ read.T  # the amplitudes where it is positive, their multipliers elsewhere
        for _ in range(_STEPS * order):
            fit = torch.addmm(free, state.abs(), pull)
            state.sub_(state.relu(), alpha=1.8).addmm_(fit, read.T, alpha=1.8)
        fits.append(fit[:, -count:])
    return torch.cat(fits)


@full_precision
def fit_fodfs(scan: Scan, order: int = 8, *, device: torch.device | str | None = None) -> Tensor:
    """Fit each voxel's fODF, by constrained spherical deconvolution.

    With several shells, grey matter and CSF are fitted too, and an fODF's integral is the white
    matter's share of the b = 0 signal. With one shell all the signal counts as fibres.

    Args:
        scan: it must show a good part of a brain, as the responses come from it.
        order: the highest order of harmonics, an even number from 2 to 12.
        device: where the work is done, and the result stays.

    Returns:
        Harmonics (X, Y, Z, K) in world axes, with K = (order + 1)(order + 2)/2. They are zero
        outside the brain, which is estimated if the scan has no mask.
    """
    if order not in range(2, 13, 2):
        raise ValueError(f"order must be even and from 2 to 12, not {order}")
    (scan, brain), shells = masked(scan), usable_shells(scan)
    design = _design(scan, shells, order)
    volumes = np.concatenate([shell.volumes for shell in shells])
    if len(shells) > 1:
        volumes = np.r_[scan.b0_volumes, volumes]
    else:
        design = design[:, 2:]
    fits = _deconvolve(attenuation_at(scan, brain, volumes, device), design[volumes], order)
    return unmask(fits, scan.brain)


@full_precision
def root_density(
    fodfs: Tensor, directions: Tensor, floor: float = 0.1, background: float = 0.0
) -> Tensor:
    """Turn fODFs into points on a sphere: the square roots of densities over some directions.

    This is the representation of Bouza, Yang and Vemuri, Section 3.1.

    Args:
        fodfs: harmonics (..., K).
        directions: unit vectors (M, 3).
        floor: the integral of a uniform fODF that is added first. So an empty voxel is the uniform
            point, a nearly empty one lies near it, and the root has a finite slope.
        background: if not zero, a last sample holds this much more mass in every voxel. Its share
            tells how large the fODF was. A density forgets that, so grey matter looks like fluid.

    Returns:
        Unit vectors (..., M), or with a `background` (..., M + 1).

    Examples:
        >>> root_density(torch.zeros(15), hemisphere(4))
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """
    if floor <= 0 or background < 0:
        raise ValueError(
            f"floor must be over 0, and background at least 0: not {floor}, {background}"
        )
    check_shape("directions", directions, "M", 3)
    basis, added = harmonics(directions, order_of(fodfs)), [floor] * len(directions)
    if background:  # a sample that reads nothing of the fODF
        basis = torch.nn.functional.pad(basis, (0, 0, 0, 1))
        added.append(background * len(directions))
    density = (fodfs @ basis.T).relu_() + basis.new_tensor(added) / (4 * math.pi)
    return (density / density.sum(-1, keepdim=True)).sqrt_()
