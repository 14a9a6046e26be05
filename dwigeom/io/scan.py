"""A diffusion scan in memory."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dwigeom.io.atomic import PathLike, staged
from dwigeom.io.errors import InputError
from dwigeom.io.gradients import Shell, check_table, find_shells, fsl_axes
from dwigeom.io.header import check_affine
from dwigeom.io.images import WRITTEN, is_mif, stem, write_image
from dwigeom.io.sidecars import check_tables_are_free
from dwigeom.io.spill import Values


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """Samples of a signal S(p, q) on R³⊕R³, as NumPy arrays.

    `dataclasses.replace(scan, mask=...)` gives a changed copy.

    Attributes:
        data: (X, Y, Z, N) in the file's own voxel order.
        affine: 4 × 4, from voxel indices to world millimetres (RAS).
        bvals: (N,) in s/mm², exactly zero for b = 0.
        bvecs: (N, 3) unit vectors in world axes, zero for b = 0.
        mask: (X, Y, Z) booleans, or None if no brain mask was given.
        name: what messages and reports call the scan.
        excluded: (N,) booleans for volumes that are not what the table says, or None. Fits leave
            them out, and resampling keeps them. Pick or reorder volumes by `only`, to keep them.
        warnings: what `load` warned of, for the results to pass on.
        checked: whether the directions have been checked against the anatomy, or are vouched for.
            `register` and `segment` check those of any other scan, as `load` does.
    """

    data: np.ndarray
    affine: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    mask: np.ndarray | None = None
    name: str = "scan"
    excluded: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    checked: bool = False

    def __post_init__(self) -> None:
        for field in ("affine", "bvals", "bvecs"):
            object.__setattr__(self, field, np.asarray(getattr(self, field), dtype=np.float64))
        object.__setattr__(self, "data", np.asarray(self.data))
        if self.mask is not None:
            object.__setattr__(self, "mask", np.asarray(self.mask, dtype=bool))
        shape = self.data.shape
        if len(shape) != 4:
            raise InputError(f"{self.name}: data must have shape (X, Y, Z, N), not {shape}")
        shapes = {"affine": (4, 4), "bvals": shape[3:], "bvecs": (shape[3], 3), "mask": shape[:3]}
        for field, expected in shapes.items():
            if (value := getattr(self, field)) is not None and value.shape != expected:
                raise InputError(f"{self.name}: {field} has shape {value.shape}, not {expected}")
        check_affine(self.affine, self.name)
        if not (np.isfinite(self.bvals) & (self.bvals >= 0)).all():
            raise InputError(f"{self.name}: a b-value is negative or not a number")
        if not np.allclose(np.linalg.norm(self.bvecs[self.bvals > 0], axis=1), 1, atol=1e-3):
            raise InputError(f"{self.name}: bvecs must be unit vectors wherever b > 0")
        fits = np.shape(self.excluded) == shape[3:]  # type: ignore[arg-type]
        object.__setattr__(self, "excluded", np.asarray(self.excluded, bool) if fits else None)
        check_table(self.bvals[self.usable], self.bvecs[self.usable], self.name)
        if self.mask is not None and not self.mask.any():
            raise InputError(f"{self.name}: its mask is empty")

    def __repr__(self) -> str:
        shells = ", ".join(f"{len(shell.volumes)} at b={shell.b:.0f}" for shell in self.shells)
        sizes = "×".join(f"{size:.3g}" for size in self.voxel_size)
        return f"Scan({self.name!r}, shape {self.data.shape}, {sizes} mm, {shells})"

    @property
    def usable(self) -> np.ndarray:
        """Which volumes are not excluded, as (N,) booleans."""
        return np.ones(len(self.bvals), bool) if self.excluded is None else ~self.excluded

    @property
    def shells(self) -> list[Shell]:
        """The diffusion-weighted shells, lowest b first, without the excluded volumes."""
        return find_shells(self.bvals * self.usable)

    @property
    def b0_volumes(self) -> np.ndarray:
        """The indices of the b = 0 volumes, without the excluded ones."""
        return np.flatnonzero((self.bvals == 0) & self.usable)

    @property
    def brain(self) -> np.ndarray:
        """A copy of the mask, which the scan must have."""
        if self.mask is None:
            raise InputError(f"{self.name}: has no brain mask")
        return np.array(self.mask)

    @property
    def voxel_size(self) -> np.ndarray:
        """Voxel size in mm along each stored axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def b0(self) -> np.ndarray:
        """The mean of the b = 0 volumes, (X, Y, Z)."""
        return self.data[..., self.b0_volumes].mean(-1)

    def only(self, volumes: np.ndarray) -> "Scan":
        """Return a copy with these volumes, given as indices or booleans."""
        data, bvals, bvecs = self.data[..., volumes], self.bvals[volumes], self.bvecs[volumes]
        excluded = None if self.excluded is None else self.excluded[volumes]
        return replace(self, data=data, bvals=bvals, bvecs=bvecs, excluded=excluded)

    def moved(self, motion: ArrayLike) -> "Scan":
        """Apply a rigid motion (4 × 4): S′(p, q) = S(R⁻¹(p − t), R⁻¹q). Cortés et al., Eq. 6.

        The grid and the directions move and the values stay, so nothing is interpolated.
        """
        motion = np.asarray(motion).astype(np.float64)
        if motion.shape != (4, 4):
            raise InputError(f"a rigid motion is a 4 × 4 matrix, not one of shape {motion.shape}")
        rotation = motion[:3, :3]
        if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-4):
            raise InputError("the motion scales or shears; use warp.resample_scan for that")
        return replace(self, affine=motion @ self.affine, bvecs=self.bvecs @ rotation.T)

    def save(self, path: PathLike) -> None:
        """Write NIfTI with FSL's .bval and .bvec beside it, or a .mif that holds its table.

        The mask is not written.
        """
        write_scan(path, self.data, self.affine, self.bvals, self.bvecs)


def write_scan(
    path: PathLike, data: Values, affine: np.ndarray, bvals: np.ndarray, bvecs: np.ndarray
) -> None:
    if is_mif(path):
        return write_image(path, data, affine, table=np.c_[bvecs, bvals])
    vectors = bvecs @ np.linalg.inv(fsl_axes(affine)).T
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
    image, bval, bvec = scan_files(path)
    check_tables_are_free(image)
    with staged(image.parent) as scratch:
        write_image(scratch / image.name, data, affine)
        np.savetxt(scratch / bval.name, bvals[None], fmt="%.10g")
        np.savetxt(scratch / bvec.name, vectors.T + 0.0, fmt="%.10g")


def scan_files(path: PathLike) -> tuple[Path, ...]:
    """Return the files that `Scan.save(path)` writes."""
    tables = () if is_mif(path) else ("bval", "bvec")
    return Path(path), *(Path(f"{stem(path, WRITTEN)}.{ending}") for ending in tables)
