"""The cohorts that need no data of the user's: drawn brains, people, and deformed copies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from dwigeom.datasets.cohort import Cohort, Record, Sizes, split
from dwigeom.datasets.real import sample
from dwigeom.datasets.simulation import people
from dwigeom.datasets.simulation.copies import deformed_copy
from dwigeom.datasets.simulation.drawn import default_grid, simulate, varied_brain
from dwigeom.datasets.simulation.head import SOURCE, head
from dwigeom.datasets.simulation.scanner import repeat_scan
from dwigeom.datasets.subject import Subject, gradient_table, moved
from dwigeom.geometry import Grid
from dwigeom.io import InputError

_SEEDS = 100_000  # per cohort; the seeds below that are left to chapters and benchmarks
_MARGIN = 6.0  # mm around a brain
_SPARE_MASKS = (27, 28, 29), (24, 25, 26), (20, 21, 22, 23)  # of lesions, for each split


@dataclass(frozen=True)
class Protocol:
    """How a cohort is scanned. Each subject has 32 directions, or all share `directions`."""

    voxel_size: float = 2.5
    bvals: Sequence[float] = (1000.0,)
    directions: int | None = None
    snr: float = 30.0  # of the people

    def arguments(self, seed: int) -> dict:
        """Return those of `simulate` and `person`, for the subject whose table has this seed."""
        shells = dict.fromkeys(self.bvals, self.directions or 32)
        bvals, bvecs = gradient_table(shells, seed=0 if self.directions else seed)
        return {"bvals": bvals, "bvecs": bvecs, "voxel_size": self.voxel_size}


class _Seeded(Record):
    """A subject that its fields alone decide."""

    def fingerprint(self) -> str:
        return repr(self)


@dataclass(frozen=True)
class _DrawnBrain(_Seeded):
    seed: int
    protocol: Protocol | None
    lesions: bool

    def load(self) -> Subject:
        if self.protocol is None:
            return varied_brain(self.seed)
        random = np.random.default_rng([self.seed, 2])
        count, contrast = random.uniform([15, 0.4], [41, 0.8]) * self.lesions
        arguments = self.protocol.arguments(self.seed * self.lesions)
        return simulate(self.seed, **arguments, lesions=int(count), lesion_contrast=contrast)


def drawn_cohort(sizes: Sizes, seed: int, protocol: Protocol | None, lesions: bool) -> Cohort:
    """Return drawn brains, perhaps with 15 to 40 faint lesions. Each may draw its protocol."""
    source = "simulated brains with varied protocols"
    if protocol:
        source = f"simulated brains{' with lesions' * lesions} at {protocol.voxel_size:g} mm"
    records = {
        f"brain-{n:03d}": _DrawnBrain((seed + 1) * _SEEDS + n, protocol, lesions)
        for n in range(1 + sum(sizes))
    }
    return split(source, records, sizes)


@dataclass(frozen=True)
class Person(_Seeded):
    """One of the twenty people, with a lesion `mask` or none. `again` is their second scan."""

    index: int
    seed: int
    protocol: Protocol
    mask: int | None = None
    again: bool = False

    def _scan(self, seed: int, grid: Grid | None = None) -> Subject:
        arguments = self.protocol.arguments(seed * people.PEOPLE + self.index)
        return people.person(
            self.index, seed=seed, grid=grid, lesions=self.mask, snr=self.protocol.snr, **arguments
        )

    def load(self) -> Subject:
        return self._scan(2 * self.seed + self.again)

    def rescan(self, motion: np.ndarray, seed: int) -> Subject:
        """Simulate afresh, on voxels that `motion` lays along the world axes."""
        seed, size = (self.seed + 1) * _SEEDS + seed, self.protocol.voxel_size
        brain = apply_affine(motion, head(self.index).brain_points.numpy())
        low, high = brain.min(0), brain.max(0)
        offset = np.random.default_rng(seed).uniform(-0.5, 0.5, 3) * size
        grid = default_grid(size, high - low + 2 * _MARGIN, (low + high) / 2 + offset)
        return moved(
            self._scan(seed, Grid(grid.shape, np.linalg.solve(motion, grid.affine))), motion
        )


def people_cohort(sizes: Sizes, seed: int, protocol: Protocol, lesions: bool = False) -> Cohort:
    """Return the first few of each part of the twenty people's fixed split.

    Each seed starts the training people four further on, so that a few are not always the same
    few. With `lesions` there is one scan for each of the thirty masks: the first people of each
    split come again with the spare ones. The reference is another scan of the first to train.
    """
    records = {"reference": Person(people.TRAINING[0], seed, protocol, again=True)}
    everyone = np.roll(people.TRAINING, -4 * seed).tolist(), people.VALIDATION, people.TEST
    splits = []
    for size, indices, spare in zip(sizes, everyone, _SPARE_MASKS, strict=True):
        own = {f"person-{index:02d}": Person(index, seed, protocol) for index in indices}
        if lesions:
            own = {
                f"person-{i:02d}-mask-{mask:02d}": Person(i, seed, protocol, mask, mask in spare)
                for i, mask in zip([*indices, *indices], [*indices, *spare], strict=False)
            }
        if size > len(own):
            what = "masks" if lesions else "people"
            raise InputError(f"data asks for {size} in one split, which has only {len(own)} {what}")
        splits.append(tuple(own)[:size])
        records |= {name: own[name] for name in splits[-1]}
    train, validation, test = splits
    source = f"scans {SOURCE}{', with real lesion masks' * lesions}"
    return Cohort(source, "reference", train, validation, test, records)


@dataclass(frozen=True)
class _RandomlyScanned(_Seeded):
    """One of two scans of a person who is warped into one of many shapes."""

    person: Person
    shape: int
    number: int
    retest: str | None

    def load(self) -> Subject:
        index, finest = self.person.index, 0.8 * self.person.protocol.voxel_size
        example = repeat_scan(
            head(index), (self.person.seed, index, self.shape), self.number, finest
        )
        return Subject(example.scan, SOURCE, noiseless=example.noiseless)


def in_random_scanners(cohort: Cohort, scans: int) -> Cohort:
    """Send the training and validation people of `people_cohort` through many random scanners.

    Each is given several shapes, and each shape is scanned twice, until there are `scans` to train
    on. A validation person has one shape. The reference and the test people stay as they are.
    """

    def scanned(names: Sequence[str], shapes: int) -> dict[str, _RandomlyScanned]:
        records = {}
        for number, place in np.ndindex(2, shapes):
            shape, turn = divmod(place, len(names))
            stem, person = f"{names[turn]}-shape-{shape}-visit", cohort.records[names[turn]]
            assert isinstance(person, Person)
            records[f"{stem}-{number}"] = _RandomlyScanned(
                person, shape, number, f"{stem}-{1 - number}"
            )
        return records

    train = scanned(cohort.train, scans // 2)
    validation = scanned(cohort.validation, len(cohort.validation))
    return replace(
        cohort,
        source=f"{cohort.source}, each in a random scanner",
        train=tuple(train),
        validation=tuple(validation),
        records={**cohort.records, **train, **validation},
    )


class Sample(Record):
    """The folder of one real scan that dwigeom fetches."""

    def load(self) -> Subject:
        return sample()


@dataclass(frozen=True)
class _DeformedCopy(Record):
    original: Record
    key: str  # the original's fingerprint
    seed: int

    def load(self) -> Subject:
        bvals, bvecs = gradient_table({1000: 32}, seed=self.seed)
        return deformed_copy(self.original.load(), self.seed, bvals=bvals, bvecs=bvecs)

    def fingerprint(self) -> str:
        return f"{self.key} {self.seed}"


def deformed_cohort(original: Record, sizes: Sizes, seed: int) -> Cohort:
    """Return any subject as the reference, and deformed copies of it with their true warps.

    Each copy has its own 32 directions. All share one anatomy, so a network that does well on the
    test copies has not been shown to do well on other people.
    """
    key, subject = original.fingerprint(), original.load()
    copies = {
        f"copy-{n:03d}": _DeformedCopy(original, key, (seed + 1) * _SEEDS + n)
        for n in range(sum(sizes))
    }
    source = f"deformed copies of one {subject.source} brain"
    return split(source, {"sample": original, **copies}, sizes)
