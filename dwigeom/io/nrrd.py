"""NRRD, with NA-MIC's keys for diffusion.

pynrrd parses the header. We read the voxels, since it unpacks a file whole, whatever its size.
"""

import os
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel.affines import from_matvec

from dwigeom.io.errors import InputError
from dwigeom.io.gradients import TENSOR_VOLUMES, normalised
from dwigeom.io.header import MAX_HEADER_BYTES, Header, in_millimetres

_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_MILLIMETRES = {"": 1, "mm": 1, "cm": 10, "m": 1e3, "um": 1e-3, "micron": 1e-3, "microns": 1e-3}


def _gradient(text: str) -> np.ndarray:
    """Return a gradient as it is, or the g of a B-matrix ggᵀ given as xx xy xz yy yz zz."""
    if len(numbers := np.array(text.split(), float)) == 3:
        return numbers
    matrix = numbers.reshape(6)[TENSOR_VOLUMES["fsl"]]
    return np.linalg.eigh(matrix)[1][:, -1] * max(matrix.trace(), 0) ** 0.5


def _table(fields: dict[str, Any], volumes: int, path: Path) -> np.ndarray:
    """Return rows of x y z b along the header's own axes. A vector's length encodes its b-value."""
    kind = "DWMRI_B-matrix" if "DWMRI_B-matrix_0000" in fields else "DWMRI_gradient"
    keys = sorted(key for key in fields if key.startswith(kind))
    if keys != [f"{kind}_{volume:04d}" for volume in range(volumes)]:
        raise InputError(f"{path}: needs one {kind} for each volume; convert it with DWIConvert")
    vectors = [_gradient(fields[key]) for key in keys]
    squares = np.square(vectors).sum(1)
    frame = fields.get("measurementframe", np.eye(3))  # pynrrd gives its columns as rows
    bvals = float(fields["DWMRI_b-value"]) * squares / max(squares.max(), 1e-24)
    return np.c_[normalised(vectors @ frame), bvals]


def read_header(stream: BinaryIO, path: Path) -> Header:
    import nrrd  # seldom needed

    text = BytesIO(stream.read(MAX_HEADER_BYTES))
    fields = {key.replace(" ", ""): value for key, value in nrrd.read_header(text).items()}
    end, skip = text.tell(), fields.get("byteskip", 0)
    if end >= MAX_HEADER_BYTES:
        raise InputError(f"{path}: its header has no end in {MAX_HEADER_BYTES:,} bytes")
    if fields["encoding"] not in ("raw", "gzip", "gz") or fields.get("lineskip") or skip < 0:
        raise InputError(
            f"{path}: its voxels are not plain or gzipped numbers, or follow a line skip or a "
            "byte skip of -1; save it again as one .nrrd"
        )
    space = fields.get("space", "").lower()
    signs = _TO_RAS.get(space) or _TO_RAS.get("".join(word[:1] for word in space.split("-")))
    if signs is None or "spacedirections" not in fields:
        raise InputError(f"{path}: its header names no anatomical space, such as LPS, with axes")
    sizes, directions = fields["sizes"], fields["spacedirections"]
    in_space = np.isfinite(directions).all(1)
    if in_space.sum() != 3 or not len(sizes) == len(directions) <= 4:
        raise InputError(f"{path}: needs three axes in space, and at most one more")
    if not (unit := _MILLIMETRES.get(max(fields.get("spaceunits", [""])).lower())):
        raise InputError(f"{path}: its lengths are in an unknown unit; save it again in mm")
    axes = np.argsort(~in_space, kind="stable")
    affine = np.diag([*signs, 1]) @ from_matvec(directions[in_space].T, fields.get("spaceorigin"))
    shape = tuple(sizes[axes].tolist())
    # pynrrd tells a type only by reading values of it, so it is given an empty image.
    empty = {"dimension": 1, "sizes": np.array([0]), "encoding": "raw", "datafile": None}
    dtype = nrrd.read_data(fields | empty, BytesIO()).dtype
    header = Header(
        path, shape, in_millimetres(affine, shape, unit), dtype, skip, order=np.argsort(-axes)
    )
    if "DWMRI_b-value" in fields and len(shape) == 4:
        header.table = _table(fields, shape[3], path) * [*signs, 1]
    if name := fields.get("datafile"):
        folder, end = path.parent.resolve(), 0
        header.detached = source = Path(os.path.normpath(folder / name))
        if not (source.is_relative_to(folder) and source.is_file()):
            raise InputError(
                f"{path}: its data file {name!r} is missing, lies outside its folder, or stands "
                "for several files; put one such file beside it"
            )
        if not source.resolve().is_relative_to(folder):
            header.warnings = (f"its data file is a link out of its folder, to {source.resolve()}",)
    if fields["encoding"] == "raw":
        header.offset += end
    else:
        header.packed_from = end
    return header
