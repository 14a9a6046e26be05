"""NRRD, with NA-MIC's keys for diffusion. pynrrd parses the header, and we read the voxels."""

import io
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dwigeom.io.errors import InputError
from dwigeom.io.header import MAX_HEADER_BYTES, Header, in_millimetres

_TO_RAS = {
    **dict.fromkeys(["right-anterior-superior", "ras"], (1, 1, 1)),
    **dict.fromkeys(["left-anterior-superior", "las"], (-1, 1, 1)),
    **dict.fromkeys(["left-posterior-superior", "lps"], (-1, -1, 1)),
}
_MILLIMETRES = {"": 1, "mm": 1, "cm": 10, "m": 1e3, "um": 1e-3, "micron": 1e-3, "microns": 1e-3}


def _fields(stream: BinaryIO, path: Path) -> tuple[dict[str, Any], np.dtype, int]:
    """Return the fields, with no spaces in their names, the values' type and the header's size."""
    from nrrd import NRRDError, reader

    text = io.BytesIO(stream.read(MAX_HEADER_BYTES))
    try:
        fields = {key.replace(" ", ""): value for key, value in reader.read_header(text).items()}
        dtype = reader._determine_datatype(fields)
    except (NRRDError, StopIteration) as error:
        raise ValueError(str(error)) from error
    if text.tell() >= MAX_HEADER_BYTES:
        raise InputError(f"{path}: its header has no end in {MAX_HEADER_BYTES:,} bytes")
    return fields, dtype, text.tell()


def _gradient(numbers: list[float]) -> np.ndarray:
    """Return a gradient as it is, or the g of a B-matrix ggᵀ given as xx xy xz yy yz zz."""
    if len(numbers) == 3:
        return np.array(numbers)
    matrix = np.reshape(numbers, 6)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    return np.linalg.eigh(matrix)[1][:, -1] * max(matrix.trace(), 0) ** 0.5


def _table(fields: dict[str, Any], volumes: int, path: Path) -> np.ndarray:
    """Return rows of x y z b along the header's own axes. A vector's length encodes its b-value."""
    rows: list[np.ndarray] = []
    kind = "DWMRI_B-matrix" if "DWMRI_B-matrix_0000" in fields else "DWMRI_gradient"
    while len(rows) < volumes:
        if (key := f"{kind}_{len(rows):04d}") not in fields:
            raise InputError(f"{path}: its header has no {key}; convert it with DWIConvert")
        repeats = int(fields.get(f"DWMRI_NEX_{len(rows):04d}", 1))
        rows += [_gradient(list(map(float, fields[key].split())))] * min(max(repeats, 1), volumes)
    if f"{kind}_{len(rows):04d}" in fields:
        raise InputError(f"{path}: has {volumes} volumes, but more gradients in its header")
    lengths = np.linalg.norm(rows, axis=1)
    vectors = rows @ fields.get("measurementframe", np.eye(3))  # pynrrd gives its columns as rows
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
    return np.c_[units, float(fields["DWMRI_b-value"]) * (lengths / max(lengths.max(), 1e-12)) ** 2]


def _placed(header: Header, fields: dict[str, Any], end: int) -> Header:
    """Add where the values lie. A header may name only a file in its own folder, or below it."""
    path = source = header.path
    if name := fields.get("datafile"):
        if name.split()[0] == "LIST" or ("%" in name and len(name.split()) > 3):
            raise InputError(f"{path}: its voxels lie in several files; save them as one .nrrd")
        source, end = Path(os.path.normpath(path.parent.absolute() / name)), 0
        if not source.is_relative_to(os.path.normpath(path.parent.absolute())):
            raise InputError(f"{path}: its data file {name!r} lies outside its folder; move it in")
        if not source.is_file():
            raise InputError(f"{path}: its data file {name!r} is missing")
        if not source.resolve().is_relative_to(path.parent.resolve()):
            doubt = f"its data file is a link out of its folder, to {source.resolve()}"
            header = replace(header, doubts=(*header.doubts, doubt))
        header = replace(header, detached=source)
    skip = fields.get("byteskip", 0)  # −1 means that the values end the file
    if fields["encoding"] == "raw":
        last = source.stat().st_size - header.stored_bytes
        return replace(header, offset=max(last, end) if skip < 0 else end + skip)
    if skip < 0:
        with source.open("rb") as file:
            file.seek(-4, os.SEEK_END)  # gzip ends with its unpacked size
            skip = (int.from_bytes(file.read(), "little") - header.stored_bytes) % 2**32
    return replace(header, offset=skip, packed_from=end)


def read_header(stream: BinaryIO, path: Path) -> Header:
    fields, dtype, end = _fields(stream, path)
    if (
        fields["encoding"] not in ("raw", "gzip", "gz")
        or fields.get("lineskip")
        or not dtype.itemsize
    ):
        raise InputError(f"{path}: its voxels are not plain or gzipped numbers; save it again so")
    signs = _TO_RAS.get(fields.get("space", "").lower())
    if signs is None or "spacedirections" not in fields:
        raise InputError(f"{path}: its header names no anatomical space, such as LPS, with axes")
    sizes, directions = fields["sizes"].tolist(), fields["spacedirections"]
    in_space = np.isfinite(directions).all(1)
    if in_space.sum() != 3 or not len(sizes) == len(directions) <= 4:
        raise InputError(f"{path}: needs three axes in space, and at most one more")
    axes = np.argsort(~in_space, kind="stable")
    affine = np.eye(4)
    affine[:3] = np.c_[directions[axes[:3]].T, fields.get("spaceorigin", np.zeros(3))]
    affine[:3] *= np.c_[list(signs)]
    shape, order = tuple(sizes[axis] for axis in axes), tuple(axes.argsort().tolist())
    unit = _MILLIMETRES.get(max(fields.get("spaceunits", [""])).lower())
    if unit is None:
        raise InputError(f"{path}: its lengths are in an unknown unit; save it again in mm")
    header = Header(path, shape, in_millimetres(affine + 0.0, shape, unit), dtype, 0, (1, 0), order)
    if "DWMRI_b-value" in fields and len(shape) == 4:
        header = replace(header, table=_table(fields, shape[3], path) * [*signs, 1])
    return _placed(header, fields, end)
