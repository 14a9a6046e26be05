"""`estimate`: what a run will cost, from a few of its own steps on the device at hand."""

import math
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import nn

from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import PathLike
from dwigeom.models import Network
from dwigeom.tasks.learning import Labels, open_task
from dwigeom.training import caching
from dwigeom.training.examples.patches import ON_DEVICE
from dwigeom.training.loop import Trainer, accelerate
from dwigeom.training.recipe import Recipe
from dwigeom.training.sources import Source
from dwigeom.training.task import Task

_SUBJECTS = 2  # to train on
_SECONDS = 6.0  # for which steps are timed


@dataclass(frozen=True)
class Estimate:
    """What a whole run would take, from its start, in one process.

    Attributes:
        device: what was timed.
        steps: in the whole run.
        seconds: for "starting", "preparing", "training" and "validating".
        memory: the peak bytes of "main" memory, and on a GPU of its own, "device".
        disk: the bytes that the run adds to the "cache", and those of its "output" folder.
    """

    device: str
    steps: int
    seconds: dict[str, float]
    memory: dict[str, int]
    disk: dict[str, int]


def _timed(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    work(*arguments)
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def _with_few_subjects(task: Task) -> tuple[Task, float, int]:
    """Return a small task that is cached, and the seconds and the bytes of the whole cache."""
    lacking, cohort, data = caching.missing(task), task.cohort, task.recipe.data
    train, validation = (
        tuple(sorted(names, key=lambda name: name not in lacking))
        for names in (cohort.train, cohort.validation)
    )
    cohort = replace(cohort, train=train[:_SUBJECTS], validation=validation[:1])
    fewer = {"train": 1, "scans": data.scans and min(data.scans, _SUBJECTS), "repeats": 0.0}
    few = replace(task, recipe=task.recipe.changed(data=fewer).capped(10**9), cohort=cohort)
    if not (seconds := [_timed(few.cache, name) for name in caching.missing(few)]):
        return few, 0, 0
    return few, median(seconds) * len(lacking), caching.bytes_to_come(task, lacking)


def _peak_memory() -> int:
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def estimate(
    recipe: Recipe | PathLike,
    *,
    model: nn.Module | None = None,
    data: Scan | Source = None,
    labels: Labels = None,
    start: Network | PathLike | None = None,
) -> Estimate:
    """Tell the time, memory and disk of `train` with these arguments, on this machine.

    It prepares a few subjects, which stay in the cache, and times real steps and a validation.

    Args:
        recipe: what `load_recipe` takes.
        model: as for `train`.
        data: likewise.
        labels: likewise.
        start: likewise.

    Returns:
        The estimate. Its main memory is the peak of this whole process, so start a new one for a
        true figure.
    """
    began, accelerator = time.perf_counter(), accelerate()
    if accelerator.num_processes > 1:
        raise InputError("an estimate is for one process; leave out torchrun")
    task, device = (
        open_task(recipe, data=data, labels=labels, model=model, start=start),
        accelerator.device,
    )
    task.recipe = task.resolve_recipe(None)
    training, validated = task.recipe.training, len(task.cohort.validation)
    if device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    with tempfile.TemporaryDirectory() as folder, torch.random.fork_rng([]):
        task.model.to(device)
        task.cohort[task.cohort.validation[0]]  # the first subject also loads what they all share
        starting = time.perf_counter() - began
        few, caching_seconds, cache = _with_few_subjects(task)
        began, trainer = time.perf_counter(), Trainer(few, accelerator, Path(folder), {})
        loading = time.perf_counter() - began
        endless = trainer.steps(0, 10**9)
        first_step = _timed(next, endless)  # it may compile
        count = math.ceil(_SECONDS * 2 / _timed(list, islice(endless, 2)))
        step = _timed(list, islice(endless, count)) / count
        del endless  # and with it whatever makes its examples
        count = min(len(trainer.held_out), 8)
        first_validation = _timed(trainer.validation_loss, count)
        validation = _timed(trainer.validation_loss, count)
        trainer.record({"step": 0, "validation_loss": 0.0})
        saving = _timed(trainer.save)
        output = sum(path.stat().st_size for path in trainer.folder.iterdir())

    if (epoch := len(trainer.examples)) != training.examples:
        epoch = math.ceil(epoch * task.training_scans / few.training_scans)
    every, steps = training.steps(epoch)
    validation_seconds = validation * validated * len(trainer.held_out) / count + saving
    scale = (task.training_scans + validated) / (few.training_scans + 1)
    seconds = {
        "starting": starting + max(first_step - step, 0) + max(first_validation - validation, 0),
        "preparing": caching_seconds + scale * loading,
        "training": steps * step,
        "validating": (1 + math.ceil(steps / every)) * validation_seconds,
    }
    more = round((trainer.examples.nbytes + trainer.held_out.nbytes) * (scale - 1))
    name, memory = f"{torch.get_num_threads()} CPU threads", {"main": _peak_memory() + more}
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
        memory["device"] = torch.cuda.max_memory_reserved(device) + min(more, ON_DEVICE)
    return Estimate(name, steps, seconds, memory, {"cache": cache, "output": output})
