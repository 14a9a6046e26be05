"""`estimate`: what a run will cost, from a few of its own steps on the device at hand."""

import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dwigeom.datasets import Cohort
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import PathLike
from dwigeom.models import Network, RegistrationNetwork
from dwigeom.models.segmentation.unet import StructureNetwork
from dwigeom.tasks.training import accelerate, examples_of, judge_of, opened
from dwigeom.training import preparing
from dwigeom.training.checkpoints import State
from dwigeom.training.loop import Examples, Trainer, make_optimiser
from dwigeom.training.pairs import Pairs
from dwigeom.training.recipe import Recipe, load_recipe
from dwigeom.training.windows import ON_DEVICE, Windows

_SUBJECTS = 2  # to train on
_SECONDS, _FEWEST = 6.0, 3  # steps are timed for so long, and no fewer than so many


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


@dataclass(frozen=True)
class _Few:
    """Examples from a few subjects, and what all the subjects would take."""

    examples: Examples
    epoch: int
    held_out: int
    seconds: float  # to prepare what is left
    memory: int = 0  # beyond these subjects'
    disk: int = 0


def _timed(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    work(*arguments)
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


class _FirstPairs(Pairs):
    def train(self, index: int) -> tuple[Tensor, ...]:
        return super().train(index % _SUBJECTS)


def _few_pairs(cohort: Cohort, model: RegistrationNetwork, recipe: Recipe) -> _Few:
    prepared = preparing.pairs_of(cohort, model, recipe).prepared
    pairs = _FirstPairs(prepared, model, recipe)
    pairs.arrays(cohort.reference)
    seconds, disk = 0.0, 0
    if names := preparing.missing(pairs):
        start, disk = time.perf_counter(), preparing.bytes_to_come(pairs, names)
        each = [time.perf_counter() - start, *(_timed(pairs.arrays, name) for name in names[1:3])]
        seconds = len(names) * median(each)
    for index in range(_SUBJECTS):
        pairs.train(index)
    pairs.validation(0)
    return _Few(pairs, pairs.epoch, pairs.held_out, seconds, disk=disk)


def _few_windows(cohort: Cohort, model: Any, recipe: Recipe) -> _Few:
    scans = recipe.data.scans or len(cohort.train)
    few = replace(cohort, train=cohort.train[:_SUBJECTS], validation=cohort.validation[:1])
    data = replace(recipe.data, train=1, scans=recipe.data.scans and min(scans, _SUBJECTS))
    start = time.perf_counter()
    windows = Windows(few, model, replace(recipe, data=data), progress=False)
    taken, used = time.perf_counter() - start, len(windows.training)
    times = (scans + len(cohort.validation)) / (used + 1)
    epoch = recipe.training.examples or math.ceil(windows.epoch * scans / used)
    held_out = windows.held_out * len(cohort.validation)
    return _Few(windows, epoch, held_out, taken * times, round(windows.bytes * (times - 1)))


def _few(cohort: Cohort, model: Network, recipe: Recipe) -> _Few:
    if isinstance(model, RegistrationNetwork):
        return _few_pairs(cohort, model, recipe)
    if isinstance(model, StructureNetwork):
        start, examples = time.perf_counter(), examples_of(cohort, model, recipe, False)
        return _Few(examples, examples.epoch, examples.held_out, time.perf_counter() - start)
    cohort[cohort.validation[0]]  # the first subject also loads what they all share
    return _few_windows(cohort, model, recipe)


def _seconds_per_step(steps: Iterator[Tensor]) -> float:
    """Time twice as many steps each round, so that few rounds wait for the device."""
    done, count, seconds = 0, _FEWEST, 0.0
    while seconds < _SECONDS:
        seconds += _timed(list, islice(steps, count))
        done += count
        count = min(2 * count, math.ceil((_SECONDS - seconds) * done / seconds))
    return seconds / done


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
    data: Scan | PathLike | None = None,
    labels: np.ndarray | PathLike | None = None,
) -> Estimate:
    """Tell the time, memory and disk of `train` with these arguments, on this machine.

    It prepares a few subjects, which stay in the cache, and times real steps and a validation.
    Main memory is the peak of this whole process, so start a new one for a true figure.
    """
    start, accelerator = time.perf_counter(), accelerate()
    if accelerator.num_processes > 1:
        raise InputError("an estimate is for one process; leave out torchrun")
    recipe, cohort = opened(load_recipe(recipe), data, labels, None)
    device = accelerator.device
    if device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    with tempfile.TemporaryDirectory() as folder, torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.training.seed)
        model = recipe.build().to(device)
        state = State(Path(folder), {}, model, make_optimiser(model, recipe.training))
        starting = time.perf_counter() - start
        few = _few(cohort, model, recipe)
        judge = judge_of(few.examples, recipe)
        trainer = Trainer(state, few.examples, recipe.training, accelerator, judge)
        endless = trainer.steps(0, 10**9)
        first_step = _timed(next, endless)  # it may compile
        step = _seconds_per_step(endless)
        del endless  # and with it whatever makes its examples
        count = min(few.examples.held_out, 1 if isinstance(few.examples, Pairs) else 8)
        first_validation = _timed(trainer.validation_loss, count)
        validation = _timed(trainer.validation_loss, count)
        state.record({"step": 0, "validation_loss": 0.0})
        saving = _timed(state.save)
        output = sum(path.stat().st_size for path in Path(folder).iterdir())

    every, steps = recipe.training.steps(few.epoch)
    validations = 1 + math.ceil(steps / every)
    seconds = {
        "starting": starting + max(first_step - step, 0) + max(first_validation - validation, 0),
        "preparing": few.seconds,
        "training": steps * step,
        "validating": validations * (validation * few.held_out / count + saving),
    }
    name, memory = f"{torch.get_num_threads()} CPU threads", {"main": _peak_memory() + few.memory}
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
        memory["device"] = torch.cuda.max_memory_reserved(device) + min(few.memory, ON_DEVICE)
    return Estimate(name, steps, seconds, memory, {"cache": few.disk, "output": output})
