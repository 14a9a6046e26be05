"""The real scans, pairs of subjects to register, and all the scores that a pair allows."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.common.harness import Row
from dwigeom import tasks
from dwigeom.datasets import Subject
from dwigeom.datasets.real import sample_folder
from dwigeom.datasets.simulation.cohorts import Protocol, people_cohort
from dwigeom.datasets.subject import moved
from dwigeom.geometry import random_rotations, rigid_motion
from dwigeom.io import Scan, load, load_image
from dwigeom.warp import Deformation

LABELLED = "philips-16dir"  # the real scan whose tissues and deep structures are known
# Each pair is fixed, moving. The sample is a different person from all the others.
TWO_PEOPLE = (("sample", "philips-32dir"), ("sample", "philips-16dir"), ("sample", "xa30-ap"))
ONE_PERSON = (
    ("canon61-ortho", "canon61-headturn"),
    ("prisma-ortho", "prisma-2axis"),
    ("xa30-ap", "xa30-pa"),
)


class Pair(NamedTuple):
    names: tuple[str, str]  # fixed, moving
    fixed: Subject
    moving: Subject

    def scores(self, deformation: Deformation) -> Row:
        subjects = self.moving, self.fixed, deformation
        scores = tasks.score_registration(*subjects) | tasks.score_anatomy(*subjects)
        return {key: value for key, value in scores.items() if value is not None}


def real_scans() -> Path:
    if not (folder := os.environ.get("DWIGEOM_TEST_SCANS")):
        raise SystemExit("set DWIGEOM_TEST_SCANS to the folder of the real scans")
    return Path(folder)


def real_folder(name: str) -> Path:
    return sample_folder() if name == "sample" else real_scans() / name


def real_scan(name: str) -> Scan:
    return load(real_folder(name) / "dwi.nii.gz", mask=real_folder(name) / "mask.nii.gz")


@cache
def labelled() -> Subject:
    tissue, structures = (
        load_image(real_folder(LABELLED) / f"{name}.nii.gz")[0] for name in ("tissue", "structures")
    )
    return Subject(real_scan(LABELLED), "real", tissue=tissue, structures=structures)


def real(names: tuple[tuple[str, str], ...] = TWO_PEOPLE + ONE_PERSON) -> list[Pair]:
    return [Pair(pair, *(Subject(real_scan(name), "real") for name in pair)) for pair in names]


@cache
def between_people(split: str = "test") -> list[Pair]:
    """Pair each of the "validation" or "test" people with the one before, in a ring."""
    cohort = people_cohort((1, 3, 4), 0, Protocol())
    names = getattr(cohort, split)
    people = {name: cohort[name] for name in names}
    ring = zip(names, [names[-1], *names[:-1]], strict=True)
    return [Pair((a, b), people[a], people[b]) for a, b in ring]


def turned() -> list[Pair]:
    """Put both heads of each test pair under one random rotation, another for each pair."""
    pairs = between_people()
    motions = rigid_motion(random_rotations(len(pairs))).numpy()
    return [
        Pair(pair.names, moved(pair.fixed, motion), moved(pair.moving, motion))
        for pair, motion in zip(pairs, motions, strict=True)
    ]


def real_to_people() -> list[Pair]:
    """Put the labelled real scan in the place of each test pair's moving subject."""
    return [Pair((pair.names[0], LABELLED), pair.fixed, labelled()) for pair in between_people()]
