"""How other programs store tensors, vectors and fODFs: in which order, and along which axes."""

import numpy as np

from dwigeom.io.errors import InputError
from dwigeom.io.gradients import fsl_axes, voxel_axes

PROGRAMS = {"mrtrix": "MRtrix", "fsl": "FSL", "dipy": "DIPY", "ants": "ANTs"}
TENSOR_VOLUMES = {  # which volume holds each entry of the matrix
    "mrtrix": [[0, 3, 4], [3, 1, 5], [4, 5, 2]],
    "fsl": [[0, 1, 2], [1, 3, 4], [2, 4, 5]],
    "dipy": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
    "ants": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
}


def axes_of(convention: str, affine: np.ndarray) -> np.ndarray:
    """Return the matrix that takes an image's stored directions to world axes."""
    if convention in ("dipy", "ants"):
        return voxel_axes(affine)
    return fsl_axes(affine) if convention == "fsl" else np.eye(3)


def dipy_volumes(count: int) -> list[int]:
    """Return the order of volumes that swaps DIPY's default harmonics and MRtrix's: m for −m.

    >>> dipy_volumes(6)
    [0, 5, 4, 3, 2, 1]
    """
    volumes: list[int] = []
    for order in range(0, count, 2):
        volumes += [order * (order + 1) // 2 - m for m in range(-order, order + 1)]
    return volumes[:count]


def positive_orders(values: np.ndarray) -> list[str]:
    """Return the conventions by which most of the tensors (..., 6) are positive."""
    rows = values[np.nan_to_num(values).any(-1)]
    rows = np.nan_to_num(rows[:: len(rows) // 10_000 + 1].astype(np.float64), False, 0, 0, 0)
    return [
        convention
        for convention in ("mrtrix", "fsl", "dipy")
        if (np.linalg.eigvalsh(rows[:, TENSOR_VOLUMES[convention]])[:, 0] > 0).sum() > len(rows) / 2
    ]


def tensor_convention(values: np.ndarray, told: str | None, name: object) -> str:
    """Check the convention that was `told`, or find it."""
    fitting = positive_orders(values)
    if told is None and len(fitting) != 1:
        raise InputError(f"{name}: its values do not show a tensor's order; give --convention")
    if told and fitting and TENSOR_VOLUMES[told] not in map(TENSOR_VOLUMES.get, fitting):
        raise InputError(
            f"{name}: is not in {PROGRAMS[told]}'s order, by which few of its tensors are "
            f"positive; try --convention {fitting[0]}"
        )
    return told or fitting[0]
