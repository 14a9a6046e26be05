"""A scan in fewer volumes, for work that needs only its low harmonics."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from dwigeom.geometry import fit_matrix, harmonics, hemisphere
from dwigeom.io import Scan, Shell


def _directions(count: int) -> np.ndarray:
    return hemisphere(count, dtype=torch.float64, device="cpu").numpy()


def six_directions(b: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the smallest table that holds orders 0 and 2: one b = 0, and six directions."""
    return np.r_[0, np.full(6, b)], np.vstack([[0, 0, 0], _directions(6)])


def _resampled(scan: Scan, shells: list[np.ndarray], order: int, count: int) -> Scan:
    """Return the mean b = 0, and the volumes of each shell resampled to `count` directions."""
    bvals, bvecs, matrices = [0], [np.zeros(3)], []
    for volumes in shells:
        directions, matrix = scan.bvecs[volumes], np.eye(len(volumes))
        if order == 2 or len(volumes) > count:
            fit = fit_matrix(torch.from_numpy(directions), order, 1e-4)
            directions = _directions(count)
            matrix = (harmonics(fit.new_tensor(directions), order) @ fit).numpy()
        bvals += [scan.bvals[volumes].mean()] * len(directions)
        bvecs.extend(directions)
        matrices.append(matrix.astype(np.float32))
    finite = partial(np.nan_to_num, copy=False, posinf=0, neginf=0)
    data = np.empty((*scan.data.shape[:3], len(bvals)), np.float32, order="F")
    data[..., 0] = finite(scan.b0)
    for z in range(data.shape[2]):  # so that a large scan is never copied whole
        mixed = [
            np.tensordot(matrix, finite(scan.data[:, :, z].T[volumes]), 1)
            for matrix, volumes in zip(matrices, shells, strict=True)
        ]
        data[:, :, z, 1:] = np.concatenate(mixed).T
    return replace(scan, data=data, bvals=np.array(bvals), bvecs=np.array(bvecs), excluded=None)


def to_order_two(scan: Scan, volumes: np.ndarray) -> Scan:
    """Return b = 0, and orders 0 and 2 of one shell's `volumes` along six directions."""
    return _resampled(scan, [volumes], 2, 6)


def simplified(scan: Scan, shell: Shell) -> Scan:
    """Do the same to a masked scan, and clip wild values: one would rule its neighbours' level."""
    scan = to_order_two(scan, shell.volumes)
    ceiling = 2 * np.percentile(scan.data[scan.brain], 99.5, axis=0).astype(np.float32)
    return replace(scan, data=scan.data.clip(-ceiling, ceiling))


def to_order_four(scan: Scan) -> Scan:
    """Return b = 0, and orders 0 to 4 of each shell along 24 directions, unless it has few."""
    return _resampled(scan, [shell.volumes for shell in scan.shells], 4, 24)
