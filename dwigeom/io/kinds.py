"""Telling what a 4-D image holds, since each kind is reoriented in its own way."""

import numpy as np

from dwigeom.io.errors import InputError, warn
from dwigeom.io.header import Header
from dwigeom.io.images import read_values
from dwigeom.io.reading import locate_tables
from dwigeom.io.tables import find_table, read_numbers

HARMONIC_COUNTS = [(order + 1) * (order + 2) // 2 for order in range(2, 17, 2)]


def _looks_like_fodfs(image: Header) -> bool:
    """An fODF's mean is positive, and each harmonic of order 2 takes both signs over a brain.

    That is so of no scan, set of peaks or kurtosis tensor.
    """
    first = read_values(image, np.float32)[..., :6]
    below, above = (first < 0).sum((0, 1, 2)), (first > 0).sum((0, 1, 2))
    partly = np.isnan(first).any(-1) & np.isfinite(first).any(-1)
    return bool(
        below[0] < 0.1 * above[0] and (below[1:] > 0.1 * above[1:]).all() and not partly.any()
    )


def kind_of(image: Header) -> str:
    """Return "scan", "fod" or, with a warning if it has several volumes, "plain"."""
    if (volumes := int(np.prod(image.shape[3:]))) == 1:
        return "plain"
    if image.table is not None:
        return "scan"
    if len(image.shape) == 4:
        if volumes in HARMONIC_COUNTS[1:] and _looks_like_fodfs(image):  # six may be a tensor
            return "fod"
        tables = locate_tables(image.path)
        # A table that a whole folder shares need not be this image's.
        own = find_table(image.path, "bval", "bvals", "b", shared=False)
        if tables and (own or read_numbers(tables[0]).size == volumes):
            return "scan"
    warn(
        f"{image.path}: has no gradient table, so its volumes are not reoriented; "
        "see --kind if they are fODFs, tensors or vectors, or to silence this"
    )
    return "plain"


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
    if convention and kind not in fault:
        raise InputError(f"{image.path}: --convention needs --kind fod, tensor or vectors")
    if kind == "fod" and convention in ("fsl", "ants"):
        raise InputError(f"{image.path}: the convention of fODFs is mrtrix or dipy")
