"""A diffusion scan, and a 3-D image, in memory."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import ArrayLike

from dwigeom.io.atomic import PathLike, staged
from dwigeom.io.errors import InputError
from dwigeom.io.gradients import check_table, fsl_axes, normalised
from dwigeom.io.header import check_affine
from dwigeom.io.images import WRITTEN, Spill, format_of, save_image, stem
from dwigeom.io.sidecars import check_tables_are_free
from dwigeom.shells import Shell, find_shells


class _Voxels:
    """What a scan and an image share: values on a grid in the world, and perhaps a mask."""

    affine: np.ndarray
    mask: np.ndarray | None
    name: str

    def _hold(self, data: np.ndarray, axes: str, **shapes: tuple[int, ...]) -> None:
        """Keep `data`, and make the affine, the mask and the other fields arrays that fit it."""
        if data.ndim != len(axes):
            raise InputError(
                f"{self.name}: data must have shape ({', '.join(axes)}), not {data.shape}"
            )
        fields = vars(self)  # the classes are frozen
        fields["data"] = data
        for field, shape in dict(shapes, affine=(4, 4), mask=data.shape[:3]).items():
            if fields[field] is not None:
                fields[field] = value = np.asarray(
                    fields[field], bool if field == "mask" else float
                )
                if value.shape != shape:
                    raise InputError(f"{self.name}: {field} has shape {value.shape}, not {shape}")
        check_affine(self.affine, self.name)
        if self.mask is not None and not self.mask.any():
            raise InputError(f"{self.name}: its mask is empty")

    @property
    def brain(self) -> np.ndarray:
        """A copy (X, Y, Z) of the mask, of which there must be one."""
        if self.mask is None:
            raise InputError(f"{self.name}: has no brain mask")
        return np.array(self.mask)

    @property
    def voxel_size(self) -> np.ndarray:
        """The voxel size (3,) in mm along each stored axis."""
        return voxel_sizes(self.affine)


@dataclass(frozen=True, eq=False)
class Image(_Voxels):
    """One value in each voxel, of any contrast. `register` takes it in the place of a `Scan`.

    `brain` is a copy of its mask, and `voxel_size` (3,) is in mm along each stored axis.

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
        self._hold(np.nan_to_num(np.asarray(self.data, "f4"), posinf=0, neginf=0), "XYZ")

    def __repr__(self) -> str:
        return f"Image({self.name!r}, shape {self.data.shape})"

    def scaled(self) -> np.ndarray:
        """Bring the values to a common range.

        Returns:
            (X, Y, Z) from 0 to about 1. Fat and vessels, which are brighter, stop at 1.2.
        """
        low = np.percentile(self.data, 1)
        lit = self.data > low if self.mask is None else self.mask
        high = np.percentile(self.data[lit], 98) if lit.any() else low
        return np.asarray((self.data - low) / max(high - low, 1e-30), "f4").clip(0, 1.2)

    def save(self, path: PathLike) -> None:
        """Write the image, without its mask.

        Args:
            path: a NIfTI or a .mif file.
        """
        save_image(path, self.data, self.affine)


@dataclass(frozen=True, eq=False)
class Scan(_Voxels):
    """Samples of a signal S(p, q) on R³⊕R³, as NumPy arrays.

    `dataclasses.replace(scan, mask=...)` gives a changed copy. `brain` is a copy of the mask, and
    `voxel_size` (3,) is in mm along each stored axis.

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
        data, excluded = np.asarray(self.data), np.asarray(self.excluded, bool)
        volumes = data.shape[3:]
        self._hold(data, "XYZN", bvals=volumes, bvecs=(*volumes, 3))
        if not (np.isfinite(self.bvals) & (self.bvals >= 0)).all():
            raise InputError(f"{self.name}: a b-value is negative or not a number")
        if not np.allclose(np.linalg.norm(self.bvecs[self.bvals > 0], axis=1), 1, atol=1e-3):
            raise InputError(f"{self.name}: bvecs must be unit vectors wherever b > 0")
        vars(self)["excluded"] = excluded if excluded.shape == volumes else None
        check_table(self.bvals[self.usable], self.bvecs[self.usable], self.name)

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
    def b0(self) -> np.ndarray:
        """The mean of the b = 0 volumes, (X, Y, Z)."""
        return self.data[..., self.b0_volumes].mean(-1)

    def only(self, volumes: np.ndarray) -> "Scan":
        """Pick or reorder volumes, with their entries in the table and in `excluded`.

        Args:
            volumes: indices (n,), or booleans (N,).

        Returns:
            A copy whose data are (X, Y, Z, n).
        """
        data, bvals, bvecs = self.data[..., volumes], self.bvals[volumes], self.bvecs[volumes]
        excluded = None if self.excluded is None else self.excluded[volumes]
        return replace(self, data=data, bvals=bvals, bvecs=bvecs, excluded=excluded)

    def moved(self, motion: ArrayLike) -> "Scan":
        """Apply a rigid motion: S′(p, q) = S(R⁻¹(p − t), R⁻¹q). Cortés et al., Eq. 6.

        Args:
            motion: (4, 4), with the rotation R and the translation t in world millimetres.

        Returns:
            A scan whose grid and directions have moved. The values stay, so none is interpolated.
        """
        motion = np.asarray(motion).astype(float)
        if motion.shape != (4, 4):
            raise InputError(f"a rigid motion is a 4 × 4 matrix, not one of shape {motion.shape}")
        rotation = motion[:3, :3]
        if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-4):
            raise InputError("the motion scales or shears; use warp.resample_scan for that")
        return replace(self, affine=motion @ self.affine, bvecs=self.bvecs @ rotation.T)

    def save(self, path: PathLike) -> None:
        """Write the scan, without its mask.

        Args:
            path: a NIfTI file, which gets FSL's .bval and .bvec beside it, or a .mif, which holds
                its table.
        """
        write_scan(path, self.data, self.affine, self.bvals, self.bvecs)


def write_scan(
    path: PathLike,
    data: np.ndarray | Spill,
    affine: np.ndarray,
    bvals: np.ndarray,
    bvecs: np.ndarray,
) -> None:
    image, *tables = scan_files(path)
    check_tables_are_free(image)
    vectors = normalised(bvecs @ np.linalg.inv(fsl_axes(affine)).T)
    with staged(image.parent) as scratch:
        save_image(scratch / image.name, data, affine, table=np.c_[bvecs, bvals])
        for file, numbers in zip(tables, (bvals[None], vectors.T + 0.0), strict=False):
            np.savetxt(scratch / file.name, numbers, fmt="%.10g")


def scan_files(path: PathLike) -> list[Path]:
    """Return the files that `Scan.save(path)` writes."""
    start = stem(path, WRITTEN)
    tables = [] if format_of(path) == ".mif" else [f"{start}.bval", f"{start}.bvec"]
    return list(map(Path, [path, *tables]))
