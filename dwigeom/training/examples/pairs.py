"""The examples of a registration network: pairs from a cohort that is cached on one grid."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dwigeom import __version__
from dwigeom.datasets import Cohort
from dwigeom.datasets.cohort import digest
from dwigeom.datasets.downloads import cache_folder, unless_damaged
from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import atomic
from dwigeom.models.grids import network_grid, normalised, onto_grid
from dwigeom.pairwise.checks import doubts, lack_of_brain
from dwigeom.pairwise.schedule import align
from dwigeom.signal.mask import masked
from dwigeom.training.examples import Example, Examples, Split
from dwigeom.training.recipe import Recipe

_CACHE_FORMAT = 3  # raise it when preparation, a model's input or a made-up cohort changes


def pair_key(cohort: Cohort, name: str, *settings: object) -> str:
    """Name a cached result that depends on a subject, the reference and some `settings`."""
    subjects = [cohort.records[subject].fingerprint() for subject in (name, cohort.reference)]
    return digest(_CACHE_FORMAT, __version__, name, subjects, settings)


def _packed(scan: Scan, prefix: str) -> dict[str, Any]:
    scan, mask = masked(scan if scan.excluded is None else scan.only(scan.usable))
    signal = normalised(scan).data[mask].clip(0, 1e4).astype(np.float16)
    arrays = {"signal": signal, "mask": mask, "bvals": scan.bvals, "bvecs": scan.bvecs}
    return {prefix + key: array for key, array in arrays.items()}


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
        features = self.model.features(self.scan(self.cohort.reference))
        return digest(features.shape, features.numpy(force=True).tobytes())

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
        pull = matrix.double().numpy(force=True)
        arrays = _packed(onto_grid(scan, grid, matrix), "")
        if subject.noiseless:
            # These voxels are the ones that the matrix lays on the grid, so nothing is blurred.
            clean = subject.noiseless(Grid(grid.shape, pull @ grid.affine))
            arrays |= _packed(onto_grid(clean.scan, grid, matrix), "noiseless_")
            arrays["structures"] = clean.structures
        with atomic(self.path(name)) as scratch:
            np.savez(scratch, affine=grid.affine, matrix=pull, **arrays)

    def read(self, name: str, *keys: str) -> list[np.ndarray]:
        """Return parts of a subject's file, such as its affine pull-back "matrix"."""
        if not (path := self.path(name)).exists():
            self._prepare(name)
        with unless_damaged(path), path.open("rb") as stream, np.load(stream) as file:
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
            with unless_damaged(path):
                arrays.append(np.load(path, mmap_mode="r"))
        return arrays + self.read(name, "structures") if arrays[1:] else arrays


class Pairs(Examples):
    """The (moving, fixed) features, and then any noiseless features and structures of the two."""

    bottleneck = "disk"

    def __init__(self, prepared: Prepared, recipe: Recipe, split: Split) -> None:
        self.prepared, self.recipe, self.split = prepared, recipe, split
        self.names = getattr(prepared.cohort, split)
        self.length = len(self.names)

    def pair(self, number: int) -> tuple[str, str]:
        """Return the names of an example's moving and fixed scans."""
        (epoch, place), cohort = divmod(number, self.length), self.prepared.cohort
        # A scan with a retest has a noiseless version to compare with, and the reference has none.
        reference = [] if cohort.records[self.names[0]].retest else [cohort.reference]
        if self.split == "validation":
            return self.names[place], cohort.reference if reference else self.names[place - 1]
        random = np.random.default_rng([self.recipe.training.seed, epoch])
        moving, fixed = self.names[random.permutation(self.length)[place]], cohort.reference
        if self.recipe.data.pairs == "any" or not reference:
            others = reference + [name for name in self.names if name != moving]
            fixed = others[random.integers(len(others), size=self.length)[place]]
        if random.random(self.length)[place] < self.recipe.data.repeats:
            fixed = cohort.records[moving].retest or fixed
        return moving, fixed

    def draw(self, number: int) -> Example:
        moving, fixed = map(self.prepared.arrays, self.pair(number))
        box, size = [], self.recipe.training.crop
        if size and self.split == "train":
            room = np.maximum(np.subtract(moving[0].shape[:3], size), 0)
            random = np.random.default_rng(
                [self.recipe.training.seed, *divmod(number, self.length)]
            )
            box = [slice(start, start + size) for start in random.integers(room + 1)]
        pairs = zip(moving, fixed, strict=True)
        return tuple(torch.from_numpy(array[*box].copy()) for pair in pairs for array in pair)
