"""The one path from files to a `Scan`."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dwigeom.io.atomic import PathLike
from dwigeom.io.coherence import Axes, with_sound_table
from dwigeom.io.errors import InputError, recording, warn
from dwigeom.io.gradients import B0_THRESHOLD, clean_table
from dwigeom.io.header import Header
from dwigeom.io.images import load_image, open_image, read_values
from dwigeom.io.plain import Image
from dwigeom.io.scan import Scan
from dwigeom.io.sidecars import candidate_tables, choose_table, rotated_table
from dwigeom.io.tables import read_text
from dwigeom.io.volumes import screened


def scan_inputs(path: PathLike, mask: PathLike | None = None, **options: Any) -> list[Path]:
    """Return the files that `load` would read, once none is missing or beyond the limits."""
    headers = [open_image(image) for image in (path, mask) if image is not None]
    images = [file for header in headers for file in (header.path, header.detached) if file]
    candidates = candidate_tables(path, *map(options.get, ("bvals", "bvecs", "grad")))
    for table in set(candidates[0]) - set(images) if len(candidates) == 1 else ():
        read_text(table)
    return list(dict.fromkeys([*images, *(file for files in candidates for file in files)]))


def read_table(
    image: Header, *given: PathLike | None, b0_threshold: float = B0_THRESHOLD
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Axes]:
    """Return b-values, world directions, the volumes that they describe, and their file's axes."""
    if image.holds:
        raise InputError(f"{image.path}: is no diffusion scan, but an image that dwigeom made")
    if len(image.shape) != 4:
        raise InputError(
            f"{image.path}: is a {len(image.shape)}-D image of shape {image.shape}, "
            "but a diffusion scan is 4-D with one volume per gradient"
        )
    candidates = candidate_tables(image.path, *given)
    table, doubts = choose_table(image, candidates)
    rotated = None if any(given) else rotated_table(image.path)
    if rotated and not any(rotated in files for files in candidates):
        raise InputError(f"{image.path}: no .bval goes with {rotated.name}; give both as its table")
    for doubt in doubts:
        warn(doubt)
    source = " and ".join(map(str, table.files))
    values, vectors, kept = clean_table(table.bvals, table.vectors, source, b0_threshold)
    if len(table.files) == 2:
        vectors = vectors @ table.axes.T
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
    return values, vectors, kept, "fsl" if len(table.files) == 2 else "world"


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

    Raises:
        InputError: naming the file and what is wrong with it.
    """
    if not 0 <= b0_threshold < np.inf:
        raise InputError(f"b0_threshold must be 0 or more, not {b0_threshold}")
    with recording() as warnings:
        image = open_image(path)
        given = bvals, bvecs, grad
        values, vectors, kept, axes = read_table(image, *given, b0_threshold=b0_threshold)
        brain = None if mask is None else _load_mask(mask, image.shape[:3], image.affine)
        data = read_values(image, np.float32)
        for new, old in enumerate(kept):  # in place, one volume at a time, to spare memory
            if not (finite := np.isfinite(data[..., old])).all() or new != old:
                data[..., new] = np.where(finite, data[..., old], 0)
        scan = Scan(data[..., : len(kept)], image.affine, values, vectors, brain, str(path))
        scan = scan if trust_volumes else screened(scan, kept)
        scan = with_sound_table(replace(scan, checked=trust_gradients), axes)
    return replace(scan, warnings=tuple(warnings))


def is_plain(path: PathLike) -> bool:
    """Tell whether a file holds one volume. Some programs give that a fourth axis of length 1."""
    return math.prod(open_image(path).shape[3:]) == 1


def load_any(path: PathLike, mask: PathLike | None = None, **options: Any) -> Scan | Image:
    """Read a scan as `load` does or, if the file has one volume, a 3-D image."""
    if not is_plain(path) or any(options.get(key) for key in ("bvals", "bvecs", "grad")):
        return load(path, mask=mask, **options)
    with recording() as warnings:
        image = open_image(path)
        brain = None if mask is None else _load_mask(mask, image.shape[:3], image.affine)
        data = read_values(image, "f4").reshape(image.shape[:3])
    return Image(data, image.affine, brain, str(path), tuple(warnings))


def load_labels(path: PathLike, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Read a 3-D image onto the given grid, by nearest neighbour through the affines."""
    labels, own_affine = load_image(path)
    if labels.size != np.prod(labels.shape[:3]):
        raise InputError(f"{path}: has shape {labels.shape}, but a mask or label image is 3-D")
    return _nearest(labels.reshape(labels.shape[:3]), own_affine, shape, affine)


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


def load_directions(path: PathLike, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Read vectors (X, Y, Z, 3) in world axes likewise, and make them unit where not zero."""
    vectors, own_affine = load_image(path)
    if vectors.shape[3:] != (3,):
        raise InputError(f"{path}: has shape {vectors.shape}, but an orientation map has 3 volumes")
    vectors = np.stack([_nearest(vectors[..., n], own_affine, shape, affine) for n in range(3)], -1)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12), "f4")


def _nearest(
    labels: np.ndarray, own_affine: np.ndarray, shape: tuple[int, ...], affine: np.ndarray
) -> np.ndarray:
    labels = np.nan_to_num(labels)
    if labels.shape == shape and np.allclose(own_affine, affine, atol=1e-3):
        return labels
    from scipy import ndimage  # slow to import, and seldom needed

    to_own = np.linalg.inv(own_affine) @ affine
    return ndimage.affine_transform(
        labels, to_own, output_shape=shape, order=0, mode="grid-constant"
    )


def _load_mask(path: PathLike, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    mask = load_labels(path, shape, affine) > 0
    if not mask.any():
        raise InputError(
            f"{path}: the mask is empty, or lies outside the scan; "
            "leave it out to have one estimated"
        )
    return mask
