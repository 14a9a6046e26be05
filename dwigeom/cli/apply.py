"""dwigeom apply"""

from argparse import Namespace

import numpy as np

from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, load, load_image, save_image
from dwigeom.io.atomic import check_outputs
from dwigeom.io.errors import warn
from dwigeom.io.header import check_shape
from dwigeom.io.images import open_image
from dwigeom.io.reading import locate_tables, scan_inputs
from dwigeom.io.scan import scan_files

_HARMONICS = [(order + 1) * (order + 2) // 2 for order in range(2, 17, 2)]


def _kind(options: Namespace) -> str:
    """Tell a "scan", a "fod" and a "plain" image apart, unless the user has."""
    image = open_image(options.image)
    volumes = image.shape[3] if len(image.shape) == 4 else 0
    if options.labels and options.kind not in (None, "plain"):
        raise InputError("labels are not reoriented; leave out --labels or --kind")
    if options.kind == "fod" and volumes not in _HARMONICS:
        raise InputError(
            f"{options.image}: has {volumes} volumes, but an fODF has 6, 15, 28, 45, …"
        )
    if options.kind or options.labels or volumes < 2:
        return options.kind or "plain"
    if image.table is not None or options.bvals or options.bvecs or options.grad:
        return "scan"
    if volumes in _HARMONICS[1:]:  # six may be a tensor
        # About half of an fODF's higher coefficients are negative, unlike a scan's values.
        higher = load_image(options.image)[0][..., 1:]
        if (higher < 0).sum() > 0.4 * (higher > 0).sum():
            return "fod"
    if locate_tables(options.image):
        return "scan"
    warn(
        f"{options.image}: has no gradient table, so its volumes are not reoriented; "
        "see --kind if they are fODFs, or to silence this"
    )
    return "plain"


def run(options: Namespace) -> None:
    shapes = (open_image(path).shape for path in (options.deformation, options.image))
    check_shape(next(shapes)[:3] + next(shapes)[3:], options.output)
    kind = _kind(options)
    inputs = (
        scan_inputs(options.image, **scan_options(options)) if kind == "scan" else [options.image]
    )
    outputs = scan_files(options.output)[: None if kind == "scan" else 1]
    check_outputs(outputs, [options.deformation, *inputs], force=options.force)

    import torch

    from dwigeom.geometry import Grid
    from dwigeom.warp import Deformation, reorient_fodfs, resample, resample_scan

    deformation = Deformation.load(options.deformation)
    if kind == "scan":
        resample_scan(load(options.image, **scan_options(options)), deformation).save(
            options.output
        )
    else:
        data, affine = load_image(options.image)
        grid = Grid(data.shape, affine)
        if not grid.contains(deformation.positions).any():
            raise InputError(f"{options.image}: the deformation points wholly outside this image")
        dtype = data.dtype if options.labels else np.dtype(np.float32)
        # torch cannot index the wider unsigned types.
        image = torch.from_numpy(data.astype(np.int64 if dtype.kind == "u" else dtype))
        result = resample(image, grid, deformation, labels=options.labels)
        if kind == "fod":
            jacobian = deformation.jacobian()
            known = result.nan_to_num_(0, 0, 0).any(-1) & jacobian.sum((-2, -1)).isfinite()
            result[known] = reorient_fodfs(result[known], jacobian[known])
        save_image(options.output, result.numpy().astype(dtype), deformation.grid.affine)
    turned = {"scan": ", reoriented as a diffusion scan", "fod": ", reoriented as fODFs"}
    print(f"wrote {options.output}{turned.get(kind, '')}")
