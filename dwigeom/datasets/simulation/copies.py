"""Deformed copies of a subject: new scans whose true warp is known."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.datasets.simulation.acquisition import (
    blank_scan,
    reorient,
    rician,
    smooth_noise,
    tensor,
)
from dwigeom.datasets.subject import LazyMaps, Subject
from dwigeom.geometry import (
    Grid,
    fit_harmonics,
    harmonics,
    log,
    polar_rotation,
    rigid_motion,
    rotate_harmonics,
    rotation_matrix,
    sample,
    stable_order,
    transform_points,
    unmask,
)
from dwigeom.signal import attenuation, fit_tensors, principal_direction
from dwigeom.signal.mask import masked
from dwigeom.warp import Deformation, exponential, resample

# (blur in mm, root-mean-square velocity per axis in mm): lobes, then gyri.
_SCALES = ((14.0, 1.7), (6.0, 1.1))
_TISSUE_SPREAD = (0.08, 0.15)  # of the logarithms of the diffusivity and the anisotropy


def _random_warp(
    grid: Grid, mask: np.ndarray, strength: float, affine: bool, generator: torch.Generator
) -> Deformation:
    """Compose one flow per scale, so that the result is not itself the flow of one velocity."""
    turn, stretch, shift = 2 * torch.rand(3, 3, generator=generator, dtype=torch.float32) - 1
    points = grid.points_like(shift)
    if affine:
        linear = rotation_matrix(0.15 * turn) * (1 + 0.06 * stretch)
        points = transform_points(rigid_motion(linear, 4 * shift, points[mask].mean(0)), points)
    for blur, size in _SCALES:
        coarse = grid.respaced(max(blur / 2, grid.spacing.min()), margin=10)
        flow = exponential(strength * size * smooth_noise(coarse, blur, 3, generator), coarse)
        points = flow(points)
    return Deformation(points, grid)


def _follow_fibres(fibres: Tensor, jacobian: Tensor) -> Tensor:
    """Return rotations that take each fibre v to J⁻¹v, so that it still runs along its tract."""
    rotation = polar_rotation(jacobian).mT
    turned = torch.einsum("pij,pj->pi", rotation, fibres)
    return rotation_matrix(turned.cross(log(turned, reorient(fibres, jacobian)), -1)) @ rotation


def deformed_copy(
    subject: Subject,
    seed: int,
    *,
    bvals: np.ndarray | None = None,
    bvecs: np.ndarray | None = None,
    strength: float = 1.0,
    affine: bool = True,
    snr: float = 25.0,
) -> Subject:
    """Return `subject` under a random diffeomorphism, with varied tissue and fresh noise.

    Copies share one anatomy, so they are easier to register than different people. The copy's
    `truth` is the pull-back from the original's grid into the copy.

    Args:
        subject: the original.
        seed: decides the warp, the tissue and the noise.
        bvals: b-values of another gradient table. Each new shell comes from the nearest old
            one, assuming one exponential decay.
        bvecs: that table's directions, in world axes.
        strength: scales the nonlinear part of the warp.
        affine: also turn, stretch and shift the head, by up to 9°, 6% and 4 mm per axis.
        snr: the brain's median b = 0 signal over the standard deviation of the added noise.

    Returns:
        A subject on the original's grid, with each annotation that the original has, and `truth`.
    """
    scan = masked(subject.scan)[0]
    grid = Grid.of(scan)
    generator = torch.Generator().manual_seed(seed)
    new = blank_scan(f"{scan.name}-copy-{seed}", grid, bvals, bvecs, snr, (scan.bvals, scan.bvecs))
    warp = _random_warp(grid, scan.brain, strength, affine, generator)
    jacobian = warp.jacobian()

    b0 = tensor(scan.b0).relu()
    signal = attenuation(scan) * b0[..., None]
    new_b0 = resample(b0, grid, warp)
    head = new_b0 > 0
    positions = warp.positions[head]
    brightness = new_b0[head, None]
    tensors = sample(fit_tensors(replace(scan, mask=None)), grid, positions)
    rotation = _follow_fibres(principal_direction(tensors), jacobian[head])
    texture = smooth_noise(grid, 6.0, 2, generator)[head] * tensor(_TISSUE_SPREAD)
    diffusivity, anisotropy = texture.exp().split(1, -1)
    values = brightness.repeat(1, len(new.bvals))
    for shell in new.shells:
        old = min(scan.shells, key=lambda old: abs(np.log(old.b / shell.b)))
        order = min(4, stable_order(len(old.volumes)))
        directions = tensor(scan.bvecs[old.volumes])
        fit = fit_harmonics(signal[..., old.volumes], directions, order, smoothness=1e-3)
        turned = rotate_harmonics(sample(fit, grid, positions), rotation)
        turned[:, 1:] *= anisotropy
        decay = turned @ harmonics(tensor(new.bvecs[shell.volumes]), order).T / brightness
        values[:, shell.volumes] *= decay.clamp(0, 1) ** (shell.b / old.b * diffusivity)
    data = rician(unmask(values, head), np.median(scan.b0[scan.mask]) / snr, generator)

    def warped(volume: np.ndarray | None) -> Any:
        """A mask is interpolated, and anything else is taken from the nearest voxel."""
        if volume is None:
            return None
        is_mask = volume.dtype == bool
        moved = resample(torch.tensor(volume.copy()), grid, warp, labels=not is_mask).numpy()
        return moved > 0.5 if is_mask else moved

    def orientation(name: str) -> np.ndarray:
        vectors = tensor(warped(subject.orientations[name]))
        present = vectors.any(-1)
        return unmask(normalize(reorient(vectors[present], jacobian[present])), present).numpy()

    return replace(
        subject,
        scan=replace(new, data=data.numpy(), mask=warped(scan.mask)),
        source=subject.source if subject.source.startswith("simulated") else "deformed copy",
        bundles=LazyMaps(subject.bundles, cache(lambda name: warped(subject.bundles[name]))),
        orientations=LazyMaps(subject.orientations, orientation),
        tissue=warped(subject.tissue),
        lesions=warped(subject.lesions),
        structures=warped(subject.structures),
        truth=warp.inverse(steps=8),
    )
