"""From a recipe's `[data]` table to its cohort."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dwigeom.datasets import Cohort, Subject, folder_cohort
from dwigeom.datasets.simulation import cohorts, people
from dwigeom.datasets.studies import study_rows, table_cohort
from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.studies import is_study, read_study
from dwigeom.signal.mask import masked
from dwigeom.training.recipe import Data

Source = Cohort | PathLike | None  # what takes the place of a recipe's source
READING = "b0_threshold", "trust_volumes", "trust_gradients"  # the settings that `load` takes


def open_source(
    settings: Data, model: Any, data: Source, snr: float = 30.0, fallback: bool = True
) -> Cohort:
    """Return the subjects, simulated as a network will see them unless they lie in a folder.

    `snr` is that of the people. With `fallback`, drawn brains stand in if those cannot be had.
    """
    sizes = train, validation, test = settings.train, settings.validation, settings.test
    seed, lesions = settings.seed, settings.target == "lesions"

    def simulated() -> Cohort:
        bvals, random = getattr(model, "bvals", (1000.0,)), settings.scanner == "random"
        protocol = cohorts.Protocol(model.voxel_size, bvals, settings.directions, snr)
        if settings.source == "people":
            cohort = cohorts.people_cohort(sizes, seed, protocol, lesions)
            if random:
                return cohorts.in_random_scanners(cohort, settings.scans or 2 * train)
            if not fallback or people.can_fetch():
                return cohort
        return cohorts.drawn_cohort(sizes, seed, None if random else protocol, lesions)

    if isinstance(data, Cohort):
        cohort = data
    elif data is None and settings.source != "folder":
        cohort = simulated()
        if settings.deformed:
            cohort = cohorts.deformed_cohort(cohort.records[cohort.reference], sizes, seed)
    elif data is None and settings.deformed:
        cohort = cohorts.deformed_cohort(cohorts.Sample(), sizes, seed)
    else:
        variable = "DWIGEOM_LESIONS" if lesions else "DWIGEOM_HCP"
        options = ((key, getattr(settings, key)) for key in READING)
        reading = {key: value for key, value in options if value is not None}
        reference = model.task == "registration"
        path: Any = data or (model.task != "study" and os.getenv(variable))
        if is_study(path):
            cohort = table_cohort(read_study(Path(path)), sizes, reference, lesions, reading)
        elif path and model.task == "study" and not Path(path).is_file():
            target: Any = {"classes": "labels", "masks": "bundles"}.get(model.options["target"])
            rows = ({k: x for k, x in row.items() if x} for row in study_rows(path, target))
            cohort = table_cohort(dict(enumerate(rows, 2)), sizes, reference, lesions, reading)
        elif not path or Path(path).is_file():
            raise InputError(
                "this recipe needs a table or a folder of scans: pass --data"
                + f" or set {variable}. To learn from one scan, give it as --data with its --labels"
                * (model.task != "study")
            )
        else:
            counts = {"train": train, "validation": validation, "test": test}
            cohort = folder_cohort(path, shrink=True, reference=reference, **counts, **reading)
    return replace(cohort, _transform=_lesions_as_tissue) if lesions else cohort


def _lesions_as_tissue(subject: Subject, _: int) -> Subject:
    if subject.lesions is None:
        raise InputError(
            f"{subject.scan.name}: has no lesion mask; give an empty one if it has no lesions"
        )
    return replace(subject, tissue=masked(subject.scan)[1] * (subject.lesions + np.uint8(1)))
