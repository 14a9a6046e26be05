"""Diffusion tensors, for pictures and scores.

The fit is ordinary least squares on log attenuation, written out because it runs inside every
registration, where importing and calling DIPY's would take a quarter of the time.
"""

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import check_shape, full_precision
from dwigeom.io import Scan
from dwigeom.signal.attenuation import ratio

_BATCH = 2**14  # CUDA's solver is reported to fail on much larger batches


@full_precision
def fit_tensors(scan: Scan, *, device: torch.device | str | None = None) -> Tensor:
    """Fit log E = −b·gᵀDg in each voxel, with E floored at 0.01.

    Args:
        scan: the scan. All its usable volumes count alike.
        device: where the work is done, and the result stays.

    Returns:
        D (X, Y, Z, 3, 3) in mm²/s and world axes. It is zero outside the scan's mask, if any.
    """
    g = scan.bvecs
    design = np.einsum("n,ni,nj->nij", scan.bvals * scan.usable, g, g).reshape(-1, 9)
    # Of all the solutions, the symmetric one has the least norm.
    solve = torch.tensor(-np.linalg.pinv(design, 1e-10), dtype=torch.float32, device=device)
    b0 = scan.b0
    inside = b0 > 0 if scan.mask is None else scan.mask & (b0 > 0)
    # Slice by slice and transposed, which follows a file's order and stays in the cache.
    tensors = solve.new_zeros(9, *b0.shape[::-1])
    for z in np.flatnonzero(inside.any((0, 1))):
        decay = ratio(scan.data[:, :, z], b0[:, :, z], device).clamp_min_(0.01).log_()
        fit = torch.tensordot(solve, decay.permute(2, 1, 0), 1)
        tensors[:, z] = fit * fit.new_tensor(inside[:, :, z].T)
    return tensors.permute(3, 2, 1, 0).unflatten(-1, (3, 3))


def mean_diffusivity(tensors: Tensor) -> Tensor:
    """Return MD, a third of the trace.

    Args:
        tensors: (..., 3, 3).

    Returns:
        (...), in the tensors' units.
    """
    check_shape("tensors", tensors, "...", 3, 3)
    return tensors.diagonal(0, -2, -1).mean(-1)


@full_precision
def fractional_anisotropy(tensors: Tensor) -> Tensor:
    """Return FA = √(3/2)·‖D − MD·I‖/‖D‖.

    Args:
        tensors: (..., 3, 3).

    Returns:
        (...), from 0 to 1. A zero tensor has an FA of 0, and where FA is 0 so is its gradient.

    Examples:
        >>> fractional_anisotropy(torch.diag(torch.tensor([1.7, 0.3, 0.3])))
        tensor(0.7990)
    """
    mean, squares = mean_diffusivity(tensors), tensors.square().sum((-2, -1))
    share = (squares - 3 * mean**2) / squares.clamp_min(torch.finfo(squares.dtype).tiny)
    return (1.5 * share).relu().clamp_max(1).sqrt()


@full_precision
def eigensystem(tensors: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.eigh` of any number of tensors (..., 3, 3), on any device."""
    check_shape("tensors", tensors, "...", 3, 3)
    parts = map(torch.linalg.eigh, tensors.reshape(-1, 3, 3).split(_BATCH))
    values, axes = map(torch.cat, zip(*parts, strict=True))
    return values.view(tensors.shape[:-1]), axes.reshape(tensors.shape)


def principal_direction(tensors: Tensor) -> Tensor:
    """Return the eigenvector of the largest eigenvalue.

    Args:
        tensors: (..., 3, 3). As in `torch.linalg.eigh`, a gradient needs distinct eigenvalues.

    Returns:
        Unit vectors (..., 3), whose sign is arbitrary.
    """
    return eigensystem(tensors)[1][..., -1].contiguous()


def colour_fa(tensors: Tensor) -> Tensor:
    """Return FA·abs(principal direction), as a colour.

    Args:
        tensors: (..., 3, 3), in world axes.

    Returns:
        RGB (..., 3) from 0 to 1: red is left–right, green front–back and blue up–down.
    """
    return fractional_anisotropy(tensors)[..., None] * principal_direction(tensors).abs()
