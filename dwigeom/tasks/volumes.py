"""The volumes of a segmentation's structures, and whether they can be believed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dwigeom.anatomy import NAMES
from dwigeom.io import Scan

_ADULT = 0.8, 2.4  # litres of brain, with its fluid
_SHORTEST = 100.0  # mm: the length of what a scan holds of an adult's brain
_CUT = 0.1  # an area, as a share of one face of a cube of the structure's volume
_SURFACE = [3, 42, 8, 47, 24, 16, 17, 53, 18, 54, 28, 60, 14, 15, 5, 44]  # which any mask grazes
_COVERING, _BENEATH = [3, 42, 8, 47, 24], [2, 41, 7, 46, 2]  # and the white matter under each


def _counts(structures: np.ndarray) -> np.ndarray:
    return np.bincount(structures.ravel(), minlength=256)


def volumes_of(structures: np.ndarray, scan: Scan) -> list[dict[str, Any]]:
    """Return a row for each structure. One that is cut off has no `ml`, only `seen_ml`.

    It is cut off if it runs into the edge of the image, or of its signal and its mask.
    """
    voxel, blank = abs(np.linalg.det(scan.affine)), ~scan.brain | (scan.b0 <= 0)
    sizes, (at_edge, at_blank) = _counts(structures) * voxel, np.zeros((2, 256))
    for axis, face in enumerate(voxel / scan.voxel_size):
        labels, beside = structures.swapaxes(0, axis), blank.swapaxes(0, axis)
        at_edge += face * _counts(labels[[0, -1]])
        at_blank += face * _counts(np.r_[labels[1:][beside[:-1]], labels[:-1][beside[1:]]])
    at_blank[_SURFACE] = 0
    # A rough mask also grazes the white matter, here and there.
    cut = at_edge + at_blank / 4 > _CUT * sizes ** (2 / 3)
    cut |= cut[_BENEATH].any() & (sizes < 50)
    cut[_COVERING] |= cut[_BENEATH]
    seen = (sizes / 1000).round(3).tolist()
    return [
        {"number": n, "name": name, "ml": None if cut[n] else seen[n], "seen_ml": seen[n]}
        for n, name in sorted(NAMES.items())
        if n
    ]


def implausible(volumes: list[dict[str, Any]], length: float) -> Iterator[str]:
    """Yield the ways in which a brain of this `length` in mm is not an adult's."""
    litres, left, right = (
        sum(row["seen_ml"] for row in volumes if row["name"].startswith(side)) / 1000
        for side in ("", "left", "right")
    )
    is_whole = all(row["ml"] is not None for row in volumes if row["number"] in (2, 41))
    if litres > _ADULT[1] or (litres < _ADULT[0] if is_whole else length < _SHORTEST):
        yield f"the brain found has {litres:.2f} litres, but segment is for human adults"
    if is_whole and abs(left - right) > 0.2 * max(left, right):
        yield f"the left half has {left:.2f} litres, but the right one {right:.2f}"
