"""Reorienting vectors and diffusion tensors."""

import torch
from torch import Tensor
from torch.nn import functional

from dwigeom.geometry import full_precision
from dwigeom.signal.tensors import eigensystem


@full_precision
def reorient_vectors(vectors: Tensor, jacobian: Tensor) -> Tensor:
    """Turn resampled vectors (..., 3) to J⁻¹v, by a pull-back's Jacobians, and keep their length.

    >>> reorient_vectors(torch.tensor([0.0, 2.0, 0.0]), 5 * torch.eye(3).roll(1, 0))
    tensor([2., 0., 0.])
    """
    inverse = torch.linalg.inv_ex(jacobian).inverse.nan_to_num(0, 0, 0)
    turned = functional.normalize((inverse * vectors[..., None, :]).sum(-1), dim=-1)
    return turned * vectors.norm(dim=-1, keepdim=True)


@full_precision
def reorient_tensors(tensors: Tensor, jacobian: Tensor) -> Tensor:
    """Turn resampled tensors (..., 3, 3) by a pull-back's Jacobians, and keep their eigenvalues.

    The first eigenvector goes where the tissue takes it, and the second as near to that as it can:
    the preservation of principal direction of Alexander et al. (2001).
    """
    values, axes = eigensystem(tensors)
    first, second = (reorient_vectors(axes[..., k], jacobian) for k in (2, 1))
    third = functional.normalize(torch.linalg.cross(first, second), dim=-1)
    axes = torch.stack([third, torch.linalg.cross(third, first), first], -1)
    return axes * values[..., None, :] @ axes.mT
