"""Losses for registration and for segmentation."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, check_shape, full_precision
from dwigeom.shells import find_shells

SIGMA = math.sqrt(1000.0)


def mmd_weights(bvals: np.ndarray, sigma: float = SIGMA) -> np.ndarray:
    """Return each volume's share of the Gaussian measure N(0, σ²I) on q = √b·g.

    A shell stands for all the radii nearer to it than to any other, and its directions share
    that mass equally. This is the quadrature that Eq. 15 of Cortés et al. needs when shells
    differ in spacing or in size.

    Args:
        bvals: (N,), in s/mm².
        sigma: σ, in √(s/mm²); by default √1000.

    Returns:
        Shares (N,).

    Examples:
        >>> mmd_weights(np.array([0, 1000, 1000, 3000])).round(2)
        array([0.03, 0.18, 0.18, 0.6 ])
    """
    if sigma <= 0:
        raise ValueError(f"sigma must be positive, not {sigma}")
    bvals = np.asarray(bvals)
    shells = find_shells(bvals)
    radii = np.sqrt([0, *(shell.b for shell in shells)]) / sigma
    within = [
        math.erf(r / math.sqrt(2)) - math.sqrt(2 / math.pi) * r * math.exp(-(r**2) / 2)
        for r in (radii[1:] + radii[:-1]) / 2
    ]
    groups = [np.flatnonzero(bvals <= 0), *(shell.volumes for shell in shells)]
    weights = np.zeros(len(bvals))
    for volumes, mass in zip(groups, np.diff([0, *within, 1]), strict=True):
        weights[volumes] = mass / max(len(volumes), 1)
    return weights


@torch.library.custom_op("dwigeom::mmd_weights", mutates_args=())
def _compiled_weights(bvals: Tensor, sigma: float) -> Tensor:
    """`mmd_weights` as one operator, since a compiler cannot follow the search for shells."""
    return torch.from_numpy(mmd_weights(bvals.numpy(), sigma))


_compiled_weights.register_fake(lambda bvals, sigma: torch.empty_like(bvals))


@full_precision
def mmd_loss(a: Tensor, b: Tensor, bvals: np.ndarray, sigma: float = SIGMA) -> Tensor:
    """Return the squared MMD between the propagators behind two attenuations.

    MMD² = E|a(q) − b(q)|² for q ~ N(0, σ²I), because an attenuation is the characteristic
    function of its propagator. Cortés et al., Eq. 14.

    Args:
        a: an attenuation (..., N).
        b: another, sampled at the same q.
        bvals: (N,), in s/mm².
        sigma: σ, as in `mmd_weights`.

    Returns:
        MMD², (...).
    """
    check_shape("a", a, "...", len(bvals))
    check_shape("b", b, "...", len(bvals))
    if torch.compiler.is_dynamo_compiling():
        weights = _compiled_weights(torch.as_tensor(bvals, device="cpu").double(), sigma).to(a)
    else:
        weights = a.new_tensor(mmd_weights(bvals, sigma))
    return (a - b).square() @ weights


@full_precision
def roughness(field: Tensor, grid: Grid) -> Tensor:
    """Return the mean over voxels of ‖∇v‖².

    Neighbours are differenced, since central differences cannot see a checkerboard.

    Args:
        field: v, (X, Y, Z, ...).
        grid: where its voxels lie.

    Returns:
        A scalar, per mm².
    """
    check_shape("a field", field, *grid.shape, "...")
    total = field.new_zeros(())
    for axis, spacing in enumerate(grid.spacing):
        steps = field.diff(dim=axis)
        total = total + steps.square().sum() / (max(math.prod(steps.shape[:3]), 1) * spacing**2)
    return total


@full_precision
def focal_loss(
    logits: Tensor, labels: Tensor, gamma: float = 2.0, alpha: Sequence[float] | None = None
) -> Tensor:
    """Return the mean of −α·(1 − p)^γ·log p, where p is the probability of the right class.

    Args:
        logits: (..., C).
        labels: (...), from 1 to C. Those that are 0 or negative do not count.
        gamma: γ. With 0 and no `alpha` this is the cross-entropy.
        alpha: a weight α for each class.

    Returns:
        A scalar: the mean over the labels that count.

    Raises:
        ValueError: if a label is above C. On a GPU, and when compiled, torch's own error says so.

    Examples:
        >>> focal_loss(torch.zeros(2, 2), torch.tensor([1, 0]))  # ¼·log 2
        tensor(0.1733)
    """
    check_shape("logits", logits, *labels.shape, "C" if alpha is None else len(alpha))
    labels, count = labels.long().clamp_min(0), logits.shape[-1]
    # Elsewhere this would wait for a GPU or break a graph, and `gather` refuses them in its words.
    if labels.is_cpu and not torch.compiler.is_compiling() and (labels > count).any():
        raise ValueError(f"labels must run from 1 to {count}, or be 0 to not count: {labels.max()}")
    log_p = logits.log_softmax(-1).gather(-1, (labels - 1).clamp_min(0)[..., None])[..., 0]
    weights = logits.new_tensor([0, *([1] * count if alpha is None else alpha)])[labels]
    miss = (-log_p.expm1()).clamp_min(1e-12)  # a power below 1 has no slope at zero
    return -(weights * miss**gamma * log_p).sum() / (labels > 0).sum().clamp_min(1)
