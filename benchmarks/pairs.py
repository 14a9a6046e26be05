"""Pairs of subjects to register, and all the scores that a pair allows."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

from real_pairs import PAIRS, load_pair

from dwigeom import tasks
from dwigeom.datasets import Subject
from dwigeom.datasets.simulation.cohorts import people_cohort
from dwigeom.datasets.subject import moved
from dwigeom.geometry import random_rotations, rigid_motion
from dwigeom.io import load, load_image
from dwigeom.warp import Deformation

LABELLED = "philips-16dir"  # the real scan whose deep structures are known


class Pair(NamedTuple):
    names: tuple[str, str]  # fixed, moving
    fixed: Subject
    moving: Subject

    def scores(self, deformation: Deformation) -> dict[str, float | None]:
        subjects = self.moving, self.fixed, deformation
        scores = tasks.score_registration(*subjects) | tasks.score_anatomy(*subjects)
        return {key: value for key, value in scores.items() if value is not None}


def real_scans() -> Path:
    if not (folder := os.environ.get("DWIGEOM_TEST_SCANS")):
        raise SystemExit("set DWIGEOM_TEST_SCANS to the folder of the real scans")
    return Path(folder)


@cache
def between_people(split: str = "test") -> list[Pair]:
    """Pair each of the "validation" or "test" people with the one before, in a ring."""
    cohort = people_cohort(train=1, validation=3, test=4)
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
    folder = real_scans() / LABELLED
    scan = load(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    subject = Subject(scan, "real", structures=load_image(folder / "structures.nii.gz")[0])
    return [Pair((pair.names[0], LABELLED), pair.fixed, subject) for pair in between_people()]


def real(*, one_person: bool) -> list[Pair]:
    return [
        Pair(names, *(Subject(scan, "real") for scan in load_pair(names, real_scans())[1]))
        for names in PAIRS
        if (names[0] != "sample") == one_person
    ]
