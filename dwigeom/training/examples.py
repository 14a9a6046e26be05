"""From a recipe to its cohort."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dwigeom import datasets, models
from dwigeom.datasets import Cohort, Subject
from dwigeom.datasets.cohort import changed
from dwigeom.datasets.fibres import fibre_task
from dwigeom.datasets.folders import cohort_of
from dwigeom.datasets.layouts import find_subjects
from dwigeom.datasets.simulation import people
from dwigeom.datasets.simulation.cohorts import (
    people_cohort,
    person_index,
    varied_cohort,
    visits_cohort,
)
from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import warn
from dwigeom.models import RegistrationNetwork
from dwigeom.models.segmentation.unet import StructureNetwork
from dwigeom.models.twins import FibreTwin
from dwigeom.signal.mask import masked
from dwigeom.training.recipe import Recipe

_SNR = (8, 40)  # the range of the people's scans of six directions


def open_cohort(recipe: Recipe, data: PathLike | None = None) -> Cohort:
    """Return the subjects of a recipe or, with `data`, those of an HCP or BIDS folder.

    A recipe whose source is "folder" reads `DWIGEOM_HCP` by default. If the folder has fewer
    subjects than the recipe asks for, the splits shrink in proportion, with a warning. A recipe
    for lesions reads `DWIGEOM_LESIONS`, and its subjects' `tissue` is 2 in them and 1 elsewhere.
    For a network that finds fibres, they keep six directions and have `orientations["main"]`.
    If the twenty people cannot be fetched, drawn brains stand in, with a warning.
    """
    with torch.device("meta"):
        network = recipe.build()
    cohort = _subjects(recipe, data, network)
    if isinstance(network, FibreTwin):
        noiseless = people.SOURCE in cohort.source
        return changed(cohort, partial(_six_directions, recipe, noiseless))
    return cohort if recipe.data.target == "tissue" else changed(cohort, _lesions_as_tissue)


def _six_directions(recipe: Recipe, noiseless: bool, subject: Subject, seed: int) -> Subject:
    """The people give their answer without noise, and then each scan draws its own level."""
    random = np.random.default_rng([recipe.data.seed, seed, *subject.scan.name.encode()])
    snr = np.exp(random.uniform(*np.log(_SNR))) if noiseless else np.inf
    return fibre_task(subject, recipe.model["bvals"][0], snr, int(random.integers(2**31)))


def _lesions_as_tissue(subject: Subject, _: int) -> Subject:
    if subject.lesions is None:
        raise InputError(
            f"{subject.scan.name}: has no lesion mask; give an empty one if it has no lesions"
        )
    return replace(subject, tissue=masked(subject.scan)[1] * (subject.lesions + np.uint8(1)))


def shrunk(counts: dict[str, int], found: int) -> dict[str, int]:
    """Share `found` subjects out in proportion, so that no split which had some is left empty."""
    total = sum(counts.values())
    validation = min(max(1, counts["validation"] * found // total), found - 2)
    test = min(max(1, counts["test"] * found // total), counts["test"], found - 1 - validation)
    return {"train": found - validation - test, "validation": validation, "test": test}


def _simulated(recipe: Recipe, counts: dict[str, int], network: models.Network) -> Cohort:
    """Return the twenty people, or drawn brains if those are asked for or must stand in."""
    options: dict[str, Any] = {
        **counts,
        "seed": recipe.data.seed,
        "voxel_size": network.voxel_size,
        "bvals": recipe.model.get("bvals", (1000.0,)),
        "directions": recipe.data.directions,
        "lesions": recipe.data.target == "lesions",
    }
    if recipe.data.source == "visits":
        if not isinstance(network, RegistrationNetwork):
            raise InputError(f'data.source "visits" is for registration, not {network.name}')
        scans = recipe.data.scans or 2 * counts["train"]
        return visits_cohort(
            people_cohort(**options), scans, recipe.data.seed, 0.8 * network.voxel_size
        )
    if recipe.data.source == "people":
        noiseless: dict[str, Any] = {"snr": np.inf} if isinstance(network, FibreTwin) else {}
        cohort = people_cohort(**options | noiseless)
        # A drawn brain has none of the structures that a U-Net learns.
        if isinstance(network, StructureNetwork) or people.within_reach(
            person_index(cohort.train[0])
        ):
            return cohort
    return datasets.simulated_cohort(**options)


def _subjects(recipe: Recipe, data: PathLike | None, network: models.Network) -> Cohort:
    wanted = recipe.data
    counts = {"train": wanted.train, "validation": wanted.validation, "test": wanted.test}
    if data is None and wanted.source == "copies":
        return datasets.copy_cohort(**counts, seed=wanted.seed)
    if data is None and wanted.source in ("people", "visits", "simulated"):
        return _simulated(recipe, counts, network)
    if data is None and wanted.source == "varied":
        return varied_cohort(**counts, seed=wanted.seed)
    if data is None and wanted.source == "scan":
        raise InputError("this recipe learns from one scan of yours: pass --data and --labels")
    if data is not None and Path(data).is_file():
        raise InputError(
            f"{data}: is a file; give a folder of scans, or --labels to learn from one"
        )
    variable = "DWIGEOM_LESIONS" if wanted.target == "lesions" else "DWIGEOM_HCP"
    if not (data := data or os.environ.get(variable)):
        raise InputError(f"this recipe needs a folder of scans: pass --data or set {variable}")
    subjects = find_subjects(data)
    found = len(subjects) - 1
    if 3 <= found < (total := sum(counts.values())):
        counts = shrunk(counts, found)
        warn(
            f"{data}: has fewer subjects than the recipe's {total + 1}, so the splits shrank to "
            + ", ".join(f"{count} ({key})" for key, count in counts.items())
        )
    return cohort_of(data, subjects, **counts)
