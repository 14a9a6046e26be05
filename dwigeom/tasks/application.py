"""Taking what a study holds through a chain of deformations, from file to file."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, sample
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import atomic, writable_folder
from dwigeom.io.conventions import TENSOR_VOLUMES, axes_of, dipy_volumes
from dwigeom.io.errors import refuse_doubtful
from dwigeom.io.header import Header
from dwigeom.io.images import write_image
from dwigeom.io.scan import write_scan
from dwigeom.io.spill import Spill
from dwigeom.io.streamlines import copy_streamlines
from dwigeom.signal import smooth
from dwigeom.warp import reorient_fodfs
from dwigeom.warp.chain import Chain
from dwigeom.warp.resampling import WHOLLY_OUTSIDE, averaging, pull_signal, table_rotation
from dwigeom.warp.tensors import reorient_tensors, reorient_vectors

_SLAB = 2**25  # values in memory at a time
_STRAYS = 0.02  # the share of points that may leave a field, as some ends do at its edge
_WORK = 64  # the values that a voxel's route and its Jacobian take meanwhile


def _overview(chain: Chain, grid: Grid, name: object) -> Tensor:
    """Return a chain's mean Jacobian, roughly, once it is seen to belong to an image."""
    sparse = chain.grid.respaced(chain.grid.spacing * np.ceil(np.divide(chain.grid.shape, 24)))
    route = Chain(chain.fields, sparse).route(0, sparse.shape[2])
    reads = route[0][known := route[0].isfinite().all(-1)]
    if not len(reads):
        return torch.eye(3)
    low, high = grid.voxels(reads).quantile(reads.new_tensor([0.1, 0.9]), 0)
    middle = reads.new_tensor(grid.shape) / 2
    from_a_corner = (reads.quantile(0.1, 0) > -10).all() and grid.contains(reads).any()
    if from_a_corner and ((middle < low) | (high < middle)).sum() > 1:
        raise InputError(
            f"{name}: the deformation reads only a corner of it, so that holds voxel indices or "
            "FSL's coordinates; convert it to world positions"
        )
    return chain.jacobian([points[known] for points in route]).nanmean(0)


def _routes(
    chain: Chain, grid: Grid, volumes: int, name: object
) -> Iterator[tuple[int, list[Tensor], Tensor]]:
    """Yield each slab's first plane, its route, and which of its voxels read from inside `grid`."""
    width, height, depth = chain.grid.shape
    count, met = max(_SLAB // (width * height * (volumes + _WORK)), 1), False
    for first in range(0, depth, count):
        route = chain.route(first, count)
        inside = grid.contains(route[0])
        met |= bool(inside.any())
        yield first, route, inside
    if not met:
        raise InputError(f"{name}: {WHOLLY_OUTSIDE}")


@contextmanager
def _pulled(
    pull: Callable[[list[Tensor]], Tensor],
    chain: Chain,
    grid: Grid,
    name: object,
    volumes: tuple[int, ...],
    dtype: np.dtype,
    output: Path,
) -> Iterator[Spill]:
    """Yield all that `pull` makes of the slabs. A large result waits on disk, beside `output`."""
    with SpooledTemporaryFile(4 * _SLAB, dir=str(writable_folder(output.parent))) as file:
        spill = Spill(file, chain.grid.shape + volumes, dtype)
        for first, route, inside in _routes(chain, grid, math.prod(volumes), name):
            values = pull(route) if inside.any() else torch.zeros(inside.shape + volumes)
            spill.put(first, values.numpy(force=True).reshape(inside.shape + volumes))
            del values  # or it would stay beside the next slab
        yield spill


def move_scan(scan: Scan, chain: Chain, output: Path) -> None:
    """Write the scan as `resample_scan` would make it."""
    grid = Grid.of(scan)
    _overview(chain, grid, scan.name)
    routes = _routes(chain, grid, 0, scan.name)
    sums = [(chain.jacobian(route)[inside].sum(0), inside.sum()) for _, route, inside in routes]
    total, count = (torch.stack(parts).sum(0) for parts in zip(*sums, strict=True))
    overall, blur = table_rotation(scan, total / count), averaging(grid, chain.grid, total / count)

    def pull(route: list[Tensor]) -> Tensor:
        # Voxels are read twice as fast in the order in which a file holds them.
        route = [points.transpose(0, 2) for points in route]
        return pull_signal(scan, route[0], (overall, chain.jacobian(route)), blur).transpose(0, 2)

    bvecs = scan.bvecs @ overall.numpy(force=True)
    with _pulled(pull, chain, grid, scan.name, scan.bvals.shape, np.dtype("f4"), output) as data:
        write_scan(output, data, chain.grid.affine, scan.bvals, bvecs)


def _turned(values: Tensor, jacobian: Tensor, kind: str, convention: str) -> Tensor:
    """Reorient rows (P, K) of an image, by Jacobians along the axes that its convention uses."""
    if kind == "vectors":
        return reorient_vectors(values.unflatten(1, (-1, 3)), jacobian[:, None]).flatten(1)
    if kind == "tensor":
        volumes = torch.tensor(TENSOR_VOLUMES[convention])
        values[:, volumes] = reorient_tensors(values[:, volumes], jacobian)
        return values
    order = dipy_volumes(values.shape[1]) if convention == "dipy" else slice(None)
    return reorient_fodfs(values[:, order], jacobian)[:, order]


def move_image(
    source: Header, data: np.ndarray, kind: str, convention: str, chain: Chain, output: Path
) -> None:
    """Write an image of a `kind`: "labels", "plain", "fod", "tensor" or "vectors"."""
    dtype = data.dtype if kind == "labels" else np.dtype(np.float32)
    # torch cannot index the wider unsigned types.
    image = torch.from_numpy(data.astype(np.int64 if dtype.kind == "u" else dtype, copy=False))
    image, grid = image.nan_to_num_(0, 0, 0), Grid(source.shape, source.affine)
    nearest = kind in ("labels", "vectors")  # the mean of two signless vectors could be anything
    blur = averaging(grid, chain.grid, _overview(chain, grid, source.path))
    if blur.any() and not nearest:
        image = smooth(image, grid, blur)
    before, after = (axes_of(convention, x.affine) for x in (grid, chain.grid))

    def pull(route: list[Tensor]) -> Tensor:
        values = sample(image, grid, route[0], nearest=nearest)
        if kind in ("labels", "plain"):
            return values
        values = values.flatten(3)
        if (full := values.any(-1)).any():
            jacobian = chain.jacobian([points[full] for points in route])
            jacobian = values.new_tensor(np.linalg.inv(before)) @ jacobian
            jacobian = jacobian @ values.new_tensor(after)
            values[full] = _turned(values[full], jacobian, kind, convention)
        return values

    intent = source.intent if len(source.shape) == 5 and kind != "plain" else "none"
    with _pulled(pull, chain, grid, source.path, source.shape[3:], dtype, output) as values:
        write_image(output, values, chain.grid.affine, f"{kind} {convention}".strip(), intent)


def move_streamlines(source: Path, chain: Chain, output: Path, allow_doubtful: bool) -> None:
    """Write streamlines where the voxels of an image around them would go."""
    total = outside = 0

    def move(points: np.ndarray) -> np.ndarray:
        nonlocal total, outside
        if not np.isfinite(points).all():
            raise InputError(f"{source}: one of its points is not a number")
        ends, lost = chain.push(torch.tensor(points, dtype=torch.float32))
        total, outside = total + len(points), outside + int(lost.sum())
        return ends.numpy()

    with atomic(output) as scratch:
        copy_streamlines(source, scratch, move, chain.grid.shape, chain.grid.affine)
        said = f"{outside:,} of its {total:,} points lie outside the deformation or in a fold"
        doubts = [f"{said}, so their places are a guess"] * bool(outside)
        refuse_doubtful(source, doubts, allow_doubtful or outside < _STRAYS * total)
