"""dwigeom apply"""

import math
from argparse import Namespace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, load
from dwigeom.io.conventions import PROGRAMS
from dwigeom.io.errors import warn
from dwigeom.io.header import Header, check_shape
from dwigeom.io.images import open_image, read_values
from dwigeom.io.kinds import ORIENTED, check_kind, convention_of, is_scan, kind_of
from dwigeom.io.ownership import own_files
from dwigeom.io.reading import scan_inputs
from dwigeom.io.scan import scan_files
from dwigeom.io.sidecars import check_tables_are_free
from dwigeom.io.streamlines import check_streamlines, is_streamlines
from dwigeom.io.transforms import is_matrix, load_matrix, matrix_file, open_field, read_field

if TYPE_CHECKING:
    from dwigeom.warp.chain import Chain


def _asked(options: Namespace) -> str | None:
    told = "scan" if options.bvals or options.bvecs or options.grad else None
    kind = None if options.labels and options.kind == "plain" else options.kind
    asked = {kind for kind in (kind, told, options.labels and "labels") if kind}
    if len(asked) > 1:
        raise InputError("--kind, --labels and a gradient table disagree on what this image is")
    return asked.pop() if asked else None


def _check_size(options: Namespace, target: Header, volumes: tuple[int, ...]) -> None:
    shape = target.shape[:3]
    if (size := options.voxel_size) is not None:
        if not 1e-3 <= size < math.inf:
            raise InputError(f"--voxel-size must be at least 0.001 mm, not {size}")
        lengths = np.subtract(shape, 1) * np.linalg.norm(target.affine[:3, :3], axis=0)
        shape = tuple(math.ceil(length / size) + 1 for length in lengths)
    check_shape(shape + volumes, options.output)
    if (gigabytes := 4e-9 * math.prod(shape + volumes)) > 1:
        warn(
            f"{options.output}: will hold {gigabytes:.1f} GB before compression, and needs as "
            "much disk again meanwhile; a larger --voxel-size makes it smaller"
        )


def _matrix_of(name: str, kind: str) -> str:
    return name.partition(f"{kind}.nii")[0] + "0GenericAffine.mat"


def _check_order(words: list[Path]) -> None:
    """ANTs lists transforms the other way round, and its names give that away."""
    for (before, undone), (after, inverted) in pairwise(map(matrix_file, words)):
        first, second = before.name, after.name
        if (_matrix_of(second, "1Warp") == first and undone) or (
            _matrix_of(first, "1InverseWarp") == second and not inverted
        ):
            raise InputError(
                f"{first} and {second} go opposite ways; give the matrix as it is with 1Warp, "
                "and as '[FILE,1]' with 1InverseWarp"
            )
        warp = _matrix_of(first, "1Warp") == second
        inverse = _matrix_of(second, "1InverseWarp") == first
        if warp or inverse:
            raise InputError(
                f"{first} and {second} are in the order of antsApplyTransforms; swap them, since "
                "here the one that the image goes through first comes first"
            )


def _files(options: Namespace) -> list[Path]:
    return [options.grid, *(matrix_file(word)[0] for word in options.deformation)]


def _chain(options: Namespace, target: Header) -> "Chain":
    import torch

    from dwigeom.geometry import Grid
    from dwigeom.warp import Deformation
    from dwigeom.warp.chain import Chain

    fields = []
    for word in options.deformation:
        if is_matrix(word):  # interpolation is exact for it, so a few huge voxels hold it
            matrix, kind = torch.tensor(load_matrix(word)).float(), "ITK's affine matrix"
            field = Deformation.from_matrix(matrix, Grid.centred((3, 3, 3), 1000.0))
        else:
            positions, kind = read_field(header := open_field(word))
            grid = Grid(header.shape, header.affine)
            field = Deformation(torch.from_numpy(positions).contiguous(), grid)
        print(f"took {word} for {kind}")
        fields.append(field)
    grid = Grid(target.shape, target.affine) if options.grid else fields[-1].grid
    return Chain(fields, grid.respaced(options.voxel_size) if options.voxel_size else grid)


def _streamlines(options: Namespace, target: Header) -> str:
    if _asked(options) or options.convention or options.voxel_size is not None:
        raise InputError(f"{options.image}: streamlines have no kind, convention or voxel size")
    check_streamlines(options.image, options.output)
    with own_files([options.output], [options.image, *_files(options)], options.force):
        from dwigeom.tasks.application import move_streamlines

        chain = _chain(options, target)
        move_streamlines(options.image, chain, options.output, options.allow_doubtful)
    return ", moved as streamlines"


def _scan(options: Namespace, image: Header, target: Header) -> str:
    check_kind(image, "scan", options.convention)
    inputs = [*scan_inputs(image.path, **scan_options(options)), *_files(options)]
    with own_files(list(scan_files(options.output)), inputs, options.force):
        check_tables_are_free(options.output)
        from dwigeom.tasks.application import move_scan

        chain, scan = _chain(options, target), load(image.path, **scan_options(options))
        move_scan(scan, chain, options.output)
    return ", reoriented as a diffusion scan"


def _image(options: Namespace, target: Header) -> str:
    image, kind = open_image(options.image), _asked(options)
    _check_size(options, target, image.shape[3:])
    if kind == "scan" or (not kind and is_scan(image)):
        return _scan(options, image, target)
    output, *_ = scan_files(options.output)
    with own_files([output], [image.path, image.detached, *_files(options)], options.force):
        data = read_values(image)
        check_kind(image, kind := kind or kind_of(image, data), options.convention)
        convention = (
            convention_of(image, data, kind, options.convention) if kind in ORIENTED else ""
        )
        from dwigeom.tasks.application import move_image

        chain = _chain(options, target)
        move_image(image, data, kind, convention, chain, output)
    if kind in ORIENTED:
        return f", reoriented as {ORIENTED[kind]} in the convention of {PROGRAMS[convention]}"
    return ", as labels, from the nearest voxel" if kind == "labels" else ", as plain values"


def run(options: Namespace) -> None:
    *_, last = [(load_matrix if is_matrix(x) else open_field)(x) for x in options.deformation]
    _check_order(options.deformation)
    if not isinstance(target := open_image(options.grid) if options.grid else last, Header):
        raise InputError(f"{options.deformation[-1]}: is a matrix, which has no grid; give --grid")
    how = (_streamlines if is_streamlines(options.image) else _image)(options, target)
    print(f"wrote {options.output}{how}")
