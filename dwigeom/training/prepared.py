"""A cohort on the grid that a registration network sees, cached on disk."""

import hashlib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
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
from dwigeom.models import RegistrationNetwork
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.pairwise.checks import doubts, lack_of_brain
from dwigeom.pairwise.schedule import align
from dwigeom.signal.mask import masked

_CACHE_FORMAT = 3  # raise it when preparation, a model's input or a made-up cohort changes


def _hashed(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def pair_key(cohort: Cohort, name: str, *settings: object) -> str:
    """Name a cached result that depends on a subject, the reference and some `settings`."""
    stamps = [cohort._stamp(subject) for subject in (name, cohort.reference)]
    return _hashed(_CACHE_FORMAT, __version__, stamps, *settings)


def _packed(scan: Scan, prefix: str) -> dict[str, np.ndarray]:
    scan, mask = masked(scan if scan.excluded is None else scan.only(scan.usable))
    signal = scan.data[mask] / max(float(np.median(scan.b0[mask])), 1e-30)
    signal = signal.clip(0, 1e4).astype(np.float16)
    arrays = {"signal": signal, "mask": mask, "bvals": scan.bvals, "bvecs": scan.bvecs}
    return {prefix + key: array for key, array in arrays.items()}


@contextmanager
def _unless_damaged(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{path}: this cached file is damaged; delete it ({error})") from error


class Prepared:
    """A cohort's scans, affinely aligned to its reference on one grid, and cached on disk.

    The cache holds the voxels in the mask as float16, in units of the median b = 0 signal. It
    serves every model with that grid, and a subject is prepared again when its files change.
    """

    def __init__(
        self, cohort: Cohort, voxel_size: float, shape: tuple[int, ...] | None, device: torch.device
    ) -> None:
        self.cohort, self.voxel_size, self.shape, self.device = cohort, voxel_size, shape, device

    def path(self, name: str) -> Path:
        key = pair_key(self.cohort, name, self.voxel_size, self.shape)
        return cache_folder() / "prepared" / f"{key}.npz"

    @cached_property
    def _reference(self) -> Scan:
        # Aligning to the prepared reference keeps only one scan at full size in memory.
        return self[self.cohort.reference]

    def ensure(self, name: str) -> Path:
        """Prepare a subject unless that has been done, and return its file."""
        path = self.path(name)
        if path.exists():
            return path
        reference = None if name == self.cohort.reference else self._reference
        subject = self.cohort[name]
        scan = masked(subject.scan)[0]
        faults = lack_of_brain(scan)
        if reference is None:
            grid = network_grid(scan, self.voxel_size, self.shape)
            matrix = torch.eye(4, dtype=torch.float32, device=self.device)
        else:
            grid = Grid.of(reference)
            alignment = align(scan, reference, "affine", 1.0, self.device, False)
            matrix = alignment.matrix
            faults += [f"its alignment failed: {x}" for x in doubts(scan, reference, alignment)]
        if faults and subject.source == "real":
            raise InputError(f"{name}: {'; '.join(faults)}. Mend it, or move it out of the folder")
        arrays = {"affine": grid.affine, "matrix": matrix.double().numpy(force=True)}
        arrays |= _packed(onto_grid(scan, grid, matrix), "")
        if subject._ideal:
            # These voxels are the ones that the matrix lays on the grid, so nothing is blurred.
            ideal = subject._ideal(Grid(grid.shape, arrays["matrix"] @ grid.affine))
            arrays |= _packed(onto_grid(ideal.scan, grid, matrix), "ideal_")
            arrays["structures"] = np.array(ideal.structures)
        with atomic(path) as scratch:
            np.savez(scratch, **arrays)  # type: ignore[arg-type]
        return path

    def read(self, name: str, *keys: str) -> list[np.ndarray]:
        """Return parts of a subject's file, such as its affine pull-back "matrix"."""
        path = self.ensure(name)
        with _unless_damaged(path), path.open("rb") as stream, np.load(stream) as file:
            return [file[key] for key in keys]

    def scan(self, name: str, prefix: str) -> Scan:
        """Return a subject's scan or, with the prefix "ideal_", its twin that has no faults."""
        keys = (prefix + key for key in ("signal", "mask", "bvals", "bvecs"))
        affine, signal, mask, bvals, bvecs = self.read(name, "affine", *keys)
        data = np.zeros((*mask.shape, len(bvals)), np.float32)
        data[mask] = signal
        return Scan(data, affine, bvals, bvecs, mask, name)

    def __getitem__(self, name: str) -> Scan:
        return self.scan(name, "")

    def input_path(self, name: str, model: RegistrationNetwork, prefix: str) -> Path:
        return self.path(name).with_suffix(f".{_hashed(prefix, model.input_settings())}.npy")

    def features(self, name: str, model: RegistrationNetwork, prefix: str = "") -> np.ndarray:
        """Return a model's input for that scan. It is made once, and then mapped from its file."""
        path = self.input_path(name, model, prefix)
        if not path.exists():
            values = model.features(self.scan(name, prefix)).numpy(force=True)
            with atomic(path) as scratch:
                np.save(scratch, np.ascontiguousarray(values, np.float16))
        with _unless_damaged(path):
            return np.load(path, mmap_mode="r")
