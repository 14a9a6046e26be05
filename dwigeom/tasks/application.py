"""Taking what a study holds through a chain of deformations, from file to file."""

import inspect
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, convert_harmonics, sample
from dwigeom.io import InputError, Scan, kinds, load, save_image, transforms
from dwigeom.io.atomic import PathLike, atomic
from dwigeom.io.errors import refuse_doubtful, warn
from dwigeom.io.gradients import TENSOR_VOLUMES, axes_of
from dwigeom.io.header import Header, check_shape
from dwigeom.io.images import Spill, open_image
from dwigeom.io.ownership import own_files
from dwigeom.io.reading import image_files, names_table, scan_inputs
from dwigeom.io.scan import scan_files, write_scan
from dwigeom.io.sidecars import check_tables_are_free
from dwigeom.io.streamlines import copy_streamlines, is_streamlines
from dwigeom.signal import smooth
from dwigeom.warp import Deformation, reorient_fodfs
from dwigeom.warp.chain import Chain
from dwigeom.warp.resampling import WHOLLY_OUTSIDE, averaging, pull_signal, table_rotation
from dwigeom.warp.tensors import reorient_tensors, reorient_vectors

_SLAB = 2**25  # values in memory at a time
_STRAYS = 0.02  # the share of points that may leave a field, as some ends do at its edge
_WORK = 64  # the values that a voxel's route and its Jacobian take meanwhile
_DONE = {
    "scan": "reoriented as a diffusion scan",
    "labels": "as labels, from the nearest voxel",
    "plain": "as plain values",
    "fod": "reoriented as fODFs in the convention of {}",
    "tensor": "reoriented as tensors in the convention of {}",
    "vectors": "reoriented as vectors in the convention of {}",
}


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
    """Yield each slab that reads from `grid`: its first plane, its route, and which voxels do."""
    width, height, depth = chain.grid.shape
    count, met = max(_SLAB // (width * height * (volumes + _WORK)), 1), False
    for first in range(0, depth, count):
        route = chain.route(first, count)
        if (inside := grid.contains(route[0])).any():
            met = True
            yield first, route, inside
    if not met:
        raise InputError(f"{name}: {WHOLLY_OUTSIDE}")


def move_scan(scan: Scan, chain: Chain, output: Path) -> None:
    """Write the scan as `resample_scan` would make it."""
    grid, volumes = Grid.of(scan), len(scan.bvals)
    _overview(chain, grid, scan.name)
    routes = _routes(chain, grid, 0, scan.name)
    sums = [(chain.jacobian(route)[inside].sum(0), inside.sum()) for _, route, inside in routes]
    mean = torch.as_tensor(sum(total for total, _ in sums) / sum(count for _, count in sums))
    overall, blur = table_rotation(scan, mean), averaging(grid, chain.grid, mean)
    result = Spill((*chain.grid.shape, volumes), "f4", output)
    with result.file:
        for first, route, _ in _routes(chain, grid, volumes, scan.name):
            # Voxels are read twice as fast in the order in which a file holds them.
            route = [points.transpose(0, 2) for points in route]
            values = pull_signal(scan, route[0], (overall, chain.jacobian(route)), blur)
            result.put(first, values.transpose(0, 2).numpy(force=True))
            del values  # or it would stay beside the next slab
        bvecs = scan.bvecs @ overall.numpy(force=True)
        write_scan(output, result, chain.grid.affine, scan.bvals, bvecs)


def _turned(values: Tensor, jacobian: Tensor, kind: str, convention: str) -> Tensor:
    """Reorient voxels (P, K) of an image, by Jacobians along the axes that its convention uses."""
    if kind == "vectors":
        return reorient_vectors(values.unflatten(1, (-1, 3)), jacobian[:, None]).flatten(1)
    if kind == "tensor":
        volumes = torch.tensor(TENSOR_VOLUMES[kinds.tensor_order(convention)])
        values[:, volumes] = reorient_tensors(values[:, volumes], jacobian)
        return values
    basis = convention.replace("dipy", "descoteaux07_legacy")
    turned = reorient_fodfs(convert_harmonics(values, basis, "mrtrix"), jacobian)
    return convert_harmonics(turned, "mrtrix", basis)


def _move_image(source: Header, kind: str, convention: str, chain: Chain, output: Path) -> None:
    """Write an image of a `kind`: "labels", "plain", "fod", "tensor" or "vectors"."""
    dtype = source.values.dtype if kind == "labels" else np.dtype("f4")
    # torch cannot index the wider unsigned types.
    image = torch.from_numpy(source.read(np.int64 if dtype.kind == "u" else dtype))
    image, grid = image.nan_to_num_(0, 0, 0), Grid(source.shape, source.affine)
    nearest = kind in ("labels", "vectors")  # the mean of two signless vectors could be anything
    blur = averaging(grid, chain.grid, _overview(chain, grid, source.path))
    if blur.any() and not nearest:
        image = smooth(image, grid, blur)
    before, after = (
        torch.tensor(axes_of(convention, x.affine)).float() for x in (grid, chain.grid)
    )
    volumes = source.shape[3:]
    result = Spill(chain.grid.shape + volumes, dtype, output)
    with result.file:
        for first, route, _ in _routes(chain, grid, math.prod(volumes), source.path):
            values = sample(image, grid, route[0], nearest=nearest)
            if convention and (full := values.flatten(3).any(-1)).any():
                jacobian = before.inverse() @ chain.jacobian([points[full] for points in route])
                turned = _turned(values[full].flatten(1), jacobian @ after, kind, convention)
                values[full] = turned.unflatten(1, volumes)
            result.put(first, values.numpy())
            del values
        intent = source.intent if len(volumes) == 2 and kind != "plain" else "none"
        holds = f"{kind} {convention}".strip()
        save_image(output, result, chain.grid.affine, intent=intent, holds=holds)


def _move_streamlines(source: Path, chain: Chain, output: Path, allow_doubtful: bool) -> None:
    """Write streamlines where the voxels of an image around them would go."""
    total = outside = 0

    def move(points: np.ndarray) -> np.ndarray:
        nonlocal total, outside
        if not np.isfinite(points).all():
            raise InputError(f"{source}: one of its points is not a number")
        ends, lost = chain.push(torch.tensor(points).float())
        total, outside = total + len(points), outside + int(lost.sum())
        return ends.numpy()

    with atomic(output) as scratch:
        copy_streamlines(source, scratch, move, chain.grid)
        if outside:
            doubt = (
                f"{outside:,} of its {total:,} points lie outside the deformation or in a fold, "
                "so their places are a guess"
            )
            refuse_doubtful(source, [doubt], allow_doubtful or outside < _STRAYS * total)


def _field(given: Deformation | PathLike, verbose: bool) -> Deformation:
    """Return a transform as a field on the CPU."""
    if isinstance(given, Deformation):
        return Deformation(given.positions.detach().float().cpu(), given.grid)
    if transforms.is_matrix(given):  # interpolation is exact for it, so a few huge voxels hold it
        matrix, kind = torch.tensor(transforms.load_matrix(given)).float(), "ITK's affine matrix"
        field = Deformation.from_matrix(matrix, Grid.centred((3, 3, 3), 1000.0))
    else:
        positions, affine, kind = transforms.read_field(given)
        field = Deformation(torch.from_numpy(positions).contiguous(), Grid(positions.shape, affine))
    if verbose:
        print(f"took {given} for {kind}")
    return field


def check_voxel_size(size: float | None) -> None:
    if size is not None and not 1e-3 <= size < math.inf:
        raise InputError(f"--voxel-size must be at least 0.001 mm, not {size}")


def apply(
    image: PathLike,
    deformations: Deformation | PathLike | Sequence[Deformation | PathLike],
    output: PathLike,
    *,
    labels: bool = False,
    kind: str | None = None,
    convention: str | None = None,
    grid: PathLike | None = None,
    voxel_size: float | None = None,
    allow_doubtful: bool = False,
    force: bool = False,
    verbose: bool = False,
    **reading: Any,
) -> Path:
    """Take an image or streamlines through deformations, as `dwigeom apply` does.

    Whatever has a direction is reoriented. However many deformations there are, an image is
    interpolated once, and the result is never in memory whole. For arrays that are, see
    `warp.resample` and `warp.resample_scan`.

    Args:
        image: the file of a scan, of any other image, or of streamlines (.tck, .trk or .trx).
        deformations: one, or a list in the order in which the image goes through them. Each is a
            `Deformation`, such as `register(...).deformation`, or the file of a field from MRtrix,
            ITK or SPM, or of an affine matrix from ITK. "[FILE,1]" inverts a matrix.
        output: the file to write. A scan's table goes into it, or beside it.
        labels: take the nearest voxel's value, in the image's own type.
        kind: "scan", "fod", "tensor", "vectors" or "plain", where the file does not show that.
        convention: the program that wrote fODFs, tensors or vectors, likewise: "mrtrix", "fsl",
            "dipy" or "ants". The result is in the same one.
        grid: an image on whose grid to write. By default it is that of the last field.
        voxel_size: in mm, to fill the last field's box with other voxels instead.
        allow_doubtful: write streamlines even if over 2% of their points leave the deformation.
        force: replace an existing result.
        verbose: print what each file was taken for.
        **reading: for a scan, the table and the other options of `load`.

    Returns:
        The path of `output`.

    Raises:
        InputError: naming the file and what is wrong with it. Nothing is written then.
    """
    inspect.signature(load).bind(image, **reading)  # a misspelt option must not pass unseen
    image, output = Path(image), Path(output)
    if kind not in (None, *_DONE) or convention not in (None, *kinds.PROGRAMS):
        raise InputError(f"kind={kind!r} with convention={convention!r} is nothing that we know")
    if labels and kind == "plain":
        kind = None
    told = set(filter(None, (kind, "labels" * labels, "scan" * names_table(reading))))
    if len(told) > 1:
        raise InputError("--kind, --labels and a gradient table disagree on what this image is")
    check_voxel_size(voxel_size)
    if grid and voxel_size:
        raise InputError("give either --grid or --voxel-size, not both")
    given: Any = deformations if isinstance(deformations, list | tuple) else [deformations]
    if not given:
        raise InputError("give at least one deformation")
    if not grid and not isinstance(given[-1], Deformation) and transforms.is_matrix(given[-1]):
        raise InputError(f"{given[-1]}: is a matrix, which has no grid; give --grid")
    inputs = transforms.transform_files([x for x in given if not isinstance(x, Deformation)])
    inputs += image_files(grid)
    fields = [_field(each, verbose) for each in given]
    target = Grid((header := open_image(grid)).shape, header.affine) if grid else fields[-1].grid
    chain = Chain(fields, target.respaced(voxel_size) if voxel_size else target)

    if is_streamlines(image):
        if told or convention or voxel_size:
            raise InputError(f"{image}: streamlines have no kind, convention or voxel size")
        with own_files([output], [image, *inputs], force):
            _move_streamlines(image, chain, output, allow_doubtful)
        done = "moved as streamlines"
    else:
        source, files = open_image(image), scan_files(output)
        check_shape(shape := chain.grid.shape + source.shape[3:], output)
        if (gigabytes := 4e-9 * math.prod(shape)) > 1:
            warn(
                f"{output}: will hold {gigabytes:.1f} GB before compression, and needs as "
                "much disk again meanwhile; a larger --voxel-size makes it smaller"
            )
        kind = told.pop() if told else kinds.kind_of(source)
        convention = kinds.convention_of(source, kind, convention)
        if kind == "scan":
            with own_files(files, scan_inputs(source, **reading) + inputs, force):
                check_tables_are_free(output)
                move_scan(load(source, **reading), chain, output)
        else:
            with own_files([output], image_files(source) + inputs, force):
                _move_image(source, kind, convention, chain, output)
        done = _DONE[kind].format(kinds.PROGRAMS.get(convention))
    if verbose:
        print(f"wrote {output}, {done}")
    return output
