"""`evaluate`: from weights to a table."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from dwigeom import models
from dwigeom.datasets.layouts import person_of
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import InputError, refuse_doubtful, warn
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.learning import task_of
from dwigeom.tasks.training import Run
from dwigeom.training.recipe import parse_recipe
from dwigeom.training.sources import Source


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
        data: an HCP or BIDS folder, or a `Cohort`, to use in place of the recipe's source.
        baselines: also score "affine" and "pairwise", which are not trained; or for the others
            "turned", which is the network on the scan under a rotation of the cube.
        mrregister: for registration, also score MRtrix3's pipeline, if that is installed. It takes
            minutes for each subject, and its warps are cached.
        deformations: other programs' results, by name: folders that hold SUBJECT.nii.gz or
            SUBJECT/deformation.nii.gz.
        scans: write each warped scan to this folder, as METHOD/SUBJECT/dwi.nii.gz. Once TractSeg
            has segmented them, another call gives their `segmented_dice`.
        limit: score only this many subjects.
        allow_doubtful: score subjects that have the names of those it was trained on.
        device: by default CUDA if there is one, else the CPU.
        progress: show a progress bar.

    Returns:
        Rows with the `subject`, the `method`, its figures, and the `seconds` that it took. For
        registration to the reference, they are those of `tasks.score_registration` and
        `tasks.score_anatomy`. For segmentation they are the overall `accuracy` and those of
        `tasks.score_segmentation`, as "dice white". For fibres it is the mean `angle` in degrees.
    """
    model: Any = run.model if isinstance(run, Run) else run
    model = model if isinstance(model, torch.nn.Module) else models.load(model)
    label, provenance = "the model" if model is run else run, getattr(model, "provenance", {})
    if "recipe" not in provenance:
        raise InputError(f"{label}: was not made by `train`, so it has no test subjects")
    is_cohort = provenance.get("files", "") is None
    if data is None and (is_cohort or not provenance["subjects"]["test"]):
        raise InputError(f"{label}: its recipe finds no test subjects; pass the data to test on")
    recipe = parse_recipe(provenance["recipe"], label)
    task = task_of(deepcopy(model).to(choose_device(device)).eval(), recipe, data)
    task.cohort = cohort = replace(task.cohort, test=task.cohort.test[:limit])
    if not cohort.test:
        raise InputError(f"{label}: its recipe sets no test subjects aside")
    used = provenance["subjects"]
    people = set(map(person_of, (used["reference"], *used["train"], *used["validation"])))
    if seen := ", ".join(name for name in cohort.test if person_of(name) in people):
        leak = f"subjects with these names were used in training: {seen}"
        refuse_doubtful(label, [leak], allow_doubtful)
    if provenance.get("files", cohort.files) != cohort.files:
        warn(f"{label}: was trained on other files, so these may not be its own test subjects")
    names = tqdm(cohort.test, "evaluating", disable=not progress, unit="subject")
    options = {key: x for key, x in (("deformations", deformations), ("scans", scans)) if x}
    rows = list(task.table(names, baselines, mrregister, **options))
    empty = dict.fromkeys(key for row in rows for key in row)  # a subject may lack an annotation
    return [empty | row for row in rows]
