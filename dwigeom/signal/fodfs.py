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

from dwigeom.geometry import Grid, harmonic_orders, harmonics, hemisphere
from dwigeom.geometry.harmonics import order_of
from dwigeom.io import Scan, Shell
from dwigeom.signal.attenuation import attenuation_at, usable_shells
from dwigeom.signal.mask import masked
from dwigeom.signal.smoothing import fade_rim
from dwigeom.signal.tensors import fit_tensors, fractional_anisotropy, mean_diffusivity

_CHUNK = 2**17  # amplitudes at a time on a CPU: few enough to stay in its cache
_STEPS = 15  # of the solver, for each harmonic order


def _pure_voxels(scan: Scan, brain: np.ndarray) -> list[np.ndarray]:
    """Return the indices (3, P) of voxels with one fibre, of grey matter and of CSF."""
    depth = fade_rim(torch.tensor(brain, dtype=torch.float32), Grid(brain.shape, scan.affine))
    index = np.array(np.nonzero(brain & (depth >= 0.9 * depth.max()).numpy()))
    tensors = fit_tensors(scan, device="cpu")[tuple(index)]
    fa, md = fractional_anisotropy(tensors).numpy(), mean_diffusivity(tensors).numpy()
    count = len(fa) // 100 + 1
    fibres = np.argsort(-np.where(fa < 0.9, fa, 0))  # a higher FA is noise
    isotropic = np.argsort(fa)[: len(fa) // 3 + 1]
    isotropic = isotropic[np.argsort(md[isotropic])]
    grey = isotropic[len(isotropic) // 8 :]
    return [index[:, part] for part in (fibres[:count], grey[:count], isotropic[-count:])]


def responses(scan: Scan, brain: np.ndarray, shells: list[Shell]) -> np.ndarray:
    """Return DIPY's responses (3, shells, 4): for each tissue, three diffusivities and S₀ = 1."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.csdeconv import response_from_mask_ssst

    found = np.ones((3, len(shells), 4))
    for tissue, index in zip(found, _pure_voxels(scan, brain), strict=True):
        signal = scan.data[tuple(index)].astype(np.float64)
        for row, shell in zip(tissue, shells, strict=True):
            volumes = np.r_[scan.b0_volumes, shell.volumes]
            table = gradient_table(scan.bvals[volumes], bvecs=scan.bvecs[volumes], b0_threshold=0)
            row[:3] = response_from_mask_ssst(table, signal[:, volumes], np.ones(len(signal)))[0][0]
    return found


def _design(scan: Scan, shells: list[Shell], response: np.ndarray, order: int) -> np.ndarray:
    """Return the matrix from CSF, grey matter and the fODF to the attenuation of every volume."""
    from dipy.reconst.mcsd import multi_shell_fiber_response

    bvals = [0, *(shell.b for shell in shells)]
    with warnings.catch_warnings():  # about harmonics with m ≠ 0, of which a response has none
        warnings.filterwarnings("ignore", "The legacy descoteaux07")
        kernels = multi_shell_fiber_response(order, bvals, *response).response
    which = np.zeros(len(scan.bvals), int)
    for number, shell in enumerate(shells, 1):
        which[shell.volumes] = number
    ell = np.r_[0, 0, harmonic_orders(order, device="cpu").numpy()]
    basis = harmonics(torch.tensor(scan.bvecs, dtype=torch.float64, device="cpu"), order).numpy()
    kernels = kernels[which][:, np.r_[0, 1, 2 + ell[2:] // 2]] * np.sqrt(4 * np.pi / (2 * ell + 1))
    return np.c_[basis[:, :1], basis[:, :1], basis] * kernels


def _deconvolve(signal: Tensor, design: np.ndarray, order: int) -> Tensor:
    """Minimise ‖design·f − signal‖² over f with no negative amplitude or fraction, by ADMM."""
    count = (order + 1) * (order + 2) // 2
    probes = harmonics(hemisphere(4 * count, dtype=torch.float64, device="cpu"), order).numpy()
    limits = np.eye(design.shape[1])[: design.shape[1] - count]
    limits = np.r_[limits, np.pad(probes * math.sqrt(math.pi / count), ((0, 0), (len(limits), 0)))]
    normal = design.T @ design
    strengths = np.linalg.eigvalsh(normal)
    penalty = math.sqrt(max(strengths[0], 1e-5 * strengths[-1]) * strengths[-1])
    inverse = np.linalg.inv(normal + penalty * limits.T @ limits)
    start, pull, read = map(
        signal.new_tensor, (design @ inverse, penalty * limits @ inverse, limits)
    )
    fits = []
    for part in signal.split(_CHUNK // len(limits) if signal.is_cpu else 2**18):
        free = part @ start
        state = free @ read.T  # the amplitudes where it is positive, their multipliers elsewhere
        for _ in range(_STEPS * order):
            fit = torch.addmm(free, state.abs(), pull)
            state = state.sub_(state.relu(), alpha=1.8).addmm_(fit, read.T, alpha=1.8)
        fits.append(fit[:, -count:])
    return torch.cat(fits)


def fit_fodfs(scan: Scan, order: int = 8, *, device: torch.device | str | None = None) -> Tensor:
    """Return the harmonics (X, Y, Z, K) of each voxel's fODF in world axes, zero outside the brain.

    With several shells, grey matter and CSF are fitted too, and an fODF's integral is the white
    matter's share of the b = 0 signal. With one shell all the signal counts as fibres. The
    responses come from the scan itself, so it must show a good part of a brain.
    """
    if order not in range(2, 13, 2):
        raise ValueError(f"order must be even and from 2 to 12, not {order}")
    (scan, brain), shells = masked(scan), usable_shells(scan)
    design = _design(scan, shells, responses(scan, brain, shells), order)
    volumes = np.concatenate([shell.volumes for shell in shells])
    if len(shells) > 1:
        volumes = np.r_[scan.b0_volumes, volumes]
    signal = attenuation_at(scan, brain, volumes, device)
    fits = _deconvolve(signal, design[volumes, 0 if len(shells) > 1 else 2 :], order)
    index = torch.as_tensor(np.argwhere(brain), device=device).unbind(1)
    return fits.new_zeros(*brain.shape, fits.shape[1]).index_put_(index, fits)


def root_density(
    fodfs: Tensor, directions: Tensor, floor: float = 0.1, background: float = 0.0
) -> Tensor:
    """Turn fODFs (..., K) into points (..., M) on a sphere: roots of densities over `directions`.

    A uniform fODF with the integral `floor` is added first. So an empty voxel is the uniform
    point, a nearly empty one lies near it, and the root has a finite slope.

    A density forgets how large its fODF was, so grey matter and fluid look alike. With a
    `background`, a last sample holds that much more mass in every voxel. Its share tells the size.

    >>> root_density(torch.zeros(15), hemisphere(4))
    tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """
    if floor <= 0:
        raise ValueError(f"floor must be positive, not {floor}")
    if background < 0:
        raise ValueError(f"background must be zero or more, not {background}")
    basis = harmonics(directions, order_of(fodfs))
    added = [floor] * len(directions)
    if background:  # a sample that reads nothing of the fODF
        basis = torch.nn.functional.pad(basis, (0, 0, 0, 1))
        added.append(background * len(directions))
    density = (fodfs @ basis.T).relu_() + basis.new_tensor(added) / (4 * math.pi)
    return (density / density.sum(-1, keepdim=True)).sqrt_()
