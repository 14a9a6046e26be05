"""From a recipe to its cohort, and from a cohort to the examples of each step."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dwigeom import datasets, models
from dwigeom.datasets import Cohort, Subject
from dwigeom.datasets.cohort import changed
from dwigeom.datasets.fibres import fibre_task
from dwigeom.datasets.folders import cohort_of
from dwigeom.datasets.layouts import find_subjects
from dwigeom.datasets.simulation import people
from dwigeom.datasets.simulation.cohorts import people_cohort, person_index, varied_cohort
from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import warn
from dwigeom.models import RegistrationNetwork
from dwigeom.models.segmentation.unet import StructureNetwork
from dwigeom.models.twins import FibreTwin
from dwigeom.signal.mask import masked
from dwigeom.training.prepared import Prepared
from dwigeom.training.recipe import Recipe

_KEPT_BYTES = 2**31  # of features in memory; the rest are made again from the cache each time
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
        "bvals": recipe.model.get("bvals", (1000,)),
        "directions": recipe.data.directions,
        "lesions": recipe.data.target == "lesions",
    }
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
    if data is None and wanted.source in ("people", "simulated"):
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


class Pairs:
    """The (moving, fixed) features of a registration run.

    Example n depends on the seed and on n alone. That is all it takes for a resumed run, or one
    on more processes, to see the same data.
    """

    def __init__(self, prepared: Prepared, model: RegistrationNetwork, recipe: Recipe) -> None:
        self.prepared, self.model, self.recipe = prepared, model, recipe
        self.cohort = prepared.cohort
        self.epoch, self.held_out = len(self.cohort.train), len(self.cohort.validation)
        self._kept: dict[str, Tensor] = {}

    def _features(self, name: str) -> Tensor:
        if name in self._kept:
            return self._kept[name]
        features = self.model.features(self.prepared[name]).cpu()
        if (len(self._kept) + 1) * features.nbytes <= _KEPT_BYTES:
            self._kept[name] = features
        return features

    def train(self, index: int) -> tuple[Tensor, ...]:
        epoch, place = divmod(index, self.epoch)
        random = np.random.default_rng([self.recipe.training.seed, epoch])
        moving, fixed = (
            self.cohort.train[random.permutation(self.epoch)[place]],
            self.cohort.reference,
        )
        if self.recipe.data.pairs == "any":
            others = [fixed, *(name for name in self.cohort.train if name != moving)]
            fixed = others[random.integers(len(others), size=self.epoch)[place]]
        pair = self._features(moving), self._features(fixed)
        if not (size := self.recipe.training.crop):
            return pair
        room = np.maximum(np.array(pair[0].shape[:3]) - size, 0)
        corner = np.random.default_rng([self.recipe.training.seed, epoch, place]).integers(room + 1)
        return tuple(x[tuple(slice(start, start + size) for start in corner)] for x in pair)

    def validation(self, index: int) -> tuple[Tensor, ...]:
        return self._features(self.cohort.validation[index]), self._features(self.cohort.reference)
