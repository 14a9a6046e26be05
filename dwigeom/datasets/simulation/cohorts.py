"""Cohorts that need no data of the user's."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

from dwigeom.anatomy import NUMBERS, largest, shares_of
from dwigeom.datasets.cohort import Cohort, split
from dwigeom.datasets.real import sample
from dwigeom.datasets.simulation import people
from dwigeom.datasets.simulation.copies import deformed_copy
from dwigeom.datasets.simulation.drawn import default_grid, simulate
from dwigeom.datasets.simulation.head import head
from dwigeom.datasets.simulation.scanner import visit
from dwigeom.datasets.simulation.varied import varied_brain
from dwigeom.datasets.subject import Subject, gradient_table, moved
from dwigeom.geometry import Grid
from dwigeom.io import InputError

_SEEDS = 100_000  # per cohort; the seeds below that are left to chapters and benchmarks
_MARGIN = 6.0  # mm around a brain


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


def _table(bvals: Sequence[float], shared: int | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
    return gradient_table(dict.fromkeys(bvals, shared or 32), seed=0 if shared else seed)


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
    directions: int | None = None,
    lesions: bool = False,
) -> Cohort:
    """Return simulated brains with labels and bundles, and 32 directions at each of `bvals`.

    With `lesions`, each brain has 15 to 40 faint ones, of its own contrast, and its own directions.
    With `directions`, all share one table, which has so many at each b.
    """

    def make(seed: int) -> Subject:
        b, g = _table(bvals, directions, seed * lesions)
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
    return _cohort(source, (train, validation, test), seed, make, (bvals, directions))


def varied_cohort(*, train: int, validation: int, test: int, seed: int = 0) -> Cohort:
    source = "simulated brains with varied protocols"
    return _cohort(source, (train, validation, test), seed, varied_brain)


def person_index(name: str) -> int:
    """Return which of the twenty people a subject of `people_cohort` is."""
    return people.TRAINING[0] if name == "reference" else int(name.split("-")[1])


def _names(indices: Sequence[int], spare_masks: Sequence[int], lesions: bool) -> list[str]:
    """Name a split's scans. With lesions, the first people come again with the spare masks."""
    if not lesions:
        return [f"person-{index:02d}" for index in indices]
    pairs = zip([*indices, *indices], [*indices, *spare_masks], strict=False)
    return [f"person-{index:02d}-mask-{mask:02d}" for index, mask in pairs]


def _grid_for(index: int, motion: np.ndarray, voxel_size: float, seed: int) -> Grid:
    """Return voxels that hold a person's brain, and that `motion` lays along the world axes."""
    brain = apply_affine(motion, head(index).brain_points.numpy())
    low, high = brain.min(0), brain.max(0)
    offset = np.random.default_rng(seed).uniform(-0.5, 0.5, 3) * voxel_size
    grid = default_grid(voxel_size, high - low + 2 * _MARGIN, (low + high) / 2 + offset)
    return Grid(grid.shape, np.linalg.solve(motion, grid.affine))


def people_cohort(
    *,
    train: int,
    validation: int,
    test: int,
    seed: int = 0,
    voxel_size: float = 2.5,
    bvals: Sequence[float] = (1000,),
    directions: int | None = None,
    lesions: bool = False,
    snr: float = 30.0,
) -> Cohort:
    """Return the first few of each part of the twenty people's fixed split.

    Each seed starts the training people four further on, so that a few are not always the same
    few. With `lesions` there is one scan for each of the thirty masks. The reference is another
    scan of the first training person. The protocol is as in `simulated_cohort`.
    """
    parts = []
    for key, count, indices, spare_masks in (
        ("train", train, np.roll(people.TRAINING, -4 * seed).tolist(), (27, 28, 29)),
        ("validation", validation, people.VALIDATION, (24, 25, 26)),
        ("test", test, people.TEST, (20, 21, 22, 23)),
    ):
        names = _names(indices, spare_masks, lesions)
        if count > len(names):
            what = "masks" if lesions else "people"
            raise InputError(f"data.{key} is {count}, but only {len(names)} {what} are for that")
        parts.append(tuple(names[:count]))

    def scan(name: str, own_seed: int, grid: Grid | None = None) -> Subject:
        index, mask = person_index(name), name.partition("-mask-")[2]
        b, g = _table(bvals, directions, own_seed * people.PEOPLE + index)
        return people.person(
            index,
            seed=own_seed,
            bvals=b,
            bvecs=g,
            voxel_size=voxel_size,
            grid=grid,
            lesions=int(mask) if mask else None,
            snr=snr,
        )

    def load(name: str) -> Subject:
        again = name == "reference" or int(name[-2:]) >= people.PEOPLE
        return scan(name, 2 * seed + again)

    def rescan(name: str, motion: np.ndarray, number: int) -> Subject:
        own_seed = (seed + 1) * _SEEDS + number
        grid = _grid_for(person_index(name), motion, voxel_size, own_seed)
        return moved(scan(name, own_seed, grid), motion)

    source = f"scans {people.SOURCE}{', with real lesion masks' * lesions}"
    detail = f"{source} {seed} {voxel_size} {bvals} {directions}"
    return Cohort(
        source,
        "reference",
        parts[0],
        parts[1],
        parts[2],
        load,
        lambda n: f"{detail} {n}",
        _rescan=rescan,
    )


def visits_cohort(cohort: Cohort, scans: int, seed: int, finest: float) -> Cohort:
    """Send the training and validation people of `people_cohort` through many random scanners.

    Each is given several shapes, and each shape is scanned twice, until there are `scans` to train
    on. A validation person has one shape. The reference and the test people stay as they are.
    """

    def named(own: Sequence[str], shapes: int) -> list[str]:
        bodies = [f"{own[n % len(own)]}-shape-{n // len(own)}" for n in range(shapes)]
        return [f"{body}-visit-{number}" for number in (0, 1) for body in bodies]

    def load(name: str) -> Subject:
        if "-visit-" not in name:
            return cohort[name]
        index, shape, number = map(int, name.split("-")[1::2])
        example = visit(head(index), (seed, index, shape), number, finest)

        def ideal(grid: Grid) -> Subject:
            numbers = largest(shares_of(example.structures(grid), len(NUMBERS)))[1]
            return Subject(example.ideal(grid), people.SOURCE, structures=numbers.numpy())

        return Subject(replace(example.scan, name=name), people.SOURCE, _ideal=ideal)

    train = named(cohort.train, scans // 2)
    validation = named(cohort.validation, len(cohort.validation))
    return replace(
        cohort,
        source=f"{cohort.source}, each in a random scanner",
        train=tuple(train),
        validation=tuple(validation),
        _load=load,
        _stamp=lambda name: f"{cohort._stamp(name)} {finest}",
        _repeats={name: name[:-1] + str(1 - int(name[-1])) for name in (*train, *validation)},
    )
