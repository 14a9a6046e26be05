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
    vectors: list[np.ndarray] = []
    kind = "DWMRI_B-matrix" if "DWMRI_B-matrix_0000" in fields else "DWMRI_gradient"
    while (key := f"{kind}_{len(vectors):04d}") in fields:
        if len(vectors) >= volumes:
            raise InputError(f"{path}: has {volumes} volumes, but more gradients in its header")
        repeats = int(fields.get(f"DWMRI_NEX_{len(vectors):04d}", 1))
        vectors += [_gradient(fields[key])] * min(max(repeats, 1), volumes)
    if len(vectors) < volumes:
        raise InputError(f"{path}: its header has no {key}; convert it with DWIConvert")
    squares = np.square(vectors).sum(1)
    frame = fields.get("measurementframe", np.eye(3))  # pynrrd gives its columns as rows
    bvals = float(fields["DWMRI_b-value"]) * squares / max(squares.max(), 1e-24)
    return np.c_[normalised(vectors @ frame), bvals]


def _data_file(header: Header, name: str) -> Path:
    """A header may name only a file in its own folder, or below it."""
    path, folder = header.path, header.path.parent.resolve()
    if name.split()[0] == "LIST" or ("%" in name and len(name.split()) > 3):
        raise InputError(f"{path}: its voxels lie in several files; save them as one .nrrd")
    source = Path(os.path.normpath(folder / name))
    if not source.is_relative_to(folder):
        raise InputError(f"{path}: its data file {name!r} lies outside its folder; move it in")
    if not source.is_file():
        raise InputError(f"{path}: its data file {name!r} is missing")
    if not source.resolve().is_relative_to(folder):
        header.warnings = (f"its data file is a link out of its folder, to {source.resolve()}",)
    return source


def read_header(stream: BinaryIO, path: Path) -> Header:
    import nrrd  # seldom needed

    text = BytesIO(stream.read(MAX_HEADER_BYTES))
    fields = {key.replace(" ", ""): value for key, value in nrrd.read_header(text).items()}
    if (end := text.tell()) >= MAX_HEADER_BYTES:
        raise InputError(f"{path}: its header has no end in {MAX_HEADER_BYTES:,} bytes")
    if fields["encoding"] not in ("raw", "gzip", "gz") or fields.get("lineskip"):
        raise InputError(f"{path}: its voxels are not plain or gzipped numbers; save it again so")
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
    affine = in_millimetres(affine, shape, unit)
    skip = fields.get("byteskip", 0)  # −1 means that the values end the file
    header = Header(path, shape, affine, dtype, skip, order=np.argsort(-axes))
    if "DWMRI_b-value" in fields and len(shape) == 4:
        header.table = _table(fields, shape[3], path) * [*signs, 1]
    if name := fields.get("datafile"):
        header.detached, end = _data_file(header, name), 0
    source = header.detached or path
    if fields["encoding"] == "raw":
        last = source.stat().st_size - header.stored_bytes
        header.offset = max(last, end) if skip < 0 else end + skip
        return header
    if skip < 0:  # gzip ends with its unpacked size
        (size,) = np.fromfile(source, "<u4", offset=source.stat().st_size - 4)
        header.offset = (int(size) - header.stored_bytes) % 2**32
    header.packed_from = end
    return header
