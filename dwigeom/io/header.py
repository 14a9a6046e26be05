"""An image on disk, in any format: what its header says, the limits on that, and its voxels."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip, isal_zlib
from nibabel.affines import voxel_sizes

from dwigeom.io.errors import InputError, naming_damage, warn

MAX_VOXELS, MAX_VOLUMES, MAX_VALUES = 512**3, 10_000, 2**33
MAX_HEADER_BYTES = 2**22
Shape = tuple[int, ...]
HUGE = 1.0  # GB: `register` does not hold two scans of such a size at once


@contextmanager
def unpacked(path: Path, packed_from: int | None) -> Iterator[Any]:
    """Yield a file's bytes or, from the byte `packed_from`, what gzip has packed there."""
    with path.open("rb") as file, np.errstate(all="ignore"):
        file.seek(packed_from or 0)
        with file if packed_from is None else igzip.open(file) as stream:
            yield stream


@dataclass(eq=False)
class Header:
    """An opened image, whose voxels are still on disk. It serves as its own path.

    Attributes:
        shape: with the three spatial axes first, in the order in which the file stores them.
        dtype: of a stored value.
        offset: the byte at which the values start.
        scaling: a stored value is multiplied by the first, and the second is added.
        order: the axes from the slowest in the file to the fastest; by default the last first.
        backwards: the axes after the third that are stored in reverse.
        per_byte: 8 if the values are single bits.
        table: rows of x y z b that the file carries itself.
        maker: what the program that wrote it says of it, in lower case.
        holds: what dwigeom marked it as, such as "fod dipy", and a checksum of its values.
        warnings: for whoever reads the voxels.
        detached: the file that holds the values, if that is another one.
        packed_from: the byte at which gzip's stream starts; `offset` then counts within that.
    """

    path: Path
    shape: Shape
    affine: np.ndarray
    dtype: np.dtype
    offset: int = 0
    scaling: tuple[float, float] = 1, 0
    order: Any = None
    backwards: Any = ()
    per_byte: int = 1
    table: np.ndarray | None = None
    intent: str = "none"
    maker: str = ""
    holds: str = ""
    warnings: tuple[str, ...] = ()
    detached: Path | None = None
    packed_from: int | None = None

    def __post_init__(self) -> None:
        check_shape(self.shape, self.path)
        check_affine(self.affine, self.path)

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def stored_bytes(self) -> int:
        return math.ceil(math.prod(self.shape) * self.dtype.itemsize / self.per_byte)

    @cached_property
    def values(self) -> np.ndarray:
        """The voxels in their own type or, if they are scaled, a floating one. They are kept."""
        return self.read(np.promote_types(self.dtype, bool if self.scaling == (1, 0) else "f4"))

    @cached_property
    def mark(self) -> str:
        """What dwigeom wrote the image as, unless its header was copied on to other values."""
        holds, _, checksum = self.holds.rpartition(" ")
        return holds if holds and checksum == crc(self.values) else ""

    def read(self, dtype: Any) -> np.ndarray:
        """Read the voxels slab by slab, so that no second copy is held, or hand over `values`."""
        if "values" in vars(self):
            return vars(self).pop("values").astype(dtype, copy=False)
        for warning in self.warnings:
            warn(f"{self.path}: {warning}")
        data, (slope, shift) = np.empty(self.shape, dtype, order="F"), self.scaling
        with (
            naming_damage(self.path, "as its header says"),
            unpacked(self.detached or self.path, self.packed_from) as file,
        ):
            file.seek(self.offset)
            stream = file
            if self.per_byte > 1:
                stream = BytesIO(
                    np.unpackbits(np.frombuffer(file.read(self.stored_bytes), "u1")).data
                )
            for slab in np.flip(data, self.backwards).transpose(self.order):
                values = np.frombuffer(stream.read(slab.size * self.dtype.itemsize), self.dtype)
                if self.scaling != (1, 0):
                    values = values * np.float64(slope) + shift
                slab[...] = values.reshape(slab.shape)
            file.seek(0, os.SEEK_END)  # gzip's checksum comes last
        if self.dtype.name == "int16" and not shift and _has_wrapped(data, slope):
            warn(f"{self.path}: its values over 32,767 overflowed int16, and were read as unsigned")
            if data.dtype == np.int16:
                return data.view(np.uint16)
            for plane in data.T:
                plane[plane < 0] += 2**16 * slope
        return data


def _has_wrapped(data: np.ndarray, slope: float) -> bool | np.bool_:
    """Unsigned values that passed the top of int16 crowd at its bottom; true ones, around zero."""
    half = 2**14 * slope
    if half <= 0 or data.min() > -half or data.max() < half:
        return False
    negative = data[data < 0]
    far = (negative < -half) & (negative > -32767 * slope)
    return far.sum() > (negative > -half).sum() and len(negative) < 0.3 * np.count_nonzero(data)


def crc(data: Any) -> str:
    """Return the CRC-32 of an image's values, in the order in which we store them."""
    value = 0
    for slab in data.T:
        value = isal_zlib.crc32(np.ascontiguousarray(slab), value)
    return f"{value:08x}"


def unplaced(path: Path, lack: str) -> InputError:
    return InputError(
        f"{path}: has {lack}, so left cannot be told from right; convert it again from the "
        "scanner's files, or copy the header of an image on the same grid"
    )


def in_millimetres(affine: np.ndarray, shape: Shape, unit: float) -> np.ndarray:
    """Convert from a `unit` of so many mm, unless only mm make the image fit in a scanner."""
    view = unit * max(voxel_sizes(affine) * shape[:3])
    return np.diag([unit, unit, unit, 1]) @ affine if 1 < view < 2000 else affine


def check_affine(affine: np.ndarray, name: object) -> None:
    if not (np.abs(affine).max() < 1e9 and abs(np.linalg.det(affine)) > 1e-12):
        raise InputError(f"{name}: its voxel-to-world affine is singular or not finite")


def check_shape(shape: Shape, name: object) -> None:
    if len(shape) < 3 or min(shape) < 1:
        raise InputError(f"{name}: has shape {shape}, but an image needs three spatial axes")
    voxels, volumes = math.prod(shape[:3]), math.prod(shape[3:])
    if voxels > MAX_VOXELS or volumes > MAX_VOLUMES or voxels * volumes > MAX_VALUES:
        raise InputError(
            f"{name}: shape {shape} is beyond the limit of {MAX_VOXELS:,} voxels, "
            f"{MAX_VOLUMES:,} volumes and {MAX_VALUES:,} values"
        )
