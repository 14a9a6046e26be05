"""What a header says about an image, in any format, and the limits on it."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dwigeom.io.errors import InputError

MAX_VOXELS, MAX_VOLUMES, MAX_VALUES = 512**3, 10_000, 2**33
MAX_HEADER_BYTES = 2**22
HUGE = 1.0  # GB: `register` does not hold two scans of such a size at once


@dataclass(frozen=True, eq=False)
class Header:
    """An image whose voxels are still on disk.

    Attributes:
        shape: with the three spatial axes first, in the order in which the file stores them.
        dtype: of a stored value. `bool` means single bits.
        offset: the byte at which the values start.
        scaling: a stored value is multiplied by the first, and the second is added.
        order: the axes from the one that changes fastest in the file to the slowest.
        backwards: the axes after the third that are stored in reverse.
        table: rows of x y z b that the file carries itself.
        maker: what the program that wrote it says of it, in lower case.
        holds: what dwigeom marked it as, such as "fod dipy", and a checksum of its values.
        doubts: warnings for whoever reads the voxels.
        detached: the file that holds the values, if that is another one.
        packed_from: the byte at which gzip's stream starts; `offset` then counts within that.
    """

    path: Path
    shape: tuple[int, ...]
    affine: np.ndarray
    dtype: np.dtype
    offset: int
    scaling: tuple[float, float]
    order: tuple[int, ...]
    backwards: tuple[int, ...] = ()
    table: np.ndarray | None = None
    intent: str = "none"
    maker: str = ""
    holds: str = ""
    doubts: tuple[str, ...] = ()
    detached: Path | None = None
    packed_from: int | None = None

    def __post_init__(self) -> None:
        check_shape(self.shape, self.path)
        check_affine(self.affine, self.path)

    @property
    def stored_bytes(self) -> int:
        count = math.prod(self.shape)
        return -(-count // 8) if self.dtype == bool else count * self.dtype.itemsize


def unplaced(path: Path, lack: str) -> InputError:
    return InputError(
        f"{path}: has {lack}, so left cannot be told from right; convert it again from the "
        "scanner's files, or copy the header of an image on the same grid"
    )


def in_millimetres(affine: np.ndarray, shape: tuple[int, ...], unit: float) -> np.ndarray:
    """Convert from a `unit` of so many mm, unless only mm make the image fit in a scanner."""
    view = unit * max(np.linalg.norm(affine[:3, :3], axis=0) * shape[:3])
    return np.diag([unit, unit, unit, 1]) @ affine if 1 < view < 2000 else affine


def check_affine(affine: np.ndarray, name: object) -> None:
    with np.errstate(all="ignore"):
        if not np.isfinite(affine).all() or not 1e-12 < abs(np.linalg.det(affine)) < 1e30:
            raise InputError(f"{name}: its voxel-to-world affine is singular or not finite")


def check_shape(shape: tuple[int, ...], name: object) -> None:
    if len(shape) < 3 or min(shape) < 1:
        raise InputError(f"{name}: has shape {shape}, but an image needs three spatial axes")
    voxels, volumes = math.prod(shape[:3]), math.prod(shape[3:])
    if voxels > MAX_VOXELS or volumes > MAX_VOLUMES or voxels * volumes > MAX_VALUES:
        raise InputError(
            f"{name}: shape {shape} is beyond the limit of {MAX_VOXELS:,} voxels, "
            f"{MAX_VOLUMES:,} volumes and {MAX_VALUES:,} values"
        )
