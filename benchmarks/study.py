"""A study of many training runs: it resumes, shares out the cores, and can redo runs by name."""

import argparse
import json
import multiprocessing
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import torch
from harness import PROFILE, RESULTS, RUNS, conclude, kept, show

from dwigeom import datasets, tasks

Tables = dict[str, list[dict[str, Any]]]
Job = Callable[[Path], Tables]  # trains in that folder, and returns its rows of each table
_THREADS = ("OMP_NUM_THREADS", "MRTRIX_NTHREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS")


def varied(recipe: tasks.Recipe, model: Any = (), data: Any = (), **training: Any) -> tasks.Recipe:
    """Return a recipe with some of its settings changed."""
    return replace(
        recipe,
        model=recipe.model | dict(model),
        data=replace(recipe.data, **dict(data)),
        training=replace(recipe.training, **training),
    )


def _run(folder: Path, job: Job) -> Tables:
    return kept(folder / "scores.json", partial(job, folder))


def chosen_from(names: Iterable[str], patterns: list[str]) -> list[str]:
    """Return the names that match any of the patterns, or all of them if there is none."""
    names, patterns = list(names), patterns or ["*"]
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in names):
            raise SystemExit(f"no run is called {pattern}; the runs are {', '.join(names)}")
    return [name for name in names if any(fnmatch(name, pattern) for pattern in patterns)]


def shared_out(work: Callable[..., Any], *lists: Iterable[Any], alone: bool) -> Iterator[Any]:
    """Map `work` in new processes: one core for each, or in turn on a GPU or if it runs `alone`."""
    alone = alone or torch.cuda.is_available()
    if not alone:
        os.environ.update(dict.fromkeys(_THREADS, "1"))
    workers = 1 if alone else min(os.cpu_count() or 1, 4)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(work, *lists)


class Study:
    """The tables of dwigeom/recorded/NAME.json. Each row names the `run` that made it."""

    def __init__(self, name: str, summary: str) -> None:
        parser = argparse.ArgumentParser(description=summary)
        parser.add_argument("names", nargs="*", help="do only these runs; * stands for any letters")
        parser.add_argument("--again", action="store_true", help="redo them even if they are done")
        parser.add_argument("--list", action="store_true", help="print the runs' names, and stop")
        parser.add_argument("--record", action="store_true", help="update dwigeom/recorded")
        self.name, self.chosen, self.tables = name, parser.parse_args(), Tables()
        # With names, the other runs keep the rows that they have on record.
        if self.chosen.names and (path := RESULTS / f"{name}.json").exists():
            record = json.loads(path.read_text())
            if record.get("profile") == PROFILE:
                self.tables = {key: rows for key, rows in record.items() if isinstance(rows, list)}

    def choose(self, names: Iterable[str]) -> list[str]:
        """Return those of all the runs that the command line asks for."""
        names = chosen_from(names, self.chosen.names)
        if self.chosen.list:
            print(*names, sep="\n")
            raise SystemExit
        for name in names * self.chosen.again:
            shutil.rmtree(self._folder(name), ignore_errors=True)
        return names

    def _folder(self, run: str) -> Path:
        return RUNS / f"{self.name}-{PROFILE}" / run

    def do(self, jobs: dict[str, Job], *, alone: bool = False) -> None:
        """Give each job one core, or the GPU in turn, and put its rows in the tables.

        Jobs that are timed run `alone`, with all the cores, and must come before any others.
        """
        if PROFILE != "full":
            datasets.person(9, voxel_size=8)  # fails here, so that no drawn brain stands in
        results = shared_out(_run, map(self._folder, jobs), jobs.values(), alone=alone)
        for run, tables in zip(jobs, results, strict=True):
            for key, rows in tables.items():
                others = [row for row in self.tables.get(key, []) if row["run"] != run]
                self.tables[key] = others + [{"run": run, **row} for row in rows]
            for row in next(iter(tables.values())):
                turned = row.get("turned") or row.get("turn", "none") != "none"
                show(run + ", turned" * turned, row)

    def conclude(self, targets: dict[str, bool], **facts: str) -> None:
        figures = {"profile": PROFILE, **facts, **self.tables}
        conclude(self.name, figures, targets, self.chosen.record)
