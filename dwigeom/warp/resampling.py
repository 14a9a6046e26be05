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

WHOLLY_OUTSIDE = "the deformation points wholly outside this image"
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
    grid = Grid(scan.data.shape, scan.affine)
    if not (inside := grid.contains(deformation.positions)).any():
        raise InputError(f"{scan.name}: {WHOLLY_OUTSIDE}")
    bvecs, turn = scan.bvecs, None
    if reorient:
        jacobian = deformation.jacobian()
        overall = table_rotation(scan, jacobian[inside].nanmean(0))
        bvecs, turn = bvecs @ overall.numpy(force=True), (overall, jacobian)
    data, mask = pull_signal(scan, deformation.positions, turn, blur), None
    if scan.mask is not None:
        share = resample(data.new_tensor(scan.mask.copy()), grid, deformation)
        mask = (share > 0.5).numpy(force=True)
    return Scan(
        data.numpy(force=True),
        deformation.grid.affine,
        scan.bvals,
        bvecs,
        mask if mask is not None and mask.any() else None,
        scan.name,
        scan.excluded,
        scan.warnings,
    )


def table_rotation(scan: Scan, mean_jacobian: Tensor) -> Tensor:
    """Return the rotation that a scan's gradient table takes over from a deformation."""
    overall = polar_rotation(mean_jacobian.double().nan_to_num(), steps=20)
    turned = scan.bvecs[scan.bvals > 0] @ overall.numpy(force=True)
    if not np.allclose(np.linalg.norm(turned, axis=1), 1, atol=1e-3):
        raise InputError(f"{scan.name}: the deformation collapses space, so nothing can turn")
    return overall


def pull_signal(
    scan: Scan, positions: Tensor, turn: tuple[Tensor, Tensor] | None, blur: float = 0.0
) -> Tensor:
    """Read a scan at `positions` (..., 3). `turn` is the table's rotation and the Jacobians."""
    grid = Grid(scan.data.shape, scan.affine)
    points = positions[inside := grid.contains(positions)]
    data = positions.new_empty(len(scan.bvals), *inside.shape)
    signal = data.flatten(1)[:, : len(points)]  # packed at the start of each volume, for now
    for first in range(0, len(signal), 8):  # in blocks, so that a large scan is never copied whole
        block = np.require(scan.data[..., first : first + 8].T, np.float32, ["C", "W"])
        volumes = torch.from_numpy(block).to(positions).permute(3, 2, 1, 0)
        volumes = smooth(volumes, grid, blur) if blur else volumes
        signal[first : first + 8] = sample(volumes, grid, points, outside="border").T
    if turn:
        overall, jacobian = turn
        bvecs = scan.bvecs @ overall.numpy(force=True)
        _turn_signal(signal, scan, bvecs, overall.T.to(jacobian), jacobian[inside])
    places = inside.flatten().nonzero()[:, 0]
    for volume, values in zip(data.flatten(1), signal, strict=True):
        volume.copy_(torch.zeros_like(volume).index_copy_(0, places, values))
    return data.movedim(0, -1)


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
            before = values.index_select(0, volumes)
            coefficients = fit @ before
            change = rotate_harmonics(coefficients.T, rotation.mT).T - coefficients
            floor = before.clamp_max(0)
            values.index_copy_(0, volumes, before.addmm_(basis, change).clamp_min_(floor))
