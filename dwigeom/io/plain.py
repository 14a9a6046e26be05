"""A 3-D image in memory, such as a T1."""

from dataclasses import dataclass

import numpy as np

from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import InputError
from dwigeom.io.header import check_affine
from dwigeom.io.images import save_image


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """One value in each voxel, of any contrast. `register` takes it in the place of a `Scan`.

    Attributes:
        data: (X, Y, Z) in the file's own voxel order.
        affine: 4 × 4, from voxel indices to world millimetres (RAS).
        mask: (X, Y, Z) booleans, or None if no brain mask was given.
        name: what messages and reports call the image.
        warnings: what reading it warned of, for the results to pass on.
    """

    data: np.ndarray
    affine: np.ndarray
    mask: np.ndarray | None = None
    name: str = "image"
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", np.nan_to_num(np.asarray(self.data, "f4"), True, 0, 0, 0))
        object.__setattr__(self, "affine", np.asarray(self.affine, dtype=np.float64))
        if self.data.ndim != 3 or self.affine.shape != (4, 4):
            raise InputError(
                f"{self.name}: data must have shape (X, Y, Z) and the affine (4, 4), "
                f"not {self.data.shape} and {self.affine.shape}"
            )
        check_affine(self.affine, self.name)
        if self.mask is not None:
            object.__setattr__(self, "mask", np.asarray(self.mask, dtype=bool))
            if self.mask.shape != self.data.shape or not self.mask.any():
                raise InputError(f"{self.name}: its mask is empty, or has another shape")

    def __repr__(self) -> str:
        return f"Image({self.name!r}, shape {self.data.shape})"

    @property
    def brain(self) -> np.ndarray:
        """A copy of the mask, which the image must have."""
        if self.mask is None:
            raise InputError(f"{self.name}: has no brain mask")
        return np.array(self.mask)

    @property
    def voxel_size(self) -> np.ndarray:
        """Voxel size in mm along each stored axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def scaled(self) -> np.ndarray:
        """Return the values from 0 to about 1. Fat and vessels, which are brighter, stop at 1.2."""
        low = np.percentile(self.data, 1)
        lit = self.data > low if self.mask is None else self.mask
        high = np.percentile(self.data[lit], 98) if lit.any() else low
        return np.asarray((self.data - low) / max(high - low, 1e-30), "f4").clip(0, 1.2)

    def save(self, path: PathLike) -> None:
        """Write NIfTI or .mif. The mask is not written."""
        save_image(path, self.data, self.affine)
