"""A scan in fewer volumes, for work that needs only its low harmonics."""

from dataclasses import replace

import numpy as np
import torch

from dwigeom.geometry import harmonics, hemisphere
from dwigeom.geometry.harmonics import fit_matrix
from dwigeom.io import Scan

_THIN = 24  # directions: enough for order 4


def _directions(count: int) -> np.ndarray:
    return hemisphere(count, dtype=torch.float64, device="cpu").numpy()


def six_directions(b: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the smallest table that holds orders 0 and 2: one b = 0, and six directions."""
    return np.r_[0, np.full(6, b)], np.r_[np.zeros((1, 3)), _directions(6)]


def _resampling(sources: np.ndarray, targets: np.ndarray, order: int) -> np.ndarray:
    fit = fit_matrix(torch.tensor(sources, device="cpu"), order, 1e-4)
    return (harmonics(fit.new_tensor(targets), order) @ fit).numpy()


def _mixed(scan: Scan, shells: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Scan:
    """Return the mean b = 0, and new volumes from each (old volumes, weights, new directions)."""
    bvals = np.concatenate([[0], *([scan.bvals[old].mean()] * len(new) for old, _, new in shells)])
    bvecs = np.concatenate([np.zeros((1, 3)), *(new for *_, new in shells)])
    data = np.empty((*scan.data.shape[:3], len(bvals)), np.float32, order="F")
    data[..., 0] = np.nan_to_num(scan.b0, posinf=0, neginf=0)
    for z in range(data.shape[2]):  # so that a large scan is never copied whole
        first = 1
        for old, weights, _ in shells:
            signal = np.nan_to_num(scan.data[:, :, z].T[old], copy=False, posinf=0, neginf=0)
            mixed = np.tensordot(weights.astype(np.float32), signal, 1)
            data[:, :, z, first : first + len(weights)] = mixed.T
            first += len(weights)
    return replace(scan, data=data, bvals=bvals, bvecs=bvecs, excluded=None)


def to_order_two(scan: Scan, volumes: np.ndarray) -> Scan:
    """Return b = 0, and orders 0 and 2 of one shell's `volumes` along six directions."""
    six = _directions(6)
    return _mixed(scan, [(volumes, _resampling(scan.bvecs[volumes], six, 2), six)])


def to_order_four(scan: Scan) -> Scan:
    """Return b = 0, and orders 0 to 4 of each shell along 24 directions, unless it has few."""
    thin, shells = _directions(_THIN), []
    for shell in scan.shells:
        own = scan.bvecs[shell.volumes]
        if len(own) > _THIN:
            shells.append((shell.volumes, _resampling(own, thin, 4), thin))
        else:
            shells.append((shell.volumes, np.eye(len(own)), own))
    return _mixed(scan, shells)
