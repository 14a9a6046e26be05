"""Opening and writing images, in the format that their names say."""

import math
import threading
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, BinaryIO

import numpy as np
from isal import igzip, igzip_threaded

from dwigeom.io import mif, nifti, nrrd
from dwigeom.io.atomic import PathLike, atomic, writable_folder
from dwigeom.io.errors import InputError, naming_damage
from dwigeom.io.header import Header, Shape, crc, unpacked

WRITTEN = ".nii", ".nii.gz", ".mif", ".mif.gz"
_READERS = {
    ".nii": nifti.read_header,
    ".mif": mif.read_header,
    ".mgh": nifti.read_mgh_header,
    ".mgz": nifti.read_mgh_header,
    ".nrrd": nrrd.read_header,
    ".nhdr": nrrd.read_header,
}
_READ = *_READERS, ".nii.gz", ".mif.gz"
_BEST_GZIP_RATIO = 1032


def stem(path: PathLike, endings: tuple[str, ...] = _READ) -> Path:
    """Return an image's path without its ending, and refuse a name with none of `endings`."""
    path = Path(path)
    for ending in endings:
        if path.name[1:].lower().endswith(ending):
            return path.with_name(path.name[: -len(ending)])
    raise InputError(
        f"{path}: the name must end in one of {', '.join(endings)}; "
        "dcm2niix converts DICOM, and mrconvert most other formats"
    )


def format_of(path: PathLike) -> str:
    """Return the ending that tells a file's format: ".nii" for "a.NII.gz"."""
    return Path(str(path).lower().removesuffix(".gz")).suffix


def is_gzip(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".mgz")


def open_image(path: PathLike) -> Header:
    """Read and check the header of an image, unless that is done, leaving its voxels on disk."""
    if isinstance(path, Header):
        return path
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a NIfTI file (dcm2niix converts DICOM)")
    stem(path)
    ending = format_of(path)
    with (
        naming_damage(path, f"a {ending} image"),
        unpacked(path, 0 if is_gzip(path) else None) as stream,
    ):
        header = _READERS[ending](stream, path)
    if is_gzip(path):
        header.packed_from = 0
    ratio = 1 if header.packed_from is None else _BEST_GZIP_RATIO
    if header.offset + header.stored_bytes > ratio * (header.detached or path).stat().st_size:
        raise InputError(
            f"{path}: is truncated, too small for {header.shape}; copy or convert it again"
        )
    return header


def load_image(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Read an image in any format.

    Args:
        path: a NIfTI, MRtrix, NRRD or FreeSurfer image.

    Returns:
        Its values (X, Y, Z, ...), in the file's own type unless the header scales them, and its
        affine (4, 4) from voxel indices to world millimetres.
    """
    header = open_image(path)
    return header.values, header.affine


class Spill:
    """An image that is made a few planes at a time, on the disk where its `output` will be.

    It starts as zeros, `save_image` takes it, and closing its `file` deletes it. A `np.memmap`
    would come to hold the whole image in the process's memory.
    """

    def __init__(self, shape: Shape, dtype: Any, output: Path) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.plane_bytes = math.prod(shape[:2]) * self.dtype.itemsize
        self.file = TemporaryFile(dir=writable_folder(output.parent))  # noqa: SIM115
        self.file.truncate(math.prod(shape[2:]) * self.plane_bytes)

    def put(self, first: int, slab: np.ndarray) -> None:
        """Keep `slab` as the planes [:, :, first:] of every volume."""
        for volume, values in enumerate(slab.reshape(*slab.shape[:3], -1, order="F").T):
            self.file.seek((volume * self.shape[2] + first) * self.plane_bytes)
            self.file.write(values.astype(self.dtype, order="C"))

    @property
    def T(self) -> Iterator[np.ndarray]:
        """The planes in turn, as a loop over a transposed array would meet their values."""
        self.file.seek(0)
        while plane := self.file.read(self.plane_bytes):
            yield np.frombuffer(plane, self.dtype)


def _packing(file: BinaryIO) -> Any:
    """With zlib, compressing the results would take longer than registering them."""
    if threading.current_thread() is threading.main_thread():
        # Ctrl-C arrives here alone, and can leave the threaded writer waiting for good.
        return igzip.IGzipFile("", "wb", 1, file, 0)
    return igzip_threaded.open(file, "wb", compresslevel=1, threads=4)


def save_image(
    path: PathLike,
    data: np.ndarray | Spill,
    affine: np.ndarray,
    *,
    intent: str = "none",
    holds: str = "",
    table: np.ndarray | None = None,
) -> None:
    """Write an image atomically.

    Args:
        path: ends in .nii, .nii.gz, .mif or .mif.gz, which says the format.
        data: real numbers or booleans (X, Y, Z, ...).
        affine: (4, 4), from voxel indices to world millimetres.
        intent: NIfTI's word for what the values are, such as "label" or "vector".
        holds: a mark that spares `apply` its options: "labels", "plain", or a kind with its
            convention, such as "fod dipy".
        table: gradients as rows (N, 4) of x y z b, for a .mif to hold. NIfTI leaves them out.
    """
    stem(path := Path(path), WRITTEN)
    if holds == "labels" or intent == "label":
        holds, intent = "labels", "label"
    if data.dtype.kind not in "biuf":
        raise InputError(f"{path}: cannot hold {data.dtype} values")
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(data.dtype.name, data.dtype.name))
    header = Header(path, data.shape, np.asarray(affine, float), dtype, table=table, intent=intent)
    header.holds = holds and f"{holds} {crc(data)}"
    with atomic(path) as scratch:
        part = scratch.with_name("part")  # what a kill leaves must not pass for an image
        with part.open("wb") as file, _packing(file) if is_gzip(scratch) else file as stream:
            (mif if format_of(path) == ".mif" else nifti).write_header(stream, header)
            for slab in data.T:
                stream.write(np.ascontiguousarray(slab, dtype).tobytes())
        part.replace(scratch)
