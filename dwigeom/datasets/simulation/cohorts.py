"""Cohorts that need no data of the user's."""

from collections.abc import Callable, Sequence

import numpy as np

from dwigeom.datasets.cohort import Cohort, split
from dwigeom.datasets.real import sample
from dwigeom.datasets.simulation import people
from dwigeom.datasets.simulation.copies import deformed_copy
from dwigeom.datasets.simulation.drawn import simulate
from dwigeom.datasets.simulation.varied import varied_brain
from dwigeom.datasets.subject import Subject, gradient_table
from dwigeom.io import InputError

_SEEDS = 100_000  # per cohort; the seeds below that are left to chapters and benchmarks


def _cohort(
    source: str,
    splits: tuple[int, int, int],
    seed: int,
    make: Callable[[int], Subject],
    detail: object = "",
) -> Cohort:
    """Name one subject for each seed. The first is the reference."""
    seeds = {f"brain-{n:03d}": (seed + 1) * _SEEDS + n for n in range(1 + sum(splits))}
    return split(
        source,
        list(seeds),
        *splits,
        lambda n: make(seeds[n]),
        lambda n: f"{source} {detail} {seeds[n]}",
    )


def copy_cohort(*, train: int, validation: int, test: int, seed: int = 0) -> Cohort:
    """Return the sample as reference, and deformed copies of it with their true warps.

    Each copy has its own 32 directions. All share one anatomy, so a network that does well on the
    test copies has not been shown to do well on other people.
    """
    original = sample()
    seeds = {f"copy-{n:03d}": (seed + 1) * _SEEDS + n for n in range(train + validation + test)}

    def load(name: str) -> Subject:
        if name not in seeds:
            return original
        bvals, bvecs = gradient_table({1000: 32}, seed=seeds[name])
        return deformed_copy(original, seeds[name], bvals=bvals, bvecs=bvecs)

    source = f"deformed copies of one {original.source} brain"
    names = ["sample", *seeds]
    return split(source, names, train, validation, test, load, lambda n: f"{source} {seeds.get(n)}")


def simulated_cohort(
    *,
    train: int,
    validation: int,
    test: int,
    seed: int = 0,
    voxel_size: float = 2.5,
    bvals: Sequence[float] = (1000,),
    lesions: bool = False,
) -> Cohort:
    """Return simulated brains with labels and bundles, and 32 directions at each of `bvals`.

    With `lesions`, each brain has 15 to 40 faint ones, of its own contrast, and its own directions.
    """

    def make(seed: int) -> Subject:
        b, g = gradient_table(dict.fromkeys(bvals, 32), seed=seed * lesions)
        count, contrast = np.random.default_rng([seed, 2]).uniform([15, 0.4], [41, 0.8]) * lesions
        return simulate(
            seed,
            bvals=b,
            bvecs=g,
            voxel_size=voxel_size,
            lesions=int(count),
            lesion_contrast=contrast,
        )

    source = f"simulated brains{' with lesions' * lesions} at {voxel_size:g} mm"
    return _cohort(source, (train, validation, test), seed, make, bvals)


def varied_cohort(*, train: int, validation: int, test: int, seed: int = 0) -> Cohort:
    source = "simulated brains with varied protocols"
    return _cohort(source, (train, validation, test), seed, varied_brain)


def person_index(name: str) -> int:
    """Return which of the twenty people a subject of `people_cohort` is."""
    return people.TRAINING[0] if name == "reference" else int(name.removeprefix("person-"))


def people_cohort(
    *,
    train: int,
    validation: int,
    test: int,
    seed: int = 0,
    voxel_size: float = 2.5,
    bvals: Sequence[float] = (1000,),
    lesions: bool = False,
) -> Cohort:
    """Return the first few of each part of the twenty people's fixed split.

    Each has their own 32 directions at each of `bvals`, and with `lesions` a mask that nobody else
    has. The reference is another scan of the first training person.
    """
    parts = []
    for key, count, indices in (
        ("train", train, people.TRAINING),
        ("validation", validation, people.VALIDATION),
        ("test", test, people.TEST),
    ):
        if count > len(indices):
            raise InputError(f"data.{key} is {count}, but only {len(indices)} people are for that")
        parts.append(tuple(f"person-{index:02d}" for index in indices[:count]))

    def load(name: str) -> Subject:
        index, own_seed = person_index(name), 2 * seed + (name == "reference")
        b, g = gradient_table(dict.fromkeys(bvals, 32), seed=own_seed * people.PEOPLE + index)
        mask = index if lesions else None
        return people.person(
            index, seed=own_seed, bvals=b, bvecs=g, voxel_size=voxel_size, lesions=mask
        )

    source = f"scans {people.SOURCE}{', with real lesion masks' * lesions}"
    detail = f"{source} {seed} {voxel_size} {bvals}"
    return Cohort(
        source, "reference", parts[0], parts[1], parts[2], load, lambda n: f"{detail} {n}"
    )
