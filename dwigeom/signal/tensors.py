"""Diffusion tensors, for pictures and scores.

The fit is ordinary least squares on log attenuation, written out because it runs inside every
registration, where importing and calling DIPY's would take a quarter of the time.
"""

import numpy as np
import torch
from torch import Tensor

from dwigeom.io import Scan
from dwigeom.signal.attenuation import ratio

_ROWS, _COLUMNS = np.triu_indices(3)
_UNPACK = [0, 1, 2, 1, 3, 4, 2, 4, 5]
_BATCH = 2**14  # CUDA's solver is reported to fail on much larger batches


def fit_tensors(scan: Scan, *, device: torch.device | str | None = None) -> Tensor:
    """Fit log E = −b·gᵀDg and return D (X, Y, Z, 3, 3) in mm²/s and world axes.

    D is zero outside the scan's mask, if it has one. E is floored at 0.01.
    """
    g = scan.bvecs * scan.usable[:, None]
    design = scan.bvals[:, None] * g[:, _ROWS] * g[:, _COLUMNS] * np.where(_ROWS == _COLUMNS, 1, 2)
    solve = torch.tensor(-np.linalg.pinv(design), dtype=torch.float32, device=device)
    b0 = scan.b0
    inside = b0 > 0 if scan.mask is None else scan.mask & (b0 > 0)
    # Slice by slice and transposed, which follows a file's order and stays in the cache.
    packed = solve.new_zeros(6, *b0.shape[::-1])
    for z in np.flatnonzero(inside.any((0, 1))):
        decay = ratio(scan.data[:, :, z], b0[:, :, z], device).clamp_min_(0.01).log_()
        fit = solve @ decay.permute(2, 1, 0).flatten(1)
        packed[:, z] = (fit * fit.new_tensor(inside[:, :, z].T.ravel())).view_as(packed[:, z])
    return packed[_UNPACK].permute(3, 2, 1, 0).unflatten(-1, (3, 3))


def mean_diffusivity(tensors: Tensor) -> Tensor:
    """Return a third of the trace of tensors (..., 3, 3)."""
    return tensors.diagonal(dim1=-2, dim2=-1).mean(-1)


def fractional_anisotropy(tensors: Tensor) -> Tensor:
    """Return √(3/2)·‖D − MD·I‖/‖D‖, at most 1; it is 0 for a zero tensor.

    >>> fractional_anisotropy(torch.diag(torch.tensor([1.7, 0.3, 0.3])))
    tensor(0.7990)
    """
    squares = tensors.square().sum((-2, -1))
    spread = squares - 3 * mean_diffusivity(tensors) ** 2
    return (1.5 * spread / squares.clamp_min(torch.finfo(squares.dtype).tiny)).clamp(0, 1).sqrt()


def eigensystem(tensors: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.eigh` of any number of tensors (..., 3, 3), on any device."""
    parts = map(torch.linalg.eigh, tensors.reshape(-1, 3, 3).split(_BATCH))
    values, axes = map(torch.cat, zip(*parts, strict=True))
    return values.view(tensors.shape[:-1]), axes.reshape(tensors.shape)


def principal_direction(tensors: Tensor) -> Tensor:
    """Return the unit eigenvector (..., 3) of the largest eigenvalue. Its sign is arbitrary."""
    return eigensystem(tensors)[1][..., -1].contiguous()


def colour_fa(tensors: Tensor) -> Tensor:
    """Return FA·abs(direction) as RGB: red left–right, green front–back, blue up–down."""
    return fractional_anisotropy(tensors)[..., None] * principal_direction(tensors).abs()
