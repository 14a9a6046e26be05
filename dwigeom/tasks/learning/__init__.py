"""The tasks that a network can learn. Each owns its examples, its loss and its scores."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dwigeom.datasets import Cohort
from dwigeom.datasets.real import partly_labelled_cohort
from dwigeom.datasets.studies import TABLE, check_rows
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import PathLike
from dwigeom.models import Network, load
from dwigeom.models.base import is_ours
from dwigeom.tasks.learning.registration import RegistrationTask
from dwigeom.tasks.learning.starting import inherit, options_from, origin
from dwigeom.tasks.learning.study import StudyTask
from dwigeom.tasks.learning.voxelwise import FibreRegression, SegmentationTask, StructuresTask
from dwigeom.training.profiles import load_recipe
from dwigeom.training.recipe import Recipe
from dwigeom.training.sources import Source
from dwigeom.training.task import Task

Labels = np.ndarray | PathLike | None
_TASKS = {
    "registration": RegistrationTask,
    "segmentation": SegmentationTask,
    "structures": StructuresTask,
    "fibres": FibreRegression,
    "study": StudyTask,
}


def task_of(model: Network, recipe: Recipe, data: Source) -> Task:
    """Open the task that a network names. Any `data` takes the place of the recipe's source."""
    if data is not None:
        recipe = recipe.changed(data={"source": "folder", "scanner": "fixed", "deformed": False})
    task: Any = _TASKS.get(model.task, model.task)
    if task is None or isinstance(task, str):
        raise InputError(f"{model.name}.task must be a Task or one of {', '.join(_TASKS)}")
    return task.open(model, recipe, data)


def _from_one_scan(recipe: Recipe, scan: Scan | Source, labels: Labels) -> tuple[Recipe, Cohort]:
    """Give the model more classes if the labels have more."""
    if scan is None or labels is None or isinstance(scan, Cohort):
        raise InputError("to learn from one scan, give both the scan (--data) and its --labels")
    if recipe.model and "classes" not in recipe.model:
        raise InputError(
            f"{recipe.model['name']} learns nothing from the labels of one scan; use my-scan, or "
            "give my-classes a table of one row"
        )
    cohort = partly_labelled_cohort(scan, labels)
    if (highest := np.array(cohort["all"].tissue).max()) > len(recipe.model.get("classes", ())):
        names = tuple(f"class {label}" for label in range(1, highest + 1))
        recipe = recipe.changed(model={"classes": names, "alpha": None})
    return recipe, cohort


def open_task(
    recipe: Recipe | PathLike,
    *,
    data: Scan | Source = None,
    labels: Labels = None,
    model: torch.nn.Module | None = None,
    start: Network | PathLike | None = None,
    progress: bool = False,
) -> Task:
    """Gather all that `train` would use, for a loop of your own.

    Args:
        recipe: what `load_recipe` takes.
        data: as for `train`.
        labels: likewise.
        model: likewise.
        start: likewise.
        progress: likewise.

    Returns:
        The task, with its cohort and its untrained network on the CPU.
    """
    recipe = load_recipe(recipe)
    source = start if start is None or isinstance(start, Network) else load(start)
    if source is not None and model is not None:
        raise InputError("give either a model of your own or weights to start from, not both")
    if labels is not None or isinstance(data, Scan):
        recipe, data = _from_one_scan(recipe, data, labels)
    if isinstance(model, Network):
        recipe = replace(
            recipe, model={"name": model.name, **model.options} if is_ours(model) else {}
        )
    with torch.random.fork_rng([]):
        if source:
            recipe = load_recipe(replace(recipe, model=options_from(source, recipe)))
        torch.manual_seed(recipe.training.seed)
        task = task_of(recipe.build(model), recipe, data)
        first, *others = records = task.cohort.records.values()
        if task.model.task == "segmentation" and task.cohort.source == TABLE and not others:
            check_rows(records)
            target = (subject := first.load()).target
            labels = target and target.path
            return open_task(recipe, data=subject.scan, labels=labels, model=model, start=source)
        task.progress, task.start = progress, origin(source or model)
        task = task.checked()
    rows = [getattr(record, "row", {"split": ""}) for record in records]
    if recipe.data.test and not task.cohort.test and sum("split" not in x for x in rows if x) > 5:
        raise InputError(
            "the table's scans, subjects and groups tie its rows into too few sets to split; "
            "group is for relatives or sites, and not for diagnoses"
        )
    if not (task.cohort.train and task.cohort.validation):
        raise InputError("the cohort needs subjects to train on and to validate on")
    if source:
        inherit(task.model, source)
    return task


def open_cohort(recipe: Recipe, data: PathLike | None = None) -> Cohort:
    """Find the subjects of a recipe.

    A recipe whose source is "folder" reads `DWIGEOM_HCP` by default. If the folder has fewer
    subjects than the recipe asks for, the splits shrink in proportion, with a warning. A recipe
    for lesions reads `DWIGEOM_LESIONS`, and its subjects' `tissue` is 2 in them and 1 elsewhere.
    For a network that finds fibres, they keep six directions and have `orientations["main"]`.
    If the twenty people cannot be fetched, drawn brains stand in, with a warning.

    Args:
        recipe: from `load_recipe`.
        data: a table, or an HCP or BIDS folder, to use in place of its source.

    Returns:
        The cohort that `train` and `evaluate` use.
    """
    return open_task(recipe, data=data).cohort
