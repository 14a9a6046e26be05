"""Images on disk, NIfTI or MRtrix, as an array and a voxel-to-world affine."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from dwigeom.io import mif, nifti
from dwigeom.io.atomic import PathLike, atomic
from dwigeom.io.errors import InputError, warn
from dwigeom.io.header import Header
from dwigeom.io.spill import Values

_BEST_GZIP_RATIO = 1032
_DAMAGE: Any = (OSError, EOFError, ValueError, OverflowError, zlib.error, isal_zlib.error)
_CONVERTERS = {
    **dict.fromkeys([".dcm", ".ima"], "DICOM; convert it with dcm2niix"),
    **dict.fromkeys([".nrrd", ".nhdr"], "NRRD; convert it to NIfTI, bval and bvec with DWIConvert"),
    ".mat": "a matrix and not a field; join it to its warp first, as antsApplyTransforms can",
    ".mih": "an MRtrix header without its voxels; convert it with mrconvert IN OUT.mif",
}


def stem(path: PathLike) -> Path:
    """Return `path` without the ending of an image, and refuse any other ending."""
    path = Path(path)
    for ending in (".nii.gz", ".nii", ".mif.gz", ".mif"):
        if path.name.lower().endswith(ending) and len(path.name) > len(ending):
            return path.with_name(path.name[: -len(ending)])
    raise InputError(f"{path}: the name of an image ends in .nii, .nii.gz, .mif or .mif.gz")


def is_mif(path: PathLike) -> bool:
    return Path(path).name.lower().endswith((".mif", ".mif.gz"))


def _is_gzip(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".gz"


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """Yield the file's bytes, unpacked, and put any failure to read them in our own words."""
    try:
        with igzip.open(path) if _is_gzip(path) else path.open("rb") as stream:
            yield stream
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it") from error
    except (*_DAMAGE, WrapStructError, HeaderDataError) as error:
        kind = "an MRtrix image" if is_mif(path) else "NIfTI"
        raise InputError(
            f"{path}: is truncated, damaged or not {kind}; copy or convert it again ({error})"
        ) from error


def open_image(path: PathLike) -> Header:
    """Read and check the header of an image, leaving its voxels on disk."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a NIfTI file (dcm2niix converts DICOM)")
    with _reading(path) as stream:
        is_dicom = not _is_gzip(path) and stream.read(132)[128:] == b"DICM"  # often has no ending
        suffix = ".dcm" if is_dicom else Path(path.name.lower().removesuffix(".gz")).suffix
        if remedy := _CONVERTERS.get(suffix):
            raise InputError(f"{path}: is {remedy}")
        stem(path)
        stream.seek(0)
        header = (mif if is_mif(path) else nifti).read_header(stream, path)
    room = path.stat().st_size * (_BEST_GZIP_RATIO if _is_gzip(path) else 1)
    if header.offset + header.stored_bytes > room:
        raise InputError(
            f"{path}: is truncated, too small for {header.shape}; copy or convert it again"
        )
    return header


def read_values(header: Header, dtype: Any = None) -> np.ndarray:
    """Read the voxels slab by slab, so that no second copy is ever held."""
    if header.doubt:
        warn(f"{header.path}: {header.doubt}")
    (slope, shift), bits = header.scaling, header.dtype == bool
    scaled = (slope, shift) != (1, 0)
    own = np.float64 if scaled else np.uint8 if bits else header.dtype.newbyteorder("=")
    data = np.empty(header.shape, dtype or own, order="F")
    stored = np.flip(data, header.backwards).transpose(header.order[::-1])
    with _reading(header.path) as stream, np.errstate(over="ignore", invalid="ignore"):
        stream.seek(header.offset)
        for slab in [stored] if bits else stored:
            raw = stream.read(header.stored_bytes if bits else slab.size * header.dtype.itemsize)
            values = np.frombuffer(raw, np.uint8 if bits else header.dtype)
            values = np.unpackbits(values)[: math.prod(header.shape)] if bits else values
            values = values.reshape(slab.shape)
            slab[...] = values * np.float64(slope) + shift if scaled else values
        while stream.read(2**20):  # gzip keeps its checksum at the end
            pass
    return data


def load_image(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the affine of a NIfTI or MRtrix image. Unscaled integers stay so."""
    header = open_image(path)
    return read_values(header), header.affine


def write_image(
    path: PathLike, data: Values, affine: np.ndarray, intent: str, table: np.ndarray | None = None
) -> None:
    stem(path)
    if isinstance(data, np.ndarray) and data.dtype == bool:
        data = data.astype(np.uint8)
    if len(data.shape) < 3 or data.dtype.kind not in "iuf":
        raise InputError(f"{path}: cannot hold {data.dtype} values of shape {data.shape}")
    with atomic(path) as scratch:
        part = scratch.with_name("part")  # what a kill leaves must not pass for an image
        with part.open("wb") as file:
            # With zlib, compressing the results takes longer than registering them.
            packed: Any = (
                igzip.IGzipFile("", "wb", 1, file, 0) if _is_gzip(path) else nullcontext(file)
            )
            with packed as stream:
                if is_mif(path):
                    mif.write(stream, data, np.asarray(affine, np.float64), table)
                else:
                    nifti.write(stream, data, affine, intent)
        part.replace(scratch)


def save_image(
    path: PathLike, data: np.ndarray, affine: np.ndarray, *, intent: str = "none"
) -> None:
    """Write an image atomically, in the format that its name says. NIfTI records the `intent`."""
    write_image(path, data, affine, intent)
