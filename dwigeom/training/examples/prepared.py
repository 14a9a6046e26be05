"""A cohort on the grid that a registration network sees, cached on disk."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dwigeom import __version__
from dwigeom.datasets import Cohort
from dwigeom.datasets.cohort import digest
from dwigeom.datasets.downloads import cache_folder
from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import atomic
from dwigeom.models.grids import network_grid, normalised, onto_grid
from dwigeom.pairwise.checks import doubts, lack_of_brain
from dwigeom.pairwise.schedule import align
from dwigeom.signal.mask import masked

_CACHE_FORMAT = 3  # raise it when preparation, a model's input or a made-up cohort changes


def pair_key(cohort: Cohort, name: str, *settings: object) -> str:
    """Name a cached result that depends on a subject, the reference and some `settings`."""
    subjects = [cohort.records[subject].fingerprint() for subject in (name, cohort.reference)]
    return digest(_CACHE_FORMAT, __version__, name, subjects, settings)


def _packed(scan: Scan, prefix: str) -> dict[str, np.ndarray]:
    scan, mask = masked(scan if scan.excluded is None else scan.only(scan.usable))
    signal = normalised(scan).data[mask].clip(0, 1e4).astype(np.float16)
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

    def __init__(self, cohort: Cohort, model: Any, shape: tuple[int, ...] | None) -> None:
        self.cohort, self.model, self.shape = cohort, model, shape
        self._keys = dict[str, str]()

    @cached_property
    def inputs(self) -> str:
        """What names the network's inputs. The reader's `features` are known by what they give."""
        if type(self.model.unwrapped).__module__.startswith("dwigeom."):
            return digest(self.model.input_settings())
        return digest(self.model.features(self.scan(self.cohort.reference)).tolist())

    def path(self, name: str) -> Path:
        if name not in self._keys:
            self._keys[name] = pair_key(self.cohort, name, self.model.voxel_size, self.shape)
        return cache_folder() / "prepared" / f"{self._keys[name]}.npz"

    def input_paths(self, name: str) -> dict[str, Path]:
        """Return where the network's input is kept, for each prefix that `scan` takes."""
        prefixes = ["", "noiseless_"] if self.cohort.records[name].retest else [""]
        return {x: self.path(name).with_suffix(f".{x}{self.inputs}.npy") for x in prefixes}

    def files(self, name: str) -> list[Path]:
        return [self.path(name), *self.input_paths(name).values()]

    def _prepare(self, name: str) -> None:
        # Aligning to the prepared reference keeps only one scan at full size in memory.
        reference = None if name == self.cohort.reference else self.scan(self.cohort.reference)
        subject, device = self.cohort[name], self.model.like.device
        scan = masked(subject.scan)[0]
        faults = lack_of_brain(scan)
        if reference is None:
            grid = network_grid(scan, self.model.voxel_size, self.shape)
            matrix = torch.eye(4, dtype=torch.float32, device=device)
        else:
            alignment = align(scan, reference, "affine", 1.0, device, False)
            grid, matrix = Grid.of(reference), alignment.matrix
            faults += [f"its alignment failed: {x}" for x in doubts(scan, reference, alignment)]
        if faults and subject.source == "real":
            raise InputError(f"{name}: {'; '.join(faults)}. Mend it, or move it out of the folder")
        arrays: dict[str, Any] = {
            "affine": grid.affine,
            "matrix": matrix.double().numpy(force=True),
        }
        arrays |= _packed(onto_grid(scan, grid, matrix), "")
        if subject.noiseless:
            # These voxels are the ones that the matrix lays on the grid, so nothing is blurred.
            clean = subject.noiseless(Grid(grid.shape, arrays["matrix"] @ grid.affine))
            arrays |= _packed(onto_grid(clean.scan, grid, matrix), "noiseless_")
            arrays["structures"] = clean.structures
        with atomic(self.path(name)) as scratch:
            np.savez(scratch, **arrays)

    def read(self, name: str, *keys: str) -> list[np.ndarray]:
        """Return parts of a subject's file, such as its affine pull-back "matrix"."""
        if not (path := self.path(name)).exists():
            self._prepare(name)
        with _unless_damaged(path), path.open("rb") as stream, np.load(stream) as file:
            return [file[key] for key in keys]

    def scan(self, name: str, prefix: str = "") -> Scan:
        """Return a subject's scan or, with the prefix "noiseless_", that without faults."""
        keys = (prefix + key for key in ("signal", "mask", "bvals", "bvecs"))
        affine, signal, mask, bvals, bvecs = self.read(name, "affine", *keys)
        data = np.zeros((*mask.shape, len(bvals)), np.float32)
        data[mask] = signal
        return Scan(data, affine, bvals, bvecs, mask, name)

    def arrays(self, name: str) -> list[np.ndarray]:
        """Return the network's input, and any noiseless input and structures, made only once."""
        arrays = []
        for prefix, path in self.input_paths(name).items():
            if not path.exists():
                values = self.model.features(self.scan(name, prefix)).numpy(force=True)
                with atomic(path) as scratch:
                    np.save(scratch, np.ascontiguousarray(values, np.float16))
            with _unless_damaged(path):
                arrays.append(np.load(path, mmap_mode="r"))
        return arrays + self.read(name, "structures") if arrays[1:] else arrays
