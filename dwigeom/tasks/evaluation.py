"""`evaluate`: from weights to a table."""

import os
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from dwigeom import models
from dwigeom.datasets.studies import TABLE, tie
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import InputError, refuse_doubtful, warn
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.learning import task_of
from dwigeom.tasks.learning.starting import seen_by
from dwigeom.tasks.training import Run, as_dealt, tabulated
from dwigeom.training.checkpoints import SPLITS_FILE
from dwigeom.training.recipe import parse_recipe
from dwigeom.training.sources import Source
from dwigeom.training.task import Task


def evaluate(
    run: Run | models.Network | PathLike,
    *,
    data: Source = None,
    baselines: bool = True,
    mrregister: bool = False,
    deformations: Mapping[str, PathLike] | None = None,
    scans: PathLike | None = None,
    limit: int | None = None,
    allow_doubtful: bool = False,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Score a network on the test subjects of its recipe, starting from their raw scans.

    Args:
        run: a run, its folder, a weights file, or the name of shipped weights. For a module
            of your own, give the run or what `models.load` returns.
        data: a table, an HCP or BIDS folder, or a `Cohort`, to use in place of the run's own. If a
            table marks no row for testing, all those are scored that have no split and are new.
        baselines: also score "affine" and "pairwise", which are not trained; or for the others
            "turned", which is the network on the scan under a rotation of the cube.
        mrregister: for registration, also score MRtrix3's pipeline, if that is installed. It takes
            minutes for each subject, and its warps are cached.
        deformations: other programs' results, by name: folders that hold SUBJECT.nii.gz or
            SUBJECT/deformation.nii.gz.
        scans: write each warped scan to this folder, as METHOD/SUBJECT/dwi.nii.gz. Once TractSeg
            has segmented them, another call gives their `segmented_dice`.
        limit: score only this many subjects.
        allow_doubtful: score subjects that it was trained on, or who share a group with those.
        device: by default CUDA if there is one, else the CPU.
        progress: show a progress bar.

    Returns:
        Rows with the `subject`, the `method`, its figures, and the `seconds` that it took. For
        registration to the reference, they are those of `tasks.score_registration` and
        `tasks.score_anatomy`. For segmentation they are the overall `accuracy` and those of
        `tasks.score_segmentation`, as "dice white". For fibres it is the mean `angle` in degrees.
        Those of a study depend on its kind of target, and are listed in the book.
    """
    model: Any = run.model if isinstance(run, Run) else run
    model = model if isinstance(model, torch.nn.Module) else models.load(model)
    label, provenance = "the model" if model is run else run, getattr(model, "provenance", {})
    if "recipe" not in provenance:
        raise InputError(f"{label}: was not made by `train`, so it has no test subjects")
    if (
        data is None
        and provenance.get("data") == TABLE
        and isinstance(run, Run | str | os.PathLike)
    ):
        folder = run.folder if isinstance(run, Run) else Path(run)
        table = (folder if folder.is_dir() else folder.parent) / SPLITS_FILE
        data = table if table.exists() else None
    is_own = provenance.get("files", "") in (None, TABLE)
    if data is None and (is_own or not provenance["subjects"]["test"]):
        raise InputError(f"{label}: its recipe finds no test subjects; pass the data to test on")
    recipe = parse_recipe(provenance["recipe"], label)
    task = task_of(deepcopy(model).to(choose_device(device)).eval(), recipe, data)
    cohort, used = as_dealt(task.cohort, provenance), seen_by(provenance)
    test: Any = cohort.test
    if cohort.source == TABLE:
        records: Any = cohort.records
        if all(record.row.get("split") != "test" for record in records.values()):
            fresh = (
                n
                for n, x in records.items()
                if "split" not in x.row and used.isdisjoint(x.ties[:1])
            )
            test = tuple(name for name in fresh if name != cohort.reference)
    elif provenance.get("files", cohort.files) != cohort.files:
        warn(f"{label}: was trained on other files, so these may not be its own test subjects")
    task.cohort = cohort = replace(cohort, train=(), validation=(), test=test[:limit])
    Task.checked(task)
    if not cohort.test:
        raise InputError(f"{label}: no subjects were set aside for testing")
    if seen := [x for x in cohort.test if used & set(cohort.records[x].ties or [tie(x)])]:
        leak = f"these subjects, or their relatives, were used in training: {', '.join(seen)}"
        refuse_doubtful(label, [leak], allow_doubtful)
    names = tqdm(cohort.test, "evaluating", disable=not progress, unit="subject")
    options = {key: x for key, x in (("deformations", deformations), ("scans", scans)) if x}
    return tabulated(task.table(names, baselines, mrregister, **options))
