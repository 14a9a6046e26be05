"""Deformation fields on disk, in MRtrix's and ITK's conventions."""

import numpy as np

from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import InputError
from dwigeom.io.images import open_image, read_values, save_image

_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)


def _voxel_positions(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    i, j, k = (np.arange(size)[:, None] * affine[:3, axis] for axis, size in enumerate(shape[:3]))
    return (i + affine[:3, 3])[:, None, None] + j[:, None] + k


def save_deformation(path: PathLike, positions: np.ndarray, affine: np.ndarray) -> None:
    """Write world `positions` (X, Y, Z, 3) for `mrtransform -warp`."""
    save_image(path, positions.astype(np.float32, copy=False), affine)


def save_itk_warp(path: PathLike, positions: np.ndarray, affine: np.ndarray) -> None:
    """Write world `positions` as ITK and ANTs want them: offsets (X, Y, Z, 1, 3) in LPS."""
    offsets = (positions - _voxel_positions(positions.shape, affine)).astype(np.float32)
    save_image(path, (offsets * _RAS_TO_LPS)[:, :, :, None], affine, intent="vector")


def load_deformation(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Return world positions (X, Y, Z, 3) and the affine, from an MRtrix or an ITK field.

    MRtrix marks voxels that map nowhere with NaN; they stay NaN.
    """
    image = open_image(path)
    if image.shape[3:] not in ((3,), (1, 3)):
        raise InputError(
            f"{path}: has shape {image.shape}, but a deformation is (X, Y, Z, 3) from MRtrix "
            "or (X, Y, Z, 1, 3) from ITK"
        )
    if len(image.shape) == 4 and ("vector" in image.intent or "fnirt" in image.intent):
        raise InputError(
            f"{path}: is marked as offsets ({image.intent}), but must hold positions; "
            "convert it with MRtrix's warpconvert"
        )
    field, affine = read_values(image), image.affine
    if field.ndim == 5:
        signs = 1 if image.intent == "displacement vector" else _RAS_TO_LPS  # as ITK reads them
        field = _voxel_positions(field.shape, affine) + field[:, :, :, 0] * signs
    if not np.isfinite(field).all(-1).any():
        raise InputError(f"{path}: the deformation holds no finite position")
    return field.astype(np.float32, copy=False), affine
