"""Reading the target of a row of a study, in the voxels of its scan's mask."""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from dwigeom.datasets.layouts import images_in
from dwigeom.datasets.real import held_out
from dwigeom.datasets.subject import Subject
from dwigeom.io import InputError
from dwigeom.io.errors import warn
from dwigeom.io.header import Header
from dwigeom.io.images import open_image
from dwigeom.io.kinds import HARMONIC_COUNTS
from dwigeom.pairwise.pose import is_slab

_MOST = 1000  # classes or volumes
_INSIDE = 0.2  # the least share of some labels that lies in the brain: a head is five brains


class Values(NamedTuple):
    """A target as it was read.

    Attributes:
        values: (P, K), for the voxels of the scan's mask.
        known: (P,), whether each of those has a target.
        names: of the K volumes: those of a folder's files, or else 1, 2, …
        affine: of its file, along whose axes some programs store directions.
    """

    values: np.ndarray
    known: np.ndarray
    names: tuple[str, ...]
    affine: np.ndarray


def _nearest(image: Header, brain: np.ndarray, to_own: np.ndarray, fill: float) -> np.ndarray:
    """Return an image's values (P, K) in the nearest voxels to a brain's, or `fill` beyond it."""
    last = np.array(image.shape[:3]) - 1
    if (
        brain.shape == image.shape[:3]
        and abs(apply_affine(to_own, last / 2) - last / 2).max() > 1.5
    ):
        raise InputError(f"{image.path}: has the scan's shape, but its header places it elsewhere")
    voxels = np.floor(apply_affine(to_own, np.argwhere(brain)) + 0.501).astype(int)
    inside = voxels.clip(0, last)
    values = image.values[tuple(inside.T)].reshape(len(voxels), -1)
    return np.where((voxels == inside).all(1, keepdims=True), values, np.float32(fill))


def read_target(subject: Subject, kind: str, unlabelled: int | None) -> Values:
    """Read a target of "classes", "masks", "maps", or else "fodfs" or "axes", or say why not."""
    if not subject.target:
        raise InputError(f"{subject.scan.name}: has no target")
    (path, affine, held), brain = subject.target, subject.scan.brain
    files = images_in(path) if path.is_dir() and kind in ("masks", "maps") else {"": path}
    if not files:
        raise InputError(f"{path}: holds no image")
    columns, names, marked = [], [], 0.0
    for name, file in sorted(files.items()):
        to_own = np.linalg.solve((image := open_image(file)).affine, affine)
        values = _nearest(image, brain, to_own, np.nan if kind == "maps" else 0)
        if kind == "masks":
            values = np.nan_to_num(values)
            if values.max() > 1 and np.ptp(values[values > 0]):
                raise InputError(f"{file}: has many values, so it is no mask; see my-classes")
        marked += (image.values > 0).sum() / abs(np.linalg.det(to_own))
        numbered = [f"{name} {n + 1}".strip() for n in range(values.shape[1])]
        names += numbered if numbered[1:] or not name else [name]
        columns.append(values)
    values = np.concatenate(columns, 1, dtype=float if kind == "classes" else np.float32)
    known = np.isfinite(values).all(1)

    if kind == "classes":
        if names[1:]:
            raise InputError(f"{path}: has {len(names)} volumes, but labels have one; see my-masks")
        values, exact = values.round(), values
        if (abs(values - exact)[known] > 1e-3).any() or len(np.unique(values[known])) > _MOST:
            raise InputError(f"{path}: is not labels, which are a few whole numbers; see my-maps")
        known &= (values[:, 0] >= 0) & (values[:, 0] != unlabelled)
    elif kind in ("fodfs", "axes"):
        if len(names) not in (3, *HARMONIC_COUNTS):
            raise InputError(
                f"{path}: has {len(names)} volumes, but an axis has 3, and harmonics 6, 15, 28, …"
            )
        known &= values.any(1) | (len(names) > 3)  # no axis is zero

    share = (values > 0).sum() / marked if marked else 1
    are_labels = kind in ("classes", "masks") and not is_slab(subject.scan)
    if share <= _INSIDE * are_labels:
        raise InputError(f"{path}: lies outside the scan's brain; check its space, and the mask")
    if are_labels and share < 1 - _INSIDE:
        warn(f"{path}: {1 - share:.0%} of it lies outside the brain's mask, and is not used")
    if held is not None:
        labels = np.zeros(brain.shape)
        labels[brain] = np.where(known, 1 + values[:, 0] * (kind == "classes"), 0)
        known &= held_out(labels, path)[brain] == held
    if not known.any():
        raise InputError(f"{path}: has no value inside the scan's brain")
    return Values(values, known, tuple(names), image.affine)
