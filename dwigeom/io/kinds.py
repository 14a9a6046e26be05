"""Telling what an image holds, and in which program's convention: each is turned in its own way."""

import math

import numpy as np

from dwigeom.io.errors import InputError
from dwigeom.io.gradients import TENSOR_VOLUMES
from dwigeom.io.header import Header
from dwigeom.io.images import format_of
from dwigeom.io.sidecars import candidate_tables, own_table
from dwigeom.io.tables import read_numbers

HARMONIC_COUNTS = [math.comb(order + 2, 2) for order in range(2, 17, 2)]
ORIENTED = {"fod": "fODFs", "tensor": "tensors", "vectors": "vectors"}
PROGRAMS = {"mrtrix": "MRtrix", "fsl": "FSL", "dipy": "DIPY", "ants": "ANTs"}


def tensor_order(convention: str) -> str:
    """Return the key of `TENSOR_VOLUMES` for a program. ANTs orders a tensor as DIPY does."""
    return convention.replace("ants", "dipy")


def _positive_orders(values: np.ndarray) -> list[str]:
    """Return the orders by which most of the tensors (..., 6) are positive."""
    tensors = values[values.any(-1) & np.isfinite(values).all(-1)]
    tensors = tensors[:: len(tensors) // 10_000 + 1].astype(float)
    return [
        order
        for order, volumes in TENSOR_VOLUMES.items()
        if (np.linalg.eigvalsh(tensors[:, volumes])[:, 0] > 0).sum() > len(tensors) / 2
    ]


def _looks_like_fodfs(image: Header) -> bool | np.bool_:
    """An fODF's mean is positive, and each harmonic of order 2 takes both signs over a brain.

    That is so of no scan, set of peaks or kurtosis tensor.
    """
    if len(image.shape) != 4 or image.shape[3] not in HARMONIC_COUNTS:
        return False
    lowest = image.values[..., :6]
    partly = np.isnan(lowest).any(-1) & np.isfinite(lowest).any(-1)
    signed = (lowest < 0).sum((0, 1, 2)) > 0.1 * (lowest > 0).sum((0, 1, 2))
    return lowest[..., 0].any() and not signed[0] and signed[1:].all() and not partly.any()


def _is_whole(volume: np.ndarray) -> np.bool_:
    """A header's scaling may leave whole numbers a little off, but small values are not zeros."""
    return (np.abs(volume - volume.round()) <= 1e-2 * np.abs(volume).clip(0, 1)).all()


def _looks_like_labels(data: np.ndarray) -> bool | np.bool_:
    """Labels come in patches, while in a smooth image a neighbour often has the next value."""
    volume = next(filter(np.any, map(np.nan_to_num, np.moveaxis(data, 3, 0))), None)
    if volume is None:
        return False
    if not _is_whole(volume):  # then only a mask, which has two values
        low, high = volume.min(), volume.max()
        return low < high and ((volume == low) | (volume == high)).all()
    stride, shares = math.ceil((volume.size / 1e6) ** 0.5), []
    for axis in range(3):
        lines = np.moveaxis(volume, axis, 0)[:, ::stride, ::stride]
        levels, ranks = np.unique(lines, return_inverse=True)
        steps = np.abs(np.diff(ranks.reshape(lines.shape), axis=0))[lines[1:] != 0]
        if steps.size:
            shares.append(((steps == 0).mean(), (steps == 1).mean()))
    same, beside = max(shares, default=(1, 0))
    return same > 0.7 or same > max(0.15, 2 * beside) or len(levels) < 4


def _is_scan(image: Header) -> bool:
    """Tell whether an image has a gradient table. One that a folder shares need not be its own."""
    if image.holds or len(image.shape) != 4 or image.shape[3] == 1:
        return False
    if image.table is not None:
        return True
    if _looks_like_fodfs(image) or not (tables := candidate_tables(image)):
        return False
    own = own_table(image.path, "bval", "bvals", "b", "eddy_rotated_bvecs")
    return bool(own) or read_numbers(tables[0][0]).size == image.shape[3]


def kind_of(image: Header) -> str:
    """Return "scan", "labels", "plain", "fod" or "tensor" if the file shows that, or our mark."""
    if _is_scan(image):
        return "scan"
    marked, data = image.mark.split(" ")[0], image.values.reshape(*image.shape[:3], -1, order="F")
    count, is_signed = data.shape[3], (data[..., :8] < 0).any()
    if marked in ("plain", *ORIENTED):
        return marked
    if count > 6 and _looks_like_fodfs(image):
        return "fod"
    if count == 6 and is_signed and len(_positive_orders(data)) == 1:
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


def convention_of(image: Header, kind: str, told: str | None) -> str:
    """Return the program whose order and axes an image has, if it holds anything oriented.

    A kind that the image's shape rules out is refused, as is a convention that the kind has not.
    """
    path, volumes = image.path, image.shape[3:]
    if kind not in ORIENTED:
        if told:
            raise InputError(f"{path}: --convention needs --kind fod, tensor or vectors")
        return ""
    count = volumes[-1] if volumes and volumes[:-1] in ((), (1,)) else 1  # ITK's have a 1 first
    fits, rule = {
        "fod": (volumes == (count,) and count in HARMONIC_COUNTS, "6, 15, 28, 45, … volumes"),
        "tensor": (count == 6, "six volumes"),
        "vectors": (count % 3 == 0, "three volumes each"),
    }[kind]
    if not fits:
        raise InputError(f"{path}: has shape {image.shape}, but {ORIENTED[kind]} have {rule}")
    if format_of(path) in (".nrrd", ".nhdr"):
        raise InputError(f"{path}: only scans are reoriented from NRRD; convert it to NIfTI")
    if kind == "fod" and told in ("fsl", "ants"):
        raise InputError(f"{path}: the convention of fODFs is mrtrix or dipy")
    marked, _, own = image.mark.partition(" ")
    told = told or (own if marked == kind else "") or ("ants" if len(volumes) == 2 else "")
    if kind == "tensor":
        orders = _positive_orders(image.values)
        if not told and len(orders) != 1:
            raise InputError(f"{path}: its values do not show a tensor's order; give --convention")
        if told and orders and tensor_order(told) not in orders:
            raise InputError(
                f"{path}: is not in {PROGRAMS[told]}'s order, by which few of its tensors are "
                f"positive; try --convention {orders[0]}"
            )
        return told or orders[0]
    if told or "mrtrix" in image.maker:
        return told or "mrtrix"
    raise InputError(
        f"{path}: does not show which program wrote its {ORIENTED[kind]}, and each has other axes; "
        f"give --convention {'mrtrix or dipy' if kind == 'fod' else 'mrtrix, fsl, dipy or ants'}"
    )
