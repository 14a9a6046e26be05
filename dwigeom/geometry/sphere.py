"""The unit sphere in any dimension. Points and tangent vectors lie along the last axis."""

import math

import torch
from torch import Tensor


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def distance(x: Tensor, y: Tensor) -> Tensor:
    """Return the angle between unit vectors, 2·atan2(‖x − y‖, ‖x + y‖).

    Unlike arccos⟨x, y⟩, this is accurate and has a finite gradient at 0 and π.

    >>> distance(torch.tensor([1.0, 0, 0]), torch.tensor([0, 1.0, 0])).rad2deg()
    tensor(90.)
    """
    return 2 * torch.atan2(_norm(x - y), _norm(x + y))[..., 0]


def exp(base: Tensor, tangent: Tensor) -> Tensor:
    """Walk from `base` along `tangent`: Exp_x(v) = cos‖v‖·x + sin‖v‖·v/‖v‖."""
    angle = _norm(tangent)
    return torch.cos(angle) * base + torch.sinc(angle / math.pi) * tangent


def log(base: Tensor, point: Tensor) -> Tensor:
    """Return the tangent at `base` that `exp` takes to `point`: θ/sin θ · (y − ⟨x, y⟩x).

    No direction is the shortest way to the antipode; there the result is finite but arbitrary.

    >>> x, y = torch.eye(3)[:2]
    >>> torch.allclose(exp(x, log(x, y)), y, atol=1e-6)
    True
    """
    sinc = torch.sinc(distance(base, point)[..., None] / math.pi)
    return (point - _dot(base, point) * base) / sinc.clamp_min(torch.finfo(sinc.dtype).eps)


def transport(start: Tensor, end: Tensor, tangent: Tensor) -> Tensor:
    """Carry a tangent along the shortest arc: v − ⟨y, v⟩/(1 + ⟨x, y⟩)·(x + y).

    This is the smallest rotation that takes `start` (x) to `end` (y).
    """
    # Written in x + y, as a reflection, it keeps its precision as y nears the antipode.
    middle = start + end
    closeness = (_dot(middle, middle) / 2).clamp_min(torch.finfo(start.dtype).eps ** 2)
    return tangent - _dot(middle, tangent) / closeness * middle


def frechet_mean(points: Tensor, dim: int = -2, steps: int = 10) -> Tensor:
    """Return the point with the least summed squared distance to the `points` along `dim`.

    It starts from their normalised sum, and takes `steps` steps of m ← Exp_m(mean Log_m x). The
    mean is unique if the points lie in an open hemisphere. For points θ apart, each step divides
    the error by about 3/θ².

    >>> frechet_mean(torch.eye(3)[[0, 0, 1]]).acos().rad2deg().round()
    tensor([30., 60., 90.])
    """
    points, limit = points.movedim(dim, -2), 1 - 8 * torch.finfo(points.dtype).eps
    mean = points.sum(-2)
    mean = mean.where(_norm(mean) > 1e-6, points[..., 0, :])  # opposite points have no sum
    mean = mean / _norm(mean)
    for _ in range(steps):
        angle = (mean[..., None, :] @ points.mT).clamp(-limit, limit).acos()
        pull = (angle / angle.sin() @ points)[..., 0, :] / points.shape[-2]
        mean = exp(mean, pull - _dot(pull, mean) * mean)
        mean = mean / _norm(mean)
    return mean


def hemisphere(
    count: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """Return `count` directions (count, 3) on a golden-angle spiral over the upper hemisphere.

    With their antipodes they cover the sphere nearly evenly, as a gradient table should.
    """
    index = torch.arange(count, dtype=dtype or torch.get_default_dtype(), device=device)
    height = 1 - (index + 0.5) / count
    azimuth = index * math.pi * (3 - math.sqrt(5))
    radius = (1 - height**2).sqrt()
    return torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), height], -1)
