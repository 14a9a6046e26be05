"""The unit sphere in any dimension. Points and tangent vectors lie along the last axis."""

import math

import torch
from torch import Tensor

from dwigeom.geometry.conventions import full_precision


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return ⟨a, b⟩ (..., 1)."""
    return (a * b).sum(-1, keepdim=True)


def project(vector: Tensor, base: Tensor) -> Tensor:
    """Return the part of a vector that is tangent to the sphere at `base`."""
    return vector - dot(vector, base) * base


def length(a: Tensor) -> Tensor:
    """Return ‖a‖ (..., 1), rounded off at zero, where it has no second derivative."""
    return (dot(a, a) + torch.finfo(a.dtype).eps ** 2).sqrt()


@full_precision
def distance(x: Tensor, y: Tensor) -> Tensor:
    """Return the angle between unit vectors, 2·atan2(‖x − y‖, ‖x + y‖).

    Unlike arccos⟨x, y⟩, this is accurate and has a finite gradient at 0 and π.

    Args:
        x: unit vectors (..., M).
        y: likewise.

    Returns:
        Radians (...).

    Examples:
        >>> distance(torch.tensor([1.0, 0, 0]), torch.tensor([0, 1.0, 0])).rad2deg()
        tensor(90.)
    """
    return 2 * torch.atan2((x - y).norm(dim=-1), (x + y).norm(dim=-1))


@full_precision
def exp(base: Tensor, tangent: Tensor) -> Tensor:
    """Walk from `base` along `tangent`: Exp_x(v) = cos‖v‖·x + sin‖v‖·v/‖v‖.

    Args:
        base: x, unit vectors (..., M).
        tangent: v, (..., M), at right angles to `base`.

    Returns:
        Unit vectors (..., M).
    """
    angle = length(tangent)
    return torch.cos(angle) * base + torch.sinc(angle / math.pi) * tangent


@full_precision
def log(base: Tensor, point: Tensor) -> Tensor:
    """Return the tangent at `base` that `exp` takes to `point`: θ/sin θ · (y − ⟨x, y⟩x).

    No direction is the shortest way to the antipode; there the result is finite but arbitrary.

    Args:
        base: x, unit vectors (..., M).
        point: y, likewise.

    Returns:
        Tangents (..., M), whose lengths are the angles θ.

    Examples:
        >>> x, y = torch.eye(3)[:2]
        >>> torch.allclose(exp(x, log(x, y)), y, atol=1e-6)
        True
    """
    sinc = torch.sinc(torch.atan2(length(point - base), length(point + base)) * 2 / math.pi)
    return project(point, base) / sinc.clamp_min(torch.finfo(sinc.dtype).eps)


@full_precision
def transport(start: Tensor, end: Tensor, tangent: Tensor) -> Tensor:
    """Carry a tangent along the shortest arc: v − ⟨y, v⟩/(1 + ⟨x, y⟩)·(x + y).

    This is the smallest rotation that takes `start` (x) to `end` (y).

    Args:
        start: unit vectors (..., M).
        end: likewise.
        tangent: v, (..., M), at `start`.

    Returns:
        Tangents (..., M) at `end`.
    """
    # Written in x + y, as a reflection, it keeps its precision as y nears the antipode.
    middle = start + end
    closeness = (dot(middle, middle) / 2).clamp_min(torch.finfo(start.dtype).eps ** 2)
    return tangent - dot(middle, tangent) / closeness * middle


@full_precision
def frechet_mean(points: Tensor, dim: int = -2, steps: int = 10) -> Tensor:
    """Return the point with the least summed squared distance to the `points` along `dim`.

    It starts from their normalised sum, and takes `steps` steps of m ← Exp_m(mean Log_m x). The
    mean is unique if the points lie in an open hemisphere. For points θ apart, each step divides
    the error by about 3/θ².

    Args:
        points: unit vectors (..., P, M).
        dim: the axis P, if it lies elsewhere.
        steps: of the search.

    Returns:
        Unit vectors (..., M).

    Examples:
        >>> frechet_mean(torch.eye(3)[[0, 0, 1]]).acos().rad2deg().round()
        tensor([30., 60., 90.])
    """
    points, limit = points.movedim(dim, -2), 1 - 8 * torch.finfo(points.dtype).eps
    mean = points.sum(-2)
    mean = mean.where(length(mean) > 1e-6, points[..., 0, :])  # opposite points have no sum
    mean = mean / length(mean)
    for _ in range(steps):
        angle = (mean[..., None, :] @ points.mT).clamp(-limit, limit).acos()
        pull = (angle / angle.sin() @ points)[..., 0, :] / points.shape[-2]
        mean = exp(mean, project(pull, mean))
        mean = mean / length(mean)
    return mean


def hemisphere(
    count: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """Return directions on a golden-angle spiral over the upper hemisphere.

    With their antipodes they cover the sphere nearly evenly, as a gradient table should.

    Args:
        count: how many.
        dtype: of the result; by default torch's.
        device: of the result.

    Returns:
        Unit vectors (count, 3).
    """
    index = torch.arange(count, dtype=dtype or torch.get_default_dtype(), device=device)
    height = 1 - (index + 0.5) / count
    azimuth = index * math.pi * (3 - math.sqrt(5))
    radius = (1 - height**2).sqrt()
    return torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), height], -1)
