"""A scan with whatever is known about it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from dwigeom.geometry import Grid, hemisphere, random_rotations
from dwigeom.io import Scan
from dwigeom.warp import Deformation


class LazyMaps(Mapping[str, np.ndarray]):
    """Named volumes that are made on request: 72 orientation maps at once take 400 MB.

    `make` must raise `KeyError` for any other name.
    """

    def __init__(self, names: Iterable[str], make: Callable[[str], np.ndarray]) -> None:
        self._names, self._make = list(names), make

    def __getitem__(self, name: str) -> np.ndarray:
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)  # the function that makes them cannot be pickled


class Target(NamedTuple):
    """What a study's table gives as a scan's target, which only its task knows how to read.

    Attributes:
        path: an image, or a folder of them.
        affine: the scan's, before any motion.
        held: use only the voxels that are held out for validation, or only the others; or all.
    """

    path: Path
    affine: np.ndarray
    held: bool | None = None


@dataclass(frozen=True, eq=False)
class Subject:
    """A scan with its brain mask, and annotations on the same grid.

    Attributes:
        scan: the diffusion scan.
        source: for the caption of any figure: "real", "deformed copy", "simulated on real anatomy",
            or "simulated" for a drawn brain.
        bundles: a boolean mask (X, Y, Z) for each named white-matter bundle.
        orientations: each bundle's unit direction (X, Y, Z, 3) in world axes, zero outside it.
        tissue: labels (X, Y, Z): 0 unlabelled, 1 CSF, 2 subcortical, 3 white, 4 grey matter.
        lesions: a boolean mask (X, Y, Z).
        truth: for a deformed copy, the right answer to `register(copy.scan, original.scan)`.
        structures: labels (X, Y, Z) in FreeSurfer's numbering, left and right.
        noiseless: for a scan from a random scanner, a function that gives the same brain on any
            grid, with its structures and without that scanner's faults.
        target: for a row of a study's table, where its target lies.
    """

    scan: Scan
    source: str
    bundles: Mapping[str, np.ndarray] = field(default_factory=dict)
    orientations: Mapping[str, np.ndarray] = field(default_factory=dict)
    tissue: np.ndarray | None = None
    lesions: np.ndarray | None = None
    truth: Deformation | None = None
    structures: np.ndarray | None = None
    noiseless: Callable[[Grid], "Subject"] | None = None
    target: Target | None = None

    def __repr__(self) -> str:
        return f"Subject(scan={self.scan!r}, source={self.source!r})"


def moved(subject: Subject, motion: np.ndarray) -> Subject:
    """Apply a rigid `motion` (4, 4) to the scan and the bundles' directions. No voxel changes."""
    before, rotation = subject.orientations, motion[:3, :3].astype(np.float32)
    after = LazyMaps(before, lambda name: before[name] @ rotation.T)
    scan = subject.scan.moved(motion)
    return replace(subject, scan=scan, orientations=after, truth=None, noiseless=None)


def gradient_table(shells: Mapping[float, int], *, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return `bvals` and `bvecs`: one b = 0, then for each b that many even directions.

    Args:
        shells: from each b-value in s/mm² to its number of directions.
        seed: turns each shell by its own random rotation, so two seeds share no direction.

    Returns:
        The b-values (N,), and unit directions (N, 3) that are zero for b = 0.

    >>> bvals, bvecs = gradient_table({1000: 30, 2000: 60})
    >>> bvals.shape, bvecs.shape
    ((91,), (91, 3))
    """
    rotations = random_rotations(len(shells), seed=seed, dtype=torch.float64)
    directions = [
        (hemisphere(count, dtype=torch.float64) @ rotation).numpy()
        for count, rotation in zip(shells.values(), rotations, strict=True)
    ]
    bvals = np.repeat([0.0, *shells], [1, *shells.values()])
    return bvals, np.concatenate([np.zeros((1, 3)), *directions])
