"""The one path from files to a `Scan`, and the images that are read on to its grid."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dwigeom.io.atomic import PathLike
from dwigeom.io.coherence import with_sound_table
from dwigeom.io.errors import InputError, recording
from dwigeom.io.gradients import B0_THRESHOLD, normalised
from dwigeom.io.header import Header, Shape
from dwigeom.io.images import load_image, open_image
from dwigeom.io.scan import Image, Scan
from dwigeom.io.sidecars import Table, candidate_tables, read_table
from dwigeom.io.tables import read_text
from dwigeom.io.volumes import screened


def image_files(*paths: PathLike | None) -> list[Path]:
    """Return the files of these images, once none is missing or beyond the limits."""
    headers = map(open_image, filter(None, paths))
    return [file for header in headers for file in (header.path, header.detached) if file]


def scan_inputs(path: PathLike, mask: PathLike | None = None, **options: Any) -> list[Path]:
    """Return the files that `load` would read, likewise."""
    images, candidates = image_files(path, mask), candidate_tables(path, **options)
    tables = [file for files in candidates for file in files if file not in images]
    for table in tables if len(candidates) == 1 else ():
        read_text(table)
    return list(dict.fromkeys(images + tables))


def read_scan(
    path: PathLike, mask: PathLike | None, trust_volumes: bool, **options: Any
) -> tuple[Scan, Table]:
    """Do what `load` does, but for the check of the directions. `options` are for `read_table`."""
    image = open_image(path)
    table, brain = read_table(image, **options), _load_mask(mask, image)
    data = image.read("f4")
    for new, old in enumerate(table.volumes):  # in place, one volume at a time, to spare memory
        if not (finite := np.isfinite(data[..., old])).all() or new != old:
            data[..., new] = np.where(finite, data[..., old], 0)
    scan = Scan(data[..., : new + 1], image.affine, *table[:2], brain, os.fspath(path))
    return scan if trust_volumes else screened(scan, table.volumes), table


def load(
    path: PathLike,
    bvals: PathLike | None = None,
    bvecs: PathLike | None = None,
    grad: PathLike | None = None,
    mask: PathLike | None = None,
    *,
    b0_threshold: float = B0_THRESHOLD,
    trust_volumes: bool = False,
    trust_gradients: bool = False,
) -> Scan:
    """Read a diffusion scan, with its directions turned into world axes.

    Args:
        path: a 4-D NIfTI, MRtrix, NRRD or FreeSurfer image, with its table in it or beside it.
        bvals: an FSL b-value file, if it lies elsewhere.
        bvecs: an FSL direction file, likewise.
        grad: an MRtrix table (rows of x y z b) in place of those two.
        mask: a brain mask, on any grid in the same world space.
        b0_threshold: b-values up to this count as b = 0.
        trust_volumes: take each volume for what the table says. Otherwise one that plainly is not
            becomes `excluded`, and runs of different gain are evened out, each with a warning.
        trust_gradients: take the directions as they are. Otherwise flipped or swapped axes are
            corrected with a warning, and a table that fits the anatomy in no way is refused.

    Returns:
        The scan, whose data are (X, Y, Z, N) as float32 in the file's own voxel order.

    Raises:
        InputError: naming the file and what is wrong with it.
    """
    with recording() as warnings:
        scan, table = read_scan(
            path,
            mask,
            trust_volumes,
            b0_threshold=b0_threshold,
            bvals=bvals,
            bvecs=bvecs,
            grad=grad,
        )
        scan = scan if trust_gradients else with_sound_table(scan, table.axes)
    return replace(scan, warnings=tuple(warnings), checked=True)


def is_plain(path: PathLike) -> bool:
    """Tell whether a file holds one volume. Some programs give that a fourth axis of length 1."""
    return math.prod(open_image(path).shape[3:]) == 1


def names_table(options: dict[str, Any]) -> bool:
    """Tell whether these arguments of `load` name a gradient table."""
    return any(map(options.get, ("bvals", "bvecs", "grad")))


def load_any(path: PathLike, mask: PathLike | None = None, **options: Any) -> Scan | Image:
    """Read a scan as `load` does or, if the file has one volume, a 3-D image."""
    if not is_plain(image := open_image(path)) or names_table(options):
        return load(path, mask=mask, **options)
    with recording() as warnings:
        brain, data = _load_mask(mask, image), image.read("f4").reshape(image.shape[:3])
    return Image(data, image.affine, brain, str(path), tuple(warnings))


def _nearest(image: Header, volume: np.ndarray, shape: Shape, affine: np.ndarray) -> np.ndarray:
    """Take a volume of an image on to a grid, by nearest neighbour through the affines."""
    volume = np.nan_to_num(volume).reshape(image.shape[:3])
    if volume.shape == shape and np.allclose(image.affine, affine, atol=1e-3):
        return volume
    from scipy.ndimage import affine_transform  # slow to import, and seldom needed

    to_own = np.linalg.inv(image.affine) @ affine
    return affine_transform(volume, to_own, output_shape=shape, order=0, mode="grid-constant")


def load_labels(path: PathLike, shape: Shape, affine: np.ndarray) -> np.ndarray:
    """Read a 3-D image on to the given grid, by nearest neighbour."""
    if not is_plain(image := open_image(path)):
        raise InputError(f"{image.path}: has shape {image.shape}, but a mask or label image is 3-D")
    return _nearest(image, image.values, shape, affine)


def load_directions(path: PathLike, shape: Shape, affine: np.ndarray) -> np.ndarray:
    """Read vectors (X, Y, Z, 3) in world axes likewise, and make them unit where not zero."""
    if (image := open_image(path)).shape[3:] != (3,):
        raise InputError(f"{path}: has shape {image.shape}, but an orientation map has 3 volumes")
    volumes = [_nearest(image, volume.T, shape, affine) for volume in image.values.T]
    return normalised(np.stack(volumes, -1)).astype("f4")


def _load_mask(path: PathLike | None, image: Header) -> np.ndarray | None:
    if path is None:
        return None
    if not (mask := load_labels(path, image.shape[:3], image.affine) > 0).any():
        raise InputError(
            f"{path}: the mask is empty, or lies outside the scan; "
            "leave it out to have one estimated"
        )
    return mask


def lesion_of(given: np.ndarray | PathLike | None, scan: Scan | Image) -> np.ndarray | None:
    """Return a lesion as booleans on the grid of a masked scan, from an array or any file."""
    if given is None:
        return None
    shape, name = scan.data.shape[:3], f"the lesion of {scan.name}"
    if isinstance(given, str | os.PathLike):
        given, name = load_labels(given, shape, scan.affine), str(given)
        if not (given > 0).any() and (load_image(name)[0] > 0).any():
            raise InputError(f"{name}: lies outside {scan.name}; give it in that scan's space")
    if (lesion := np.asarray(given) > 0).shape != shape:
        raise InputError(f"{name}: has shape {lesion.shape}, but its scan has {shape}")
    if (share := lesion[scan.mask].mean()) > 0.9:
        raise InputError(f"{name}: covers {share:.0%} of the brain; a lesion is marked by 1, not 0")
    return lesion
