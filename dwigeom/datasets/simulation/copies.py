"""Deformed copies of a subject: new scans whose true warp is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from dwigeom.datasets.simulation.noise import rician, smooth_noise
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
    transform_points,
)
from dwigeom.geometry.interpolation import stable_order
from dwigeom.io import InputError, Scan, find_shells
from dwigeom.signal import attenuation, fit_tensors, principal_direction
from dwigeom.signal.mask import masked
from dwigeom.warp import Deformation, exponential, resample

# (blur in mm, root-mean-square velocity per axis in mm): lobes, then gyri.
_SCALES = ((14.0, 1.7), (6.0, 1.1))
_TISSUE_BLUR = 6.0
_DIFFUSIVITY_SPREAD, _ANISOTROPY_SPREAD = 0.08, 0.15


def _random_warp(
    grid: Grid, centre: Tensor, strength: float, affine: bool, generator: torch.Generator
) -> Deformation:
    """Compose one flow per scale, so that the result is not itself the flow of one velocity."""
    pose = 2 * torch.rand(3, 3, generator=generator) - 1
    linear = rotation_matrix(0.15 * pose[0]) * (1 + 0.06 * pose[1])
    points = grid.points()
    if affine:
        points = transform_points(rigid_motion(linear, 4 * pose[2], centre), points)
    for blur, size in _SCALES:
        coarse = grid.respaced(max(blur / 2, grid.spacing.min()), margin=10)
        points = exponential(strength * size * smooth_noise(coarse, blur, 3, generator), coarse)(
            points
        )
    return Deformation(points, grid)


def _follow_fibres(fibres: Tensor, jacobian: Tensor) -> Tensor:
    """Return rotations that take each fibre v to J⁻¹v, so that it still runs along its tract."""
    rotation = polar_rotation(jacobian).mT
    turned = (rotation @ fibres[..., None])[..., 0]
    goal = torch.nn.functional.normalize(torch.linalg.solve(jacobian, fibres), dim=-1)
    return rotation_matrix(torch.linalg.cross(turned, log(turned, goal))) @ rotation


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
    """
    scan, mask = masked(subject.scan)
    if (bvals is None) != (bvecs is None):
        raise InputError("give both bvals and bvecs, or neither")
    bvals = scan.bvals if bvals is None else np.asarray(bvals)
    bvecs = scan.bvecs if bvecs is None else np.asarray(bvecs)
    generator = torch.Generator().manual_seed(seed)
    grid = Grid(mask.shape, scan.affine)
    centre = grid.points()[torch.tensor(mask.copy())].mean(0)
    warp = _random_warp(grid, centre, strength, affine, generator)
    jacobian = warp.jacobian()

    b0 = torch.tensor(scan.b0, dtype=torch.float32).clamp_min(0)
    signal = attenuation(scan) * b0[..., None]
    new_b0 = resample(b0, grid, warp)
    head = new_b0 > 0
    tensors = sample(fit_tensors(replace(scan, mask=None)), grid, warp.positions[head])
    rotation = _follow_fibres(principal_direction(tensors), jacobian[head])
    diffusivity, anisotropy = smooth_noise(grid, _TISSUE_BLUR, 2, generator)[head].T[..., None]
    values = torch.ones(len(rotation), len(bvals))
    for shell in find_shells(bvals):
        old = min(scan.shells, key=lambda old: abs(np.log(old.b / shell.b)))
        order = min(4, stable_order(len(old.volumes)))
        directions = signal.new_tensor(scan.bvecs[old.volumes])
        fit = fit_harmonics(signal[..., old.volumes], directions, order, smoothness=1e-3)
        turned = rotate_harmonics(sample(fit, grid, warp.positions[head]), rotation)
        turned[:, 1:] *= (_ANISOTROPY_SPREAD * anisotropy).exp()
        basis = harmonics(signal.new_tensor(bvecs[shell.volumes]), order)
        decay = (turned @ basis.T / new_b0[head][:, None]).clamp(0, 1)
        values[:, shell.volumes] = decay ** (
            shell.b / old.b * (_DIFFUSIVITY_SPREAD * diffusivity).exp()
        )
    data = torch.zeros(*grid.shape, len(bvals))
    data[head] = values * new_b0[head][:, None]
    data = rician(data, float(np.median(scan.b0[mask])) / snr, generator)

    def carry_mask(region: np.ndarray) -> np.ndarray:
        return (resample(torch.tensor(region.copy()), grid, warp) > 0.5).numpy()

    def carry_labels(labels: np.ndarray) -> np.ndarray:
        return resample(torch.tensor(labels.copy()), grid, warp, labels=True).numpy()

    def carry_orientation(name: str) -> np.ndarray:
        vectors = torch.from_numpy(carry_labels(subject.orientations[name]))
        present = vectors.any(-1)
        fibres = torch.linalg.solve(jacobian[present], vectors[present])
        vectors[present] = torch.nn.functional.normalize(fibres, dim=-1)
        return vectors.numpy()

    name = f"{scan.name}-copy-{seed}"
    return replace(
        subject,
        scan=Scan(data.numpy(), scan.affine, bvals, bvecs, carry_mask(mask), name),
        source=subject.source if subject.source.startswith("simulated") else "deformed copy",
        bundles=LazyMaps(subject.bundles, cache(lambda name: carry_mask(subject.bundles[name]))),
        orientations=LazyMaps(subject.orientations, carry_orientation),
        tissue=None if subject.tissue is None else carry_labels(subject.tissue),
        lesions=None if subject.lesions is None else carry_mask(subject.lesions),
        structures=None if subject.structures is None else carry_labels(subject.structures),
        truth=warp.inverse(steps=8),
    )
