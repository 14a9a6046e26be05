"""Telling what an image holds, since each kind is resampled and reoriented in its own way."""

import math

import numpy as np

from dwigeom.io.conventions import positive_orders, tensor_convention
from dwigeom.io.errors import InputError
from dwigeom.io.header import Header
from dwigeom.io.images import ending_of, mark_of, read_values
from dwigeom.io.sidecars import candidate_tables
from dwigeom.io.tables import find_table, read_numbers

HARMONIC_COUNTS = [(order + 1) * (order + 2) // 2 for order in range(2, 17, 2)]
ORIENTED = {"fod": "fODFs", "tensor": "tensors", "vectors": "vectors"}


def _take_both_signs(volumes: np.ndarray) -> bool:
    return bool(((volumes < 0).sum((0, 1, 2)) > 0.1 * (volumes > 0).sum((0, 1, 2))).all())


def _looks_like_fodfs(data: np.ndarray) -> bool:
    """An fODF's mean is positive, and each harmonic of order 2 takes both signs over a brain.

    That is so of no scan, set of peaks or kurtosis tensor.
    """
    partly = np.isnan(data[..., :6]).any(-1) & np.isfinite(data[..., :6]).any(-1)
    is_mean = bool(data[..., 0].any()) and not _take_both_signs(data[..., :1])
    return is_mean and _take_both_signs(data[..., 1:6]) and not partly.any()


def _is_whole(volume: np.ndarray) -> bool:
    """A header's scaling may leave whole numbers a little off, but small values are not zeros."""
    return bool((np.abs(volume - volume.round()) <= 1e-2 * np.abs(volume).clip(0, 1)).all())


def _looks_like_labels(data: np.ndarray) -> bool:
    """Labels come in patches, while in a smooth image a neighbour often has the next value."""
    volumes = (np.nan_to_num(data[..., n]) for n in range(data.shape[3]))
    volume = next(filter(np.any, volumes), None)
    if volume is None:
        return False
    if not _is_whole(volume):  # then only a mask, which has two values
        low, high = volume.min(), volume.max()
        return bool(low < high and ((volume == low) | (volume == high)).all())
    stride, shares = math.ceil((volume.size / 1e6) ** 0.5), []
    for axis in range(3):
        lines = np.moveaxis(volume, axis, 0)[:, ::stride, ::stride]
        ranks = np.unique(lines, return_inverse=True)[1].reshape(lines.shape)
        steps = np.abs(np.diff(ranks, axis=0))[lines[1:] != 0]
        shares += [((steps == 0).mean(), (steps == 1).mean())] if steps.size else []
    same, beside = max(shares, default=(1, 0))
    return same > 0.7 or same > max(0.15, 2 * beside) or len(np.unique(lines)) < 4


def is_scan(image: Header) -> bool:
    """Tell whether an image has a gradient table. One that a folder shares need not be its own."""
    if image.holds or len(image.shape) != 4 or image.shape[3] == 1:
        return False
    if image.table is not None:
        return True
    if image.shape[3] in HARMONIC_COUNTS and _looks_like_fodfs(read_values(image, "f4")):
        return False
    if not (tables := candidate_tables(image.path)):
        return False
    own = find_table(image.path, "bval", "bvals", "b", "eddy_rotated_bvecs", shared=False)
    return bool(own) or read_numbers(tables[0][0]).size == image.shape[3]


def kind_of(image: Header, data: np.ndarray) -> str:
    """Return "labels", "plain", "fod" or "tensor" if the file shows that, or our own mark."""
    marked, _, _ = mark_of(image, data).partition(" ")
    data = data.reshape(*data.shape[:3], -1, order="F")
    count, is_signed = data.shape[3], bool((data[..., :8] < 0).any())
    if marked in ("plain", *ORIENTED):
        return marked
    if count in HARMONIC_COUNTS[1:] and len(image.shape) == 4 and _looks_like_fodfs(data):
        return "fod"
    if count == 6 and is_signed and len(positive_orders(data)) == 1:
        return "tensor"
    if marked == "labels" or image.intent == "label":
        return "labels" if _is_whole(np.nan_to_num(data[..., 0])) else "plain"
    if (count == 1 or not is_signed) and _looks_like_labels(data):
        return "labels"
    if count == 1 or (count in (2, 4, 5) and not is_signed):  # too few for anything oriented
        return "plain"
    raise InputError(
        f"{image.path}: has no gradient table, and does not show what its {count} volumes are; "
        "give its table, or --kind fod, tensor, vectors or plain"
    )


def convention_of(image: Header, data: np.ndarray, kind: str, told: str | None) -> str:
    """Return the program whose order and axes fODFs, tensors or vectors have."""
    marked, _, own = mark_of(image, data).partition(" ")
    told = told or (own if marked == kind else None) or ("ants" if data.ndim == 5 else None)
    if kind == "tensor":
        return tensor_convention(data.reshape(*data.shape[:3], 6), told, image.path)
    if told or "mrtrix" in image.maker:
        return told or "mrtrix"
    choices = "mrtrix or dipy" if kind == "fod" else "mrtrix, fsl, dipy or ants"
    raise InputError(
        f"{image.path}: does not show which program wrote its {ORIENTED[kind]}, and each has "
        f"other axes; give --convention {choices}"
    )


def check_kind(image: Header, kind: str, convention: str | None) -> None:
    """Refuse a kind that the image's shape rules out, or a convention that the kind has not."""
    volumes = image.shape[3:]
    own = volumes[1:] if len(volumes) == 2 and volumes[0] == 1 else volumes  # ITK's have a 1 first
    fault = {
        "fod": volumes not in [(count,) for count in HARMONIC_COUNTS]
        and "fODFs have 6, 15, 28, 45, … volumes",
        "tensor": own != (6,) and "tensors have six volumes",
        "vectors": (len(own) != 1 or own[0] % 3) and "vectors have three volumes each",
    }
    if fault.get(kind):
        raise InputError(f"{image.path}: has shape {image.shape}, but {fault[kind]}")
    if kind in fault and ending_of(image.path) in (".nrrd", ".nhdr"):
        raise InputError(f"{image.path}: only scans are reoriented from NRRD; convert it to NIfTI")
    if convention and kind not in fault:
        raise InputError(f"{image.path}: --convention needs --kind fod, tensor or vectors")
    if kind == "fod" and convention in ("fsl", "ants"):
        raise InputError(f"{image.path}: the convention of fODFs is mrtrix or dipy")
