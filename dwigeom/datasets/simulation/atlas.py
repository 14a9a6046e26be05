"""The average fibres and bundles of 1,065 HCP subjects (Yeh, 2022), in MNI space."""

import gzip
import struct
from collections import defaultdict
from functools import cache
from io import BytesIO
from typing import Any

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dwigeom.datasets.downloads import fetch
from dwigeom.geometry import Grid
from dwigeom.io import InputError

_FEWEST_STREAMLINES = 40  # with fewer, a bundle is a few threads and not a volume
_RADIUS = 2.0  # mm around its streamlines that belong to a bundle
_NEIGHBOURS = 8  # points of streamlines whose tangents are averaged


def _read(name: str) -> dict[str, np.ndarray]:
    from scipy.io import loadmat  # slow to import

    with gzip.open(fetch(f"hcp1065/{name}")) as file:
        return loadmat(file)


@cache
def fibres() -> tuple[Tensor, Tensor, Grid]:
    """Return the strengths (X, Y, Z, 3) and world directions (X, Y, Z, 3, 3) of three fibres."""
    file = _read("ICBM152_adult.fib.gz")
    grid = Grid(tuple(file["dimension"][0]), file["trans"].T)

    def volumes(name: str) -> np.ndarray:
        return np.stack([file[f"{name}{n}"].reshape(grid.shape, order="F") for n in range(3)], -1)

    vertices = file["odf_vertices"].T * np.array([-1, -1, 1], np.float32)  # from the voxels' axes
    return torch.tensor(volumes("fa")), torch.tensor(vertices[volumes("index")]), grid


def _streamlines(file: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Each is a count of coordinates, a first point and then steps, in 32nds of a voxel."""
    stream = BytesIO(file["track"].tobytes())
    lines: list[np.ndarray] = []
    while header := stream.read(16):
        count, *first = struct.unpack("<I3i", header.ljust(16))
        steps = np.frombuffer(stream.read(count - 3), np.int8)
        if count % 3 or len(header) < 16 or len(steps) != count - 3:
            raise InputError(f"the atlas's streamline {len(lines)} is damaged; clear the cache")
        voxels = np.vstack([first, steps.reshape(-1, 3)]).cumsum(0) / 32
        lines.append(apply_affine(file["trans_to_mni"].reshape(4, 4), voxels))
    return lines


@cache
def bundles() -> dict[str, list[np.ndarray]]:
    """Return each bundle's streamlines. The parts of a bundle are joined, and nerves left out."""
    file = _read("ICBM152_adult.tt.gz")
    parts = fetch("hcp1065/ICBM152_adult.tt.gz.txt").read_text().split()
    found = defaultdict(list)
    for line, cluster in zip(_streamlines(file), file["cluster"].ravel(), strict=True):
        system, name, *_ = parts[cluster].split("_")
        if system != "CranialNerve":
            found[name].append(line)
    return {name: lines for name, lines in found.items() if len(lines) >= _FEWEST_STREAMLINES}


@cache
def _points(bundle: str) -> tuple[Any, np.ndarray]:
    """Return a search tree of points along a bundle's streamlines, and the tangents there."""
    from scipy.spatial import KDTree

    lines = bundles()[bundle]
    tangents = np.concatenate([np.gradient(line, axis=0)[::2] for line in lines])
    return KDTree(np.concatenate([line[::2] for line in lines])), tangents


def bundle_directions(bundle: str, points: Tensor) -> Tensor:
    """Return a bundle's direction at `points` (P, 3), of any length, and zero outside it."""
    tree, tangents = _points(bundle)
    inside = np.isfinite(tree.query(points, distance_upper_bound=_RADIUS)[0])
    near = tangents[tree.query(points[inside], _NEIGHBOURS)[1]]
    # A streamline may run either way, so each tangent takes the sign of the nearest.
    signs = np.sign((near * near[:, :1]).sum(-1, keepdims=True))
    directions = torch.zeros_like(points)
    directions[inside] = points.new_tensor((signs * near).sum(1))
    return directions
