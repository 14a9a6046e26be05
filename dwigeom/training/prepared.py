"""A cohort on the grid that a registration network sees, cached on disk."""

import hashlib
import zipfile
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from dwigeom import __version__
from dwigeom.datasets import Cohort
from dwigeom.datasets.downloads import cache_folder
from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import atomic
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.pairwise.schedule import align
from dwigeom.signal.mask import masked

_CACHE_FORMAT = 1  # raise it when preparation or a made-up cohort changes


class Prepared:
    """A cohort's scans, affinely aligned to its reference on one grid, and cached on disk.

    The cache holds the voxels in the mask as float16, in units of the median b = 0 signal. It
    serves every model with that grid, and a subject is prepared again when its files change.
    """

    def __init__(
        self, cohort: Cohort, voxel_size: float, shape: tuple[int, ...] | None, device: torch.device
    ) -> None:
        self.cohort, self.voxel_size, self.shape, self.device = cohort, voxel_size, shape, device

    def _path(self, name: str) -> Path:
        stamps = [self.cohort._stamp(subject) for subject in (name, self.cohort.reference)]
        key = repr((_CACHE_FORMAT, __version__, stamps, self.voxel_size, self.shape))
        return cache_folder() / "prepared" / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npz"

    @cached_property
    def _reference(self) -> Scan:
        # Aligning to the prepared reference keeps only one scan at full size in memory.
        return self[self.cohort.reference]

    def ensure(self, name: str) -> Path:
        """Prepare a subject unless that has been done, and return its file."""
        path = self._path(name)
        if path.exists():
            return path
        reference = None if name == self.cohort.reference else self._reference
        scan = masked(self.cohort[name].scan)[0]
        if reference is None:
            grid = network_grid(scan, self.voxel_size, self.shape)
            matrix = torch.eye(4, dtype=torch.float32, device=self.device)
        else:
            grid = Grid(reference.data.shape, reference.affine)
            matrix = align(scan, reference, "affine", 1.0, self.device, False).matrix
        scan, mask = masked(onto_grid(scan, grid, matrix))
        signal = scan.data[mask] / max(float(np.median(scan.b0[mask])), 1e-30)
        table = {"affine": scan.affine, "bvals": scan.bvals, "bvecs": scan.bvecs}
        with atomic(path) as scratch:
            np.savez(scratch, signal=signal.clip(0, 1e4).astype(np.float16), mask=mask, **table)  # type: ignore[arg-type]
        return path

    def __getitem__(self, name: str) -> Scan:
        path = self.ensure(name)
        try:
            with path.open("rb") as stream, np.load(stream) as file:
                mask, bvals = file["mask"], file["bvals"]
                data = np.zeros((*mask.shape, len(bvals)), np.float32)
                data[mask] = file["signal"]
                return Scan(data, file["affine"], bvals, file["bvecs"], mask, name)
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise InputError(f"{path}: this cached file is damaged; delete it ({error})") from error
