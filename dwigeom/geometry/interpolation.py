"""Three ways to read a signal between its sampled directions.

Each function takes `targets` (..., 3) and `sources` (N, 3), and returns weights (..., N) that
sum to one: the value at a target is `weights @ samples`. None tells g from −g.
"""

import math

import torch
from torch import Tensor

from dwigeom.geometry.conventions import full_precision
from dwigeom.geometry.harmonics import fit_matrix, harmonics, supported_order


@full_precision
def watson_weights(targets: Tensor, sources: Tensor, kappa: float = 10.0) -> Tensor:
    """Weigh by the Watson kernel exp(κ(g·x)²), as in Liu's thesis.

    Args:
        targets: unit vectors (..., 3) to read at.
        sources: the unit vectors (N, 3) of the samples.
        kappa: κ. The larger it is, the more the nearest source counts.

    Returns:
        Weights (..., N) that sum to one.
    """
    return torch.softmax(kappa * (targets @ sources.T) ** 2, -1)


@full_precision
def angular_weights(targets: Tensor, sources: Tensor, sigma: float | None = None) -> Tensor:
    """Weigh by exp(−θ²/2σ²), where θ = arccos|g·x|. Cortés et al., Eq. 19.

    By default σ = 0.1·√(90/N) radians: the paper's value at its 90 directions, widened with the
    spacing of a smaller table so that it does not become nearest-neighbour.

    Args:
        targets: unit vectors (..., 3) to read at.
        sources: the unit vectors (N, 3) of the samples.
        sigma: σ, in radians.

    Returns:
        Weights (..., N) that sum to one.
    """
    if sigma is None:
        sigma = 0.1 * math.sqrt(90 / len(sources))
    cosine = (targets @ sources.T).abs()
    # θ² is smooth in sin²θ, so a floor on that removes the 0/0 of the gradient at θ = 0.
    sine = (1 - cosine**2).clamp_min(torch.finfo(cosine.dtype).eps).sqrt()
    return torch.softmax(-(torch.atan2(sine, cosine) ** 2) / (2 * sigma**2), -1)


@full_precision
def harmonic_weights(targets: Tensor, sources: Tensor, order: int | None = None) -> Tensor:
    """Fit harmonics to the sources and evaluate them at the targets.

    Exact for a signal of that order, so it does not blur; some weights are negative. By default
    the order is the highest, up to 8, that leaves 1.5 samples per coefficient, and at least 2.

    Args:
        targets: unit vectors (..., 3) to read at.
        sources: the unit vectors (N, 3) of the samples.
        order: of the fit, an even number.

    Returns:
        Weights (..., N) that sum to one.
    """
    if order is None:
        order = stable_order(len(sources))
    return harmonics(targets, order) @ fit_matrix(sources, order)


def stable_order(directions: int) -> int:
    """Return the order that a table of this size determines without amplifying noise."""
    return max(2, supported_order(max(1, int(directions / 1.5))))
