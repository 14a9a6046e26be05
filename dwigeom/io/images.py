"""Images on disk, in any format, as an array and a voxel-to-world affine."""

import math
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import igzip, igzip_threaded, isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from dwigeom.io import mgh, mif, nifti, nrrd
from dwigeom.io.atomic import PathLike, atomic
from dwigeom.io.errors import InputError, warn
from dwigeom.io.header import Header
from dwigeom.io.spill import Values

_FORMATS = {
    **dict.fromkeys([".nii", ".nii.gz"], ("NIfTI", nifti.read_header)),
    **dict.fromkeys([".mif", ".mif.gz"], ("an MRtrix image", mif.read_header)),
    **dict.fromkeys([".mgh", ".mgz"], ("a FreeSurfer image", mgh.read_header)),
    **dict.fromkeys([".nrrd", ".nhdr"], ("NRRD", nrrd.read_header)),
}
READ, WRITTEN = tuple(_FORMATS), tuple(_FORMATS)[:4]
_BEST_GZIP_RATIO = 1032
_DAMAGE: Any = (OSError, EOFError, ValueError, OverflowError, LookupError, TypeError)
_DAMAGE += (zlib.error, isal_zlib.error, WrapStructError, HeaderDataError)
_CONVERTERS = {
    **dict.fromkeys([".dcm", ".ima"], "DICOM; convert it with dcm2niix"),
    ".mat": "a matrix, and not an image",
    ".mih": "an MRtrix header without its voxels; convert it with mrconvert IN OUT.mif",
}


def ending_of(path: PathLike, endings: tuple[str, ...] = READ) -> str:
    """Return the one of `endings` that an image's name has, and refuse a name with none."""
    name = Path(path).name.lower()
    for ending in endings:
        if name.endswith(ending) and name != ending:
            return ending
    what = "an image" + " to write" * (endings == WRITTEN)
    raise InputError(f"{path}: the name of {what} ends in {', '.join(endings[:-1])} or {ending}")


def stem(path: PathLike, endings: tuple[str, ...] = READ) -> Path:
    return Path(path).with_name(Path(path).name[: -len(ending_of(path, endings))])


def is_mif(path: PathLike) -> bool:
    return Path(path).name.lower().endswith((".mif", ".mif.gz"))


def _is_gzip(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".gz", ".mgz")


@contextmanager
def _reading(path: Path, packed_from: int | None, source: Path | None = None) -> Iterator[Any]:
    """Yield the file's bytes, unpacked, and put any failure to read them in our own words."""
    try:
        with (source or path).open("rb") as file, np.errstate(all="ignore"):
            file.seek(packed_from or 0)
            with file if packed_from is None else igzip.IGzipFile("", "rb", fileobj=file) as stream:
                yield stream
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{source or path}: no permission to read it") from error
    except _DAMAGE as error:
        raise InputError(
            f"{path}: is truncated, damaged or not {_FORMATS[ending_of(path)][0]}; "
            f"copy or convert it again ({str(error)[:200]})"
        ) from error


def open_image(path: PathLike) -> Header:
    """Read and check the header of an image, leaving its voxels on disk."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a NIfTI file (dcm2niix converts DICOM)")
    packed_from = 0 if _is_gzip(path) else None
    with _reading(path, packed_from) as stream:
        is_dicom = not _is_gzip(path) and stream.read(132)[128:] == b"DICM"  # often has no ending
        suffix = ".dcm" if is_dicom else Path(path.name.lower().removesuffix(".gz")).suffix
        if remedy := _CONVERTERS.get(suffix):
            raise InputError(f"{path}: is {remedy}")
        stream.seek(0)
        header = _FORMATS[ending_of(path)][1](stream, path)
    header = replace(header, packed_from=0) if _is_gzip(path) else header
    ratio = 1 if header.packed_from is None else _BEST_GZIP_RATIO
    if header.offset + header.stored_bytes > ratio * (header.detached or path).stat().st_size:
        raise InputError(
            f"{path}: is truncated, too small for {header.shape}; copy or convert it again"
        )
    return header


def read_values(header: Header, dtype: Any = None) -> np.ndarray:
    """Read the voxels slab by slab, so that no second copy is ever held."""
    for doubt in header.doubts:
        warn(f"{header.path}: {doubt}")
    (slope, shift), bits = header.scaling, header.dtype == bool
    scaled = (slope, shift) != (1, 0)
    own = np.float64 if scaled else np.uint8 if bits else header.dtype.newbyteorder("=")
    data = np.empty(header.shape, dtype or own, order="F")
    stored = np.flip(data, header.backwards).transpose(header.order[::-1])
    with _reading(header.path, header.packed_from, header.detached) as stream:
        stream.seek(header.offset)
        for slab in [stored] if bits else stored:
            raw = stream.read(header.stored_bytes if bits else slab.size * header.dtype.itemsize)
            values = np.frombuffer(raw, np.uint8 if bits else header.dtype)
            values = np.unpackbits(values)[: math.prod(header.shape)] if bits else values
            values = values.reshape(slab.shape)
            slab[...] = values * np.float64(slope) + shift if scaled else values
        while header.packed_from is not None and stream.read(2**20):  # the checksum comes last
            pass
    if header.dtype.name == "int16" and not shift and _has_wrapped(data, slope):
        warn(f"{header.path}: its values over 32,767 overflowed int16, and were read as unsigned")
        if data.dtype == np.int16:
            return data.view(np.uint16)
        for plane in data.T:
            plane[plane < 0] += 2**16 * slope
    return data


def _has_wrapped(data: np.ndarray, slope: float) -> bool:
    """Unsigned values that passed the top of int16 crowd at its bottom; true ones, around zero."""
    if slope <= 0 or data.min() > -(2**14) * slope or data.max() < 2**14 * slope:
        return False
    negative = data[data < 0] / slope
    far, near = ((negative < -(2**14)) & (negative > -32767)).sum(), (negative > -(2**14)).sum()
    return bool(far > near and len(negative) < 0.3 * np.count_nonzero(data))


def load_image(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the affine of an image in any format. Unscaled integers stay so."""
    header = open_image(path)
    return read_values(header), header.affine


def _crc(data: Values) -> str:
    value = 0
    for slab in data.T:
        value = isal_zlib.crc32(np.ascontiguousarray(slab), value)
    return f"{value:08x}"


def mark_of(header: Header, data: np.ndarray) -> str:
    """Return what dwigeom wrote an image as, unless its header was copied on to other values."""
    holds, _, crc = header.holds.rpartition(" ")
    return holds if holds and crc == _crc(data) else ""


def _packing(file: BinaryIO) -> Any:
    """With zlib, compressing the results would take longer than registering them."""
    if threading.current_thread() is threading.main_thread():
        # Ctrl-C arrives here alone, and can leave the threaded writer waiting for good.
        return igzip.IGzipFile("", "wb", 1, file, 0)
    return igzip_threaded.open(file, "wb", compresslevel=1, threads=4)


def write_image(
    path: PathLike,
    data: Values,
    affine: np.ndarray,
    holds: str = "",
    intent: str = "none",
    table: np.ndarray | None = None,
) -> None:
    """Write an image, and mark what it `holds`, so that `apply` need not be told."""
    holds = "labels" if intent == "label" else holds
    intent = "label" if holds == "labels" else intent
    ending_of(path, WRITTEN)
    if isinstance(data, np.ndarray) and data.dtype == bool:
        data = data.astype(np.uint8)
    if len(data.shape) < 3 or data.dtype.kind not in "iuf":
        raise InputError(f"{path}: cannot hold {data.dtype} values of shape {data.shape}")
    holds = holds and f"{holds} {_crc(data)}"
    with atomic(path) as scratch:
        part = scratch.with_name("part")  # what a kill leaves must not pass for an image
        packing = _packing if _is_gzip(path) else nullcontext
        with part.open("wb") as file, packing(file) as stream:
            if is_mif(path):
                mif.write(stream, data, np.asarray(affine, np.float64), holds, table)
            else:
                nifti.write(stream, data, affine, intent, holds)
        part.replace(scratch)


def save_image(
    path: PathLike, data: np.ndarray, affine: np.ndarray, *, intent: str = "none"
) -> None:
    """Write an image atomically, in the format that its name says. NIfTI records the `intent`."""
    write_image(path, data, affine, intent=intent)
