"""Filling a task's cache on disk, in as many processes as are asked for."""

import multiprocessing
import shutil
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from functools import partial
from pathlib import Path
from statistics import mean

import torch
from tqdm import tqdm

from dwigeom.datasets.downloads import cache_folder
from dwigeom.io.errors import InputError, InputWarning, recording, warn
from dwigeom.training.task import Task


def missing(task: Task) -> dict[str, list[Path]]:
    """Return the subjects that the cache does not wholly hold, with the files that each lacks."""
    return {
        name: lacking
        for name, files in task.cache_files().items()
        if (lacking := [path for path in files if not path.exists()])
    }


def bytes_to_come(task: Task, lacking: dict[str, list[Path]]) -> int:
    """Return the size of all those files, judged by the first subject, whom this prepares."""
    name, files = next(iter(lacking.items()))
    task.cache(name)
    return round(mean(path.stat().st_size for path in files) * len(set().union(*lacking.values())))


def check_room(task: Task) -> None:
    """Say what the cache will grow by, and refuse to begin if the disk has not so much."""
    if not (lacking := missing(task)):
        return
    needed, free = bytes_to_come(task, lacking) / 1e9, shutil.disk_usage(cache_folder()).free / 1e9
    facts = f"{len(lacking)} subjects take about {needed:.3g} GB, and {free:.1f} GB are free"
    if needed > free:
        raise InputError(f"{cache_folder()}: {facts}; set DWIGEOM_CACHE to a larger disk")
    if task.progress:
        print(f"cache: {cache_folder()}: {facts}", file=sys.stderr)


def _cache_in_worker(task: Task, name: str) -> list[str]:
    """Return the warnings, for the main process to give in its own way."""
    with warnings.catch_warnings(action="ignore", category=InputWarning), recording() as said:
        task.cache(name)
    return said


def fill(task: Task, jobs: int, share: slice = slice(None)) -> None:
    """Prepare a `share` of the subjects: here, or on the CPU in `jobs` new processes."""
    if jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    lacking = missing(task)
    names = [name for name in list(task.cache_files())[share] if name in lacking]
    bar = tqdm(names, "preparing", disable=not (task.progress and names), unit="subject")
    if (jobs := min(jobs, len(names))) <= 1:
        for name in bar:
            task.cache(name)
        return
    (on_cpu := deepcopy(task)).model.cpu()
    threads, context = max(torch.get_num_threads() // jobs, 1), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, torch.set_num_threads, (threads,)) as pool:
        for _, said in zip(bar, pool.map(partial(_cache_in_worker, on_cpu), names), strict=True):
            for warning in said:
                warn(warning)
