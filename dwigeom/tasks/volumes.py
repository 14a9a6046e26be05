"""The volumes of a segmentation's structures, and whether they can be believed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dwigeom.anatomy import NAMES
from dwigeom.io import Scan

_ADULT = 0.8, 2.4  # litres of brain, with its fluid
_SHORTEST = 100.0  # mm: the length of what a scan holds of an adult's brain
_CUT = 0.1  # an area, as a share of one face of a cube of the structure's volume
_SURFACE = (3, 42, 8, 47, 24, 16, 17, 53, 18, 54, 28, 60, 14, 15, 5, 44)  # which any mask grazes
_BENEATH = {3: 2, 42: 41, 8: 7, 47: 46, 24: 2}  # the white matter that each covers


def _cut_off(structures: np.ndarray, scan: Scan) -> set[int]:
    """Return the structures that run into the edge of the image, or of its signal and its mask."""
    seen = scan.brain & (scan.b0 > 0)
    at_edge, at_blank = np.zeros((2, 256))
    for axis, face in enumerate(np.prod(scan.voxel_size) / scan.voxel_size):
        labels, blank = np.moveaxis(structures, axis, 0), ~np.moveaxis(seen, axis, 0)
        at_edge += face * np.bincount(labels[[0, -1]].ravel(), minlength=256)
        for here, there in ((labels[1:], blank[:-1]), (labels[:-1], blank[1:])):
            at_blank += face * np.bincount(here[there], minlength=256)
    at_blank[list(_SURFACE)] = 0
    sizes = np.bincount(structures.ravel(), minlength=256) * np.prod(scan.voxel_size)
    # A rough mask also grazes the white matter, here and there.
    cut = {n for n in NAMES if n and at_edge[n] + at_blank[n] / 4 > _CUT * sizes[n] ** (2 / 3)}
    cut |= {n for n in NAMES if n and cut & {*_BENEATH.values()} and sizes[n] < 50}
    return cut | {outer for outer, inner in _BENEATH.items() if inner in cut}


def volumes_of(structures: np.ndarray, scan: Scan) -> list[dict[str, Any]]:
    """Return a row for each structure. One that is cut off has no `ml`, only `seen_ml`."""
    voxel, cut = float(abs(np.linalg.det(scan.affine))) / 1000, _cut_off(structures, scan)
    seen = (np.bincount(structures.ravel(), minlength=256) * voxel).round(3).tolist()
    return [
        {"number": n, "name": name, "ml": None if n in cut else seen[n], "seen_ml": seen[n]}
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
