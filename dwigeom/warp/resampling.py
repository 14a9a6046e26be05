"""Pulling images and scans through a deformation."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import (
    Grid,
    fit_matrix,
    full_precision,
    harmonics,
    polar_rotation,
    rotate_harmonics,
    sample,
    stable_order,
)
from dwigeom.io import InputError, Scan
from dwigeom.io.gradients import spans_tensors
from dwigeom.signal import smooth
from dwigeom.warp.deformation import Deformation

WHOLLY_OUTSIDE = "the deformation points wholly outside this image"
_CHUNK = 2**14  # voxels reoriented at a time: few enough to stay in a CPU's cache


def resample(
    image: Tensor, grid: Grid, deformation: Deformation, *, labels: bool = False
) -> Tensor:
    """Return image∘φ, by trilinear interpolation. Nothing is reoriented.

    Args:
        image: (X, Y, Z, ...).
        grid: where its voxels lie.
        deformation: φ, on a grid of (x, y, z).
        labels: take each value from the nearest voxel.

    Returns:
        (x, y, z, ...), which is zero where φ points outside the image.
    """
    if not labels and not image.is_floating_point():
        image = image.to(deformation.positions.dtype)
    return sample(image, grid, deformation.positions, nearest=labels)


def averaging(source: Grid, target: Grid, jacobian: Tensor) -> np.ndarray:
    """Return the blur in mm, on each axis of `source`, that makes its voxels as wide as those read.

    `jacobian` is the mean of the pull-back's. Voxels that grow by under a quarter need none.
    """
    edges = jacobian.nan_to_num().numpy(force=True) @ target.edges
    widths = np.linalg.norm(np.linalg.solve(source.edges, edges), axis=1)
    return np.where(widths > 1.26, source.spacing * (np.abs(widths**2 - 1) / 12) ** 0.5, 0)


def resample_scan(
    scan: Scan, deformation: Deformation, *, reorient: bool = True, blur: float | None = None
) -> Scan:
    """Pull a scan onto the deformation's grid, and turn its signal with the tissue.

    Each voxel turns by the rotation R in its Jacobian (finite strain): S′(p, g) = S(φ(p), Rg).
    The mean of R turns the gradient table, which is exact. What is left turns the harmonic fit
    of each shell; the residual of the fit is kept, so that the identity changes nothing.
    Volumes that lie on no shell follow a tensor's fit instead. Intensities are not scaled by the
    change in volume.

    Args:
        scan: the moving scan.
        deformation: φ, on a grid of (x, y, z).
        reorient: whether to turn the signal and the table.
        blur: smooth each volume first over so many mm; by default as far as a coarser grid needs to
            skip no voxel.

    Returns:
        A scan of (x, y, z, N), with its mask and its turned table.
    """
    grid = Grid.of(scan)
    if not (inside := grid.contains(deformation.positions)).any():
        raise InputError(f"{scan.name}: {WHOLLY_OUTSIDE}")
    bvecs, turn, widths = scan.bvecs, None, np.full(3, blur or 0)
    if reorient or blur is None:
        mean = (jacobian := deformation.jacobian())[inside].nanmean(0)
        widths = averaging(grid, deformation.grid, mean) if blur is None else widths
    if reorient:
        overall = table_rotation(scan, mean)
        bvecs, turn = bvecs @ overall.numpy(force=True), (overall, jacobian)
    data, mask = pull_signal(scan, deformation.positions, turn, widths), None
    if scan.mask is not None:
        covered = resample(data.new_tensor(scan.brain), grid, deformation) > 0.5
        mask = covered.numpy(force=True) if covered.any() else None
    affine = deformation.grid.affine
    return replace(scan, data=data.numpy(force=True), affine=affine, bvecs=bvecs, mask=mask)


def table_rotation(scan: Scan, mean_jacobian: Tensor) -> Tensor:
    """Return the rotation that a scan's gradient table takes over from a deformation."""
    overall = polar_rotation(mean_jacobian.double().nan_to_num(), steps=20)
    turned = scan.bvecs[scan.bvals > 0] @ overall.numpy(force=True)
    if not np.allclose(np.linalg.norm(turned, axis=1), 1, atol=1e-3):
        raise InputError(f"{scan.name}: the deformation collapses space, so nothing can turn")
    return overall


@full_precision
def pull_signal(
    scan: Scan, positions: Tensor, turn: tuple[Tensor, Tensor] | None, blur: np.ndarray
) -> Tensor:
    """Read a scan at `positions` (..., 3). `turn` is the table's rotation and the Jacobians."""
    grid = Grid.of(scan)
    points = positions[inside := grid.contains(positions)]
    data = positions.new_empty(len(scan.bvals), *inside.shape)
    signal = data.flatten(1)[:, : len(points)]  # packed at the start of each volume, for now
    for first in range(0, len(signal), 8):  # in blocks, so that a large scan is never copied whole
        block = np.require(scan.data[..., first : first + 8].T, np.float32, ["C", "W"])
        volumes = torch.from_numpy(block).to(positions).permute(3, 2, 1, 0)
        volumes = smooth(volumes, grid, blur) if blur.any() else volumes
        signal[first : first + 8] = sample(volumes, grid, points, outside="border").T
    if turn:
        _turn_signal(signal, scan, turn[0], turn[1][inside])
    places = inside.flatten().nonzero()[:, 0]
    for volume, values in zip(data.flatten(1), signal, strict=True):
        volume.copy_(torch.zeros_like(volume).index_copy_(0, places, values))
    return data.movedim(0, -1)


def _turn_signal(signal: Tensor, scan: Scan, overall: Tensor, jacobian: Tensor) -> None:
    """Turn `signal` (N, P) in place by what remains of each Jacobian after the table's rotation."""
    bvecs = scan.bvecs @ overall.numpy(force=True)
    fits, rest = [], scan.usable & (scan.bvals > 0)
    for shell in scan.shells:
        if spans_tensors(bvecs[shell.volumes]) and np.ptp(scan.bvals[shell.volumes]) < shell.b / 4:
            directions = signal.new_tensor(bvecs[shell.volumes])
            order, rest[shell.volumes] = stable_order(len(directions)), False
            volumes = torch.tensor(shell.volumes, device=signal.device)
            fits.append(
                (volumes, fit_matrix(directions, order, 1e-5), harmonics(directions, order))
            )
    if rest.any():
        others = torch.tensor(np.flatnonzero(rest), device=signal.device)
        to_tensor, from_tensor = map(signal.new_tensor, _tensor_fit(scan, bvecs))
    eye = signal.new_ones(3).diag()
    for values, local in zip(signal.split(_CHUNK, 1), jacobian.split(_CHUNK), strict=True):
        rotation = polar_rotation(overall.T.to(local) @ local, steps=4)
        rotation = rotation.where(rotation.sum((1, 2), keepdim=True).isfinite(), eye)
        if rest.any():
            logs = values.maximum(0.01 * values.amax(0)).clamp_min(1e-30).log()
            values[others] *= (from_tensor[others] @ _change(to_tensor @ logs, rotation)).exp()
        for volumes, fit, basis in fits:
            before = values.index_select(0, volumes)
            change, floor = _change(fit @ before, rotation), before.clamp_max(0)
            values.index_copy_(0, volumes, before.addmm_(basis, change).clamp_min_(floor))


def _change(coefficients: Tensor, rotation: Tensor) -> Tensor:
    return rotate_harmonics(coefficients.T, rotation.mT).T - coefficients


def _tensor_fit(scan: Scan, bvecs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices from log signals to a tensor's harmonics (6, N), and back (N, 6)."""
    b = (scan.bvals / scan.bvals.max())[:, None]
    basis = b * harmonics(torch.tensor(bvecs, device="cpu"), 2).nan_to_num().numpy()
    # A large b-value sinks into the noise, and its decay slows down.
    weights = scan.usable[:, None] * np.exp(-scan.bvals[:, None] / 3000)
    return (np.linalg.pinv(weights * np.c_[basis, b**0, b**2], 1e-4) * weights.T)[:6], basis
