"""Pulling images and scans through a deformation."""

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, harmonics, polar_rotation, rotate_harmonics, sample
from dwigeom.geometry.harmonics import fit_matrix
from dwigeom.geometry.interpolation import stable_order
from dwigeom.io import InputError, Scan
from dwigeom.io.gradients import spans_tensors
from dwigeom.signal import smooth
from dwigeom.warp.deformation import Deformation
from dwigeom.warp.fodfs import reorient_fodfs

_CHUNK = 2**14  # voxels reoriented at a time: few enough to stay in a CPU's cache


def resample(
    image: Tensor, grid: Grid, deformation: Deformation, *, labels: bool = False
) -> Tensor:
    """Return image∘φ on the deformation's grid, for an `image` (X, Y, Z, ...) on `grid`.

    Values are interpolated trilinearly, or with `labels` taken from the nearest voxel. They are
    zero outside the image, and nothing is reoriented.
    """
    if not labels and not image.is_floating_point():
        image = image.to(deformation.positions.dtype)
    return sample(image, grid, deformation.positions, nearest=labels)


def resample_fodfs(fodfs: Tensor, grid: Grid, deformation: Deformation) -> Tensor:
    """Resample harmonics (X, Y, Z, K), and reorient them where the deformation is known."""
    result, jacobian = resample(fodfs, grid, deformation), deformation.jacobian()
    known = result.any(-1) & jacobian.sum((-2, -1)).isfinite()
    return result.index_put((known,), reorient_fodfs(result[known], jacobian[known]))


def covered(grid: Grid, deformation: Deformation, name: object) -> Tensor:
    """Return which voxels of the deformation read from inside `grid`, and refuse if none does."""
    if not (inside := grid.contains(deformation.positions)).any():
        raise InputError(f"{name}: the deformation points wholly outside this image")
    return inside


def resample_scan(
    scan: Scan, deformation: Deformation, *, reorient: bool = True, blur: float = 0.0
) -> Scan:
    """Pull a scan onto the deformation's grid, and turn its signal with the tissue.

    Each voxel turns by the rotation R in its Jacobian (finite strain): S′(p, g) = S(φ(p), Rg).
    The mean of R turns the gradient table, which is exact. What is left turns the harmonic fit
    of each shell; the residual of the fit is kept, so that the identity changes nothing.
    Intensities are not scaled by the change in volume. For a coarser grid, `blur` first smooths
    each volume over that many mm, so that no voxel is skipped.
    """
    grid, positions = Grid(scan.data.shape, scan.affine), deformation.positions
    inside = covered(grid, deformation, scan.name)
    points = positions[inside]
    data = positions.new_empty(len(scan.bvals), *inside.shape)
    signal = data.flatten(1)[:, : len(points)]  # packed at the start of each volume, for now
    for first in range(0, len(signal), 8):  # in blocks, so that a large scan is never copied whole
        block = np.array(scan.data[..., first : first + 8].T, np.float32, order="C")
        volumes = torch.from_numpy(block).to(positions).permute(3, 2, 1, 0)
        volumes = smooth(volumes, grid, blur) if blur else volumes
        signal[first : first + 8] = sample(volumes, grid, points, outside="border").T

    mask = None
    if scan.mask is not None:
        share = resample(positions.new_tensor(scan.mask.copy()), grid, deformation)
        mask = (share > 0.5).numpy(force=True)
    bvecs = scan.bvecs
    if reorient:
        jacobian = deformation.jacobian()[inside]
        overall = polar_rotation(jacobian.nanmean(0).double().nan_to_num(), steps=20)
        bvecs = bvecs @ overall.numpy(force=True)
        if not np.allclose(np.linalg.norm(bvecs[scan.bvals > 0], axis=1), 1, atol=1e-3):
            raise InputError(f"{scan.name}: the deformation collapses space, so nothing can turn")
        _turn_signal(signal, scan, bvecs, overall.T.to(jacobian), jacobian)
    places = inside.flatten().nonzero()[:, 0]
    for volume, values in zip(data.flatten(1), signal, strict=True):
        volume.copy_(torch.zeros_like(volume).index_copy_(0, places, values))
    return Scan(
        data.movedim(0, -1).numpy(force=True),
        deformation.grid.affine,
        scan.bvals,
        bvecs,
        mask if mask is not None and mask.any() else None,
        scan.name,
    )


def _turn_signal(
    signal: Tensor, scan: Scan, bvecs: np.ndarray, undo: Tensor, jacobian: Tensor
) -> None:
    """Turn `signal` (N, P) in place by what remains of each Jacobian after the rotation `undo`."""
    fits = []
    for shell in scan.shells:
        if not spans_tensors(bvecs[shell.volumes]):
            continue  # too few directions to say how the signal varies between them
        directions = signal.new_tensor(bvecs[shell.volumes])
        order = stable_order(len(directions))
        volumes = torch.tensor(shell.volumes, device=signal.device)
        fits.append((volumes, fit_matrix(directions, order, 1e-5), harmonics(directions, order)))
    eye = torch.eye(3, dtype=signal.dtype, device=signal.device)
    for values, local in zip(signal.split(_CHUNK, 1), jacobian.split(_CHUNK), strict=True):
        rotation = polar_rotation(undo @ local, steps=4)
        rotation = rotation.where(rotation.sum((1, 2), keepdim=True).isfinite(), eye)
        for volumes, fit, basis in fits:
            before = values[volumes]
            coefficients = fit @ before
            change = rotate_harmonics(coefficients.T, rotation.mT).T - coefficients
            values[volumes] = (before + basis @ change).maximum(before.clamp_max(0))
