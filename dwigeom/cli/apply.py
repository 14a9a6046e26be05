"""dwigeom apply"""

from argparse import Namespace

import numpy as np

from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, load, save_image
from dwigeom.io.atomic import check_outputs
from dwigeom.io.errors import warn
from dwigeom.io.header import Header, check_shape
from dwigeom.io.images import open_image, read_values
from dwigeom.io.kinds import HARMONIC_COUNTS, kind_of
from dwigeom.io.reading import check_tables_are_free, scan_inputs
from dwigeom.io.scan import scan_files


def _kind(options: Namespace, image: Header) -> str:
    told = "scan" if options.bvals or options.bvecs or options.grad else None
    asked = {kind for kind in (options.kind, told, options.labels and "plain") if kind}
    if len(asked) > 1:
        raise InputError("--kind, --labels and a gradient table disagree on what this image is")
    if "fod" in asked and image.shape[3:] not in [(count,) for count in HARMONIC_COUNTS]:
        raise InputError(
            f"{image.path}: has shape {image.shape}, but fODFs have 6, 15, 28, 45, … volumes"
        )
    return asked.pop() if asked else kind_of(image)


def run(options: Namespace) -> None:
    image, field = open_image(options.image), open_image(options.deformation)
    check_shape(field.shape[:3] + image.shape[3:], options.output)
    kind, (output, *tables) = _kind(options, image), scan_files(options.output)
    if kind == "scan":
        inputs = scan_inputs(image.path, **scan_options(options))
        check_outputs([output, *tables], [field.path, *inputs], force=options.force)
        check_tables_are_free(output)
    else:
        check_outputs([output], [field.path, image.path], force=options.force)
        if len(image.shape) > 3 and any(table.exists() for table in tables):
            warn(f"{output}: is not a diffusion scan, but a gradient table lies beside it")

    import torch

    from dwigeom.geometry import Grid
    from dwigeom.warp import Deformation, resample, resample_scan
    from dwigeom.warp.resampling import covered, resample_fodfs

    deformation = Deformation.load(field.path)
    if deformation.determinant().abs().nanmedian() < 0.02:
        warn(f"{field.path}: shrinks space to almost nothing; does it hold offsets, not positions?")
    if kind == "scan":
        resample_scan(load(image.path, **scan_options(options)), deformation).save(output)
    else:
        data, grid = read_values(image), Grid(image.shape, image.affine)
        covered(grid, deformation, image.path)
        dtype = data.dtype if options.labels else np.dtype(np.float32)
        # torch cannot index the wider unsigned types.
        values = torch.from_numpy(data.astype(np.int64 if dtype.kind == "u" else dtype))
        values = values.nan_to_num_(0, 0, 0)
        if kind == "fod":
            result = resample_fodfs(values, grid, deformation)
        else:
            result = resample(values, grid, deformation, labels=options.labels)
        intent = "label" if options.labels else "none"
        save_image(output, result.numpy().astype(dtype), deformation.grid.affine, intent=intent)
    turned = {"scan": ", reoriented as a diffusion scan", "fod": ", reoriented as fODFs"}
    print(f"wrote {options.output}{turned.get(kind, '')}")
