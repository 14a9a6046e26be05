"""Rotations (..., 3, 3) and rigid motions (..., 4, 4): the groups SO(3) and SE(3).

Motions compose by `@` and invert by `torch.linalg.inv`.
"""

import math

import torch
from torch import Tensor

from dwigeom.geometry.conventions import full_precision
from dwigeom.geometry.sphere import length


@full_precision
def rotation_matrix(vector: Tensor) -> Tensor:
    """Return the right-handed rotation about a vector.

    Args:
        vector: (..., 3), whose length is the angle in radians.

    Returns:
        Rotations (..., 3, 3).

    Examples:
        >>> quarter_turn = rotation_matrix(torch.tensor([0, 0, torch.pi / 2]))
        >>> (quarter_turn @ torch.tensor([1.0, 0, 0])).round().abs()
        tensor([0., 1., 0.])
    """
    eye = vector.new_ones(3).diag()
    cross = torch.linalg.cross(*torch.broadcast_tensors(eye, vector[..., None, :]))
    turns = length(vector)[..., None] / math.pi
    return eye + torch.sinc(turns) * cross + torch.sinc(turns / 2) ** 2 / 2 * cross @ cross


def random_rotations(
    count: int,
    *,
    seed: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Draw `count` rotations uniformly. One seed gives the same ones on every device.

    Args:
        count: how many.
        seed: of a generator of their own.
        dtype: of the result; by default torch's.
        device: of the result.

    Returns:
        Rotations (count, 3, 3).
    """
    generator = torch.Generator().manual_seed(seed)
    gaussian = torch.randn(count, 3, 3, generator=generator, dtype=torch.float64, device="cpu")
    q, r = torch.linalg.qr(gaussian)
    q = q * r.diagonal(dim1=-2, dim2=-1).sign()[:, None]
    return (q * torch.linalg.det(q)[:, None, None]).to(device, dtype or torch.get_default_dtype())


@full_precision
def polar_rotation(matrix: Tensor, steps: int = 6) -> Tensor:
    """Return the orthogonal factor R of M = R·U: the rotation nearest to a matrix.

    Newton's iteration R ← (R + R⁻ᵀ)/2 has a gradient at the identity, where an SVD has none, and
    is far quicker on a field of matrices. Six steps reach 1e-7 for stretches from 1/8 to 8.

    Args:
        matrix: M, (..., 3, 3).
        steps: of the iteration.

    Returns:
        R, (..., 3, 3).
    """
    tiny = torch.finfo(matrix.dtype).eps
    # Nine separate fields, because a CPU is slow at arithmetic along an axis of three.
    r = list(matrix.movedim((-2, -1), (0, 1)).flatten(0, 1).contiguous())
    for _ in range(steps):
        a, b, c, d, e, f, g, h, i = r
        cofactors = [
            *(e * i - f * h, f * g - d * i, d * h - e * g),
            *(h * c - i * b, i * a - g * c, g * b - h * a),
            *(b * f - c * e, c * d - a * f, a * e - b * d),
        ]
        determinant = a * cofactors[0] + b * cofactors[1] + c * cofactors[2]
        half = 0.5 / torch.where(determinant.abs() < tiny, tiny, determinant)
        r = [torch.addcmul(x * 0.5, y, half) for x, y in zip(r, cofactors, strict=True)]
    return torch.stack(r).unflatten(0, (3, 3)).movedim((0, 1), (-2, -1))


@full_precision
def rigid_motion(
    rotation: Tensor, translation: Tensor | None = None, centre: Tensor | None = None
) -> Tensor:
    """Return the matrix of p ↦ R(p − centre) + centre + translation.

    Args:
        rotation: R, (..., 3, 3).
        translation: (..., 3); by default none.
        centre: the point (..., 3) to turn about; by default the origin.

    Returns:
        Matrices (..., 4, 4).
    """
    shift = torch.zeros_like(rotation[..., 0])
    if translation is not None:
        shift = shift + translation
    if centre is not None:
        shift = shift + centre - (rotation @ centre[..., None])[..., 0]
    motion = shift.new_zeros(*shift.shape[:-1], 4, 4)
    motion[..., :3, :3], motion[..., :3, 3], motion[..., 3, 3] = rotation, shift, 1
    return motion


@full_precision
def transform_points(matrix: Tensor, points: Tensor) -> Tensor:
    """Apply an affine map to points.

    Args:
        matrix: (4, 4), or a batch (B, 4, 4).
        points: (..., 3), or for a batch (P, 3).

    Returns:
        The moved points (..., 3), or (B, P, 3).
    """
    shift = matrix[..., :3, 3]
    return points @ matrix[..., :3, :3].mT + (shift if matrix.ndim == 2 else shift[..., None, :])


@full_precision
def act(motion: Tensor, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """Apply SE(3) to R³⊕R³: (t, R)·(p, q) = (Rp + t, Rq). Cortés et al., Eq. 5.

    `Scan.moved` is the matching action on a whole scan.

    Args:
        motion: (4, 4).
        p: positions (..., 3).
        q: points (..., 3) of q-space.

    Returns:
        The moved `p` and the turned `q`, in their shapes.
    """
    return transform_points(motion, p), q @ motion[..., :3, :3].mT
